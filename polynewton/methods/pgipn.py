"""PGiPN: proximal gradient steps, and projected regularised Newton steps once they leave the structure alone.

This is Algorithm 2 of Wu, Pan and Yang, "An inexact projected regularized Newton method for fused zero-norms
regularization problems". Its supports become the face of any penalty, and its absolute sizes become relative.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from polynewton import options
from polynewton.arrays import Array, Values, everywhere, largest, length
from polynewton.methods.base import Method
from polynewton.methods.coupled_prox.adapter import needs_faces, taking_coupled_terms
from polynewton.penalties.base import Unboxed
from polynewton.program.equilibration import metric
from polynewton.program.iterate import Iterate
from polynewton.runtime import Breakdown, count_inner_iterations
from polynewton.smooth.function import Point
from polynewton.steps.box_newton import BoxModel, entry_limits
from polynewton.steps.lbfgs import Lbfgs
from polynewton.steps.linesearch import Accepted, backtracked_prox_step, backtracking_search, prox_step, shrinking
from polynewton.steps.stall import Stall
from polynewton.steps.step_size import StepSize, objective_noise, relative_move, screened
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian

_DESCENT, _ARMIJO = 1e-8, 1e-4
"""The sufficient decrease of a proximal gradient step and of a Newton step; both small, so that most pass."""
_STEP_SHARE = 0.95
"""The first step times the Lipschitz constant; below one, it needs no backtracking."""
_RELAXED_SWITCH = 0.01
"""The default constant of the switch (69)."""
_REGULARIZATION, _LBFGS_REGULARIZATION = 1e-3, 1e-8
"""The default b1. An L-BFGS matrix is definite already, so it needs next to none."""
_SHIFT_POWER, _FORCING_POWER = 1 / 2, 2 / 3
"""The shift and the error of the model vanish as these powers of the residual, for a superlinear rate."""
_LEAST_RESIDUAL, _LEAST_FORCING, _FORCING_SHARE = 1e-16, 1e-10, 0.5
"""The floors keep the shift positive and the accuracy attainable; the share makes every solve gain something."""
_CERTIFIED_BELOW = 1e-6
"""A longer relative move is plainly not the last, and stands in for the certificate."""
_SAME_CURVATURE = 1e-13
"""Curvatures that agree to this share differ by rounding."""
_LONG_STEP = 1e3
"""A prox step this many times longer than a move stops each entry at the first kink that it crosses."""
_NEAR_NOISE = 1e6
"""A decrease below this many rounding errors of the sum calls for the costly bound on the losses' own rounding."""
_MOST_HALVINGS, _SURE_HALVINGS = 30, 3
"""A search always gets the second number of halvings, and more only while its decrease is above rounding."""
_LONGEST_PAUSE = 50
"""The pause after a failed Newton step doubles up to this, so that failures cost little and Newton steps return."""
_PATIENCE = 5
"""The iterations without a move that end the method; a few, since the step may still change."""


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
    newton_steps: int = 20,
    pauses: bool = True,
) -> Iterator[Iterate]:
    """``relaxed`` is the constant of the switch (69), where True means 0.01; ``regularization`` is the paper's b1.

    ``newton_steps`` limits the Newton steps in a row on ever smaller faces, before a proximal gradient step may free
    entries again. The paper takes one.
    """
    program, point = start.program, start.point
    is_flag = isinstance(relaxed, bool | np.bool_)
    relaxation = _RELAXED_SWITCH * relaxed if is_flag else options.positive("relaxed", relaxed)
    memory = options.whole("memory", memory)
    if regularization is None:
        regularization = _LBFGS_REGULARIZATION if lbfgs else _REGULARIZATION
    regularization = options.positive("regularization", regularization)
    if step is None and (exact := _exact_step(start)) is not None:
        point = prox_step(point, program.penalty, exact).point
        yield Iterate(program, point, step=exact)
    step_size = StepSize(start, step, _STEP_SHARE, rescale)
    secant = Lbfgs(program.size, memory, step_size.value) if lbfgs else None
    has_ties = program.penalty.polyhedral and not program.penalty.entrywise
    newton = _ProjectedNewton(
        program.penalty.unboxed(), regularization, secant, has_ties, options.whole("newton_steps", newton_steps), pauses
    )
    face, stall, count = newton.outline(point), Stall(_PATIENCE), 0
    while not stall.reached:
        count += 1
        step_size.review(point)
        trial = backtracked_prox_step(point, program.penalty, step_size.value, 1.0 - _DESCENT)
        current, residual = Iterate(program, trial.point, step=trial.step), relative_move(point.x, trial.point.x)
        face, previous = newton.outline(trial.point), face
        if _same_face(previous, face, relaxation * program.size / count):
            current = newton.improve(current, residual)
            face = face if current.point is trial.point else newton.outline(current.point)
            current = screened(current, Iterate(program, point), tol)
        elif residual > max(_CERTIFIED_BELOW, tol):
            current = replace(current, provisional_error=residual)
        if secant:
            secant.update(current.x - point.x, current.point.gradient - point.gradient)
        stall.record_move(point.x, current.x)
        point = current.point
        yield current


