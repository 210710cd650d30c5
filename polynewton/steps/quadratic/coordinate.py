"""Coordinate descent for a quadratic with one kink and a box on each entry."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import Array, Matrix, spread
from polynewton.compiling import vectorised
from polynewton.penalties.separable import Kink, Separable
from polynewton.runtime import checkpoint
from polynewton.steps.quadratic.model import Approximation, Quadratic

LEFT, RIGHT, KNOT, LOWER, UPPER = range(5)
_MEMORY = 6


def table_of(penalty: Separable) -> Array:
    """The slopes, the knot and the bounds of each entry, as the compiled kernels take them."""
    kink = penalty.kinks[0] if penalty.kinks else Kink(0.0, 0.0)
    table = np.empty((5, penalty.size))
    table[LEFT], table[RIGHT], table[KNOT], table[LOWER], table[UPPER] = (
        kink.left,
        kink.right,
        kink.at,
        penalty.lower,
        penalty.upper,
    )
    return table


def gram_sweeps(
    gram: Array, model: Quadratic[Separable], table: Array, goal: float, count: int
) -> Iterator[Approximation]:
    """Batches of up to ``count`` sweeps, which cost one row of the Gram matrix for each change."""
    x, slope = model.origin.copy(), model.gradient.copy()
    history = np.empty((count, len(x)))
    while True:
        checkpoint()
        yield x, _sweep_gram(gram, model.metric, table, x, slope, goal, history)
        if count <= 4 * _MEMORY and (guess := _extrapolate(model.penalty, history[-_MEMORY:])) is not None:
            guess_slope = slope + gram @ (guess - x)
            if _is_lower(model.penalty, guess, guess_slope, x, slope):
                x, slope = guess, guess_slope


@vectorised
def _sweep_gram(gram: Array, metric: Array, table: Array, x: Array, slope: Array, goal: float, history: Array) -> float:
    """Returns the largest violation that the last sweep met, in the units of the metric."""
    size, worst = len(x), 0.0
    for sweep in range(len(history)):
        worst = 0.0
        for j in range(size):
            step = 1.0 / metric[j]
            free = x[j] - step * slope[j]
            new = max(min(free - step * table[LEFT, j], table[KNOT, j]), free - step * table[RIGHT, j])
            new = min(max(new, table[LOWER, j]), table[UPPER, j])
            change = new - x[j]
            if change != 0.0:
                x[j], worst = new, max(worst, change * change * metric[j])
                for i in range(size):
                    slope[i] += change * gram[j, i]
            history[sweep, j] = new
        if worst <= goal * goal:
            break
    return worst**0.5


def sparse_sweeps(
    columns: Matrix, weights: Array, shift: Array, model: Quadratic[Separable], table: Array, x: Array
) -> Iterator[Approximation]:
    """The same for the Hessian ``A' diag(weights) A + diag(shift)`` with sparse columns."""
    origin, transposed = model.origin, columns.T
    weighted = columns.data * weights[columns.indices] if np.ndim(weights) else columns.data * weights
    history, x = np.empty((_MEMORY, len(x))), x.copy()

    def state(x: Array) -> tuple[Array, Array, Array]:
        image = columns @ (x - origin)
        return x, image, model.gradient + transposed @ (weights * image) + shift * (x - origin)

    image, linear, shift = columns @ (x - origin), model.gradient - shift * origin, spread(shift, len(x))
    starts, rows = columns.indptr.astype(np.uint64), columns.indices.astype(np.uint32)
    while True:
        checkpoint()
        for row in history:
            _sweep_sparse(starts, rows, columns.data, weighted, shift, linear, model.metric, table, x, image)
            row[:] = x
        slope = model.gradient + transposed @ (weights * image) + shift * (x - origin)
        if (guess := _extrapolate(model.penalty, history)) is not None:
            trial = state(guess)
            if _is_lower(model.penalty, guess, trial[2], x, slope):
                x, image, slope = trial
        yield x, model.error(x, slope)


def _extrapolate(penalty: Separable, history: Array) -> Array | None:
    """Bertrand and Massias, "Anderson acceleration of coordinate descent". Entries at a kink stay there."""
    steps, last = history[1:] - history[:-1], history[-1]
    products = steps @ steps.T
    if not 0 < products.trace() < np.inf:
        return None
    weights = np.linalg.solve(products + 1e-14 * products.trace() * np.eye(len(steps)), np.ones(len(steps)))
    guess = last - np.cumsum(weights[:-1] / weights.sum()) @ steps[1:]
    return np.where(penalty.held(last), last, penalty.project(guess))


def _is_lower(penalty: Separable, new: Array, new_slope: Array, old: Array, old_slope: Array) -> bool:
    """The change of the objective is formed from differences, which keep their digits near the end."""
    same_piece = (left := penalty.slopes(new)[0]) == penalty.slopes(old)[1]
    changes = np.where(same_piece, left * (new - old), penalty.values(new) - penalty.values(old))
    return bool(0.5 * (old_slope + new_slope) @ (new - old) + changes.sum() < 0)


@vectorised
def _sweep_sparse(
    starts: Array,
    rows: Array,
    entries: Array,
    weighted: Array,
    shift: Array,
    linear: Array,
    metric: Array,
    table: Array,
    x: Array,
    image: Array,
) -> None:
    for j in range(len(x)):
        slope = linear[j] + shift[j] * x[j]
        for p in range(starts[j], starts[j + 1]):
            slope += weighted[p] * image[rows[p]]
        step = 1.0 / metric[j]
        new = max(min(x[j] - step * (slope + table[LEFT, j]), table[KNOT, j]), x[j] - step * (slope + table[RIGHT, j]))
        new = min(max(new, table[LOWER, j]), table[UPPER, j])
        change = new - x[j]
        if change != 0.0:
            x[j] = new
            for p in range(starts[j], starts[j + 1]):
                image[rows[p]] += change * entries[p]
