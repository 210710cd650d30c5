"""Sparse LDL' of the whole KKT matrix: the general back end."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Matrix
from polynewton.runtime import Breakdown
from polynewton.systems.kkt.backend import Backend, KktMatrix, Solve, in_two_parts
from polynewton.systems.patterns import entry_rows
from polynewton.systems.sparse import SparseLDL, analyse

_LOST_PIVOT, _REPLACEMENT = 1e-17, 1e-6
"""A pivot that rounding has brought below the first is replaced by the second, and refinement mends the difference."""


class SparseBackend(Backend):
    regularisation = 1e-9

    def __init__(self, quadratic: Matrix, rows: Matrix) -> None:
        height, width = rows.shape
        size, row_of = width + height, entry_rows(quadratic)
        self._lower = np.flatnonzero(quadratic.indices <= row_of)
        # Column j of the upper triangle is row j of the lower one. The diagonal is added as further entries.
        own_counts = np.bincount(row_of[self._lower], minlength=width)
        starts = np.concatenate([[0], np.cumsum(np.concatenate([own_counts, np.diff(rows.indptr)]) + 1)])
        self._diagonal = starts[1:] - 1
        self._others = np.ones(starts[-1], bool)
        self._others[self._diagonal] = False
        indices = np.empty(starts[-1], np.intp)
        indices[self._diagonal] = np.arange(size)
        indices[self._others] = np.concatenate([quadratic.indices[self._lower], rows.indices])
        self.analysis = analyse(sp.csc_array((np.ones(len(indices)), indices, starts), (size, size)))
        self._signs = np.repeat([1.0, -1.0], [width, height])
        self._values, self.lost_pivots = np.empty(len(indices)), 0
        self._factor: SparseLDL | None = None

    def factor(self, matrix: KktMatrix) -> Solve:
        """The blocks are balanced by the unit, so that one threshold serves the pivots of both."""
        factor = self._factor = self._factor or SparseLDL(self.analysis)
        unit, values = matrix.unit, self._values
        values[self._others] = np.concatenate([unit * matrix.quadratic.data[self._lower], matrix.rows.data])
        values[self._diagonal] = np.concatenate([unit * matrix.added, matrix.inverse_weight / -unit])
        try:
            factor.refactor(values, self._signs, (_LOST_PIVOT, _REPLACEMENT))
        except np.linalg.LinAlgError as error:
            raise Breakdown(str(error)) from error
        self.lost_pivots = factor.replaced
        balanced = in_two_parts(factor.solve)

        def solve(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, y = balanced(unit * top, bottom)
            return x, y / unit

        return solve
