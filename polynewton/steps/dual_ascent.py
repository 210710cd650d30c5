"""Coordinate ascent on the Fenchel dual of piecewise linear losses beside a strongly convex separable function.

See Hsieh, Chang, Lin, Keerthi and Sundararajan, "A dual coordinate descent method for large-scale linear SVM".
The variables are scaled so that the primal is ``norm2(x - target)**2/2 + penalty(x) + sum(losses(matrix @ x +
offset))``. For duals ``y`` its Lagrangian is least at the prox of ``shifted = target - matrix.T @ y``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, Matrix
from polynewton.compiling import vectorised
from polynewton.operators.matrices import is_dense
from polynewton.steps.quadratic.coordinate import coordinate_update

_MULTIPLIER, _INCREMENT = 1103515245, 12345
"""A linear congruential generator. The order of the rows must change between sweeps, but need not be very random."""
_RUN, _MANY_ROWS = 16, 2000
"""Among so many rows, runs of neighbours stay together in a shuffle, since memory is read faster in order."""
_ROW_OVERHEAD = 20
"""Visiting a row costs as much as this many of its entries."""
_PROX_COST = 5
"""The prox of an entry costs as much as this many multiplications."""
_KEPT_SHARE = 0.5
"""A row stays in the sweeps while its distance from a kink is below this share of the last sweep's worst violation."""
_DUAL, _STEP, _FIRST_KNOT = 0, 1, 3
"""A row's record, kept together for the cache: its dual, its step, and then slopes and knots in turn."""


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
        # Unsigned indices spare the compiled loops a test for negative ones.
        if is_dense(matrix):
            self.matrix = matrix = np.ascontiguousarray(matrix)
            starts = np.arange(len(matrix) + 1) * matrix.shape[1]
            self._matrix = (matrix.ravel(), np.zeros(0, np.uint32), starts.astype(np.uint64))
        else:
            columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
            self._matrix = (np.ascontiguousarray(matrix.data), columns, matrix.indptr.astype(np.uint64))
        self.squares = _row_squares(self._matrix[0], self._matrix[2])
        self._records = np.empty((len(offset), _FIRST_KNOT + 2 * losses.knots.shape[1]))
        self._records[:, _STEP] = 1.0 / (self.squares + TINY)
        self._records[:, _FIRST_KNOT - 1 :: 2] = losses.slopes
        self._records[:, _FIRST_KNOT::2] = losses.knots - offset[:, None]
        self.sweep_work = len(self._matrix[0]) + _ROW_OVERHEAD * len(offset)
        self.work = 0
        """The multiplications so far."""

    @property
    def y(self) -> Array:
        return self._records[:, _DUAL].copy()

    def start(self, y: Array, centre: Array) -> None:
        """Begin at these duals, with the free variables' proximal term about ``centre``."""
        self._records[:, _DUAL], self.centre = y, centre
        self.shifted = self.target - self.matrix.T @ y if y.any() else self.target.copy()
        self.shifted[self.free] += centre
        self.x = self.shifted.copy() if self.table.size else self.shifted
        if self.table.size:
            _apply_prox(self.table, self.shifted, self.x)

    def ascend(self, rows: Array, goal: float, most_work: float) -> None:
        """Sweep these rows until none is further than ``goal`` from its piece. Rows deep inside theirs drop out."""
        state = (self._records, self.table, self.shifted, self.x, self.free, self.centre)
        self.work += _ascend(*self._matrix, *state, rows.astype(np.uint64), goal, int(most_work), self.work)


@vectorised
def _row_squares(entries: Array, starts: Array) -> Array:
    squares = np.empty(len(starts) - 1)
    for i in range(len(squares)):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += entries[k] * entries[k]
        squares[i] = total
    return squares


@vectorised
def _apply_prox(table: Array, shifted: Array, x: Array) -> None:
    for j in range(len(x)):
        x[j] = coordinate_update(table, j, shifted[j], 0.0, 1.0)


@vectorised
def _shuffle(rows: Array, count: int, seed: int) -> int:
    """Fisher and Yates's shuffle of the first rows, in runs if they are many. Returns the next seed."""
    run = _RUN if count > _MANY_ROWS else 1
    for a in range(count // run - 1, 0, -1):
        seed = (_MULTIPLIER * seed + _INCREMENT) & 0x7FFFFFFF
        b = (seed * (a + 1)) >> 31
        for k in range(run):
            rows[a * run + k], rows[b * run + k] = rows[b * run + k], rows[a * run + k]
    return seed


@vectorised
def _ascend(
    entries: Array,
    columns: Array,
    starts: Array,
    records: Array,
    table: Array,
    shifted: Array,
    x: Array,
    free: Array,
    centre: Array,
    rows: Array,
    goal: float,
    most_work: int,
    seed: int,
) -> int:
    """Sweeps in random order, in place. Returns the work done.

    Without ``columns`` the rows are dense. Without a ``table`` there is no penalty, and ``x`` is ``shifted`` itself.
    """
    count, work, margin, is_sparse, has_penalty = len(rows), 0, np.inf, len(columns) > 0, table.size > 0
    while count and work < most_work:
        seed = _shuffle(rows, count, seed)
        worst, kept = 0.0, 0
        for a in range(count):
            i, u = rows[a], 0.0
            start, end = starts[i], starts[i + np.uint64(1)]
            if is_sparse:
                for k in range(start, end):
                    u += entries[k] * x[columns[k]]
            else:
                for k in range(end - start):
                    u += entries[start + k] * x[k]
            work += int(np.int64(end - start)) + _ROW_OVERHEAD
            dual, best, distance = records[i, _DUAL], records[i, _FIRST_KNOT - 1], np.inf
            for knot in range(_FIRST_KNOT, records.shape[1], 2):
                beyond = u - records[i, knot]
                best = max(best, min(dual + records[i, _STEP] * beyond, records[i, knot + 1]))
                distance = min(distance, abs(beyond))
            change = best - dual
            rows[kept] = i
            kept += change != 0.0 or distance <= margin
            if change == 0.0:
                continue
            records[i, _DUAL], worst = best, max(worst, distance)
            if is_sparse:
                for k in range(start, end):
                    shifted[columns[k]] -= change * entries[k]
            else:
                for k in range(end - start):
                    shifted[k] -= change * entries[start + k]
            if has_penalty:
                work += _PROX_COST * int(np.int64(end - start))
                for k in range(start, end):
                    j = np.int64(columns[k]) if is_sparse else np.int64(k - start)
                    x[j] = coordinate_update(table, j, shifted[j], 0.0, 1.0)
        for a in range(len(free)):
            j = free[a]
            shifted[j], centre[a] = shifted[j] + x[j] - centre[a], x[j]
            if has_penalty:
                x[j] = coordinate_update(table, j, shifted[j], 0.0, 1.0)
        count, margin = kept, _KEPT_SHARE * worst
        if worst <= goal:
            break
    return work