def _exact_step(start: Iterate) -> Values | None:
    """The step at which one prox is the global minimiser, if the smooth part is such a quadratic."""
    hessian = start.point.hessian
    if not start.program.smooth.quadratic or not all(term.is_diagonal for term in hessian.terms):
        return None
    pooled = start.program.penalty.pool(hessian.diagonal)
    is_exact = everywhere(pooled > 0) and np.allclose(pooled, hessian.diagonal, rtol=_SAME_CURVATURE, atol=0.0)
    return 1.0 / pooled if is_exact else None


def _same_face(old: Face, new: Face, allowed: float) -> bool:
    """The switch (8), or its relaxed form (69), in which ``allowed`` entries may be freed, fixed or split off."""
    if allowed < 1 and (old.width != new.width or len(old.members) != len(new.members)):
        return False
    before, after = _leaders(old), _leaders(new)
    if allowed < 1:
        return np.array_equal(before, after)
    own = np.arange(old.size)
    support_changes = np.count_nonzero((before < 0) != (after < 0))
    cluster_changes = np.count_nonzero((before == own) != (after == own))
    return bool(max(support_changes, cluster_changes) <= allowed)


def _leaders(face: Face) -> Array:
    """For each entry, the first entry of its cluster; -1 if it is fixed."""
    first, leaders = np.full(face.width, face.size), np.full(face.size, -1)
    np.minimum.at(first, face.labels, face.members)
    leaders[face.members] = first[face.labels]
    return leaders


def _stop_at_kinks(current: Iterate, x: Array) -> Array:
    """The point nearest to ``x`` that shares a subgradient with the iterate. A long prox step finds it."""
    penalty, gradient = current.program.penalty, current.point.gradient
    subgradient = -gradient - penalty.subgradient_residual(current.x, -gradient)
    step = _LONG_STEP * largest(x - current.x) / (largest(subgradient) or largest(gradient))
    return penalty.prox(x + step * subgradient, step) if 0 < step < np.inf else penalty.project(x)


def _is_better(candidate: Iterate, current: Iterate, promised: float) -> bool:
    """Armijo's test (39). Where rounding hides the decrease, the optimality conditions decide."""
    decrease, noise = current.objective - candidate.objective, objective_noise(current)
    if promised < _NEAR_NOISE * noise:
        noise += current.point.value_noise()
    if promised > noise:
        return decrease >= _ARMIJO * promised and bool(np.isfinite(candidate.point.gradient.sum()))
    return decrease >= -noise and _violation(candidate, current.step) < _violation(current, current.step)


def _violation(iterate: Iterate, step: Values) -> float:
    return length(np.sqrt(step) * iterate.program.penalty.subgradient_residual(iterate.x, -iterate.point.gradient))


