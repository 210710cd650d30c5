"""Compiled algebra in three dimensions. Vectors are tuples, so that nothing is allocated."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import EPS, Array
from polynewton.compiling import compiled

Triple = tuple[float, float, float]

_MOST_SWEEPS = 12
"""A backstop: Jacobi's method converges quadratically, in about four sweeps."""
_ORTHOGONAL = 4 * EPS
"""Two rows whose cosine is below this are orthogonal but for rounding."""


@compiled
def triple(rows: Array, row: int) -> Triple:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@compiled
def store(rows: Array, row: int, a: Triple) -> None:
    rows[row, 0], rows[row, 1], rows[row, 2] = a


@compiled
def inner(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def times(factor: float, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@compiled
def moved(a: Triple, size: float, b: Triple) -> Triple:
    return a[0] + size * b[0], a[1] + size * b[1], a[2] + size * b[2]


@compiled
def unit(a: Triple) -> Triple:
    return times(1.0 / np.sqrt(inner(a, a)), a)


@compiled
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def apply(r: Array, a: Triple) -> Triple:
    return inner(triple(r, 0), a), inner(triple(r, 1), a), inner(triple(r, 2), a)


@compiled
def adjoint(r: Array, a: Triple) -> Triple:
    return moved(moved(times(a[0], triple(r, 0)), a[1], triple(r, 1)), a[2], triple(r, 2))


@compiled
def solve_upper(r: Array, a: Triple) -> Triple:
    third = a[2] / r[2, 2]
    second = (a[1] - r[1, 2] * third) / r[1, 1]
    return (a[0] - r[0, 1] * second - r[0, 2] * third) / r[0, 0], second, third


@compiled
def solve_upper_adjoint(r: Array, a: Triple) -> Triple:
    first = a[0] / r[0, 0]
    second = (a[1] - r[0, 1] * first) / r[1, 1]
    return first, second, (a[2] - r[0, 2] * first - r[1, 2] * second) / r[2, 2]


@compiled
def _rotate(rows: Array, i: int, j: int, cosine: float, sine: float) -> None:
    for k in range(3):
        rows[i, k], rows[j, k] = cosine * rows[i, k] + sine * rows[j, k], cosine * rows[j, k] - sine * rows[i, k]


@compiled
def triangularise(rows: Array) -> None:
    """Givens rotations, after which the first three rows are upper triangular with the Gram matrix of all."""
    for i in range(3):
        for j in range(i + 1, len(rows)):
            if rows[j, i] != 0:
                length = np.sqrt(rows[i, i] ** 2 + rows[j, i] ** 2)
                _rotate(rows, i, j, rows[i, i] / length, rows[j, i] / length)
                rows[j, i] = 0.0


@compiled
def diagonalise(factor: Array, vectors: Array, values: Array) -> None:
    """The eigenvectors, as rows, and the eigenvalues of ``factor @ factor.T``. The factor is overwritten.

    One-sided Jacobi rotations never form the product, and so lose only half the digits of its condition number.
    """
    for i in range(3):
        store(vectors, i, (1.0 * (i == 0), 1.0 * (i == 1), 1.0 * (i == 2)))
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for i in range(2):
            for j in range(i + 1, 3):
                a, b = triple(factor, i), triple(factor, j)
                first, second, overlap = inner(a, a), inner(b, b), inner(a, b)
                if overlap * overlap > _ORTHOGONAL**2 * first * second:
                    half = 0.5 * (first - second)
                    tangent = overlap / (half + np.copysign(np.sqrt(half * half + overlap * overlap), half))
                    cosine, is_diagonal = 1.0 / np.sqrt(1.0 + tangent * tangent), False
                    _rotate(factor, i, j, cosine, cosine * tangent)
                    _rotate(vectors, i, j, cosine, cosine * tangent)
        if is_diagonal:
            break
    for i in range(3):
        values[i] = inner(triple(factor, i), triple(factor, i))
