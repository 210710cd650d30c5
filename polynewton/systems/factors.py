"""Factorisations of symmetric matrices. Each returns the function that solves with it.

Dense work stays in NumPy's BLAS, because SciPy's has a thread pool of its own that would fight with it.
Only single-threaded routines come from SciPy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from polynewton.arrays import Array, Matrix
from polynewton.compiling import compiled
from polynewton.operators.matrices import diagonal_matrix, is_dense, scale_columns, scale_rows
from polynewton.runtime import Breakdown
from polynewton.systems.krylov import Action

_NARROW, _LONG = 8, 30_000
_SHIFTS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e4, 1e8, 1e16)


@dataclass(frozen=True)
class Cholesky:
    """The factor of a matrix scaled to a unit diagonal and shifted until it is positive definite."""

    lower: Array
    scale: Array
    shift: float

    @property
    def smallest_pivot(self) -> float:
        return float(self.lower.diagonal().min() ** 2 - self.shift)

    def __call__(self, rhs: Array) -> Array:
        upper = self.lower.T
        return self.scale * blas.dtrsv(upper, blas.dtrsv(upper, self.scale * rhs, trans=1))


def unit_scale(diagonal: Array) -> Array:
    """The scale that makes a diagonal one in size. Zeros get the scale of the largest entry."""
    size = np.abs(diagonal)
    return 1.0 / np.sqrt(np.where(size > 1e-290, size, size.max(initial=0.0) + 1e-290 if size.any() else 1.0))


def cholesky(matrix: Array, least_pivot: float = 0.0) -> Cholesky:
    """Factor a dense matrix, with the least shift that keeps its pivots above ``least_pivot``."""
    scale = unit_scale(matrix.diagonal())
    scaled = matrix * scale
    scaled *= scale[:, None]
    diagonal = scaled.diagonal().copy()
    for shift in _SHIFTS:
        if 0 < shift < 10 * least_pivot:
            continue
        np.fill_diagonal(scaled, diagonal + shift)
        try:
            lower = np.linalg.cholesky(scaled)
        except np.linalg.LinAlgError:
            continue
        if lower.diagonal().min() ** 2 > least_pivot:
            return Cholesky(lower, scale, shift)
    raise Breakdown("The Newton matrix is not finite.")


def banded_cholesky(bands: Array) -> Action:
    """Factor a positive definite matrix that is given by its diagonal and the bands below it."""
    if len(bands) <= _NARROW and bands.shape[1] >= _LONG:
        return _narrow_factor(bands.T)
    factor, info = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
    if info:
        raise Breakdown("The banded matrix is not positive definite.")
    return lambda rhs: lapack.dpbtrs(factor, rhs, lower=1)[0]


def _narrow_factor(columns: Array) -> Action:
    """LAPACK calls BLAS once for each row, which on a long and narrow band costs more than the arithmetic."""
    if not _factor_band(columns):
        raise Breakdown("The banded matrix is not positive definite.")

    def solve(rhs: Array) -> Array:
        solution = rhs.copy()
        _solve_band(columns, solution)
        return solution

    return solve


@compiled
def _factor_band(columns: Array) -> bool:
    """LDL' in place. The first entry of each column becomes the reciprocal of its pivot."""
    size, width = columns.shape
    for j in range(size):
        if not columns[j, 0] > 0.0:
            return False
        inverse = columns[j, 0] = 1.0 / columns[j, 0]
        reach = min(width, size - j)
        for a in range(1, reach):
            share = columns[j, a] * inverse
            for b in range(a, reach):
                columns[j + a, b - a] -= share * columns[j, b]
            columns[j, a] = share
    return True


