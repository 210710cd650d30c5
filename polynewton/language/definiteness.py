"""Whether a stored matrix is symmetric and semidefinite, up to the precision in which it came."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, largest
from polynewton.errors import ModelError
from polynewton.language.precision import Precision, precision_of
from polynewton.operators.matrices import blocks, dense, diagonal_matrix, is_dense
from polynewton.runtime import checkpoint, sharing_the_machine
from polynewton.systems import factors

_EIGENVALUE_ROUNDING = 1e-10
"""Eigenvalues down to minus this, with the diagonal scaled to one, count as zero in double precision."""
_SKEW = 1e-8
"""Asymmetry up to this share of the largest entry is rounding in double precision, as after an inversion."""
_SPREAD = 3.0
"""Independent errors up to e in n entries a row move an eigenvalue by about 1.2*e*sqrt(n). This leaves a margin."""
_BELOW_WORST_CASE = 0.99
"""No rounding moves an eigenvalue by n*e unless every entry was a tie, so a defect of that size is meant."""
_PANEL = 192
"""A dense matrix is factored this many rows at a time."""
_TILE = 200
"""A square of this side stays in the cache while it is read across its rows."""
_SHARES = (1 / 64, 1 / 16, 1 / 4, 1.0)
"""The shares of the allowance that are tried as a shift of a sparse matrix, least first."""
_MOST_DECOMPOSED = 3000
"""Above this order the eigenvalue for an error message is estimated by iteration."""
_LANCZOS_TOLERANCE = 1e-4
"""An error message needs few digits, and more take long where eigenvalues cluster."""


def symmetric_part(matrix: Matrix, any_skew: bool) -> Matrix:
    """The matrix itself if it is symmetric. Unless ``any_skew`` is allowed, more than rounding is an error."""
    skew, i, j = _largest_skew(matrix)
    if skew == 0:
        return matrix if is_dense(matrix) else sp.csr_array(matrix)
    size = largest(matrix if is_dense(matrix) else matrix.data)
    if not any_skew and skew > _SKEW * size and skew > _SPREAD * precision_of(matrix).error(size):
        raise ModelError(
            f"The matrix of quad_form is not symmetric: its entry [{i}, {j}] is {matrix[i, j]:.10g}, "
            f"but [{j}, {i}] is {matrix[j, i]:.10g}. Pass (P + P.T)/2."
        )
    mean = matrix + matrix.T
    mean *= 0.5
    return mean if is_dense(mean) else sp.csr_array(mean)


def _largest_skew(matrix: Matrix) -> tuple[float, int, int]:
    """The largest entry of ``matrix - matrix.T``, with its row and column."""
    if is_dense(matrix) and _is_symmetric(matrix):
        return 0.0, 0, 0
    found = []
    for rows in blocks(*matrix.shape) if is_dense(matrix) else [slice(0, None)]:
        skew = matrix[rows] - matrix[:, rows].T
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        found.append((float(skew[i, j]), rows.start + int(i), int(j)))
    return max(found)


def _is_symmetric(matrix: Array) -> bool:
    tiles = [slice(start, start + _TILE) for start in range(0, len(matrix), _TILE)]
    return all((matrix[a, b] == matrix[b, a].T).all() for number, a in enumerate(tiles) for b in tiles[number:])


def semidefinite(matrix: Matrix, given: Matrix) -> tuple[int, Matrix]:
    """1 or -1 if a symmetric matrix is positive or negative semidefinite, else 0; and the matrix to use.

    A defect within the precision of the ``given`` entries is removed, so that what is solved is truly convex.
    """
    sign = 1 if matrix.diagonal().max() > 0 else -1
    diagonal = sign * matrix.diagonal()
    if diagonal.min() < 0:
        return 0, matrix
    empty = np.flatnonzero(diagonal == 0)
    rounding = _EIGENVALUE_ROUNDING * np.where(diagonal > 0, diagonal, diagonal.max())
    if not abs(matrix[empty]).sum() and _is_definite(matrix, sign, rounding):
        return sign, matrix
    precision = precision_of(given)
    if precision == Precision() or (len(empty) and not precision.absolute and abs(matrix[empty]).sum()):
        return 0, matrix
    counts = np.count_nonzero(matrix, axis=1) if is_dense(matrix) else np.diff(matrix.indptr)
    growth = np.minimum(_BELOW_WORST_CASE * counts, _SPREAD * np.sqrt(counts))
    allowance = rounding + growth * np.maximum(precision.absolute, precision.relative * diagonal)
    if not _is_definite(matrix, sign, allowance):
        return 0, matrix
    if is_dense(matrix):
        return sign, _clipped(matrix, sign, np.sqrt(allowance))
    share = next(share for share in _SHARES if _is_definite(matrix, sign, share * allowance))
    return sign, sp.csr_array(matrix + diagonal_matrix(sign * share * allowance))


def _is_definite(matrix: Matrix, sign: int, shift: Array) -> bool:
    """Whether ``sign * matrix + diag(shift)`` is positive definite: by diagonal dominance, or else by Cholesky."""
    if not is_dense(matrix):
        return factors.exceeds(sp.csr_array(sign * matrix + diagonal_matrix(shift)), 0.0)
    diagonal = sign * matrix.diagonal()
    if all((np.abs(matrix[rows]).sum(axis=1) < (2 * diagonal + shift)[rows]).all() for rows in blocks(*matrix.shape)):
        return True
    try:
        _factor_by_panels(matrix.T if matrix.flags.f_contiguous else matrix, sign, shift)
    except np.linalg.LinAlgError:
        return False
    return True


def _factor_by_panels(matrix: Array, sign: int, shift: Array) -> None:
    """Cholesky's factorisation in few, large products. On a busy machine LAPACK's many small ones wait for cores."""
    upper = np.empty(matrix.shape)
    with sharing_the_machine():
        for start in range(0, len(matrix), _PANEL):
            checkpoint()
            own = slice(start, start + _PANEL)
            panel = np.matmul(upper[:start, own].T, upper[:start, start:], out=upper[own, start:])
            np.subtract(matrix[own, start:] if sign > 0 else -matrix[own, start:], panel, out=panel)
            corner, rest = panel[:, : len(panel)], panel[:, len(panel) :]
            _substitute(np.linalg.cholesky(corner + np.diag(shift[own])), rest)


def _substitute(lower: Array, rows: Array) -> None:
    """Solve with a lower triangle in place, by halves. NumPy has no triangular solve."""
    if not rows.size:
        return
    if len(lower) == 1:
        rows /= lower
        return
    half = len(lower) // 2
    _substitute(lower[:half, :half], rows[:half])
    rows[half:] -= lower[half:, :half] * rows[:1] if half == 1 else lower[half:, :half] @ rows[:half]
    _substitute(lower[half:, half:], rows[half:])


def _clipped(matrix: Array, sign: int, units: Array) -> Array:
    """The nearest semidefinite matrix, with each row and column measured in its unit."""
    scaled = matrix * (sign / units)
    scaled /= units[:, None]
    values, vectors = np.linalg.eigh(scaled)
    defect = vectors[:, values < 0] * np.sqrt(-values[values < 0]) * units[:, None]
    repaired = np.matmul(defect, defect.T, out=scaled)
    repaired *= sign
    repaired += matrix
    return repaired


def describe_defect(matrix: Matrix) -> str:
    """Why a symmetric matrix is not semidefinite, and what to do."""
    if matrix.shape[0] <= _MOST_DECOMPOSED:
        least, greatest = np.linalg.eigvalsh(dense(matrix))[[0, -1]]
    else:
        from scipy.sparse.linalg import eigsh

        # Lanczos' stopping test is relative to the eigenvalue, so the spectrum is moved away from zero.
        radius = abs(matrix).sum(axis=1).max()
        moved = matrix + 2 * radius * sp.eye_array(matrix.shape[0])
        least, greatest = (
            np.sort(eigsh(moved, 2, which="BE", tol=_LANCZOS_TOLERANCE, return_eigenvectors=False)) - 2 * radius
        )
    return (
        f"The matrix of this quadratic form is not semidefinite, so the form is not convex: its least eigenvalue is "
        f"{least:.3g}, and its greatest {greatest:.3g}. Rounding of its entries does not explain that. If it should "
        "be positive semidefinite, clip its eigenvalues: d, U = np.linalg.eigh(P); P = (U * d.clip(0)) @ U.T."
    )