@dataclass
class _ProjectedNewton:
    """Steps (2a) to (2c)."""

    unboxed: Unboxed
    regularization: float
    secant: Lbfgs | None
    has_ties: bool
    """Whether the penalty is polyhedral, with kinks that the box does not describe."""
    most_steps: int
    pauses: bool
    trusted: bool = False
    """Whether the last step was whole. Then the next one keeps negative curvature, for a superlinear rate."""
    wait: int = 0
    """The Newton steps still to be skipped."""
    pause: int = 0
    """How many to skip after the next failure."""

    def face(self, point: Point) -> Face:
        return self.unboxed.penalty.face(point.x, -point.gradient)

    def outline(self, point: Point) -> Face:
        return self.unboxed.penalty.outline(point.x, -point.gradient)

    def improve(self, current: Iterate, residual: float) -> Iterate:
        """A lower point on the face, or the same one. After failures some calls are skipped."""
        self.wait -= 1
        if (self.pauses and self.wait >= 0) or not (face := self.face(current.point)).width:
            return current
        for _ in range(self.most_steps):
            count_inner_iterations(1)
            current, previous = self._step(current, face, residual), current
            if not self.has_ties or self.trusted or current is previous:
                break
            face, before = self.face(current.point), face  # A cut step goes on, on the smaller face.
            if not 0 < face.width <= before.width:
                break
        return current

    def _step(self, current: Iterate, face: Face, residual: float) -> Iterate:
        found = self._search(current, face, residual)
        self.trusted = found is not None and found.rejections == 0
        if found is None:
            self.wait, self.pause = self.pause, min(2 * self.pause + 1, _LONGEST_PAUSE)
            return current
        self.pause //= 2
        return found.trial

    def _search(self, current: Iterate, face: Face, residual: float) -> Accepted[Iterate] | None:
        """Backtrack from the minimiser of the model towards the iterate."""
        point, program = current.point, current.program
        rhs = self.unboxed.penalty.subgradient_residual(point.x, -point.gradient)
        try:
            target = self._model_minimiser(current, face, rhs, residual)
        except Breakdown:
            return None
        direction = target - point.x
        promised, noise = float(rhs @ direction), objective_noise(current)
        if not 0 < promised < np.inf:
            return None

        def trial_at(size: float) -> Iterate:
            x = target if size == 1 else point.x + size * direction
            x = _stop_at_kinks(current, x) if size < 1 and self.has_ties else program.penalty.project(x)
            return Iterate(program, program.smooth.at(x), step=current.step)

        shortest = min(0.5**_SURE_HALVINGS, noise / promised)
        sizes = takewhile(lambda size: size >= shortest, shrinking(_MOST_HALVINGS))
        return backtracking_search(trial_at, lambda trial, size: _is_better(trial, current, size * promised), sizes)

    def _model_minimiser(self, current: Iterate, face: Face, rhs: Array, residual: float) -> Array:
        """An inexact solution of (11), the regularised Newton model on the face and in the box."""
        point, hessian = current.point, self._hessian(current.point)
        if not self.trusted:
            face = replace(face, curvature=np.maximum(face.curvature, 0.0))
        curvatures = current.program.penalty.pool(metric(hessian, point))
        shift = self.regularization * max(residual, _LEAST_RESIDUAL) ** _SHIFT_POWER * curvatures
        forcing = _FORCING_SHARE * min(max(residual**_FORCING_POWER, _LEAST_FORCING), 1.0)
        model = BoxModel(hessian, face, shift, *entry_limits(self.unboxed, point.x, face))
        return model.minimise(point.x, rhs, forcing)

    def _hessian(self, point: Point) -> Hessian:
        if self.secant:
            return self.secant.hessian()
        return point.hessian if self.trusted else point.hessian.clipped()


METHODS = [Method("pgipn", taking_coupled_terms(pgipn), needs_faces, 100_000)]
