"""Compiled proximal Newton steps for a small logistic model, where NumPy's overhead would be most of the time."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, is_constant, spread
from polynewton.compiling import vectorised
from polynewton.operators.matrices import dense
from polynewton.penalties.base import Proximable
from polynewton.penalties.separable import Separable
from polynewton.smooth.function import Point
from polynewton.smooth.kernels import Logistic
from polynewton.smooth.losses import Elementwise
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, LOWER, RIGHT, UPPER, table_of

_LARGEST_GRAM_COST = 2e6
_MOST_STEPS = 12
_MOST_SWEEPS = 150


def approach(point: Point, penalty: Proximable, reduction: float) -> Point:
    """A point whose error is smaller by about ``reduction``; the same point if the model is not of this kind."""
    if len(point.function.terms) != 1 or not isinstance(penalty, Separable) or len(penalty.kinks) != 1:
        return point
    term = point.function.terms[0]
    loss, (rows, size) = term.loss, term.operator.shape
    if not (isinstance(loss, Elementwise) and isinstance(loss.kernel, Logistic) and loss.convex):
        return point
    if rows * size**2 > _LARGEST_GRAM_COST or not term.operator.explicit or not is_constant(loss.tilt, 0.0):
        return point
    columns = np.ascontiguousarray(dense(term.operator.matrix()).T * loss.scale)
    x, margins = point.x.copy(), np.array(loss.argument(point.arguments[0]))
    weights, ridge = np.array(spread(loss.weights, rows), float), np.array(spread(penalty.ridge, size), float)
    return point.function.at(x) if _newton(columns, weights, ridge, table_of(penalty), x, margins, reduction) else point


@vectorised
def _newton(columns: Array, weights: Array, ridge: Array, table: Array, x: Array, u: Array, reduction: float) -> int:
    """Lower ``weights @ logistic(u)`` plus the penalty, in place, and count the steps. Stops at the first trouble."""
    size, rows = columns.shape
    gram, slope, target = np.empty((size, size)), np.empty(size), np.empty(size)
    pull, bend, row, move = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows)
    first = 0.0
    for steps in range(_MOST_STEPS):
        for i in range(rows):
            tail = np.exp(-min(abs(u[i]), 300.0))
            pull[i] = weights[i] * (1.0 if u[i] > 0 else tail) / (1.0 + tail)
            bend[i], move[i] = weights[i] * tail / (1.0 + tail) ** 2, 0.0
        for j in range(size):
            total = ridge[j] * x[j]
            for i in range(rows):
                total += columns[j, i] * pull[i]
                row[i] = columns[j, i] * bend[i]
            slope[j], target[j] = total, x[j]
            for k in range(j + 1):
                total = 0.0
                for i in range(rows):
                    total += row[i] * columns[k, i]
                gram[j, k] = gram[k, j] = total
            gram[j, j] += ridge[j]
            if not 1e-150 < gram[j, j] < 1e150:
                return steps

        goal = 0.0
        for sweep in range(_MOST_SWEEPS):
            worst = 0.0
            for j in range(size):
                step = 1.0 / gram[j, j]
                free = target[j] - step * slope[j]
                new = max(min(free - step * table[LEFT, j], table[KNOT, j]), free - step * table[RIGHT, j])
                new = min(max(new, table[LOWER, j]), table[UPPER, j])
                change, target[j] = new - target[j], new
                if change != 0.0:
                    worst = max(worst, change * change * gram[j, j])
                    for k in range(size):
                        slope[k] += change * gram[j, k]
            if sweep == 0:
                first, goal = first or worst, 1e-3 * worst
                if worst <= reduction**2 * first:
                    return steps
            if worst <= goal:
                break

        gain = 0.0
        for j in range(size):
            old, new = x[j] - table[KNOT, j], target[j] - table[KNOT, j]
            gain += old * table[RIGHT if old > 0 else LEFT, j] - new * table[RIGHT if new > 0 else LEFT, j]
            gain += 0.5 * ridge[j] * (x[j] - target[j]) * (x[j] + target[j])
            for i in range(rows):
                move[i] += (target[j] - x[j]) * columns[j, i]
        for i in range(rows):
            old, new = u[i], u[i] + move[i]
            tails = np.log((1.0 + np.exp(-abs(old))) / (1.0 + np.exp(-abs(new))))
            gain += weights[i] * (max(old, 0.0) - max(new, 0.0) + tails)
            u[i] = new
        if not gain > 0:
            return steps
        for j in range(size):
            x[j] = target[j]
    return _MOST_STEPS
