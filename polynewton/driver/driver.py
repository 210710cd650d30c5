"""Runs the stages of a method until a point is certified. Stopping and the status are decided here alone."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polynewton.auto.stage import Stage, alone
from polynewton.auto.table import STAGES
from polynewton.driver.acceptance import Acceptance
from polynewton.driver.journal import Journal, StageRecord, Stop
from polynewton.methods.base import Method
from polynewton.program import diagnosis
from polynewton.program.iterate import Iterate, Outcome, Verdict
from polynewton.program.start import inside_domain
from polynewton.runtime import Breakdown, OutOfTime, checkpoint, count_inner_iterations, deadline

_MOST_AUTO_ITERATIONS = 100_000
"""A backstop: every stage of `auto` gives up by itself long before."""
_PATIENCE, _FAR_OFF = 300, 0.1
"""A stage whose error is still this large after this many iterations may chase a solution that does not exist."""
_COUPLED_PATIENCE, _NO_PROGRESS = 20, 0.99
"""The same where coupled terms make iterations costly, for a stage that shows no progress at all."""
_RECENT = 5
"""The lack of progress must show in this many iterations in a row."""
_EARLY_DIAGNOSIS_SECONDS, _LAST_DIAGNOSIS_SECONDS = 0.5, 20.0
"""How much longer than the solve itself the search for a proof may take: during a stage, and after the last.

The check of a certified point has only the user's time limit.
"""
_FLAT = 1e-11
"""Objectives this close are equal to rounding, so the error ranks their points."""
_ESTIMATE_HANDICAP = 1e-6
"""Added to a method's provisional error, so that a point whose certificate has a small residual ranks above it."""
_RUNAWAY = -1e100
"""Without a proof, an objective below this is reported as probably unbounded."""


@dataclass(frozen=True)
class Plan:
    """What to run, and when to stop."""

    stages: Sequence[Stage] = STAGES
    tol: float = 1e-8
    polish: bool = True
    max_iter: int | None = None
    """The user's limit."""
    default_max_iter: int = _MOST_AUTO_ITERATIONS
    time_limit: float | None = None

    def for_method(self, method: Method, options: Mapping[str, Any]) -> Plan:
        """The plan whose only stage is a named method."""
        run = alone(method.run, **options)
        stage = Stage(method.name, lambda start: True, run, proves_infeasibility=method.proves_infeasibility)
        return replace(self, stages=[stage], default_max_iter=method.max_iter)


