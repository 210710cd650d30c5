"""The forward-backward envelope, which `gdnm` and `gssn` descend, and what both need around it."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import EPS, Array, Values
from polynewton.penalties.base import Proximable
from polynewton.program.equilibration import metric
from polynewton.smooth.function import Point
from polynewton.steps.linesearch import LEAST_CURVATURE, NORM_MARGIN, VALUES_CANCEL, ProxStep, first_step
from polynewton.systems.hessian import Hessian

ENVELOPE_PATIENCE = 15
"""A Newton method that lowers neither the envelope nor its error for this many iterations has met rounding."""
FULL_DAMPING = 1.0
"""The damping of a Hessian that must bound the curvature far from the point too."""
_HARMLESS_SPREAD = 1e3
"""Curvatures within this factor of each other share one step, as in the papers."""
_SHORT_MOVE = 1e-16
"""Below this squared relative length, half the digits of a move are rounding."""
_SUM_ROUNDING = 16 * EPS
"""The relative rounding error of the envelope's sum of terms."""


def envelope(trial: ProxStep, penalty: Proximable) -> float:
    """The least value of the model that a proximal gradient step minimises; infinity outside the domain."""
    origin = trial.origin
    value = origin.value + float(origin.gradient @ trial.move) + trial.energy + penalty.value(trial.point.x)
    return value if np.isfinite(value) else np.inf


def envelope_floor(origin: Point, known: ProxStep, penalty: Proximable, step: Values) -> float:
    """A lower bound on the envelope at ``origin`` that needs no prox: a convex penalty lies above its tangents."""
    touching, slope = known.point.x, known.subgradient
    gradient = origin.gradient + slope
    tangent = penalty.value(touching) + float(slope @ (origin.x - touching))
    return origin.value + tangent - 0.5 * float(gradient @ (step * gradient))


def face_residual(trial: ProxStep, penalty: Proximable) -> Array:
    """The gradient plus a subgradient at the end of a step. Along the face there, it is the objective's gradient.

    The step's own subgradient is a difference of points, so after a short move the penalty's exact one is used.
    """
    point = trial.point
    far = trial.energy > _SHORT_MOVE * float(point.x @ (point.x / trial.step))
    if far or penalty.opaque:
        return point.gradient + trial.subgradient
    return -penalty.subgradient_residual(point.x, -point.gradient)


def rounding(point: Point, penalty: Proximable, promised: float) -> float:
    """The rounding error of the objective. Its costly part is added only if the ``promised`` decrease is small."""
    scale = sum(map(abs, point.values)) + abs(penalty.value(point.x))
    return _SUM_ROUNDING * scale + (point.value_noise() if promised < VALUES_CANCEL * scale else 0.0)


def damped_hessian(point: Point, damping: float) -> Hessian:
    """`Point.damped`, except that a quadratic keeps its Hessian, which is exact everywhere."""
    return point.hessian if point.function.quadratic else point.damped(damping)


def variable_weights(point: Point, penalty: Proximable, rescale: bool) -> Values:
    """A diagonal metric that evens out the curvatures of the variables, or one if they are alike."""
    if not rescale:
        return 1.0
    weights = penalty.pool(metric(damped_hessian(point, FULL_DAMPING), point))
    low, high = np.min(weights), np.max(weights)
    return weights / high if _HARMLESS_SPREAD * low < high < np.inf else 1.0


def safe_step(point: Point, weights: Values) -> Values:
    """About one over the largest curvature, in the metric."""
    if np.ndim(weights) == 0:
        return first_step(point)
    curvature = NORM_MARGIN * damped_hessian(point, FULL_DAMPING).norm(weights**-0.5)
    return (1.0 / curvature if LEAST_CURVATURE < curvature < np.inf else first_step(point)) / weights
