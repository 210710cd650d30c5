"""The race's results as Markdown, JSON records and a plot."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from examples.benchmarks.output import table
from examples.benchmarks.peers import OURS, SOLVERS
from examples.benchmarks.referee import ACCURACY, Standings


def outcome(standings: Standings, solver: str) -> str:
    """Describe a solver's time, or why it has none."""
    entry = standings.entries.get(solver)
    if entry is None:
        return "not run"
    if standings.counting(solver):
        later = f" (a later run: {entry.failure})" if entry.failure else ""
        compared = any(other.runs for name, other in standings.entries.items() if name != solver)
        unchecked = " (objective unchecked)" if solver == OURS and not compared else ""
        return f"{standings.seconds(solver):.3g} s{unchecked}{later}"
    reasons = [entry.failure] if entry.failure else []
    if entry.runs:
        reasons.append(f"objective off by {min(map(standings.excess, entry.runs)):.0e}")
    return ", ".join(reasons)


def markdown(results: Mapping[str, Standings]) -> str:
    """Format a table with one row an instance, and the geometric mean of the ratios."""
    header = ["Instance", OURS, "Fastest peer", "Ratio", "Target", "Other peers"]
    parts = [
        table(header, (_row(name, standings) for name, standings in results.items())),
        f"A run counts when its objective is within {ACCURACY:g} (relative) of the best found by the "
        "solvers that ran. The ratio is the fastest peer's time over polynewton's.",
    ]
    ratios = [(ratio, standings.target) for standings in results.values() if (ratio := standings.ratio())]
    if ratios:
        parts.append(
            f"Geometric mean of the ratios: **{geometric_mean(ratio for ratio, _ in ratios):.3g}**, over "
            f"{len(ratios)} of {len(results)} instances. "
            f"Targets met: {sum(ratio >= target for ratio, target in ratios)}."
        )
    return "\n\n".join(parts)


def record(standings: Standings) -> dict[str, Any]:
    """Return every run on an instance, and the verdict, as plain values."""
    return {"ratio": standings.ratio(), "fastest_peer": standings.fastest_peer(), **asdict(standings)}


def plot(results: Mapping[str, Standings], path: Path) -> None:
    """Draw each time that counts on a logarithmic axis, one row an instance."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, max(3.0, 1.2 + 0.35 * len(results))), layout="constrained")
    axes = figure.subplots()
    for index, solver in enumerate(SOLVERS):
        points = [(s.seconds(solver), row) for row, s in enumerate(results.values()) if s.counting(solver)]
        if points:
            style = {"marker": "D", "color": "black"} if solver == OURS else {"color": f"C{index - 1}"}
            axes.scatter(*zip(*points, strict=True), label=solver, zorder=2, **style)
    axes.set(xscale="log", xlabel=f"seconds to within {ACCURACY:g} of the best objective")
    axes.set_yticks(range(len(results)), list(results))
    axes.set_ylim(len(results) - 0.5, -0.5)
    axes.grid(color="0.9")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=150)


def _row(name: str, standings: Standings) -> list[str]:
    fastest, ratio = standings.fastest_peer(), standings.ratio()
    others = sorted((peer for peer in standings.entries if peer not in (OURS, fastest)), key=standings.seconds)
    return [
        f"`{name}`",
        outcome(standings, OURS),
        f"{fastest} {outcome(standings, fastest)}" if fastest else "none",
        f"{ratio:.3g}" if ratio else "",
        f"{standings.target:g}",
        "; ".join(f"{peer} {outcome(standings, peer)}" for peer in others),
    ]
