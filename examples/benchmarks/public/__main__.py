"""Solve a public test set with polynewton and with peers through CVXPY, and append the outcomes to public.jsonl.

python -m examples.benchmarks.public maros_meszaros
python -m examples.benchmarks.public netlib afiro kb2 --reuse-peers
python -m examples.benchmarks.public cblib --every 4 --cap 10
"""

import argparse
import warnings
from dataclasses import asdict
from pathlib import Path

from examples import datasets
from examples.benchmarks import output
from examples.benchmarks.atlas.standings import NOT_INSTALLED
from examples.benchmarks.peers import OURS
from examples.benchmarks.public import referee
from examples.benchmarks.public.readers import READERS
from examples.benchmarks.public.standings import RECORDS, Outcome, Standings, sets_table


def main() -> None:
    """Solve the problems that the command line asks for."""
    options, paths = _parse_arguments()
    file = options.output / RECORDS
    earlier = [Standings.from_record(record) for record in output.read_records(file)] if options.reuse_peers else []
    warnings.simplefilter("ignore")
    referee.warm_up()
    results = []
    for name, path in paths.items():
        case, reusable = READERS[options.set](path), _reusable(earlier, options.set, name, options.cap)
        solvers = [OURS, *case.solvers.lower().split()]
        outcomes = {who: reusable.get(who) or referee.attempt(case, who, options.cap) for who in solvers}
        standings = Standings(options.set, name, options.cap, outcomes)
        output.append_record(file, asdict(standings))
        print(standings.line(), flush=True)
        results.append(standings)
    print(f"\n{sets_table(results)}")


def _reusable(earlier: list[Standings], test_set: str, problem: str, cap: float) -> dict[str, Outcome]:
    """Return each installed peer's latest outcome on the same problem under the same cap."""
    return {
        who: outcome
        for old in earlier
        if (old.test_set, old.problem, old.cap) == (test_set, problem, cap)
        for who, outcome in old.outcomes.items()
        if who != OURS and NOT_INSTALLED not in outcome.status
    }


def _parse_arguments() -> tuple[argparse.Namespace, dict[str, Path]]:
    parser = output.argument_parser(__doc__)
    parser.add_argument("set", choices=READERS)
    parser.add_argument("names", nargs="*", help="problems; all by default")
    parser.add_argument("--cap", type=output.positive, default=30.0, help="most seconds for one solve (%(default)s)")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every N-th problem")
    parser.add_argument(
        "--reuse-peers", action="store_true", help=f"take the peers' rows from {RECORDS} if it has them"
    )
    options = parser.parse_intermixed_args()
    if options.every < 1:
        parser.error("--every must be at least 1")
    try:
        paths = datasets.public_set(options.set, options.names)
    except datasets.MissingData as error:
        parser.error(str(error))
    return options, dict(list(paths.items())[:: options.every])


if __name__ == "__main__":
    main()
