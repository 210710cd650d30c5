"""The forward-backward envelope, which `gdnm` and `gssn` descend, and what both need around it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import EPS, Values
from polynewton.methods.linesearch import ProxStep, first_step
from polynewton.methods.scaling import metric
from polynewton.penalties.base import Proximable
from polynewton.smooth.function import Point

_HARMLESS_SPREAD = 1e3
_PATIENCE = 12
_RUNAWAY = 1e150


def envelope(trial: ProxStep, penalty: Proximable) -> float:
    """The least value of the model that a proximal gradient step minimises; infinity outside the domain."""
    origin = trial.origin
    value = origin.value + float(origin.gradient @ trial.move) + trial.energy + penalty.value(trial.point.x)
    return value if np.isfinite(value) else np.inf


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

    value: float = np.inf
    error: float = np.inf
    idle: int = 0

    def reached(self, value: float, error: float) -> bool:
        better = value + 64 * EPS * abs(value) < self.value or error < 0.8 * self.error
        self.idle = 0 if better else self.idle + 1
        if better:
            self.value, self.error = min(value, self.value), error if error < self.error else min(error, 4 * self.error)
        return self.idle >= _PATIENCE or not value > -_RUNAWAY
