"""Merges constraints that are multiples of each other. Opposite inequalities that meet become an equality."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import ROUNDING, Array
from polynewton.presolve.base import PointAndDuals, Reduction, counted
from polynewton.presolve.rows import Intersection, RowRemoval, Rows, has_linear_constraints, rows_of
from polynewton.program.program import Program


class DuplicateRows(RowRemoval):
    name = "duplicate rows"
    applies = staticmethod(has_linear_constraints)

    def __init__(self, program: Program, merged: Intersection) -> None:
        table, is_leader = rows_of(program), merged.rows == merged.labels
        lower, upper, leaders = table.lower.copy(), table.upper.copy(), merged.rows[is_leader]
        lower[leaders], upper[leaders] = merged.lower[leaders], merged.upper[leaders]
        super().__init__(program, merged.rows[~is_leader], (lower, upper))
        self._merged = merged
        self.sentence = f"Merged {counted(len(self.dropped), 'row')} into others that they are multiples of."

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        table = rows_of(program)
        copies, leaders = _parallel_rows(table)
        if not len(copies):
            return None
        distinct, unbounded = np.unique(leaders), np.full(len(table.lower), np.inf)
        rows, labels = np.concatenate([distinct, copies]), np.concatenate([distinct, leaders])
        gain = table.matrix.data[table.matrix.indptr[rows]] / table.matrix.data[table.matrix.indptr[labels]]
        merged = Intersection.of(table, rows, labels, gain, -unbounded, unbounded)
        return cls(program, merged) if len(merged.rows) else None

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        pair = super().recover(pair)
        self._merged.share(pair.y, np.minimum(pair.y, 0.0), np.maximum(pair.y, 0.0))
        return pair

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        merged, y = self._merged, pair.y.copy()
        y[merged.rows] = 0.0
        y += np.bincount(merged.labels, merged.gain * pair.y[merged.rows], len(y))
        return super().forward(pair.at(pair.x, y))


def _parallel_rows(table: Rows) -> tuple[Array, Array]:
    """Rows that are multiples of another, and that other. A hash proposes them, and their entries are compared."""
    matrix, rows = table.matrix, np.flatnonzero(table.complete & (table.lengths > 0))
    normalised = matrix.data / matrix.data[matrix.indptr[table.owner]]
    # Single precision hides the rounding of the quotients, and the sine spreads the columns' numbers.
    hashes = table.sum_by_row(np.sin(matrix.indices + 1.0) * np.arcsinh(normalised).astype(np.float32))
    rows = rows[np.argsort(hashes[rows], kind="stable")]
    is_first = np.diff(hashes[rows], prepend=-np.inf) != 0
    copies, leaders = rows[~is_first], rows[is_first][np.cumsum(is_first) - 1][~is_first]
    same_length = table.lengths[copies] == table.lengths[leaders]
    copies, leaders = copies[same_length], leaders[same_length]
    if not len(copies):
        return copies, leaders
    lengths = table.lengths[copies]
    starts = np.cumsum(lengths) - lengths
    within = np.arange(lengths.sum()) - np.repeat(starts, lengths)
    own, other = (np.repeat(matrix.indptr[index], lengths) + within for index in (copies, leaders))
    is_close = np.abs(normalised[own] - normalised[other]) <= ROUNDING * np.abs(normalised[own])
    same = np.logical_and.reduceat(is_close & (matrix.indices[own] == matrix.indices[other]), starts)
    return copies[same], leaders[same]
