"""Race polynewton against other solvers, and write a table, the runs as JSON, and a plot.

python -m examples.benchmarks.race
python -m examples.benchmarks.race --only "lasso_*" slope_mpg7 --solvers polynewton
python -m examples.benchmarks.race --scale 0.5 --weight 3 --seed 1
"""

import argparse
import fnmatch
from contextlib import ExitStack
from dataclasses import asdict

from examples.benchmarks import output, referee, report
from examples.benchmarks.generators import Variant
from examples.benchmarks.instances import INSTANCES
from examples.benchmarks.peers import SOLVERS
from examples.benchmarks.worker import Worker
from examples.datasets import MissingData


def main() -> None:
    """Run the race that the command line asks for."""
    options = _parse_arguments()
    variant = Variant(options.scale, options.weight, options.seed)
    chosen = [name for name in INSTANCES if any(name in matches for matches in options.only)]
    results, skipped = {}, {}
    with ExitStack() as stack:
        workers = {solver: stack.enter_context(Worker()) for solver in options.solvers}
        for name in chosen:
            try:
                standings = results[name] = referee.race(INSTANCES[name], variant, workers, options.cap)
                summary = "; ".join(f"{each} {report.outcome(standings, each)}" for each in standings.entries)
            except (MissingData, ImportError) as error:
                summary = skipped[name] = str(error)
            print(f"{name}: {summary}", flush=True)

    parts = [report.markdown(results), *(f"Skipped `{name}`: {why}" for name, why in skipped.items())]
    if variant != Variant():
        parts.append(f"Scale {variant.scale:g}, weight {variant.weight:g}, seed {variant.seed}.")
    records = {name: report.record(standings) for name, standings in results.items()}
    output.publish(
        options.output,
        "race",
        "\n\n".join(parts),
        {"variant": asdict(variant), "instances": records, "skipped": skipped},
        (package for solver in options.solvers for package in SOLVERS[solver].packages),
    )
    if any(standings.counting(solver) for standings in results.values() for solver in standings.entries):
        report.plot(results, options.output / "race.png")


def _parse_arguments() -> argparse.Namespace:
    parser = output.argument_parser(__doc__)
    parser.add_argument(
        "--only", nargs="+", type=_matching, default=[INSTANCES], metavar="NAME", help="instances or patterns"
    )
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--scale", type=output.positive, default=1.0, help="multiplies the size of the data")
    parser.add_argument("--weight", type=output.positive, default=1.0, help="multiplies the penalty weights")
    parser.add_argument("--seed", type=int, default=0, help="seeds synthetic data and subsets of rows")
    parser.add_argument("--cap", type=output.positive, default=30.0, help="most seconds for one run (%(default)s)")
    return parser.parse_args()


def _matching(pattern: str) -> list[str]:
    names = fnmatch.filter(INSTANCES, pattern)
    if not names:
        raise argparse.ArgumentTypeError(f"{pattern!r} matches none of {', '.join(INSTANCES)}")
    return names


if __name__ == "__main__":
    main()
