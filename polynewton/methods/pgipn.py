"""PGiPN: proximal gradient steps, and projected regularised Newton steps once they leave the structure alone.

This is Algorithm 2 of Wu, Pan and Yang, "An inexact projected regularized Newton method for fused zero-norms
regularization problems". Its supports become the face of any penalty, and its absolute sizes become relative.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polynewton import options
from polynewton.arrays import Array, Values, everywhere, largest, length
from polynewton.methods.base import Method, needs_prox
from polynewton.program.equilibration import metric
from polynewton.program.iterate import Iterate
from polynewton.runtime import Breakdown
from polynewton.smooth.function import Point
from polynewton.steps.box_newton import BoxModel, Unboxed, unbox
from polynewton.steps.entrywise import is_entrywise
from polynewton.steps.lbfgs import Lbfgs
from polynewton.steps.linesearch import backtracked_prox_step, prox_step
from polynewton.steps.step_size import StepSize, is_still, objective_noise, relative_move, screened
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian

_DESCENT = 1e-8
_ARMIJO = 1e-4
_SHIFT_POWER = 1 / 2
_FORCING_POWER = 2 / 3
_MOST_MERGES = 20
_MOST_HALVINGS = 30
_MOST_IDLE_STEPS = 5


def pgipn(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    relaxed: bool | float = False,
    lbfgs: bool = False,
    memory: int = 10,
    regularization: float | None = None,
    rescale: bool = True,
) -> Iterator[Iterate]:
    """``relaxed`` is the constant of the switch (69), where True means 0.01; ``regularization`` is the paper's b1."""
    program, point = start.program, start.point
    slack = 0.01 * relaxed if isinstance(relaxed, bool | np.bool_) else options.positive("relaxed", relaxed)
    memory = options.whole("memory", memory)
    if regularization is None:
        regularization = 1e-8 if lbfgs else 1e-3
    regularization = options.positive("regularization", regularization)
    if step is None and (exact := _exact_step(start)) is not None:
        point = prox_step(point, program.penalty, exact).point
        yield Iterate(program, point, step=exact)
    size = StepSize(start, step, 0.95, rescale)
    secant = Lbfgs(program.size, memory, size.value) if lbfgs else None
    has_ties = program.penalty.polyhedral and not is_entrywise(program.penalty)
    newton = _Newton(unbox(program.penalty), regularization, secant, has_ties)
    face, idle, count = newton.face(point), 0, 0
    while idle < _MOST_IDLE_STEPS:
        count += 1
        size.review(point)
        trial = backtracked_prox_step(point, program.penalty, size.value, 1.0 - _DESCENT)
        current, residual = Iterate(program, trial.point, step=trial.step), relative_move(point.x, trial.point.x)
        face, previous = newton.face(trial.point), face
        if _agree(previous, face, slack * program.size / count):
            current = newton.improve(current, face, residual)
            face = face if current.point is trial.point else newton.face(current.point)
            current = screened(current, Iterate(program, point), tol)
        elif residual > max(1e-6, tol):
            current = replace(current, estimate=residual)
        if secant:
            secant.update(current.x - point.x, current.point.gradient - point.gradient)
        idle = idle + 1 if is_still(point.x, current.x) else 0
        point = current.point
        yield current


def _exact_step(start: Iterate) -> Values | None:
    """The step at which one prox is the global minimiser, if the smooth part is such a quadratic."""
    hessian = start.point.hessian
    if not start.program.smooth.quadratic or not all(term.is_diagonal for term in hessian.terms):
        return None
    pooled = start.program.penalty.pool(hessian.diagonal)
    return 1.0 / pooled if everywhere(pooled > 0) and np.allclose(pooled, hessian.diagonal, 1e-13, 0.0) else None


def _agree(old: Face, new: Face, slack: float) -> bool:
    """The switch (8), or (69) while ``slack`` lets the free entries and the clusters' first entries differ."""
    if slack < 1 and (old.width != new.width or len(old.members) != len(new.members)):
        return False
    before, after = _leaders(old), _leaders(new)
    if slack < 1:
        return np.array_equal(before, after)
    own = np.arange(old.size)
    changes = (before < 0) != (after < 0), (before == own) != (after == own)
    return bool(max(map(np.count_nonzero, changes)) <= slack)


def _leaders(face: Face) -> Array:
    """For each entry, the first entry of its cluster; -1 if it is fixed."""
    first, leaders = np.full(face.width, face.size), np.full(face.size, -1)
    np.minimum.at(first, face.labels, face.members)
    leaders[face.members] = first[face.labels]
    return leaders


