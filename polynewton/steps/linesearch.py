"""Line searches that several methods share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import EPS, Array, Values, largest, length
from polynewton.penalties.base import Proximable
from polynewton.runtime import checkpoint
from polynewton.smooth.function import Point


def line_minimum(slope: Callable[[float], float], initial: float) -> float:
    """A step in (0, 1] near the minimum of a convex function, from its derivative alone.

    Derivatives keep their accuracy where differences of values are lost to rounding. ``slope`` returns
    infinity or NaN beyond the domain, and is last called at the step that is returned, unless that is zero.
    """
    low, low_slope, high, high_slope = 0.0, initial, 1.0, np.inf
    step = 1.0
    for trial in range(50):
        value = slope(step)
        if value <= -1e-3 * initial and (step == 1.0 or value >= 0.3 * initial or trial >= 25):
            return step
        if value < 0:
            low, low_slope, high_slope = step, value, 0.5 * high_slope if low else high_slope
        else:
            high, high_slope = step, value
        share = low_slope / (low_slope - high_slope) if np.isfinite(high_slope) else 0.3
        step = low + (high - low) * min(max(share, 0.05), 0.9)
    return 0.0


@dataclass(frozen=True)
class ProxStep:
    """A proximal gradient step: ``point`` is the prox of ``origin - step * gradient``."""

    origin: Point
    point: Point
    step: Values

    @property
    def move(self) -> Array:
        return self.point.x - self.origin.x

    @property
    def subgradient(self) -> Array:
        """A subgradient of the penalty at ``point``."""
        return -self.move / self.step - self.origin.gradient

    @property
    def energy(self) -> float:
        """The quadratic term of the model that the step minimises."""
        return 0.5 * float(self.move @ (self.move / self.step))

    def curvature_share(self) -> float:
        """The error of the linear model of the smooth part, as a share of `energy`. Up to one means descent."""
        origin, point, move, energy = self.origin, self.point, self.move, self.energy
        if not np.isfinite(point.value) or not np.isfinite(energy):
            return np.inf
        if largest(move) <= 4 * EPS * largest(point.x):
            return 0.0
        if energy > 1e-9 * sum(map(abs, origin.values)):
            return (point.value - origin.value - float(origin.gradient @ move)) / energy
        return 0.5 * float((point.gradient - origin.gradient) @ move) / (energy or 1.0)  # The values would cancel.


def prox_step(origin: Point, penalty: Proximable, step: Values) -> ProxStep:
    return ProxStep(origin, origin.function.at(penalty.prox(origin.x - step * origin.gradient, step)), step)


def backtrack(take_step: Callable[[Values], ProxStep], step: Values, share: float = 1.0) -> ProxStep:
    """Halve the step until the quadratic model bounds the smooth part (Beck and Teboulle)."""
    for _ in range(200):
        checkpoint()
        trial = take_step(step)
        if trial.curvature_share() <= share * (1 + 1e-9) and all(
            np.isfinite(f.slope.sum()) for f in trial.point.gradient_parts
        ):
            return trial
        step = 0.5 * step
    return ProxStep(trial.origin, trial.origin, step)


def first_step(point: Point) -> float:
    """One over the largest curvature at the point; where there is none, a step as long as the point."""
    curvature = 1.01 * max(
        point.hessian.norm(), 0.0 if point.function.quadratic else point.damped(0.1).norm(iterations=3)
    )
    if 1e-200 < curvature < np.inf:
        return 1.0 / curvature
    return (length(point.x) or 1.0) / (length(point.gradient) or 1.0)