@compiled
def _solve_band(columns: Array, x: Array) -> None:
    size, width = columns.shape
    for j in range(size):
        value = x[j]
        for a in range(min(width - 1, j), 0, -1):
            value -= columns[np.uint64(j - a), np.uint64(a)] * x[np.uint64(j - a)]
        x[j] = value
    for j in range(size - 1, -1, -1):
        value = x[j] * columns[j, 0]
        for a in range(min(width, size - j) - 1, 0, -1):
            value -= columns[np.uint64(j), np.uint64(a)] * x[np.uint64(j + a)]
        x[j] = value


def narrow_band(matrix: Matrix) -> tuple[Array, Matrix, int]:
    """An order that narrows the band of a symmetric matrix, the matrix in that order, and its bandwidth."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    ordered = matrix[order][:, order].tocoo()
    return order, ordered, int(np.abs(ordered.row - ordered.col).max(initial=0))


def lower_bands(matrix: Matrix, width: int) -> Array:
    bands = np.zeros((width + 1, matrix.shape[0]), order="F")
    if width < _NARROW:
        matrix = matrix.tocsr()
        for band in range(width + 1):
            bands[band, : matrix.shape[0] - band] = matrix.diagonal(-band)
        return bands
    entries = matrix.tocoo()
    below = entries.row >= entries.col
    bands[(entries.row - entries.col)[below], entries.col[below]] = entries.data[below]
    return bands


def pivoted(matrix: Matrix) -> Action:
    """LU with pivoting: slower than the symmetric factorisations, and stable without regularisation."""
    if is_dense(matrix):
        factor, order, info = lapack.dgetrf(matrix)
        if info:
            raise Breakdown("The matrix is singular.")
        return lambda rhs: lapack.dgetrs(factor, order, rhs)[0]
    from scipy.sparse.linalg import splu

    try:
        return splu(sp.csc_array(matrix)).solve
    except RuntimeError as error:
        raise Breakdown(str(error)) from error


class SparseLdl:
    """LDL' without pivoting, for quasi-definite matrices. The ordering is reused while the pattern stays."""

    def __init__(self) -> None:
        self.solver: Any = None
        self._pattern: tuple[Array, Array] = (np.zeros(0), np.zeros(0))

    def factor(self, upper: Matrix) -> Action:
        """Factor the matrix with this upper triangle, in compressed columns. Earlier solves become invalid."""
        import qdldl

        upper.sort_indices()
        pattern = (upper.indptr, upper.indices)
        try:
            if all(np.array_equal(new, old) for new, old in zip(pattern, self._pattern)):
                self.solver.update(sp.csc_matrix(upper), upper=True)
            else:
                self.solver = qdldl.Solver(sp.csc_matrix(upper), upper=True)
                self._pattern = pattern
        except (RuntimeError, ValueError) as error:
            raise Breakdown(str(error)) from error
        return self.solver.solve


def exceeds(matrix: Matrix, level: float) -> bool:
    """Whether all eigenvalues of a symmetric matrix, scaled to a unit diagonal, lie above ``level``."""
    scale = unit_scale(matrix.diagonal())
    scaled = scale_columns(scale_rows(matrix, scale), scale)
    size = len(scale)
    if (2 * scaled.diagonal() - abs(scaled).sum(axis=1) > level).all():
        return True
    try:
        if is_dense(scaled):
            np.linalg.cholesky(scaled - level * np.eye(size))
            return True
        shifted = sp.csr_array(scaled - diagonal_matrix(np.full(size, level)))
        _, ordered, width = narrow_band(shifted)
        if size * width <= 30 * shifted.nnz:
            banded_cholesky(lower_bands(ordered, width))
            return True
        factors = SparseLdl()
        factors.factor(sp.triu(shifted, format="csc"))
        return bool((factors.solver.factors()[1] > 0).all())
    except (np.linalg.LinAlgError, Breakdown):
        return False


def square_root(matrix: Array) -> Array:
    """A matrix ``R`` with ``R.T @ R`` equal to a dense positive semidefinite one."""
    scale = unit_scale(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    keep = values > 1e-14 * len(values) * values.max(initial=0.0)
    return (vectors[:, keep] * np.sqrt(values[keep])).T / scale
