"""Starts for nonconvex models, from models with a convex penalty."""

from __future__ import annotations

import contextlib
import itertools
from typing import Any

import numpy as np

from polynewton.arrays import Array, collapse
from polynewton.auto.working_set import working_set
from polynewton.operators import Operator
from polynewton.penalties.base import Proximable
from polynewton.penalties.separable import Kink, Separable
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown
from polynewton.smooth.function import Point
from polynewton.steps.gssn_descent import GssnParameters, descend

_ROUGH = 1e-4
"""A start needs only about the right support, so its descent ends at this relative decrease."""
_MOST_ROUNDS, _MOST_STEPS = 30, 300
"""Limits on the working sets and on the Newton steps, so that a start costs less than the solve."""


def has_convex_model(point: Point) -> bool:
    """Whether the Hessian is convex, or a Gram matrix whose row weights vary and can be clipped."""
    weighted = not any(isinstance(term.core, Operator) for term in point.hessian.terms)
    return point.function.convex or (weighted and not point.function.quadratic)


def rough_minimum(point: Point, penalty: Proximable) -> Point:
    """Descend until the objective is nearly flat, if possible on models that leave negative curvature out."""
    start = last = Iterate(Program(point.function, penalty), point)
    convex = penalty.convex and has_convex_model(point)
    iterates = working_set(start, _ROUGH) if convex else descend(start, GssnParameters())
    with contextlib.suppress(Breakdown):
        for following in itertools.islice(iterates, _MOST_ROUNDS if convex else _MOST_STEPS):
            last, previous = following, last
            if not last.objective < previous.objective - _ROUGH * abs(previous.objective):
                break
    return last.point if last.objective <= start.objective else point


def lasso_start(point: Point, penalty: Proximable, curvature: Array, share: float) -> Point:
    """A rough minimum with l1 norms for the nonconvex entries, weighted by a share of their `entry_gradient`."""
    return rough_minimum(point, _merged(penalty.relaxed(share * penalty.entry_gradient(curvature))))


def _merged(penalty: Proximable) -> Proximable:
    """Convex entrywise parts as one separable penalty, which lets the convex solver use coordinate descent."""
    parts: list[tuple[Array, Any]] = penalty.split()
    if not penalty.entrywise or any(len(part.kinks) > 1 for _, part in parts):
        return penalty
    left, right, at, lower, upper, ridge = np.zeros((6, penalty.size))
    for index, part in parts:
        lower[index], upper[index], ridge[index] = part.lower, part.upper, part.ridge
        for kink in part.kinks:
            left[index], right[index], at[index] = kink.left, kink.right, kink.at
    kinks = (Kink(left, right, collapse(at)),)
    return Separable(penalty.size, kinks, collapse(lower), collapse(upper), collapse(ridge))
