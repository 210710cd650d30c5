"""Spectral decompositions whose zeros and ties are exact, and the coordinates that they define."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from polynewton.arrays import EPS, Array, largest, length
from polynewton.operators import Operator
from polynewton.runtime import cached_property

_SPECTRUM_ROUNDING = 64 * EPS
"""Times the largest value and the root of the order, this bounds what storing and decomposing a matrix can blur."""
_SMALLEST_PARTIAL = 30
"""With a shorter side a full decomposition costs no more than a partial one."""
_GRAM_RANGE = 500.0
"""A Gram matrix squares the range of the singular values. Within this range, ten digits of the least survive."""
_NARROW_RANGE = 10.0
"""Within this range the images of the Gram matrix's eigenvectors are orthogonal to rounding as they are."""
_FEW, _BLOCK = 0.1, 64
"""Up to this share of the eigenvectors are quicker to find one by one. The second number is LAPACK's block size."""
_SAFE_SIZES = (1e-50, 1e50)
"""Between these sizes the fourth powers of entries neither underflow nor overflow."""
_HALF_ROOT = 0.5**0.5


@dataclass(frozen=True)
class Spectrum:
    """The matrix ``left @ diag(values) @ right.T``, with falling values. Vectors of zero values may be left out."""

    left: Array
    values: Array
    right: Array

    def compose(self, values: Array) -> Array:
        """The flat matrix with these vectors and other values."""
        used = np.flatnonzero(values)
        if self.left is self.right and (values >= 0).all():  # NumPy halves the work of a product with a transpose.
            root = self.left[:, used] * np.sqrt(values[used])
            return symmetric_part(root @ root.T).ravel()
        matrix = self.left[:, used] * values[used] @ self.right[:, used].T
        return (symmetric_part(matrix) if self.left is self.right else matrix).ravel()


def symmetric_part(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.T)


def rounding_radius(values: Array, order: int) -> float:
    """Values that are this close to each other, or to a kink, count as equal."""
    return _SPECTRUM_ROUNDING * np.sqrt(order) * largest(values)


def tied(values: Array, radius: float) -> Array:
    """Falling values, where each that is within the radius below the head of a run takes the head's value."""
    values = values.copy()
    for position in np.flatnonzero(-np.diff(values) <= radius):
        if values[position] - values[position + 1] <= radius:
            values[position + 1] = values[position]
    return values


def runs(values: Array) -> list[slice]:
    """The runs of several equal values."""
    edges = np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])
    return [slice(start, end) for start, end in itertools.pairwise(edges.tolist()) if end - start > 1]


def eigenpairs(matrix: Array) -> Spectrum:
    """Those of the symmetric part. A matrix that is not finite has NaN for its values."""
    if not np.isfinite(matrix.sum()):
        return Spectrum(vectors := np.eye(len(matrix)), np.full(len(matrix), np.nan), vectors)
    values, vectors = np.linalg.eigh(symmetric_part(matrix))
    vectors = np.ascontiguousarray(vectors[:, ::-1])
    return Spectrum(vectors, values[::-1].copy(), vectors)


def singular_triplets(matrix: Array) -> Spectrum:
    """The thin decomposition. A matrix that is not finite has NaN for its values."""
    count = min(matrix.shape)
    if not (np.isfinite(matrix.sum()) and matrix.any()):
        return Spectrum(np.eye(len(matrix), count), np.full(count, 0.0 * matrix.sum()), np.eye(matrix.shape[1], count))
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # Divide and conquer fails on rare matrices, where the slower QR iteration does not.
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return Spectrum(left, values, right.T)


def triplets_above(matrix: Array, cutoff: float) -> Spectrum:
    """The singular triplets whose values exceed a cutoff.

    The Gram matrix of the shorter side gives their subspace, and no other vector is computed. Since its tridiagonal
    form counts the values above the cutoff, none can be missed, as it could by an iteration.
    """
    if matrix.shape[0] < matrix.shape[1]:
        found = triplets_above(matrix.T, cutoff)
        return Spectrum(found.right, found.values, found.left)
    is_safe = _SAFE_SIZES[0] < cutoff < _SAFE_SIZES[1] and largest(matrix.ravel()) < _GRAM_RANGE * cutoff
    if matrix.shape[1] >= _SMALLEST_PARTIAL and is_safe:
        if (partial := _from_gram(matrix, cutoff)) is not None:
            return partial
    return _above(singular_triplets(matrix), cutoff)


