"""Runs any method: stopping, limits, history and the status are decided here alone."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.methods import diagnosis
from polynewton.methods.certificate import ROUNDING
from polynewton.methods.finish import finish
from polynewton.methods.iterate import Iterate, Method
from polynewton.methods.program import Program
from polynewton.methods.registry import METHODS
from polynewton.methods.start import inside_domain
from polynewton.runtime import Breakdown, OutOfTime, checkpoint, deadline

_PATIENCE = 300
"""A method that is still far off after this many iterations is checked for chasing a solution that does not exist."""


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
        self._lowest = np.inf

    def solve(self, x: Array, duals: list[Array] | None = None) -> Iterate:
        program = self.program
        self.best = start = Iterate(
            program, program.smooth.at(program.penalty.project(x)), duals or program.zero_duals()
        )
        with deadline(self.time_limit):
            try:
                self.best = start = inside_domain(start, solve_auxiliary)
                self._iterate(start)
                self._diagnose(self.best)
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
            if len(self.history) == _PATIENCE and self.history[-1].residual > 0.1 and self._diagnose(iterate):
                return
            checkpoint()
        if self.best is not None and self.best.estimate is not None and self.best.certificate.residual <= self.tol:
            self._confirm(self.best)

    def _diagnose(self, iterate: Iterate) -> bool:
        """Look for a proof that there is no solution, and take its verdict."""
        if self.diagnoses and (verdict := diagnosis.diagnose(iterate, self.certified, solve_auxiliary)):
            self.status, self.reason = verdict
            self.diagnoses = False
            return True
        return False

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
        rank = (0.0 if constrained else value, residual)
        flat = abs(rank[0] - self._rank[0]) <= 100 * ROUNDING * abs(value)
        if np.isfinite(value) and (rank[1] <= self._rank[1] if flat else rank[0] < self._rank[0]):
            self.best, self._rank = iterate, rank
        record = Record(len(self.history) + 1, value, residual, time.perf_counter() - self._started)
        self.history.append(record)
        return self.observe is not None and self.observe(iterate, record)

    def _confirm(self, iterate: Iterate) -> bool:
        """Accept a point that passes the certificate, after a last Newton step has settled its structure.

        On an ill-conditioned model a small residual can hide a large error. The Newton step exposes that, by
        finding a point that is clearly lower.
        """
        certificate = iterate.certificate
        margin = max(self.tol, 1e-9) * certificate.scale
        gap = certificate.gap if self.program.convex else None
        settled = gap is not None and gap <= margin
        if self.program.coupled:  # The last step was a Newton step, which is exact unless something curves.
            settled = settled or (self.program.polyhedral and self.program.smooth.quadratic)
        if self.program.convex and not (iterate.exact and settled):
            finished = finish(iterate)
            if finished.certificate.residual <= self.tol and finished.objective <= iterate.objective + margin:
                iterate = finished
            elif (
                not self.program.coupled
                and finished.objective < self._lowest
                and finished.objective + margin < iterate.objective
            ):
                self._lowest = finished.objective
            if finished is iterate and self.history:
                last = self.history[-1]
                self.history[-1] = Record(last.iteration, iterate.objective, iterate.certificate.residual, last.time)
        if (
            iterate.objective > self._lowest + 10 * margin
            and iterate.objective > self._lowest + iterate.point.value_noise()
        ):
            return False
        self.best, self.status = iterate, "optimal" if self.program.convex else "stationary"
        return True


def solve_auxiliary(program: Program, x: Array | None = None, tol: float = 1e-8) -> tuple[Iterate, bool]:
    """Solve a program that serves another one, under that one's deadline. Says whether it is certified."""
    run = Run(program, METHODS["auto"], tol, diagnoses=False)
    start = Iterate(
        program,
        program.smooth.at(program.penalty.project(np.zeros(program.size) if x is None else x)),
        program.zero_duals(),
    )
    run.best = start
    run._iterate(start)
    return run.best, run.certified
