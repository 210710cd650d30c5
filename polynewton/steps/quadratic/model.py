"""A convex quadratic plus a penalty: the subproblem of the proximal Newton methods, and SSNAL on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from polynewton.arrays import EPS, ROUNDING, TINY, Array, Values, largest
from polynewton.penalties.base import Proximable
from polynewton.runtime import cached_property, checkpoint, count_inner_iterations
from polynewton.steps.linesearch import line_minimum
from polynewton.steps.stall import Stall
from polynewton.systems.hessian import Hessian
from polynewton.systems.reduced import newton_direction

PenaltyType = TypeVar("PenaltyType", bound=Proximable, covariant=True)
Approximation = tuple[Array, float]
"""A point and its error."""

_ROUNDING = 4 * EPS
"""The relative error of a gradient's entry, which takes a few operations."""
_FIRST_PENALTY = 10.0
"""SSNAL's first proximal step, in coordinate steps: short enough for its Newton steps to converge at once."""
_LEAST_PENALTY_CAP, _LARGEST_PENALTY = 1e2, 1e11
"""The range of the cap on the penalty parameter. Below it progress is too slow; above it the prox has no digits."""
_ROUNDING_SHARE = 0.01
"""The penalty parameter is capped where the rounding that it magnifies is this share of the error."""
_NEAR_CAP = 0.5
"""From this share of its cap on, raising the penalty parameter cannot speed up a slow iteration."""
_NEAR_NOISE = 1e3
"""Within this factor of rounding, slow progress is put down to rounding."""
_SLOW_RATE = 0.7
"""An outer iteration that leaves more than this share of the error is slow."""
_PATIENCE = 4
"""So many slow iterations in a row that nothing can speed up end the method."""
_MOST_NEWTON_STEPS = 50
"""A subproblem that needs more has too large a penalty parameter."""
_PENALTY_GROWTH = ((3, 10.0), (8, 5.0), (20, 2.0), (_MOST_NEWTON_STEPS - 1, 1.0), (_MOST_NEWTON_STEPS, 0.3))
"""The most Newton steps for each factor on the penalty parameter: the easier a subproblem, the harder the next."""
_GAP_SHARE = 0.01
"""A subproblem is solved when its duality gap is this share of its squared move, as in Rockafellar's criterion."""
_DIRECTION_TOLERANCE = 1e-6
"""The relative residual of an iterative Newton solve. The line search makes up for the rest."""


@dataclass(frozen=True, eq=False)
class Quadratic(Generic[PenaltyType]):
    """``gradient @ d + d @ hessian @ d / 2 + penalty(origin + d)``."""

    hessian: Hessian
    gradient: Array
    origin: Array
    penalty: PenaltyType
    metric: Array
    """The Hessian's diagonal, made positive."""

    def gradient_at(self, x: Array) -> Array:
        return self.gradient if x is self.origin else self.gradient + self.hessian.apply(x - self.origin)

    def error(self, x: Array, gradient: Array) -> float:
        """The largest violation of the optimality conditions at ``x``, given its gradient, in the metric."""
        return largest(self.penalty.subgradient_residual(x, -gradient) / self.root_metric)

    @cached_property
    def root_metric(self) -> Array:
        return np.sqrt(self.metric)

    @cached_property
    def first_error(self) -> float:
        return self.error(self.origin, self.gradient)

    @cached_property
    def least_noise(self) -> float:
        return _ROUNDING * largest(self.gradient / self.root_metric)

    def noise(self, x: Array) -> float:
        """The error that rounding alone causes."""
        return self.least_noise + _ROUNDING * (self.root_metric @ np.abs(x - self.origin))


@dataclass
class Schedule:
    """SSNAL's penalty parameter relative to the metric. It is kept from one subproblem to the next."""

    penalty: float = _FIRST_PENALTY


def ssnal_points(model: Quadratic, x: Array, schedule: Schedule) -> Iterator[tuple[Array, Array]]:
    """The outer iterates, with their gradients, of the augmented Lagrangian method on the dual.

    See Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso
    problems". The dual variable is written as the residual at a point ``w``, so that only the Hessian is needed.
    """
    metric = model.penalty.pool(model.metric)
    w, w_gradient = x, model.gradient_at(x)
    least_error, stall = np.inf, Stall(_PATIENCE)
    while not stall.reached:
        x, w, w_gradient, newton_steps = _dual_newton(model, x, schedule.penalty / metric, w, w_gradient)
        count_inner_iterations(newton_steps)
        gradient = model.gradient_at(x)
        yield x, gradient
        error = model.error(x, gradient)
        slow, least_error = error > _SLOW_RATE * least_error, min(error, least_error)
        # The prox's argument grows with the penalty parameter, and so does its rounding error.
        rounding = EPS * largest(gradient / model.root_metric) + TINY
        cap = min(max(_ROUNDING_SHARE * least_error / rounding, _LEAST_PENALTY_CAP), _LARGEST_PENALTY)
        stuck = slow and (schedule.penalty >= _NEAR_CAP * cap or error <= _NEAR_NOISE * model.noise(x))
        stall.record(not stuck)
        growth = next(factor for most_steps, factor in _PENALTY_GROWTH if newton_steps <= most_steps)
        schedule.penalty = min(schedule.penalty * growth, cap)
        if not slow:
            w = _predicted(model, x, gradient, w_gradient, metric / schedule.penalty)
            w_gradient = model.gradient_at(w)


def _predicted(model: Quadratic, x: Array, gradient: Array, w_gradient: Array, shift: Values) -> Array:
    """The solution of the next subproblem if the face stays. From the last ``w``, its prox would overshoot."""
    residual = model.penalty.subgradient_residual(x, -w_gradient) + w_gradient - gradient
    return x + newton_direction(model.hessian, model.penalty.face(x, -gradient), residual, shift, _DIRECTION_TOLERANCE)


def _dual_newton(
    model: Quadratic, centre: Array, step: Values, w: Array, gradient: Array
) -> tuple[Array, Array, Array, int]:
    """Semismooth Newton steps on the dual of one proximal point subproblem, from ``w`` with its gradient.

    Returns the primal point, the new ``w`` and its gradient, and the number of steps.
    """
    penalty, hessian = model.penalty, model.hessian
    x = penalty.prox(centre - step * gradient, step)
    for count in range(_MOST_NEWTON_STEPS):
        checkpoint()
        residual = x - w
        right_side = hessian.apply(residual)
        gap, squared_move = float(residual @ right_side), float((x - centre) @ ((x - centre) / step))
        if gap <= _GAP_SHARE * squared_move + TINY:
            return x, w, gradient, count
        if largest(residual) <= ROUNDING * largest(np.abs(x) + step * np.abs(gradient)):
            return x, w, gradient, count
        face = penalty.face(x, (centre - x) / step - gradient)
        direction = residual - newton_direction(hessian, face, right_side, 1.0 / step, _DIRECTION_TOLERANCE)
        change = hessian.apply(direction)
        trial = x

        def derivative(size: float) -> float:
            nonlocal trial
            trial = penalty.prox(centre - step * (gradient + size * change), step)  # noqa: B023
            return float(change @ (w + size * direction - trial))  # noqa: B023

        initial = -float(change @ residual)
        size = line_minimum(derivative, initial) if initial < 0 else 0.0
        if size == 0:
            return x, w, gradient, count
        x, w, gradient = trial, w + size * direction, gradient + size * change
    return x, w, gradient, _MOST_NEWTON_STEPS
