"""Coordinate ascent on the Fenchel dual of piecewise linear losses beside a strongly convex separable function.

See Hsieh, Chang, Lin, Keerthi and Sundararajan, "A dual coordinate descent method for large-scale linear SVM".
The variables are scaled so that the primal is ``norm2(x - target)**2/2 + penalty(x) + sum(losses(matrix @ x +
offset))``. For duals ``y`` its Lagrangian is least at the prox of ``shifted = target - matrix.T @ y``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Matrix
from polynewton.compiling import vectorised
from polynewton.operators.matrices import is_dense
from polynewton.steps.quadratic.coordinate import coordinate_update

_MULTIPLIER, _INCREMENT = 1103515245, 12345
"""A linear congruential generator. The order of the rows must change between sweeps, but need not be very random."""
_ROW_OVERHEAD = 20
"""Visiting a row costs as much as this many of its entries."""


@dataclass(frozen=True)
class Losses:
    """For each row: the knots in increasing order, and the slopes before, between and after them."""

    knots: Array
    slopes: Array

    def slack(self, u: Array, y: Array) -> Array:
        """How far each argument is inside the piece on which its dual is the slope; negative if it is outside."""
        slack = np.full(len(u), np.inf)
        for k, knot in enumerate(self.knots.T):
            slack = np.minimum(slack, np.where(y > self.slopes[:, k], u - knot, np.inf))
            slack = np.minimum(slack, np.where(y < self.slopes[:, k + 1], knot - u, np.inf))
        return slack

    def gap(self, u: Array, y: Array) -> float:
        """The sum of the Fenchel-Young gaps."""
        total = 0.0
        for k, knot in enumerate(self.knots.T):
            left, right = self.slopes[:, k], self.slopes[:, k + 1]
            total += float((np.where(u > knot, right, left) - np.clip(y, left, right)) @ (u - knot))
        return total


class DualAscent:
    """The duals, and the primal point that belongs to them.

    The ``free`` variables have no curvature of their own. Theirs is a proximal term whose centre follows them after
    each sweep, which is the method of multipliers for the equalities that they put on the duals.
    """

    def __init__(
        self, matrix: Matrix, offset: Array, losses: Losses, target: Array, table: Array | None, free: Array
    ) -> None:
        self.matrix, self.offset, self.losses, self.target, self.free = matrix, offset, losses, target, free
        self.table = np.zeros((0, 0)) if table is None else table
        if is_dense(matrix):
            self.matrix = matrix = np.ascontiguousarray(matrix)
            starts = np.arange(len(matrix) + 1) * matrix.shape[1]
            self._rows = (matrix.ravel(), np.zeros(0, np.uint32), starts)
        else:
            columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)  # Unsigned: no test for wrapping.
            self._rows = (np.ascontiguousarray(matrix.data), columns, matrix.indptr.astype(np.int64))
        self.squares = _row_squares(self._rows[0], self._rows[2])
        self.sweep_work = len(self._rows[0]) + _ROW_OVERHEAD * len(offset)
        self.work = 0
        """The multiplications so far."""

    def start(self, y: Array, centre: Array) -> None:
        """Begin at these duals, with the free variables' proximal term about ``centre``."""
        self.y, self.centre = y, centre
        self.shifted = self.target - self.matrix.T @ y if y.any() else self.target.copy()
        self.shifted[self.free] += centre
        self.x = self.shifted.copy() if self.table.size else self.shifted
        if self.table.size:
            _apply_prox(self.table, self.shifted, self.x)

    def arguments(self) -> Array:
        return self.matrix @ self.x + self.offset

    def ascend(self, rows: Array, goal: float, most_work: float) -> None:
        """Sweep these rows until none is further than ``goal`` from its piece. Rows deep inside theirs drop out."""
        state = (self.y, self.shifted, self.x, self.free, self.centre)
        data = (*self._rows, self.squares, self.offset, self.losses.knots, self.losses.slopes, self.table)
        self.work += _ascend(*data, *state, rows, goal, int(most_work), self.work)


@vectorised
def _row_squares(entries: Array, starts: Array) -> Array:
    squares = np.empty(len(starts) - 1)
    for i in range(len(squares)):
        row, total = entries[starts[i] : starts[i + 1]], 0.0
        for k in range(len(row)):
            total += row[k] * row[k]
        squares[i] = total
    return squares


@vectorised
def _apply_prox(table: Array, shifted: Array, x: Array) -> None:
    for j in range(len(x)):
        x[j] = coordinate_update(table, j, shifted[j], 0.0, 1.0)


@vectorised
def _ascend(
    entries: Array,
    columns: Array,
    starts: Array,
    squares: Array,
    offset: Array,
    knots: Array,
    slopes: Array,
    table: Array,
    y: Array,
    shifted: Array,
    x: Array,
    free: Array,
    centre: Array,
    rows: Array,
    goal: float,
    most_work: int,
    seed: int,
) -> int:
    """Sweeps in random order, in place. Without ``columns`` the rows are dense. Returns the work done."""
    count, work, margin = len(rows), 0, np.inf
    while count and work < most_work:
        for a in range(count - 1, 0, -1):
            seed = (_MULTIPLIER * seed + _INCREMENT) & 0x7FFFFFFF
            b = (seed * (a + 1)) >> 31
            rows[a], rows[b] = rows[b], rows[a]
        worst, kept = 0.0, 0
        for a in range(count):
            i = rows[a]
            row, where, u = entries[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]], offset[i]
            if len(columns):
                for k in range(len(row)):
                    u += row[k] * x[where[k]]
            else:
                for k in range(len(row)):
                    u += row[k] * x[k]
            work += len(row) + _ROW_OVERHEAD
            best, distance = slopes[i, 0], np.inf
            for k in range(knots.shape[1]):
                best = max(best, min(y[i] + (u - knots[i, k]) / (squares[i] + 1e-300), slopes[i, k + 1]))
                distance = min(distance, abs(u - knots[i, k]))
            change, y[i] = best - y[i], best
            if change != 0.0 or distance <= margin:
                rows[kept], kept = i, kept + 1
            if change != 0.0:
                worst = max(worst, distance)
                _move(row, where, change, table, shifted, x)
        for a in range(len(free)):
            j = free[a]
            shifted[j], centre[a] = shifted[j] + x[j] - centre[a], x[j]
            if table.size:
                x[j] = coordinate_update(table, j, shifted[j], 0.0, 1.0)
        count, margin = kept, worst
        if worst <= goal:
            break
    return work


@vectorised
def _move(row: Array, where: Array, change: float, table: Array, shifted: Array, x: Array) -> None:
    """Follow a change of one dual. Without a table there is no penalty, and ``x`` is ``shifted`` itself."""
    if len(where):
        for k in range(len(row)):
            shifted[where[k]] -= change * row[k]
    else:
        for k in range(len(row)):
            shifted[k] -= change * row[k]
    if table.size:
        for k in range(len(row)):
            j = np.int64(where[k]) if len(where) else k
            x[j] = coordinate_update(table, j, shifted[j], 0.0, 1.0)