def _stop_at_kinks(current: Iterate, x: Array) -> Array:
    """The point nearest to ``x`` that shares a subgradient with the iterate. A long prox step finds it."""
    penalty, pull = current.program.penalty, -current.point.gradient
    subgradient = pull - penalty.subgradient_residual(current.x, pull)
    step = 1e3 * largest(x - current.x) / (largest(subgradient) or largest(pull))
    return penalty.prox(x + step * subgradient, step) if 0 < step < np.inf else penalty.project(x)


def _is_better(candidate: Iterate, current: Iterate, promised: float) -> bool:
    """Armijo's test (39). Where rounding hides the decrease, the optimality conditions decide."""
    decrease, noise = current.objective - candidate.objective, objective_noise(current)
    if promised < 1e6 * noise:
        noise += current.point.value_noise()
    if promised > noise:
        return decrease >= _ARMIJO * promised and bool(np.isfinite(candidate.point.gradient.sum()))
    return decrease >= -noise and _violation(candidate, current.step) < _violation(current, current.step)


def _violation(iterate: Iterate, step: Values) -> float:
    return length(np.sqrt(step) * iterate.program.penalty.subgradient_residual(iterate.x, -iterate.point.gradient))


@dataclass
class _Newton:
    """Steps (2a) to (2c)."""

    unboxed: Unboxed
    regularization: float
    secant: Lbfgs | None
    has_ties: bool
    """Whether the penalty is polyhedral, with kinks that the box does not describe."""
    trusted: bool = False
    """Whether the last step was whole. Then the next one keeps negative curvature, for a superlinear rate."""
    wait: int = 0
    pause: int = 0

    def face(self, point: Point) -> Face:
        return self.unboxed.penalty.face(point.x, -point.gradient)

    def improve(self, current: Iterate, face: Face, residual: float) -> Iterate:
        """A lower point on the face, or the same one. After failures some turns are left out."""
        self.wait -= 1
        if self.wait >= 0 or not face.width:
            return current
        for _ in range(_MOST_MERGES):
            current, previous = self._step(current, face, residual), current
            if not self.has_ties or self.trusted or current is previous:
                break
            face, before = self.face(current.point), face  # A cut step goes on, on the smaller face.
            if not 0 < face.width <= before.width:
                break
        return current

    def _step(self, current: Iterate, face: Face, residual: float) -> Iterate:
        for halvings, candidate, promised in self._candidates(current, face, residual):
            if _is_better(candidate, current, promised):
                self.trusted, self.pause = halvings == 0, self.pause // 2
                return candidate
        self.trusted = False
        self.wait, self.pause = self.pause, min(2 * self.pause + 1, 50)
        return current

    def _candidates(self, current: Iterate, face: Face, residual: float) -> Iterator[tuple[int, Iterate, float]]:
        """The minimiser of (11) and the points on the way to it, each with the decrease that its slope promises."""
        point, program = current.point, current.program
        hessian = self._hessian(point)
        if not self.trusted:
            face = replace(face, curvature=np.maximum(face.curvature, 0.0))
        shift = (
            self.regularization * max(residual, 1e-16) ** _SHIFT_POWER * program.penalty.pool(metric(hessian, point))
        )
        model = BoxModel(hessian, face, shift, *self.unboxed.limits(point.x, face))
        pull = self.unboxed.penalty.subgradient_residual(point.x, -point.gradient)
        try:
            target = model.minimise(point.x, pull, 0.5 * min(max(residual**_FORCING_POWER, 1e-10), 1.0))
        except Breakdown:
            return
        direction = target - point.x
        promised = float(pull @ direction)
        if not 0 < promised < np.inf:
            return
        for halvings in range(_MOST_HALVINGS):
            if halvings > 3 and 0.5**halvings * promised < objective_noise(current):
                return
            x = point.x + 0.5**halvings * direction if halvings else target
            x = _stop_at_kinks(current, x) if halvings and self.has_ties else program.penalty.project(x)
            yield halvings, Iterate(program, program.smooth.at(x), step=current.step), 0.5**halvings * promised

    def _hessian(self, point: Point) -> Hessian:
        if self.secant:
            return self.secant.hessian()
        return point.hessian if self.trusted else point.hessian.clipped()


METHODS = [Method("pgipn", pgipn, needs_prox, 100_000)]
