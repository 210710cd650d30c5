"""Operations on sparse matrices whose entries change while their patterns stay."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.compiling import compiled
from polynewton.operators.matrices import is_dense, with_entries

_LEAST_DIAGONAL, _MOST_PADDING = 10_000, 1.5
"""A matrix is stored by diagonals from this many rows on, if that takes at most so many entries for each nonzero."""


def same_pattern(new: Matrix, old: Matrix) -> bool:
    if new is old or new.shape != old.shape or is_dense(new) or is_dense(old):
        return new.shape == old.shape and is_dense(new) == is_dense(old)
    return all(a is b or np.array_equal(a, b) for a, b in ((new.indptr, old.indptr), (new.indices, old.indices)))


def entry_rows(matrix: Matrix) -> Array:
    """The row of each stored entry of a matrix in compressed rows."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def for_products(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """A matrix in compressed rows and its transpose. A long band is stored by diagonals, which need no indices."""
    height, width = matrix.shape
    if height < _LEAST_DIAGONAL or not matrix.nnz:
        return matrix, matrix.T
    offsets = matrix.indices - entry_rows(matrix)
    first, count = offsets.min(), np.ptp(offsets) + 1
    if count * max(height, width) > _MOST_PADDING * matrix.nnz:
        return matrix, matrix.T
    entries = np.bincount((offsets - first) * width + matrix.indices, matrix.data, count * width)
    band = sp.dia_array((entries.reshape(count, width), first + np.arange(count)), matrix.shape)
    return band, band.T


class RowSubset:
    """Some rows of matrices that share a pattern. The last answer is kept."""

    def __init__(self, matrix: Matrix, index: Array) -> None:
        self.index, self._source = index, matrix
        self._is_whole = len(index) == matrix.shape[0] and bool((np.diff(index) > 0).all())
        self._subset = matrix if self._is_whole else matrix[index]
        self._positions: Array | None = None

    def of(self, matrix: Matrix) -> Matrix:
        if self._is_whole:
            return matrix
        if matrix is not self._source:
            if self._positions is None:
                starts, subset = matrix.indptr[self.index], self._subset
                self._positions = np.arange(subset.nnz) + np.repeat(starts - subset.indptr[:-1], np.diff(subset.indptr))
            self._source, self._subset = matrix, with_entries(self._subset, matrix.data[self._positions])
        return self._subset


class FixedProduct:
    """``left @ right`` in compressed rows. SciPy's product drops entries that cancel, and so changes its pattern."""

    def __init__(self, left: Matrix, right: Matrix) -> None:
        self.left, self.right = left, right
        self._pattern = with_entries(left, np.ones(left.nnz)) @ with_entries(right, np.ones(right.nnz))
        self._pattern.sort_indices()
        self._indices = [np.asarray(a, np.intp) for m in (left, right, self._pattern) for a in (m.indptr, m.indices)]

    def of(self, left_entries: Array, right_entries: Array) -> Matrix:
        entries = np.empty(self._pattern.nnz)
        _multiply(*self._indices, left_entries, right_entries, entries, np.zeros(self._pattern.shape[1]))
        return with_entries(self._pattern, entries)


@compiled
def _multiply(
    left_starts: Array,
    left_columns: Array,
    right_starts: Array,
    right_columns: Array,
    starts: Array,
    columns: Array,
    left: Array,
    right: Array,
    product: Array,
    sums: Array,
) -> None:
    for row in range(len(starts) - 1):
        for p in range(left_starts[row], left_starts[row + 1]):
            middle, factor = left_columns[p], left[p]
            for q in range(np.uint64(right_starts[middle]), np.uint64(right_starts[middle + 1])):
                sums[np.uint64(right_columns[q])] += factor * right[q]
        for p in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint64(columns[p])
            product[p], sums[column] = sums[column], 0.0
