"""Coordinate descent for a quadratic with one kink and a box on each entry."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from polynewton.arrays import Array
from polynewton.compiling import vectorised
from polynewton.penalties.base import Proximable
from polynewton.penalties.separable import Kink, Separable
from polynewton.runtime import checkpoint
from polynewton.steps.quadratic.model import Approximation, Quadratic

LEFT, RIGHT, KNOT, LOWER, UPPER = range(5)
"""The rows of a penalty's table."""

ANDERSON_MEMORY = 6
"""The iterates that an extrapolation combines: five differences, as Bertrand and Massias advise."""
_LONGEST_EXTRAPOLATED_BATCH = 4 * ANDERSON_MEMORY
"""Longer batches belong to small problems, where an extrapolation in NumPy costs more than the sweeps it saves."""
_ANDERSON_RIDGE = 1e-14
"""Successive differences become parallel, so their Gram matrix gains this share of its trace."""


def with_one_kink(penalty: Proximable) -> Separable | None:
    """The penalty, if it is separable with at most one kink on each entry, so that `table_of` describes it."""
    return cast(Separable, penalty) if penalty.has_coordinate_update else None


def table_of(penalty: Separable) -> Array:
    """The slopes, the knot and the bounds of each entry, as the compiled kernels take them. The ridge is left out."""
    kink = penalty.kinks[0] if penalty.kinks else Kink(0.0, 0.0)
    table = np.empty((UPPER + 1, penalty.size))
    table[LEFT], table[RIGHT], table[KNOT] = kink.left, kink.right, kink.at
    table[LOWER], table[UPPER] = penalty.lower, penalty.upper
    return table


@vectorised
def coordinate_update(table: Array, j: int, entry: float, derivative: float, curvature: float) -> float:
    """The minimiser over entry ``j`` of its penalty plus a parabola with this derivative and curvature at ``entry``."""
    step = 1.0 / curvature
    unpenalised = entry - step * derivative
    on_left, on_right = unpenalised - step * table[LEFT, j], unpenalised - step * table[RIGHT, j]
    unbounded = max(min(on_left, table[KNOT, j]), on_right)
    return min(max(unbounded, table[LOWER, j]), table[UPPER, j])


@vectorised
def gram_sweep(gram: Array, metric: Array, table: Array, x: Array, gradient: Array) -> float:
    """Update each entry of ``x`` once, and the gradient with it. Returns the largest squared move in the metric."""
    size, worst = len(x), 0.0
    for j in range(size):
        new = coordinate_update(table, j, x[j], gradient[j], metric[j])
        change = new - x[j]
        if change != 0.0:
            x[j], worst = new, max(worst, change * change * metric[j])
            for i in range(size):
                gradient[i] += change * gram[j, i]
    return worst


def gram_sweeps(
    gram: Array, model: Quadratic[Separable], table: Array, goal: float, count: int
) -> Iterator[Approximation]:
    """Batches of up to ``count`` sweeps, which cost one row of the Gram matrix for each change."""
    x, gradient = model.origin.copy(), model.gradient.copy()
    history = np.empty((count, len(x)))
    while True:
        checkpoint()
        yield x, _gram_batch(gram, model.metric, table, x, gradient, goal, history)
        if count > _LONGEST_EXTRAPOLATED_BATCH:
            continue
        if (guess := _extrapolate(model.penalty, history[-ANDERSON_MEMORY:])) is not None:
            guess_gradient = gradient + gram @ (guess - x)
            if is_lower(model.penalty, guess, guess_gradient, x, gradient):
                x, gradient = guess, guess_gradient


@vectorised
def _gram_batch(
    gram: Array, metric: Array, table: Array, x: Array, gradient: Array, goal: float, history: Array
) -> float:
    """One sweep for each row of ``history``, which records it. Returns the last one's largest move in the metric."""
    worst = 0.0
    for sweep in range(len(history)):
        worst = gram_sweep(gram, metric, table, x, gradient)
        for j in range(len(x)):
            history[sweep, j] = x[j]
        if worst <= goal * goal:
            break
    return worst**0.5


def _extrapolate(penalty: Separable, history: Array) -> Array | None:
    """Bertrand and Massias, "Anderson acceleration of coordinate descent". Entries at a kink stay there."""
    steps, last = history[1:] - history[:-1], history[-1]
    products = steps @ steps.T
    trace = products.trace()
    if not 0 < trace < np.inf:
        return None
    weights = np.linalg.solve(products + _ANDERSON_RIDGE * trace * np.eye(len(steps)), np.ones(len(steps)))
    guess = last - np.cumsum(weights[:-1] / weights.sum()) @ steps[1:]
    return np.where(penalty.held(last), last, penalty.project(guess))


def is_lower(penalty: Separable, new: Array, new_gradient: Array, old: Array, old_gradient: Array) -> bool:
    """Whether the objective is lower at ``new``. Its change is formed from differences, which keep their digits."""
    left_slopes = penalty.slopes(new)[0]
    same_piece = left_slopes == penalty.slopes(old)[1]
    penalty_changes = np.where(same_piece, left_slopes * (new - old), penalty.values(new) - penalty.values(old))
    quadratic_change = 0.5 * (old_gradient + new_gradient) @ (new - old)
    return bool(quadratic_change + penalty_changes.sum() < 0)
