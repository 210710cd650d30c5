"""Cholesky factorisation of a banded matrix."""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg import lapack

from polynewton.arrays import Array, Matrix
from polynewton.compiling import compiled, vectorised
from polynewton.runtime import Breakdown
from polynewton.systems.krylov import Action

_NARROW, _LONG = 8, 30_000
"""A band of at most this width and at least this length is worth a compiled kernel of our own."""


def banded_cholesky(bands: Array) -> Action:
    """Factor a positive definite matrix that is given by its diagonal and the bands below it.

    The solve also takes the columns of a matrix, and may overwrite those.
    """
    if len(bands) <= _NARROW and bands.shape[1] >= _LONG:
        return _narrow_factor(bands.T)
    factor, info = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
    if info:
        raise Breakdown("The banded matrix is not positive definite.")

    @functools.cache
    def as_ldl() -> Array:
        return np.vstack([factor[0] ** -2, factor[1:] / factor[0]]).T.copy()

    def solve(rhs: Array) -> Array:
        if rhs.ndim == 1:
            return lapack.dpbtrs(factor, rhs, lower=1)[0]
        return _solve_band_together(as_ldl(), np.ascontiguousarray(rhs))

    return solve


def _narrow_factor(columns: Array) -> Action:
    """LAPACK calls BLAS once for each row, which on a long and narrow band costs more than the arithmetic."""
    if not _factor_band(columns):
        raise Breakdown("The banded matrix is not positive definite.")

    def solve(rhs: Array) -> Array:
        if rhs.ndim == 2:
            return _solve_band_together(columns, np.ascontiguousarray(rhs))
        _solve_band(columns, solution := rhs.copy())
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
    """Each entry waits for its neighbour, so that one is kept out of memory and subtracted last."""
    size, width = columns.shape
    neighbour = x[0]
    for j in range(1, size):
        value = x[j]
        for a in range(2, min(width, j + 1)):
            value -= columns[np.uint64(j - a), np.uint64(a)] * x[np.uint64(j - a)]
        neighbour = x[j] = value - columns[j - 1, 1] * neighbour if width > 1 else value
    neighbour = x[size - 1] = neighbour * columns[size - 1, 0]
    for j in range(size - 2, -1, -1):
        value = x[j] * columns[j, 0]
        for a in range(2, min(width, size - j)):
            value -= columns[np.uint64(j), np.uint64(a)] * x[np.uint64(j + a)]
        neighbour = x[j] = value - columns[j, 1] * neighbour if width > 1 else value


@vectorised
def _solve_band_together(columns: Array, x: Array) -> Array:
    """As `_solve_band` for the columns of ``x``, all in one pass. LAPACK takes them one at a time."""
    size, width = columns.shape
    for j in range(size):
        row = x[j]
        for a in range(1, min(width - 1, j) + 1):
            share, other = columns[j - a, a], x[j - a]
            for k in range(len(row)):
                row[k] -= share * other[k]
    for j in range(size - 1, -1, -1):
        row, inverse = x[j], columns[j, 0]
        for k in range(len(row)):
            row[k] *= inverse
        for a in range(1, min(width, size - j)):
            share, other = columns[j, a], x[j + a]
            for k in range(len(row)):
                row[k] -= share * other[k]
    return x


def lower_bands(matrix: Matrix, width: int) -> Array:
    """The diagonal and the bands below it, in LAPACK's storage."""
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
