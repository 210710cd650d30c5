"""Solvers of a quadratic model that need only the penalty's prox and faces: FISTA, and SSNAL with Newton steps."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from polynewton.arrays import TINY, Array, Values
from polynewton.runtime import checkpoint
from polynewton.steps.momentum import nesterov_weight
from polynewton.steps.quadratic.model import Approximation, Quadratic, Schedule, ssnal_points
from polynewton.systems.face import Face
from polynewton.systems.reduced import newton_direction

FISTA_BATCH = 10
"""The error is measured after this many steps, since measuring it costs about as much as one."""
_MOST_CURVATURE_RISES = 30
"""One or two rises are the rule; the limit only ends a loop on numbers that are not finite."""
_CURVATURE_SLACK = 1.001
"""A curvature that exceeds the estimate by less than this factor may be rounding."""
_CURVATURE_MARGIN, _LARGEST_RISE = 1.1, 1e3
"""The estimate rises a little beyond the curvature seen, but not by so much that one noisy quotient spoils it."""

_PENALTY_RETREAT = 30
"""A new model starts this far below the last one's penalty parameter, since its face is not yet known."""
_LEAST_FIRST_PENALTY, _LARGEST_FIRST_PENALTY = 10.0, 1e5
"""A smaller start wastes outer iterations, and a larger one makes the first subproblem hard."""
_MOST_OUTER_ITERATIONS = 100
"""SSNAL converges superlinearly, so this many iterations mean that it will not."""
_MOST_FACE_STEPS, _FACE_RATE = 4, 0.1
"""On the right face a few Newton steps suffice, each of which gains a digit at least."""


def fista_points(model: Quadratic) -> Iterator[Approximation]:
    """The last iterate of each batch of FISTA steps, taken in the metric and with restarts."""
    metric = model.penalty.pool(model.metric)
    x = previous = model.origin
    gradient = previous_gradient = model.gradient
    curvature, age = 1.0, 0
    while True:
        checkpoint()
        for _ in range(FISTA_BATCH):
            momentum = nesterov_weight(age)
            base, base_gradient = x + momentum * (x - previous), gradient + momentum * (gradient - previous_gradient)
            previous, previous_gradient = x, gradient
            x, gradient, move, curvature = _prox_step(model, metric, base, base_gradient, curvature)
            uphill = move @ (metric * (x - previous)) < 0
            age = 0 if uphill else age + 1
        yield x, model.error(x, gradient)


def _prox_step(
    model: Quadratic, metric: Values, base: Array, base_gradient: Array, curvature: float
) -> tuple[Array, Array, Array, float]:
    """A proximal gradient step: the point, its gradient, the move, and a bound on the curvature along the move.

    A quadratic shows its exact curvature along a move, so a step that is too long is corrected without a search.
    """
    for _ in range(_MOST_CURVATURE_RISES):
        step = 1.0 / (curvature * metric)
        x = model.penalty.prox(base - step * base_gradient, step)
        move, gradient = x - base, model.gradient_at(x)
        seen = float(move @ (gradient - base_gradient)) / (float(move @ (metric * move)) + TINY)
        if not seen > curvature * _CURVATURE_SLACK:
            break
        curvature = min(_CURVATURE_MARGIN * seen, _LARGEST_RISE * curvature)
    return x, gradient, move, curvature


def minimise_by_ssnal(model: Quadratic, start: Array, goal: float, schedule: Schedule) -> Array:
    """SSNAL, with Newton steps on the face whenever two iterates in a row have faces of one width."""
    schedule.penalty = min(max(schedule.penalty / _PENALTY_RETREAT, _LEAST_FIRST_PENALTY), _LARGEST_FIRST_PENALTY)
    previous_width = -1
    for x, gradient in itertools.islice(ssnal_points(model, start, schedule), _MOST_OUTER_ITERATIONS):
        error = model.error(x, gradient)
        if error <= max(goal, model.noise(x)):
            break
        face = model.penalty.face(x, -gradient)
        if face.width == previous_width and (solution := _on_face(model, face, x, gradient, error, goal)) is not None:
            return solution
        previous_width = face.width
    return x


def _on_face(model: Quadratic, face: Face, x: Array, gradient: Array, error: float, goal: float) -> Array | None:
    """The point that meets the goal after a few Newton steps on the face; None if they converge too slowly."""
    penalty = model.penalty
    for _ in range(_MOST_FACE_STEPS):
        x = penalty.project(x + newton_direction(model.hessian, face, penalty.subgradient_residual(x, -gradient)))
        gradient = model.gradient_at(x)
        error, previous_error = model.error(x, gradient), error
        if error <= max(goal, model.noise(x)):
            return x
        if not error < _FACE_RATE * previous_error:
            break
        face = penalty.face(x, -gradient)
    return None
