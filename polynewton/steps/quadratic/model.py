"""A convex quadratic plus a penalty: the subproblem of the proximal Newton methods, and SSNAL on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from polynewton.arrays import EPS, TINY, Array, Values, largest
from polynewton.penalties.base import Proximable
from polynewton.runtime import cached_property, checkpoint
from polynewton.steps.linesearch import line_minimum
from polynewton.systems.hessian import Hessian
from polynewton.systems.reduced import newton_direction

PenaltyType = TypeVar("PenaltyType", bound=Proximable, covariant=True)
Approximation = tuple[Array, float]
"""A point and its error."""

_LARGEST_PENALTY = 1e11


@dataclass(frozen=True, eq=False)
class Quadratic(Generic[PenaltyType]):
    """``gradient @ d + d @ hessian @ d / 2 + penalty(origin + d)``."""

    hessian: Hessian
    gradient: Array
    origin: Array
    penalty: PenaltyType
    metric: Array
    """The Hessian's diagonal, made positive."""

    def slope(self, x: Array) -> Array:
        return self.gradient if x is self.origin else self.gradient + self.hessian.apply(x - self.origin)

    def error(self, x: Array, slope: Array) -> float:
        """The largest violation of the optimality conditions, in the units of the metric."""
        return largest(self.penalty.subgradient_residual(x, -slope) / self.root)

    @cached_property
    def root(self) -> Array:
        return np.sqrt(self.metric)

    @cached_property
    def first_error(self) -> float:
        return self.error(self.origin, self.gradient)

    @cached_property
    def least_noise(self) -> float:
        return 4 * EPS * largest(self.gradient / self.root)

    def noise(self, x: Array) -> float:
        """The error that rounding alone causes."""
        return self.least_noise + 4 * EPS * (self.root @ np.abs(x - self.origin))


@dataclass
class Schedule:
    """SSNAL's penalty parameter relative to the metric. It is kept from one subproblem to the next."""

    penalty: float = 10.0


def ssnal_points(model: Quadratic, x: Array, schedule: Schedule) -> Iterator[tuple[Array, Array]]:
    """The outer iterates, with their slopes, of the augmented Lagrangian method on the dual.

    See Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso
    problems". The dual variable is written as the residual at a point ``w``, so that only the Hessian is needed.
    """
    metric = model.penalty.pool(model.metric)
    w, slope, previous, stalls = x, model.slope(x), np.inf, 0
    while stalls < 4:
        step = schedule.penalty / metric
        centre = x
        x, w, slope, count = _dual_newton(model, centre, step, w, slope)
        own_slope = model.slope(x)
        yield x, own_slope
        error = model.error(x, own_slope)
        # The prox's argument grows with the penalty, and so does its rounding error.
        noise = EPS * largest(own_slope / model.root) + TINY
        most = min(max(0.01 * min(error, previous) / noise, 1e2), _LARGEST_PENALTY)
        stuck = error > 0.7 * previous and (schedule.penalty >= 0.5 * most or error <= 1e3 * model.noise(x))
        growth = 10.0 if count <= 3 else 5.0 if count <= 8 else 2.0 if count <= 20 else 1.0 if count < 50 else 0.3
        schedule.penalty, previous, stalls = (
            min(schedule.penalty * growth, most),
            min(error, previous),
            (stalls + 1) * stuck,
        )


def _dual_newton(
    model: Quadratic, centre: Array, step: Values, w: Array, slope: Array
) -> tuple[Array, Array, Array, int]:
    """Semismooth Newton steps on the dual of one proximal point subproblem. Returns x, w, the slope, their count."""
    penalty, hessian = model.penalty, model.hessian
    x = penalty.prox(centre - step * slope, step)
    for count in range(50):
        checkpoint()
        miss = x - w
        pull = hessian.apply(miss)
        gap, move = float(miss @ pull), float((x - centre) @ ((x - centre) / step))
        if gap <= 0.1 * move + TINY or largest(miss) <= 8 * EPS * largest(np.abs(x) + step * np.abs(slope)):
            return x, w, slope, count
        face = penalty.face(x, (centre - x) / step - slope)
        direction = miss - newton_direction(hessian, face, pull, 1.0 / step, 1e-6)
        change = hessian.apply(direction)
        trial = x

        def derivative(size: float) -> float:
            nonlocal trial
            trial = penalty.prox(centre - step * (slope + size * change), step)  # noqa: B023
            return float(change @ (w + size * direction - trial))  # noqa: B023

        initial = -float(change @ miss)
        size = line_minimum(derivative, initial) if initial < 0 else 0.0
        if size == 0:
            return x, w, slope, count
        x, w, slope = trial, w + size * direction, slope + size * change
    return x, w, slope, 50
