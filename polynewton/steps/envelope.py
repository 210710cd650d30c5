"""The forward-backward envelope, which `gdnm` and `gssn` descend, and what both need around it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import EPS, Array, Values
from polynewton.penalties.base import Proximable
from polynewton.penalties.user import UserPenalty
from polynewton.program.equilibration import metric
from polynewton.smooth.function import Point
from polynewton.steps.entrywise import parts_of
from polynewton.steps.linesearch import ProxStep, first_step

_HARMLESS_SPREAD = 1e3
_RUNAWAY = 1e150


def envelope(trial: ProxStep, penalty: Proximable) -> float:
    """The least value of the model that a proximal gradient step minimises; infinity outside the domain."""
    origin = trial.origin
    value = origin.value + float(origin.gradient @ trial.move) + trial.energy + penalty.value(trial.point.x)
    return value if np.isfinite(value) else np.inf


def face_residual(trial: ProxStep, penalty: Proximable) -> Array:
    """The gradient plus a subgradient at the end of a step. Along the face there, it is the objective's gradient.

    The step's own subgradient is a difference of points, which loses the last digits.
    """
    point = trial.point
    far = trial.energy > 1e-16 * float(point.x @ (point.x / trial.step))
    if far or any(isinstance(part, UserPenalty) for _, part in parts_of(penalty)):
        return point.gradient + trial.subgradient
    return -penalty.subgradient_residual(point.x, -point.gradient)


def rounding(point: Point, penalty: Proximable, promised: float) -> float:
    """How far rounding can move the objective. The costly bound is used only where a decrease could drown in it."""
    scale = sum(map(abs, point.values)) + abs(penalty.value(point.x))
    return 16 * EPS * scale + (point.value_noise() if promised < 1e-9 * scale else 0.0)


def variable_weights(point: Point, penalty: Proximable, rescale: bool) -> Values:
    """A diagonal metric that evens out the curvatures of the variables, or one if they are alike."""
    if not rescale:
        return 1.0
    weights = penalty.pool(metric(point.hessian if point.function.quadratic else point.damped(1.0), point))
    low, high = np.min(weights), np.max(weights)
    return weights / high if _HARMLESS_SPREAD * low < high < np.inf else 1.0


def safe_step(point: Point, weights: Values) -> Values:
    """About one over the largest curvature, in the metric."""
    if np.ndim(weights) == 0:
        return first_step(point)
    hessian = point.hessian if point.function.quadratic else point.damped(1.0)
    curvature = 1.01 * hessian.norm(weights**-0.5)
    return (1.0 / curvature if 1e-200 < curvature < np.inf else first_step(point)) / weights


@dataclass
class Stall:
    """Notices when neither a value nor an error has fallen for a while, or the value has run away."""

    patience: int = 15
    value: float = np.inf
    error: float = np.inf
    idle: int = 0

    def reached(self, value: float, error: float) -> bool:
        better = value + 64 * EPS * abs(value) < self.value or error < 0.95 * self.error
        self.idle = 0 if better else self.idle + 1
        if better:
            self.value, self.error = min(value, self.value), error if error < self.error else min(error, 4 * self.error)
        return self.idle >= self.patience or not value > -_RUNAWAY
