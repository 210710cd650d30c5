"""Factorisations of dense symmetric matrices.

Dense work stays in NumPy's BLAS, because SciPy's has a thread pool of its own that would fight with it.
Only single-threaded routines come from SciPy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from polynewton.arrays import EPS, Array, Matrix
from polynewton.operators.matrices import diagonal_matrix, is_dense, scale_columns, scale_rows
from polynewton.runtime import Breakdown
from polynewton.systems.regularisation import least_shift
from polynewton.systems.sparse import SparseLDL, analyse

_UNDERFLOW = 1e-290
"""A diagonal entry below this counts as zero, since its reciprocal would be near overflow."""
_RANK_TOLERANCE = 45 * EPS
"""Eigenvalues below this share of the largest, times the order, are rounding."""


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
    return 1.0 / np.sqrt(np.where(size > _UNDERFLOW, size, size.max(initial=0.0) + _UNDERFLOW if size.any() else 1.0))


def cholesky(matrix: Array, least_pivot: float = 0.0) -> Cholesky:
    """Factor a dense matrix, with the least shift that keeps its pivots above ``least_pivot``."""
    scale = unit_scale(matrix.diagonal())
    scaled = matrix * scale
    scaled *= scale[:, None]
    diagonal = scaled.diagonal().copy()

    def factorise(shift: float) -> Cholesky:
        if not 0 < shift < 10 * least_pivot:  # A shift that is not well above the least pivot would not help.
            np.fill_diagonal(scaled, diagonal + shift)
            lower = np.linalg.cholesky(scaled.T)  # NumPy copies into column order, which the transpose has.
            if lower.diagonal().min() ** 2 > least_pivot:
                return Cholesky(lower, scale, shift)
        raise Breakdown

    return least_shift(factorise)


def exceeds(matrix: Matrix, level: float) -> bool:
    """Whether all eigenvalues of a symmetric matrix, scaled to a unit diagonal, lie above ``level``."""
    scale = unit_scale(matrix.diagonal())
    scaled = scale_columns(scale_rows(matrix, scale), scale)
    if (2 * scaled.diagonal() - abs(scaled).sum(axis=1) > level).all():  # Gershgorin's discs.
        return True
    try:
        if is_dense(scaled):
            np.linalg.cholesky(scaled - level * np.eye(len(scale)))
        else:
            upper = sp.triu(scaled - diagonal_matrix(np.full(len(scale), level)), format="csc")
            SparseLDL(analyse(upper)).refactor(upper.data)
    except np.linalg.LinAlgError:
        return False
    return True


def square_root(matrix: Array) -> Array:
    """A matrix ``R`` with ``R.T @ R`` equal to a dense positive semidefinite one."""
    scale = unit_scale(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    keep = values > _RANK_TOLERANCE * len(values) * values.max(initial=0.0)
    return (vectors[:, keep] * np.sqrt(values[keep])).T / scale
