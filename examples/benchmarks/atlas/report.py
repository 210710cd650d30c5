"""The atlas's results as lines and as Markdown tables."""

from collections.abc import Sequence
from statistics import geometric_mean

from examples.benchmarks.atlas.standings import Standings
from examples.benchmarks.output import table
from examples.benchmarks.peers import OURS

RECORDS = "atlas.jsonl"


def line(standings: Standings) -> str:
    """Describe everybody's outcome on a case."""
    ratio = f"{standings.ratio():.3g}x, " if standings.ratio() else ""
    outcomes = ", ".join(f"{who} {standings.outcome(who)}" for who in standings.entries)
    return f"{standings.case}: {ratio}optimum {standings.optimum():.9g} ({outcomes})"


def cases_table(results: Sequence[Standings]) -> str:
    """Format one row a case. A peer that broke down is named, since it might have been the fastest."""
    rows = []
    for standings in results:
        fastest, ratio = standings.fastest_peer(), standings.ratio()
        failed = [peer for peer in standings.peers if standings.entries[peer].failure and not standings.seconds(peer)]
        shown = [fastest, *failed] if fastest else standings.peers
        peers = "; ".join(f"{peer} {standings.outcome(peer)}" for peer in shown) or "not run"
        rows.append([f"`{standings.case}`", standings.outcome(OURS), peers, f"{ratio:.3g}" if ratio else ""])
    return table(["Case", OURS, "Fastest peer", "Ratio"], rows)


def modules_table(results: Sequence[Standings]) -> str:
    """Format one row a module, and one for all of them."""
    groups = by_module(results)
    if len(groups) > 1:
        groups["all"] = list(results)
    rows = []
    for module, group in groups.items():
        solved = {each.case for each in group if each.seconds(OURS)}
        ratios = {each.case: ratio for each in group if (ratio := each.ratio())}
        row = [module, f"{len(solved)} of {len(group)}", "", "", ""]
        if ratios:
            ahead, least = sum(ratios[name] >= 1 for name in solved & set(ratios)), min(ratios, key=ratios.get)
            mean = geometric_mean(ratios.values())
            row[2:] = f"{ahead} of {len(ratios)}", f"{mean:.3g}", f"{ratios[least]:.3g} (`{least}`)"
        rows.append(row)
    return table(["Module", "Solved", "Ahead", "Geometric mean", "Least ratio"], rows)


def by_module(results: Sequence[Standings]) -> dict[str, list[Standings]]:
    """Group results by module, in the order in which they come."""
    groups: dict[str, list[Standings]] = {}
    for standings in results:
        groups.setdefault(standings.module, []).append(standings)
    return groups
