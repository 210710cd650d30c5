"""How the contenders on one case are timed, each in a new process.

A time runs from the model to the point, and is the best of up to `REPEATS`. polynewton runs at each of its tolerances.
A peer tightens its setting until its objective settles, or until it is slower than a peer's run that counts.
"""

import io
import math
import time
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any

import numpy as np

from examples.benchmarks.atlas.case import Setting
from examples.benchmarks.atlas.catalogue import CASES
from examples.benchmarks.atlas.standings import ACCURACY, NOT_INSTALLED, Entry, Run, Standings
from examples.benchmarks.peers import OURS
from examples.benchmarks.worker import RunFailed, TimedOut, Worker

REPEATS = 3

_FIRST_BUDGET = 3.0  # Seconds after which the first setting is not repeated. It pays for imports and compilation.
_LATER_BUDGET = 1.0  # The same for the other settings.
_STRICT_SLACK = 1e-9  # A violation this small gains a point nothing that `ACCURACY` could see.
_SETTLED = 0.1 * ACCURACY  # A relative change of the objective below which tighter settings gain nothing.
_LOOSE = 1e-6  # Two tolerances above this can give one objective only because the solver stopped at the same step.
_NEAR_TIE = 1.25  # A peer within this factor of the time to beat goes on, since noise may have put it behind.
_HOPELESS = 2.0  # Noise does not explain a solve this many times longer than the time to beat.
_FIRST_CALL = 1.0  # Seconds added to that, for what CVXPY loads on its first solve.
_USUALLY_FASTEST = "piqp"  # It goes first, so that the others have a time to beat.

_state: dict[str, Any] = {}  # In a worker: the case, and the point of the last solve.


def race(standings: Standings, *, alone: bool = False) -> None:
    """Time polynewton and, unless `alone`, every peer that has no entry in `standings` yet."""
    contenders = _enter(standings, OURS)
    if alone:
        return
    for peer in sorted(contenders, key=lambda who: who != _USUALLY_FASTEST):
        if peer not in standings.entries:
            _enter(standings, peer)
    for peer in standings.peers:
        # A better objective, found later, may have disqualified the run for which this peer was stopped.
        if (standings.entries[peer].outrun_by or math.inf) < standings.time_to_beat():
            _enter(standings, peer, may_stop=False)


def _enter(standings: Standings, who: str, *, may_stop: bool = True) -> list[str]:
    """Make a contender's entry, and return the names of all contenders."""
    entry = standings.entries[who] = Entry()
    deadline, ladders = time.monotonic() + standings.cap, {}
    with Worker() as worker:
        try:
            ladders, through_cvxpy = worker.call(
                _load, standings.case, standings.seed, standings.scale, who, timeout=standings.cap
            )
            for setting in ladders[who]:
                to_beat = standings.time_to_beat() if may_stop and who != OURS else math.inf
                # Any other peer's first call may compile for long, which says nothing of its speed.
                is_warm = through_cvxpy or bool(entry.runs)
                patience = _HOPELESS * to_beat + _FIRST_CALL if is_warm else math.inf
                run = _measure(worker, who, setting, not entry.runs, deadline, patience)
                if run:
                    entry.runs.append(run)
                if not run or (is_warm and run.seconds > _NEAR_TIE * to_beat and setting != ladders[who][-1]):
                    entry.outrun_by = to_beat
                    break
                if who != OURS and _has_settled(entry.runs):
                    break
        except TimedOut:
            entry.failure = f"over {standings.cap:g} s"
        except RunFailed as error:
            is_absent = str(error).startswith("ModuleNotFoundError")
            entry.failure = f"{NOT_INSTALLED}: {str(error).partition(': ')[2]}" if is_absent else str(error)
    return list(ladders)


def _measure(
    worker: Worker, who: str, setting: Setting, is_first: bool, deadline: float, patience: float
) -> Run | None:
    """Time one setting. Return None if no solve ends within `patience` seconds."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < (_FIRST_BUDGET if is_first else _LATER_BUDGET):
        left = max(0.0, deadline - time.monotonic())
        timeout = left if times else min(left, patience)
        try:
            times.append(worker.call(_solve, who, setting, timeout=timeout))
        except TimedOut:
            if timeout < left:
                return None
            raise
    return Run(setting, min(times), *worker.call(_judge, timeout=max(0.0, deadline - time.monotonic())))


def _has_settled(runs: list[Run]) -> bool:
    if len(runs) < 2 or _LOOSE < runs[-1].setting < 1:  # Settings from 1 up are numbers of iterations.
        return False
    return abs(runs[-1].objective - runs[-2].objective) < _SETTLED * abs(runs[-1].objective)


def _load(name: str, seed: int, scale: float, who: str) -> tuple[dict[str, list[Setting]], bool]:
    """In a worker: build the case. Return everybody's settings, and whether `who` is reached through CVXPY."""
    warnings.simplefilter("ignore")
    case = _state["case"] = CASES[name](np.random.default_rng(seed), scale)
    _state["contenders"] = case.contenders()
    through_cvxpy = who.upper() in case.solvers.split()
    if through_cvxpy and who.upper() not in import_module("cvxpy").installed_solvers():
        raise ModuleNotFoundError(f"CVXPY has no solver {who.upper()}")
    return {each: list(ladder) for each, (_, ladder) in _state["contenders"].items()}, through_cvxpy


def _solve(who: str, setting: Setting) -> float:
    """In a worker: solve once, and return the seconds."""
    run, _ = _state["contenders"][who]
    with redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        _state["point"] = run(setting)
        return time.perf_counter() - start


def _judge() -> tuple[float, float]:
    """In a worker: return the objective of the last point, with the usual slack and with the strict one."""
    case, point = _state["case"], _state["point"]
    value = case.value(point)
    slack_matters = "subject to" in case.model and not case.objective
    return value, case.value(point, _STRICT_SLACK) if slack_matters else value
