"""The backtracking search, an exact search on derivatives, and the proximal gradient step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from polynewton.arrays import EPS, Array, Values, largest, length
from polynewton.penalties.base import Proximable
from polynewton.runtime import checkpoint
from polynewton.smooth.function import Point

Trial = TypeVar("Trial")

VALUES_CANCEL = 1e-9
"""A change below this share of the objective's terms has too few digits to be read from a difference of values."""
NORM_MARGIN = 1.01
"""Power iterations underestimate a norm, so their result is raised by this factor."""
LEAST_CURVATURE = 1e-200
"""A smaller curvature counts as none, since a step of one over it could overflow."""
MILD_DAMPING = 0.1
"""The damping of a Hessian that serves as a scale; it gives a loss some curvature where it is locally flat."""

_ROUGH_NORM_ITERATIONS = 3
"""The damped Hessian only guards against a flat start, so a rough norm will do."""
_ROUNDING_MOVE = 4 * EPS
"""A relative move this short is the rounding of the prox, and shows no curvature."""
_MOST_PROX_HALVINGS = 200
"""Enough to mend a step that is sixty orders of magnitude too long."""
_SHARE_SLACK = 1e-9
"""A step of exactly one over the Lipschitz constant must pass in spite of rounding."""

_MOST_SECANT_TRIALS = 50
"""After this many trials the slopes are taken to be noise. In the second half, any step that descends passes."""
_OVERSHOOT, _UNDERSHOOT = 1e-3, 0.3
"""The slope may end this share of the first one above or below zero. Past the minimum, descent is not assured."""
_BLIND_SHARE = 0.3
"""Where to try in a bracket whose far end is outside the domain, so that there is no secant."""
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.9
"""A trial keeps away from the ends of the bracket, so that the bracket shrinks."""


@dataclass(frozen=True)
class Accepted(Generic[Trial]):
    """The outcome of `backtracking_search`."""

    trial: Trial
    size: float
    rejections: int
    """The number of trials that failed before this one."""


def shrinking(count: int, factor: float = 0.5) -> Iterator[float]:
    """The step sizes ``1, factor, factor**2, ...``, ``count`` in all."""
    return (factor**power for power in range(count))


def backtracking_search(
    trial_at: Callable[[float], Trial | None], accepts: Callable[[Trial, float], bool], sizes: Iterable[float]
) -> Accepted[Trial] | None:
    """The first trial that passes a test, or None if all fail.

    Parameters
    ----------
    trial_at
        Makes the trial for a step size. It may return None to reject the size, as outside the domain.
    accepts
        The acceptance test, such as Armijo's, of a trial and its step size.
    sizes
        The step sizes to try, longest first; usually from `shrinking`.
    """
    for rejections, size in enumerate(sizes):
        checkpoint()
        trial = trial_at(size)
        if trial is not None and accepts(trial, size):
            return Accepted(trial, size, rejections)
    return None


def line_minimum(slope: Callable[[float], float], initial: float) -> float:
    """A step in (0, 1] near the minimum of a convex function, from its derivative alone.

    Derivatives keep their accuracy where differences of values are lost to rounding. ``slope`` returns
    infinity or NaN beyond the domain, and is last called at the step that is returned, unless that is zero.
    ``initial`` is the slope at zero, which is negative. The search is the Illinois form of regula falsi.
    """
    low, low_slope, high, high_slope = 0.0, initial, 1.0, np.inf
    step = 1.0
    for trial in range(_MOST_SECANT_TRIALS):
        value = slope(step)
        long_enough = step == 1.0 or value >= _UNDERSHOOT * initial or 2 * trial >= _MOST_SECANT_TRIALS
        if long_enough and value <= -_OVERSHOOT * initial:
            return step
        if value < 0:
            high_slope = 0.5 * high_slope if low else high_slope
            low, low_slope = step, value
        else:
            high, high_slope = step, value
        share = low_slope / (low_slope - high_slope) if np.isfinite(high_slope) else _BLIND_SHARE
        step = low + (high - low) * min(max(share, _LEAST_SHARE), _MOST_SHARE)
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
        if largest(move) <= _ROUNDING_MOVE * largest(point.x):
            return 0.0
        if energy > VALUES_CANCEL * sum(map(abs, origin.values)):
            return (point.value - origin.value - float(origin.gradient @ move)) / energy
        return 0.5 * float((point.gradient - origin.gradient) @ move) / (energy or 1.0)

    def descends(self, share: float) -> bool:
        """Whether `curvature_share` is at most ``share``, at a point from which another step can start."""
        return self.curvature_share() <= share and has_finite_slopes(self.point)


def has_finite_slopes(point: Point) -> bool:
    """Whether each loss has a finite derivative. Unlike the gradient, this costs no product with an operator."""
    return all(np.isfinite(part.slope.sum()) for part in point.gradient_parts)


def prox_step(origin: Point, penalty: Proximable, step: Values) -> ProxStep:
    return ProxStep(origin, origin.function.at(penalty.prox(origin.x - step * origin.gradient, step)), step)


def backtracked_prox_step(origin: Point, penalty: Proximable, step: Values, share: float = 1.0) -> ProxStep:
    """Halve the step until the quadratic model bounds the smooth part (Beck and Teboulle); failing that, stay."""
    found = backtracking_search(
        lambda size: prox_step(origin, penalty, size * step),
        lambda trial, _: trial.descends(share * (1 + _SHARE_SLACK)),
        shrinking(_MOST_PROX_HALVINGS),
    )
    return found.trial if found else ProxStep(origin, origin, 0.5**_MOST_PROX_HALVINGS * step)


def first_step(point: Point) -> float:
    """One over the largest curvature at the point; where there is none, a step as long as the point."""
    norm = point.hessian.norm()
    if not point.function.quadratic:
        norm = max(norm, point.damped(MILD_DAMPING).norm(iterations=_ROUGH_NORM_ITERATIONS))
    curvature = NORM_MARGIN * norm
    if LEAST_CURVATURE < curvature < np.inf:
        return 1.0 / curvature
    return (length(point.x) or 1.0) / (length(point.gradient) or 1.0)
