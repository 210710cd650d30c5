"""Eliminates the variables of a diagonal quadratic, which leaves a banded matrix if the rows follow a chain."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Matrix, by_row
from polynewton.operators.matrices import scale_columns
from polynewton.systems.banded import banded_cholesky, lower_bands
from polynewton.systems.kkt.backend import Backend, KktMatrix, Solve
from polynewton.systems.patterns import RowSubset, for_products


class BandedBackend(Backend):
    regularisation = 1e-14
    is_costly = False

    def __init__(self, rows: Matrix) -> None:
        """The rows are sorted by their first entries. None may be empty."""
        first = np.minimum.reduceat(rows.indices, rows.indptr[:-1])
        self._is_sorted = bool((np.diff(first) >= 0).all())
        self._order = np.arange(len(first)) if self._is_sorted else np.argsort(first, kind="stable")
        self._sorted = RowSubset(rows, self._order)
        columns = self._sorted.of(rows).tocsc()
        filled = np.flatnonzero(np.diff(columns.indptr))
        first_rows, last_rows = columns.indices[columns.indptr[filled]], columns.indices[columns.indptr[filled + 1] - 1]
        self.width = int((last_rows - first_rows).max())
        """The number of bands below the diagonal."""
        self._last: tuple[Matrix, Array, Array] = (None, np.zeros(0), np.zeros(0))

    def factor(self, matrix: KktMatrix) -> Solve:
        rows, order = self._sorted.of(matrix.rows), slice(None) if self._is_sorted else self._order
        diagonal = matrix.quadratic.diagonal() + matrix.added
        if rows is not self._last[0]:
            self._products = for_products(rows)
        forward, transposed = self._products
        if rows is not self._last[0] or not np.array_equal(diagonal, self._last[1]):
            self._last = rows, diagonal, lower_bands(scale_columns(rows, 1.0 / diagonal) @ rows.T, self.width)
        bands = self._last[2].copy(order="F")
        bands[0] += matrix.inverse_weight[order]
        inverse = banded_cholesky(bands)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            """In place where it can be, since with many right-hand sides new memory costs the most."""
            x = np.divide(top, divisor := by_row(diagonal, top), order="C")
            image = (forward if x.ndim == 1 else rows) @ x
            image -= bottom[order]
            sorted_y = y = inverse(image)
            if not self._is_sorted:
                y = np.empty_like(sorted_y)
                y[order] = sorted_y
            np.subtract(top, (transposed if x.ndim == 1 else rows.T) @ sorted_y, out=x)
            return np.divide(x, divisor, out=x), y

        return solve
