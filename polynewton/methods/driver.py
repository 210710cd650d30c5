"""Runs any method: stopping, limits, history and the status are decided here alone."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.methods import diagnosis
from polynewton.methods.finish import finish, promised_decrease, rescue, sharpen
from polynewton.methods.iterate import Iterate, Method
from polynewton.methods.program import Program
from polynewton.methods.registry import METHODS
from polynewton.methods.start import inside_domain
from polynewton.methods.yardsticks import ROUNDING
from polynewton.runtime import Breakdown, OutOfTime, checkpoint, deadline

_PATIENCE = 300
"""A method that is still far off after this many iterations is checked for chasing a solution that does not exist."""
_COUPLED_PATIENCE = 20
"""The same where coupled terms make iterations costly, for a method that shows no progress at all."""


@dataclass(frozen=True)
class Record:
    """One iteration, as `Result.history` keeps it."""

    iteration: int
    value: float
    residual: float
    time: float


class _Stop(BaseException):
    """A limit that the user set has been reached."""


@dataclass
class Run:
    """A solve in progress. After an interrupt it still holds the best point."""

    program: Program
    method: Method
    tol: float = 1e-8
    max_iter: int | None = None
    time_limit: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    observe: Callable[[Iterate, Record], bool] | None = None
    """Called for each iterate; a true answer stops the solve."""
    diagnoses: bool = True
    best: Iterate | None = None
    history: list[Record] = field(default_factory=list)
    status: str = "optimal_inaccurate"
    reason: str = "the method could make no more progress"

    def __post_init__(self) -> None:
        self._started = time.perf_counter()
        self._rank: tuple[float, float] = (np.inf, np.inf)
        self._refused = np.inf

    def solve(self, x: Array, duals: list[Array] | None = None) -> Iterate:
        self.best = _first(self.program, x, duals)
        with deadline(self.time_limit):
            try:
                self.best = inside_domain(self.best, solve_auxiliary)
                self._iterate(self.best)
                self._diagnose(self.best, None if self.certified else 20.0)
            except OutOfTime:
                self.status, self.reason = "user_limit", "the time limit was reached"
            except _Stop as stop:
                self.status, self.reason = "user_limit", str(stop)
        return self.best

    @property
    def certified(self) -> bool:
        return self.status in ("optimal", "stationary")

    def _iterate(self, start: Iterate) -> None:
        if not np.isfinite(start.point.value):
            self.reason = "no point was found at which the objective is finite"
            return
        if self.max_iter == 0:
            raise _Stop("max_iter was reached")
        limit = self.max_iter or self.method.max_iter
        for iterate in self._guarded(self.method.run(start, self.tol, **self.options)):
            stop = self._record(iterate)
            if iterate.estimate is None and iterate.certificate.residual <= self.tol and self._confirm(iterate):
                return
            if stop:
                raise _Stop("the callback asked to stop")
            if len(self.history) >= limit:
                if self.max_iter is not None:
                    raise _Stop("max_iter was reached")
                self.status, self.reason = ("user_limit", f"the method's default of {limit:,} iterations was reached")
                return
            if self._is_lost() and self._diagnose(iterate, 0.5):
                return
            checkpoint()
        best = self.best or start
        if self.program.convex and not self.program.coupled and best.certificate.residual > self.tol:
            best = rescue(best, self.tol)
        if (best is not self.best or best.estimate is not None) and best.certificate.residual <= self.tol:
            self._confirm(best)
        elif best.objective < -1e100:
            self.reason = "the objective fell below -1e100, so it is probably unbounded. Add a bound or a penalty"

    def _is_lost(self) -> bool:
        if len(self.history) == _COUPLED_PATIENCE and self.program.coupled:
            return all(record.residual > 0.99 for record in self.history[-5:])
        return len(self.history) == _PATIENCE and self.history[-1].residual > 0.1

    def _diagnose(self, iterate: Iterate, patience: float | None) -> bool:
        """Look for a proof that there is no solution, for ``patience`` seconds plus as long as the solve has run."""
        if not self.diagnoses:
            return False
        try:
            with deadline(patience and patience + time.perf_counter() - self._started):
                verdict = diagnosis.diagnose(iterate, self.certified, solve_auxiliary)
        except OutOfTime:
            checkpoint()  # Raises again if it was the user's limit that ran out.
            return False
        if verdict:
            (self.status, self.reason), self.diagnoses = verdict, False
        return verdict is not None

    def _guarded(self, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
        try:
            yield from iterates
        except Breakdown:
            self.reason = "a Newton system could not be solved"

    def _record(self, iterate: Iterate) -> bool:
        residual = iterate.certificate.residual if iterate.estimate is None else iterate.estimate
        value = iterate.objective
        # Without coupled constraints every iterate is feasible, so the objective ranks them until it is flat.
        constrained = any(term.penalty.constrained for term in self.program.coupled)
        rank = (0.0 if constrained else value, residual + 1e-6 * (iterate.estimate is not None))
        flat = abs(rank[0] - self._rank[0]) <= 1e-11 * abs(value)
        if np.isfinite(value) and (rank[1] <= self._rank[1] if flat else rank[0] < self._rank[0]):
            self.best, self._rank = iterate, rank
        record = Record(len(self.history) + 1, float(value), float(residual), time.perf_counter() - self._started)
        self.history.append(record)
        return self.observe is not None and self.observe(iterate, record)

    def _confirm(self, iterate: Iterate) -> bool:
        """Accept a point that passes the certificate, after a last Newton step has settled its structure.

        On an ill-conditioned model a small residual can hide a large error. Unless the duality gap rules that
        out, a Newton step must have nothing left to promise.
        """
        program, margin = self.program, max(self.tol, 1e-9) * iterate.certificate.scale
        if iterate.certificate.residual > self._refused:
            return False
        if program.convex and not program.coupled:
            # The more entries, the nearer some come to a kink by chance.
            iterate = sharpen(iterate, min(1e-6, 1e-3 / program.size) * largest(iterate.x))
        if program.convex and not _is_settled(iterate, margin):
            finished = finish(iterate)
            if finished.certificate.residual <= self.tol and finished.objective <= iterate.objective + margin:
                iterate = finished
            if not program.coupled and not _has_small_gap(iterate, margin):
                doubt = max(iterate.objective - finished.objective, promised_decrease(iterate))
                if doubt > margin and doubt > 10 * iterate.point.value_noise():
                    self._refused = 0.5 * max(iterate.certificate.residual, ROUNDING)
                    self.reason = "the residual is small, but the model is so ill-conditioned that it proves little"
                    return False
        if self.history:
            value, residual = float(iterate.objective), float(iterate.certificate.residual)
            self.history[-1] = replace(self.history[-1], value=value, residual=residual)
        self.best, self.status = iterate, "optimal" if self.program.convex else "stationary"
        return True


def _is_settled(iterate: Iterate, margin: float) -> bool:
    """Whether another Newton step has nothing to add."""
    program = iterate.program
    if not iterate.exact:
        return False
    if program.coupled and program.polyhedral and program.smooth.quadratic:  # The method's last step solved it.
        return True
    return _has_small_gap(iterate, margin)


def _has_small_gap(iterate: Iterate, margin: float) -> bool:
    return iterate.certificate.gap is not None and iterate.certificate.gap <= margin


def _first(program: Program, x: Array, duals: list[Array] | None = None) -> Iterate:
    return Iterate(program, program.smooth.at(program.penalty.project(x)), duals or program.zero_duals())


def solve_auxiliary(program: Program, x: Array | None = None, tol: float = 1e-8) -> tuple[Iterate, bool]:
    """Solve a program that serves another one, under that one's deadline. Says whether it is certified."""
    run = Run(program, METHODS["auto"], tol, diagnoses=False)
    run.best = _first(program, np.zeros(program.size) if x is None else x)
    run._iterate(run.best)
    return run.best, run.certified