def _from_gram(matrix: Array, cutoff: float) -> Spectrum | None:
    """None if the values range too widely. A column of the Gram matrix often shows that before it is decomposed."""
    gram, most = matrix.T @ matrix, (_GRAM_RANGE * cutoff) ** 2
    longest = gram[gram.diagonal().argmax()] / most
    if length(gram @ longest) > most * length(longest):
        return None
    squares, basis = _eigenpairs_above(gram, cutoff**2)
    if len(squares) and squares[0] > most:
        return None
    if not len(squares) or squares[0] < _NARROW_RANGE**2 * squares[-1]:
        return Spectrum(matrix @ basis / np.sqrt(squares), np.sqrt(squares), basis)
    within = singular_triplets(matrix @ basis)
    return _above(Spectrum(within.left, within.values, basis @ within.right), cutoff)


def _eigenpairs_above(matrix: Array, cutoff: float) -> tuple[Array, Array]:
    """In falling order. One reduction to a tridiagonal matrix serves to count them, and then to find them."""
    order, work = len(matrix), _BLOCK * len(matrix)
    reflectors, diagonal, beside, factors, _ = scipy.linalg.lapack.dsytrd(matrix.T, lower=1, lwork=work)
    pivot, count = 1.0, 0
    for entry, square in zip((diagonal - cutoff).tolist(), [0.0, *(beside**2).tolist()]):  # Sylvester's law of inertia.
        pivot = (entry - square / pivot) or -EPS * cutoff
        count += pivot > 0
    if not count:
        return np.zeros(0), matrix[:, :0]
    if count <= _FEW * order:
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, False, "i", (order - count, order - 1), False)
    else:
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)
    kept = np.flatnonzero(values > cutoff)[::-1]
    values, vectors = values[kept], vectors[:, kept]
    if len(kept):
        vectors[1:] = scipy.linalg.lapack.dormqr("L", "N", reflectors[1:, :-1], factors, vectors[1:], work)[0]
    return values, vectors


def _above(spectrum: Spectrum, cutoff: float) -> Spectrum:
    count = np.count_nonzero(~(spectrum.values <= cutoff))
    return Spectrum(spectrum.left[:, :count], spectrum.values[:count], spectrum.right[:, :count])


def complement(matrix: Array, left: Array, right: Array) -> Array:
    """The part of a matrix that is orthogonal to some left and right vectors."""
    matrix = matrix - left @ (left.T @ matrix)
    return matrix - (matrix @ right) @ right.T


class Frame(Operator):
    """The orthogonal map from the coordinates of a spectrum to the entries of a matrix.

    The coordinates are the entries of ``left.T @ D @ right``, except that each mirrored pair is replaced by its sum
    above the diagonal and its difference below. For eigenvectors the differences are those of ``D`` itself.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum, self.sides = spectrum, (len(spectrum.left), len(spectrum.right))
        self.shape = (self.sides[0] * self.sides[1],) * 2
        self._is_symmetric = spectrum.left is spectrum.right
        self._upper = np.triu(np.ones((min(self.sides),) * 2), 1)

    def describe(self) -> str:
        return "spectral coordinates"

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        if self._is_symmetric:
            return self.spectrum.left, self.spectrum.left
        return _completed(self.spectrum.left), _completed(self.spectrum.right)

    @cached_property
    def _mixing(self) -> tuple[Array, Array]:
        upper = _HALF_ROOT * self._upper
        return np.eye(len(upper)) + upper - upper.T, upper + upper.T

    def _paired(self, stack: Array) -> Array:
        """Sums and differences of mirrored entries, in place. The map is its own inverse."""
        own, mirrored = self._mixing
        square = stack[:, : len(own), : len(own)]
        square[:] = own * square + mirrored * square.swapaxes(1, 2)
        return stack

    def _congruent(self, stack: Array, left: Array, right: Array) -> Array:
        if not self._is_symmetric:
            return left @ stack @ right.T
        mirrored = stack.swapaxes(1, 2)
        turned = left @ (stack + mirrored) @ right.T
        return 0.25 * (turned + turned.swapaxes(1, 2)) + 0.5 * (stack - mirrored)

    def apply(self, x: Array) -> Array:
        stack = self._congruent(self._paired(x.T.reshape(-1, *self.sides).copy()), *self._bases)
        return stack.reshape(x.T.shape).T

    def adjoint(self, y: Array) -> Array:
        left, right = self._bases
        return self._paired(self._congruent(y.T.reshape(-1, *self.sides), left.T, right.T)).reshape(y.T.shape).T


def _completed(vectors: Array) -> Array:
    """An orthogonal matrix that begins with the vectors, as far as they are orthonormal."""
    basis, triangle = np.linalg.qr(vectors, mode="complete")
    basis[:, : vectors.shape[1]] *= np.where(triangle.diagonal() < 0, -1.0, 1.0)
    return basis
