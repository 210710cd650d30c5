"""Leaves a stationary point that is a saddle or a maximum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import Array, everywhere, length
from polynewton.program.iterate import Iterate
from polynewton.steps.envelope import rounding
from polynewton.systems import factors
from polynewton.systems.krylov import conjugate_gradients
from polynewton.systems.reduced import ReducedSystem

_MOST_PRODUCTS = 60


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
    negative_curvature = conjugate_gradients(
        system.apply, rhs, 1e-10 * length(rhs), limit, lambda r: face.project(unit**2 * r)
    ).negative_curvature
    if negative_curvature is not None:
        yield negative_curvature
        # At a corner a bound may block that direction on both sides, and leave one of these open.
        yield face.project(np.abs(negative_curvature))
        yield face.project(np.eye(1, face.width, int(system.diagonal.argmin()))[0])


def _along(iterate: Iterate, direction: Array) -> list[Iterate]:
    program = iterate.program
    level = iterate.objective - 1e3 * rounding(iterate.point, program.penalty, 0.0)
    for size in 0.25 ** np.arange(16):
        points = (program.penalty.project(iterate.x + side * direction) for side in (size, -size))
        trials = [Iterate(program, program.smooth.at(x)) for x in points]
        if lower := [t for t in trials if t.objective < level and np.isfinite(t.point.gradient.sum())]:
            return lower
    return []
