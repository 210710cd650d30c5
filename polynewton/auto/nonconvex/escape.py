"""Leaves a stationary point that is a saddle or a maximum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import Array, everywhere, length
from polynewton.program.iterate import Iterate
from polynewton.steps.envelope import rounding
from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.systems import factors
from polynewton.systems.krylov import conjugate_gradients
from polynewton.systems.reduced import ReducedSystem

_MOST_PRODUCTS = 60
"""Negative curvature that conjugate gradients have not met by then is too slight to follow."""
_CG_ACCURACY = 1e-10
"""A system that is solved this accurately shows no negative curvature."""
_CLEAR_DECREASE = 1e3
"""A point is lower only by this many rounding errors, so that a flat valley is not taken for a saddle."""
_SHRINK, _MOST_TRIALS = 0.25, 16
"""The decrease falls with the square of the step, so it is below rounding after this many trials."""


def escape(iterate: Iterate) -> Iterate | None:
    """A clearly lower point along a direction of negative curvature, if one shows."""
    point, penalty = iterate.point, iterate.program.penalty
    face = penalty.effective_face(point.x, -point.gradient)
    if face.dim == 0 or (point.function.convex and everywhere(face.curvature >= 0)):
        return None
    system = ReducedSystem(point.hessian, face)
    lower = []
    for u in _negative_curvature_directions(system):
        curvature, scale = float(u @ system.apply(u)), iterate.certificate.scale
        if curvature < 0:
            reach = np.sqrt(scale / -curvature) if scale else (length(point.x) or 1.0) / length(u)
            lower += _along(iterate, reach * face.expand(u))
    return min(lower, key=lambda trial: trial.objective, default=None)


def _negative_curvature_directions(system: ReducedSystem) -> Iterator[Array]:
    """Conjugate gradients on a random system meet negative curvature long before they could solve it."""
    face, unit = system.face, factors.unit_scale(system.diagonal)
    rhs = face.project(np.random.default_rng(0).standard_normal(face.width) / unit)
    limit = min(2 * face.width + 2, _MOST_PRODUCTS)
    direction = conjugate_gradients(
        system.apply, rhs, _CG_ACCURACY * length(rhs), limit, lambda r: face.project(unit**2 * r)
    ).negative_curvature
    if direction is not None:
        yield direction
        # At a corner a bound may block that direction on both sides, and leave one of these open.
        yield face.project(np.abs(direction))
        yield face.project(np.eye(1, face.width, int(system.diagonal.argmin()))[0])


def _along(iterate: Iterate, direction: Array) -> list[Iterate]:
    """The clearly lower points, either way along the direction, at the longest step that has any."""
    program = iterate.program
    level = iterate.objective - _CLEAR_DECREASE * rounding(iterate.point, program.penalty, 0.0)

    def lower_points(size: float) -> list[Iterate]:
        points = (program.penalty.project(iterate.x + side * direction) for side in (size, -size))
        trials = [Iterate(program, program.smooth.at(x)) for x in points]
        return [trial for trial in trials if trial.objective < level and np.isfinite(trial.point.gradient.sum())]

    found = backtracking_search(lower_points, lambda points, _: bool(points), shrinking(_MOST_TRIALS, _SHRINK))
    return found.trial if found else []
