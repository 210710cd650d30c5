"""How the outcomes on a public set are judged and tabulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

from examples.benchmarks.atlas.standings import NOT_INSTALLED
from examples.benchmarks.output import table
from examples.benchmarks.peers import OURS

RECORDS = "public.jsonl"
SHIFT = 0.1
"""Seconds added to each time in the geometric mean, so that the smallest problems do not decide it."""

_AGREEMENT = 1e-5  # The peers' default tolerances leave their objectives about this far apart.
_CLAIMS = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True)
class Outcome:
    """A solver's status, or why it has none, with its objective and time."""

    status: str
    value: float | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Standings:
    """The outcomes on one problem of a set, by solver."""

    test_set: str
    problem: str
    cap: float
    outcomes: dict[str, Outcome]

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Standings":
        """Undo `dataclasses.asdict`."""
        return cls(**record | {"outcomes": {who: Outcome(**each) for who, each in record["outcomes"].items()}})

    @property
    def wanted(self) -> str:
        """The right status."""
        return "infeasible" if "infeasible" in self.test_set else "optimal"

    def solved(self, who: str) -> bool:
        """Say whether a solver ended with the right status."""
        return self.outcomes[who].status == self.wanted

    def seconds(self, who: str) -> float:
        """Return a solver's time, or the cap if it did not solve the problem."""
        return self.outcomes[who].seconds if self.solved(who) else self.cap

    def is_disputed(self) -> bool:
        """Say whether polynewton made a claim that the peers or the set contradict."""
        ours = self.outcomes[OURS]
        optima = [each.value for who, each in self.outcomes.items() if who != OURS and each.status == "optimal"]
        if ours.status == "optimal" == self.wanted and optima:
            return not ours.value - max(optima) <= _AGREEMENT * max(1, abs(max(optima)))
        is_wrong_claim = ours.status in _CLAIMS and not self.solved(OURS)
        return is_wrong_claim and (bool(optima) or self.wanted != "optimal")

    def line(self) -> str:
        """Describe everybody's outcome."""
        parts = [self.problem + (" (disputed)" if self.is_disputed() else "")]
        for who, each in self.outcomes.items():
            value = "" if each.value is None else f" {each.value:.9g}"
            parts.append(f"{who} {each.status}{value}" + (f" {each.seconds:.3g} s" if each.seconds else ""))
        return " | ".join(parts)


def sets_table(results: Sequence[Standings]) -> str:
    """Format one row for each set and solver."""
    rows = []
    for test_set in dict.fromkeys(each.test_set for each in results):
        group = [each for each in results if each.test_set == test_set]
        disputed = ", ".join(each.problem for each in group if each.is_disputed()) or "none"
        for who in group[0].outcomes:
            solved = f"{sum(each.solved(who) for each in group)} of {len(group)}"
            if any(NOT_INSTALLED in each.outcomes[who].status for each in group):
                solved += " (not installed)"
            mean = geometric_mean(each.seconds(who) + SHIFT for each in group) - SHIFT
            rows.append([test_set, who, solved, f"{mean:.3g} s", disputed if who == OURS else ""])
    return table(["Set", "Solver", "Solved", "Shifted geometric mean", "Disputed"], rows)