class Driver:
    """A solve in progress. After an interrupt it still holds the best point."""

    def __init__(self, start: Iterate, plan: Plan, journal: Journal | None = None) -> None:
        self.program, self.plan, self.journal = start.program, plan, journal or Journal()
        self.best = start
        self.status, self.reason = "optimal_inaccurate", "the method could make no more progress"
        self.verdict: Verdict | None = None
        self._acceptance = Acceptance(plan.tol, plan.polish, self.journal)
        self._rank = (np.inf, np.inf)
        self._constrained = any(term.penalty.constrained for term in self.program.coupled)
        self._stop_requested = False

    @property
    def certified(self) -> bool:
        return self.status in ("optimal", "stationary")

    def solve(self) -> Iterate:
        """Run the plan under its limits, and look for a proof if there seems to be no solution."""
        with deadline(self.plan.time_limit):
            try:
                try:
                    self.run_stages()
                except _DefaultLimit as limit:
                    self._stop_at_limit(str(limit))
                if self.verdict is None:
                    self._diagnose(self.best, None if self.certified else _LAST_DIAGNOSIS_SECONDS)
            except OutOfTime:
                self._stop_at_limit("the time limit was reached")
            except Stop as stop:
                self._stop_at_limit(str(stop))
        return self.best

    def run_stages(self) -> None:
        self.best = inside_domain(self.best, self._subsolve)
        if not np.isfinite(self.best.point.value):
            self.reason = "no point was found at which the objective is finite"
            return
        if self.plan.max_iter == 0:
            raise Stop("max_iter was reached")
        for stage in self.plan.stages:
            if self.plan.tol >= stage.least_tol and stage.applies(self.best):
                with self.journal.stage(stage.name) as record:
                    record.reason = self._run(stage, record)
                if self.certified or self.verdict or self._accept(self._acceptance.by_gap, stage.name):
                    return
                self.reason = record.reason if stage.is_exclusive else f"{stage.name} ended because {record.reason}"
                if stage.is_exclusive:
                    break
        if self._accept(self._acceptance.last_try(self.best), "polish"):
            return
        self.reason = self._acceptance.doubt or self.reason
        if self.best.objective < _RUNAWAY:
            self.reason = "the objective fell below -1e100, so it is probably unbounded. Add a bound or a penalty"

    def _run(self, stage: Stage, record: StageRecord) -> str:
        """Follow one stage, and say why it ended."""
        iterates = stage.run(self.best, self.plan.tol, self._subsolve)
        while True:
            try:
                iterate = next(iterates)
            except StopIteration as end:
                return end.value or "it could make no more progress"
            except Breakdown:
                return "a Newton system could not be solved"
            record.iterations += 1
            self._record(iterate, stage.name)
            if iterate.verdict:
                self._conclude(iterate.verdict)
                return f"it proved the model {iterate.verdict.status}"
            if iterate.ray is not None and self._diagnose(iterate, _LAST_DIAGNOSIS_SECONDS):
                return "its iterates ran along a ray"
            if accepted := self._acceptance.consider(iterate):
                self._accept(accepted, "polish", is_recorded=iterate.passes(self.plan.tol))
                if iterate.passes(self.plan.tol):
                    return "certified"
                return "certified by the duality gap" if accepted.by_gap else "certified after the polish"
            self._check_limits()
            if not stage.proves_infeasibility and self._is_lost(record.iterations):
                if self._diagnose(iterate, _EARLY_DIAGNOSIS_SECONDS):
                    return "the model has no solution"

    def _record(self, iterate: Iterate, stage: str) -> None:
        """Add an iterate to the history, and keep it if it is the best."""
        value = iterate.objective
        # Without coupled constraints every iterate is feasible, so the objective ranks them until it is flat.
        # With them, the error alone does.
        level = 0.0 if self._constrained else value
        error = iterate.error + _ESTIMATE_HANDICAP * (iterate.provisional_error is not None)
        is_flat = abs(level - self._rank[0]) <= _FLAT * abs(value)
        if np.isfinite(value) and (error <= self._rank[1] if is_flat else level < self._rank[0]):
            self.best, self._rank = iterate, (level, error)
        self._stop_requested = self.journal.add(iterate, stage)

    def _has_iterations_left(self) -> bool:
        return len(self.journal.history) < (self.plan.max_iter or self.plan.default_max_iter)

    def _check_limits(self) -> None:
        if self._stop_requested:
            raise Stop("the callback asked to stop")
        if not self._has_iterations_left():
            if self.plan.max_iter is None:
                raise _DefaultLimit(f"the method's default of {self.plan.default_max_iter:,} iterations was reached")
            raise Stop("max_iter was reached")
        checkpoint()

    def _accept(self, iterate: Iterate | None, stage: str, is_recorded: bool = False) -> bool:
        """End with a certified point, if there is one. A point that no method yielded ends the history."""
        if iterate is None:
            return False
        if not is_recorded and self._has_iterations_left() and not self._stop_requested:
            self._record(iterate, stage)
            last = self.journal.stages[-1]  # The point counts as an iteration, unless the polish counted its step.
            last.iterations += last.name != "polish" or not last.iterations
        self.best, self.status = iterate, "optimal" if self.program.convex else "stationary"
        return True

    def _stop_at_limit(self, reason: str) -> None:
        self._stop_requested = True
        if not self._accept(self._acceptance.by_gap, "polish"):
            self.status, self.reason = "user_limit", reason

    def _conclude(self, verdict: Verdict) -> None:
        self.verdict, self.status, self.reason = verdict, verdict.status, verdict.reason

    def _is_lost(self, iterations: int) -> bool:
        """Whether to interrupt a stage that is still far off, and look for a proof that there is no solution."""
        history = self.journal.history
        if iterations == _COUPLED_PATIENCE and self.program.coupled:
            return all(record.residual > _NO_PROGRESS for record in history[-_RECENT:])
        return iterations == _PATIENCE and history[-1].residual > _FAR_OFF

    def _diagnose(self, iterate: Iterate, patience: float | None) -> bool:
        """Look for a proof that there is no solution, for ``patience`` seconds plus as long as the solve has run."""
        if self.certified and not diagnosis.may_be_escaping(iterate):
            return False
        with self.journal.stage("diagnosis") as record:
            verdict = None
            with contextlib.suppress(OutOfTime), deadline(patience and patience + self.journal.elapsed):
                verdict = diagnosis.diagnose(iterate, self.certified, self._subsolve)
            checkpoint()  # Raises if it was the user's limit that ran out.
            record.reason = verdict.reason.partition(":")[0] if verdict else "no sign that a solution is lacking"
        if verdict:
            self._conclude(verdict)
        return verdict is not None

    def _subsolve(
        self,
        start: Iterate,
        tol: float = 1e-8,
        recover: Callable[[Iterate], Iterate] | None = None,
        may_give_up: bool = False,
    ) -> Outcome:
        """The `Subsolver` that stages, the diagnosis and the search for a start are given."""
        stages = [stage for stage in STAGES if not stage.is_last_resort] if may_give_up else STAGES
        plan = Plan(stages, tol=tol, polish=recover is None or self.plan.polish)
        if recover is None:
            inner = _InnerDriver(start, plan)
            try:
                with contextlib.suppress(_DefaultLimit):
                    inner.run_stages()
            finally:
                count_inner_iterations(len(inner.journal.history))
        else:
            inner = _StandIn(start, plan, self, recover)
            inner.run_stages()
            self._check_limits()  # The stage is about to yield one more iterate.
        return Outcome(inner.best, inner.certified, inner.verdict)


class _DefaultLimit(Stop):
    """The method's own limit, after which a proof that there is no solution is still worth looking for."""


class _InnerDriver(Driver):
    """The solve of a program that serves another one. It never looks for a proof because progress is slow."""

    def _is_lost(self, iterations: int) -> bool:
        return False


class _StandIn(_InnerDriver):
    """An inner solve whose iterations and stages count as those of the outer one."""

    def __init__(self, start: Iterate, plan: Plan, outer: Driver, recover: Callable[[Iterate], Iterate]) -> None:
        super().__init__(start, plan, _Relay(outer, recover))
        self._outer = outer

    def _check_limits(self) -> None:
        self._outer._check_limits()

    def _has_iterations_left(self) -> bool:
        """Only `_accept` asks here. It must not record the final point, which the outer stage will yield."""
        return False


class _Relay(Journal):
    """A journal that writes into that of an outer solve."""

    def __init__(self, outer: Driver, recover: Callable[[Iterate], Iterate]) -> None:
        super().__init__()
        self._outer, self._recover = outer, recover

    def stage(self, name: str) -> contextlib.AbstractContextManager[StageRecord]:  # type: ignore[override]
        return self._outer.journal.stage(name)

    def add(self, iterate: Iterate, stage: str) -> bool:
        self._outer._check_limits()
        self._outer._record(replace(self._recover(iterate), provisional_error=iterate.error), stage)
        return False
