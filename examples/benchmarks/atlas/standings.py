"""How the runs on one case are judged.

A run counts when its objective is within `ACCURACY` of the best feasible one. Everybody gets the fastest of their runs
that count. The ratio is the fastest peer's time over polynewton's, and whoever has no time is charged the cap.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from examples.benchmarks.peers import OURS

ACCURACY = 1e-6
"""The relative distance to the best objective within which a run counts."""
NOT_INSTALLED = "not installed"


@dataclass(frozen=True)
class Run:
    """The best time at one setting. `strict_objective` is infinite unless the point is very nearly feasible."""

    setting: float | None
    seconds: float
    objective: float
    strict_objective: float


@dataclass
class Entry:
    """A contender's runs, the failure that ended them if any, and the time to beat if that ended them."""

    runs: list[Run] = field(default_factory=list)
    failure: str | None = None
    outrun_by: float | None = None


@dataclass
class Standings:
    """The entries on one case, by contender."""

    case: str
    module: str
    seed: int
    scale: float
    cap: float
    entries: dict[str, Entry] = field(default_factory=dict)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Standings":
        """Undo `dataclasses.asdict`."""
        entries = {
            who: Entry(**entry | {"runs": [Run(**run) for run in entry["runs"]]})
            for who, entry in record["entries"].items()
        }
        return cls(**record | {"entries": entries})

    @property
    def peers(self) -> list[str]:
        """The contenders other than polynewton."""
        return [who for who in self.entries if who != OURS]

    def optimum(self) -> float:
        """Return the best objective. A point that gains from a violation sets it only if no other point can."""
        runs = [run for entry in self.entries.values() for run in entry.runs]
        strict = [run.strict_objective for run in runs if math.isfinite(run.strict_objective)]
        loose = [run.objective for run in runs if math.isfinite(run.objective)]
        return min(strict or loose, default=math.inf)

    def seconds(self, who: str) -> float | None:
        """Return the time of a contender's fastest run that counts."""
        best = self.optimum()
        feasible = (run for run in self.entries[who].runs if math.isfinite(run.objective))
        return min((run.seconds for run in feasible if run.objective - best <= ACCURACY * abs(best)), default=None)

    def fastest_peer(self) -> str | None:
        """Return the peer with the least time that counts."""
        return min(filter(self.seconds, self.peers), key=self.seconds, default=None)

    def time_to_beat(self) -> float:
        """Return the fastest peer's time once two contenders agree on the optimum, and infinity until then."""
        agreeing = list(filter(self.seconds, self.entries))
        return self.seconds(self.fastest_peer()) if len(agreeing) >= 2 else math.inf

    def ratio(self) -> float | None:
        """Return the fastest peer's time over ours. There is none if it would rest on a peer that never ran."""
        fastest = self.fastest_peer()
        absent = any(NOT_INSTALLED in (self.entries[peer].failure or "") for peer in self.peers)
        if not fastest and (absent or not self.peers):
            return None
        theirs = self.seconds(fastest) if fastest else self.cap
        return theirs / (self.seconds(OURS) or self.cap)

    def outcome(self, who: str) -> str:
        """Describe a contender's time, or why it has none."""
        entry = self.entries[who]
        if seconds := self.seconds(who):
            return f"{seconds:.3g} s"
        if entry.outrun_by:
            return f"[slower than {entry.outrun_by:.3g} s]"
        return f"[{entry.failure or 'inexact'}]"
