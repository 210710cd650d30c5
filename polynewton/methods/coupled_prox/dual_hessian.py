"""The Hessian of the dual in `box_dual`, and the factors of its principal submatrices."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.compiling import compiled
from polynewton.operators.matrices import diagonal_matrix, gram, is_dense
from polynewton.systems import factors
from polynewton.systems.krylov import Action
from polynewton.systems.regularisation import least_shift
from polynewton.systems.sparse import SparseLDL, analyse

_SHIFT = 1e-13
"""Dependent rows make the Hessian singular. This relative shift is above rounding, and refinement removes it."""
_MOST_SWEEPS, _QUIET_SWEEPS = 200, 12
"""The first number of sweeps costs a few factorisations. They end after the second without a change of the face."""


class DualHessian:
    """``R diag(metric) R'`` plus a diagonal, with the factor of its last principal submatrix."""

    def __init__(self, rows: Matrix, metric: Array) -> None:
        self.metric, self.root = metric, np.sqrt(metric)
        self.row_sums = abs(rows) @ self.root
        self.matrix, self._added = gram(rows.T, metric), np.zeros(rows.shape[0])
        self._diagonal = self.matrix.diagonal().copy()
        self._free: Array | None = None
        if not is_dense(self.matrix):  # One pattern serves every submatrix, so it is analysed once.
            self._upper = sp.triu(self.matrix + diagonal_matrix(self._diagonal + 1.0), format="csc")
            self._upper.sort_indices()
            self._entry_columns = np.repeat(np.arange(rows.shape[0]), np.diff(self._upper.indptr))
            self._factor = SparseLDL(analyse(self._upper))

    def set_diagonal(self, added: Array) -> None:
        if not np.array_equal(added, self._added):
            self._added, self._free = added, None

    def swept(self, y: Array, residual: Array, lower: Array, upper: Array) -> Array:
        """The multipliers after some sweeps of coordinate descent, which find most of a dense matrix's face."""
        y = y.copy()
        _sweep(np.ascontiguousarray(self.matrix), self._added, lower, upper, y, residual, _MOST_SWEEPS, _QUIET_SWEEPS)
        return y

    def solve(self, free: Array, rhs: Array) -> Array:
        """The solution on the free rows, with zeros on the others."""
        if not free.any():
            return np.zeros(len(rhs))
        if self._free is None or not np.array_equal(free, self._free):
            diagonal, self._free = self._diagonal + self._added, None
            diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
            factorise = self._dense_inverse if is_dense(self.matrix) else self._sparse_inverse
            self._inverse, self._free = factorise(free, diagonal), free.copy()
        return self._inverse(rhs)

    def _dense_inverse(self, free: Array, diagonal: Array) -> Action:
        index = np.flatnonzero(free)
        block = self.matrix.take(index, 0).take(index, 1)
        np.fill_diagonal(block, (1 + _SHIFT) * diagonal[index])
        factor = factors.cholesky(block)
        return lambda rhs: np.bincount(index, factor(rhs[index]), len(rhs))

    def _sparse_inverse(self, free: Array, diagonal: Array) -> Action:
        entries = self._upper.data * (free[self._upper.indices] & free[self._entry_columns])

        def factorise(shift: float) -> Action:
            entries[self._upper.indptr[1:] - 1] = (1 + shift) * diagonal
            self._factor.refactor(entries)
            return lambda rhs: self._factor.solve(np.where(free, rhs, 0.0))

        return least_shift(factorise, _SHIFT)


@compiled
def _sweep(
    matrix: Array, added: Array, lower: Array, upper: Array, y: Array, residual: Array, most: int, patience: int
) -> None:
    quiet = patience - 1  # If the first sweep leaves the face alone, the kept factor is likely to serve.
    for _ in range(most):
        quiet += 1
        for i in range(len(y)):
            curvature = matrix[i, i] + added[i]
            new = min(max(y[i] + residual[i] / curvature, lower[i]), upper[i]) if curvature > 0 else y[i]
            if new == y[i]:
                continue
            if not (lower[i] < new < upper[i] and lower[i] < y[i] < upper[i]):
                quiet = 0
            change, y[i] = new - y[i], new
            residual[i] -= change * added[i]
            for j in range(len(y)):
                residual[j] -= change * matrix[i, j]
        if quiet >= patience:
            return
