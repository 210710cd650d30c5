"""The rules of the race on one instance.

A run counts when its objective is within `ACCURACY` of the best that any solver found. Each solver
tightens its tolerance until a run counts, and that run is then timed `REPEATS` times in all.
"""

import math
import pickle
import tempfile
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from examples.benchmarks.families import Data, Family
from examples.benchmarks.generators import Variant
from examples.benchmarks.instances import Instance
from examples.benchmarks.peers import OURS, SOLVERS
from examples.benchmarks.worker import RunFailed, Worker

ACCURACY = 1e-8
REPEATS = 3

_HOPELESS = 3.0  # A peer this many times slower than another is stopped, or at least not repeated.
_SHORTEST_CAP = 2.0  # Seconds. Below this, waiting is cheaper than starting a new process.
_WARM_UP_CAP = 180.0  # Seconds, for imports and compilation.
_CONFIRMATIONS = 3  # Tolerances that must agree on an objective that no other solver has reached.
_HANDOVER = 0.2  # Seconds between two solvers, in which the first one's spinning BLAS threads go to sleep.


@dataclass(frozen=True)
class Run:
    """One timed solve."""

    tolerance: float
    seconds: float
    objective: float


@dataclass
class Entry:
    """A solver's runs on an instance, and the failure that ended them, if any."""

    runs: list[Run] = field(default_factory=list)
    failure: str | None = None


@dataclass(frozen=True)
class Standings:
    """The entries on one instance by solver, and the target ratio."""

    target: float
    entries: dict[str, Entry]

    def excess(self, run: Run) -> float:
        """Return the relative distance from a run's objective to the best one."""
        best = min(other.objective for entry in self.entries.values() for other in entry.runs)
        return (run.objective - best) / abs(best)

    def counting(self, solver: str) -> list[Run]:
        """Return the solver's runs that count, fastest first."""
        runs = self.entries[solver].runs if solver in self.entries else []
        return sorted((run for run in runs if self.excess(run) <= ACCURACY), key=lambda run: run.seconds)

    def seconds(self, solver: str) -> float:
        """Return the solver's best time, or infinity if no run counts."""
        return min((run.seconds for run in self.counting(solver)), default=math.inf)

    def fastest_peer(self, besides: str = OURS) -> str | None:
        """Return the peer with the fastest run that counts."""
        peers = (name for name in self.entries if name not in (OURS, besides) and self.counting(name))
        return min(peers, key=self.seconds, default=None)

    def ratio(self) -> float | None:
        """Return the fastest peer's time over ours, if both count."""
        peer = self.fastest_peer()
        return self.seconds(peer) / self.seconds(OURS) if peer and self.counting(OURS) else None


def race(instance: Instance, variant: Variant, workers: Mapping[str, Worker], cap: float) -> Standings:
    """Race polynewton and the instance's peers.

    Parameters
    ----------
    instance, variant
        What to solve.
    workers : mapping
        The process of each solver, by name. A solver without one is left out.
    cap : float
        The most seconds that one run may take.
    """
    solvers = [name for name in (OURS, *instance.peers) if name in workers]
    standings = Standings(instance.target, {name: Entry() for name in solvers})
    with tempfile.TemporaryDirectory() as folder:
        full, miniature = Path(folder, "full"), Path(folder, "miniature")
        _save(full, instance.family, instance.build(variant))
        _save(miniature, instance.family, instance.build(replace(variant, scale=0.02, weight=1.0)))
        previous = None
        while turn := _next_search(standings) or _next_repeat(standings):
            solver, tolerance = turn
            if solver != previous:
                time.sleep(_HANDOVER)
            previous = solver
            entry, worker = standings.entries[solver], workers[solver]
            try:
                if not entry.runs:
                    # A miniature compiles a peer's code, and its looser runs warm it on the full data.
                    # polynewton has no looser runs.
                    warm_up = full if solver == OURS else miniature
                    worker.call(_run, solver, warm_up, tolerance, timeout=_WARM_UP_CAP)
                    worker.call(_preload, full, timeout=_WARM_UP_CAP)
                limit = min(cap, max(_SHORTEST_CAP, _hopeless_time(standings, solver)))
                entry.runs.append(worker.call(_run, solver, full, tolerance, timeout=limit))
            except RunFailed as failure:
                entry.failure = str(failure)
    return standings


def _next_search(standings: Standings) -> tuple[str, float] | None:
    """Find a solver that must tighten its tolerance, which a new best objective can make true again."""
    for solver, entry in standings.entries.items():
        tried = {run.tolerance for run in entry.runs}
        untried = [tolerance for tolerance in SOLVERS[solver].tolerances if tolerance not in tried]
        alone = not any(standings.counting(other) for other in standings.entries if other != solver)
        counting = {run.tolerance for run in standings.counting(solver)}
        if untried and not entry.failure and len(counting) < (_CONFIRMATIONS if alone else 1):
            return solver, untried[0]
    return None


def _next_repeat(standings: Standings) -> tuple[str, float] | None:
    """Find a solver in contention whose fastest tolerance is not yet timed often enough."""
    for solver, entry in standings.entries.items():
        counting = standings.counting(solver)
        if counting and not entry.failure and counting[0].seconds <= _hopeless_time(standings, solver):
            tolerance = counting[0].tolerance
            if sum(run.tolerance == tolerance for run in entry.runs) < REPEATS:
                return solver, tolerance
    return None


def _hopeless_time(standings: Standings, solver: str) -> float:
    rival = standings.fastest_peer(besides=solver)
    return _HOPELESS * standings.seconds(rival) if rival and solver != OURS else math.inf


def _save(path: Path, family: Family, data: Data) -> None:
    with path.open("wb") as file:
        pickle.dump((family, data), file, protocol=5)


@lru_cache(maxsize=1)
def _load(path: Path) -> tuple[Family, Data]:
    with path.open("rb") as file:
        family, data = pickle.load(file)
    # Unpickled arrays are views of a byte buffer; a user's arrays come from NumPy's allocator.
    return family, {k: v.copy(order="K") if isinstance(v, np.ndarray) else v for k, v in data.items()}


def _preload(path: Path) -> None:
    _load(path)


def _run(solver: str, path: Path, tolerance: float) -> Run:
    family, data = _load(path)
    with warnings.catch_warnings():
        if solver != OURS:
            warnings.simplefilter("ignore")
        start = time.perf_counter()
        x = SOLVERS[solver].solve(family, data, tolerance)
        seconds = time.perf_counter() - start
    objective = float(family.objective(np.ravel(x), data))
    if not math.isfinite(objective):
        raise ArithmeticError("the objective at the solution is not finite")
    return Run(tolerance, seconds, objective)
