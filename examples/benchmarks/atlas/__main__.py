"""Race polynewton against the best tool for each model of the atlas, and append the runs to atlas.jsonl.

python -m examples.benchmarks.atlas
python -m examples.benchmarks.atlas learning tv_signal --seed 1 --scale 0.4
python -m examples.benchmarks.atlas decisions --reuse-peers
"""

import argparse
from dataclasses import asdict

from examples.benchmarks import output
from examples.benchmarks.atlas import referee, report
from examples.benchmarks.atlas.catalogue import CASES, MODULE_OF, MODULES
from examples.benchmarks.atlas.standings import NOT_INSTALLED, Entry, Standings


def main() -> None:
    """Run the cases that the command line asks for."""
    options = _parse_arguments()
    file = options.output / report.RECORDS
    earlier = [Standings.from_record(record) for record in output.read_records(file)] if options.reuse_peers else []
    results = []
    for name in CASES:
        if options.names and not {name, MODULE_OF[name]} & set(options.names):
            continue
        standings = Standings(name, MODULE_OF[name], options.seed, options.scale, options.cap)
        standings.entries = _reusable(earlier, standings)
        referee.race(standings, alone=options.alone)
        output.append_record(file, asdict(standings))
        print(report.line(standings), flush=True)
        results.append(standings)
    print(f"\n{report.modules_table(results)}")


def _reusable(earlier: list[Standings], new: Standings) -> dict[str, Entry]:
    """Return each peer's latest entry on the same data, unless it was absent or failed under another cap."""
    entries = {}
    for old in earlier:
        if (old.case, old.seed, old.scale) == (new.case, new.seed, new.scale):
            for peer in old.peers:
                failure = old.entries[peer].failure
                if not failure or (old.cap == new.cap and NOT_INSTALLED not in failure):
                    entries[peer] = old.entries[peer]
    return entries


def _parse_arguments() -> argparse.Namespace:
    parser = output.argument_parser(__doc__)
    parser.add_argument("names", nargs="*", help=f"cases, or modules among {', '.join(MODULES)}; all by default")
    parser.add_argument("--seed", type=int, default=0, help="seeds the data")
    parser.add_argument("--scale", type=output.positive, default=1.0, help="multiplies the size of the data")
    parser.add_argument("--cap", type=output.positive, default=30.0, help="seconds for each process (%(default)s)")
    peers = parser.add_mutually_exclusive_group()
    peers.add_argument("--alone", action="store_true", help="run no peers")
    peers.add_argument(
        "--reuse-peers", action="store_true", help="take the peers' runs from atlas.jsonl if it has them"
    )
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.names if name not in CASES and name not in MODULES]:
        parser.error(f"no module or case is called {', '.join(unknown)}; choose from {', '.join([*MODULES, *CASES])}")
    return options


if __name__ == "__main__":
    main()
