"""Operations that work alike on dense and sparse matrices."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, is_constant, spread, uniform
from polynewton.compiling import compiled

_BLOCK_ENTRIES = 1 << 19
"""A temporary copy is made in blocks of this many entries, which stay in the cache."""
_LEAST_BLOCK_ROWS = 2048
"""A block that is added to a Gram matrix has at least this many rows, or the addition would outweigh the product."""
_SPARSE_PACE = 0.03
"""A sparse Gram product does about this share of the multiplications that BLAS does in the same time."""
_LARGEST_DENSIFIED = 100_000
"""A sparse matrix with fewer entries, zeros included, is multiplied as a dense one, which needs no compiled code."""
_SMALL_PRODUCT = 1_000_000
"""Up to here BLAS multiplies two matrices on one thread, while its symmetric product would wake them all."""


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def compress(array: Array) -> Matrix:
    """A dense matrix in compressed rows. SciPy goes by way of coordinates, which takes several times as long."""
    rows, columns = array.shape
    kind, is_nonzero = np.int32 if array.size < 2**31 - 1 else np.int64, array != 0
    starts = np.concatenate([[0], np.cumsum(is_nonzero.sum(axis=1))]).astype(kind)
    indices = np.broadcast_to(np.arange(columns, dtype=kind), array.shape)[is_nonzero]
    return sp.csr_array((array[is_nonzero], indices, starts), shape=(rows, columns))


def stored(matrix: Matrix) -> int:
    """The number of stored entries."""
    return matrix.size if is_dense(matrix) else matrix.nnz


def diagonal_matrix(values: Array) -> Matrix:
    return selection(np.arange(len(values)), len(values), values)


def selection(index: Array, width: int, scale: Values = 1.0) -> Matrix:
    """The sparse matrix whose row ``i`` holds ``scale[i]`` in column ``index[i]``."""
    size = len(index)
    kind = np.int32 if max(size, width) < 2**31 - 1 else np.int64
    entries = np.array(spread(scale, size), float)
    return sp.csr_array((entries, index.astype(kind), np.arange(size + 1, dtype=kind)), shape=(size, width))


def scale_rows(matrix: Matrix, scale: Values) -> Matrix:
    if uniform(scale):
        return matrix if is_constant(scale, 1.0) else matrix * float(scale)
    if is_dense(matrix):
        return matrix * scale[:, None]
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    factors = np.repeat(scale, np.diff(matrix.indptr)) if matrix.format == "csr" else scale[matrix.indices]
    return with_entries(matrix, matrix.data * factors)


def scale_columns(matrix: Matrix, scale: Values) -> Matrix:
    if uniform(scale) or is_dense(matrix) or matrix.format != "csr":
        return scale_rows(matrix.T, scale).T
    return with_entries(matrix, matrix.data * scale[matrix.indices])


def row_norms(matrix: Matrix) -> Array:
    """The Euclidean norm of each row of a sparse matrix."""
    return np.sqrt(with_entries(matrix, matrix.data**2) @ np.ones(matrix.shape[1]))


def with_entries(matrix: Matrix, entries: Array) -> Matrix:
    """A compressed sparse matrix with the same pattern and other entries."""
    twin = object.__new__(type(matrix))  # SciPy's constructor would check the pattern again, at ten times the cost.
    vars(twin).update(vars(matrix), data=entries)
    return twin


def add_matrices(matrices: list[Matrix]) -> Matrix:
    """The sum, which is dense only if a summand is."""
    ordered = sorted(matrices, key=is_dense, reverse=True)
    total = ordered[0]
    for matrix in ordered[1:]:
        total = total + matrix
    return total


def blocks(count: int, entries_each: int) -> list[slice]:
    """Slices of ``range(count)`` whose temporary arrays stay small."""
    width = max(1, _BLOCK_ENTRIES // max(entries_each, 1))
    return [slice(start, start + width) for start in range(0, count, width)]


def gram(matrix: Matrix, weights: Values) -> Matrix:
    """``matrix.T @ diag(weights) @ matrix``, dense unless it is mostly zeros."""
    rows, columns = matrix.shape
    if not is_dense(matrix):
        return _sparse_gram(matrix, weights)
    if rows * columns**2 <= _SMALL_PRODUCT:
        return np.ascontiguousarray(matrix.T) @ np.ascontiguousarray(scale_rows(matrix, weights))
    if uniform(weights):
        product = matrix.T @ matrix
        if weights != 1:
            product *= weights
        return product
    if weights.min(initial=0.0) < 0:
        return matrix.T @ scale_rows(matrix, weights)
    root = np.sqrt(weights)
    if matrix.size <= _BLOCK_ENTRIES:
        part = matrix * root[:, None]
        return part.T @ part
    product = np.zeros((columns, columns))
    for block in blocks(rows, min(columns, _BLOCK_ENTRIES // _LEAST_BLOCK_ROWS)):
        part = scale_rows(matrix[block], root[block])
        product += part.T @ part
    return product


def _sparse_gram(matrix: Matrix, weights: Values) -> Matrix:
    rows, columns = matrix.shape
    by_rows = matrix.tocsr()
    products = float(np.square(np.diff(by_rows.indptr), dtype=float).sum())
    if products < columns**2:
        return (by_rows.T @ scale_rows(by_rows, weights)).tocsr()
    if products > _SPARSE_PACE * rows * columns**2 or rows * columns < _LARGEST_DENSIFIED:
        return gram(by_rows.toarray(), weights)
    if not by_rows.has_canonical_format:
        by_rows = by_rows.copy()
        by_rows.sum_duplicates()
    lower = np.zeros((columns, columns))
    _add_outer_products(by_rows.indptr, by_rows.indices, by_rows.data, spread(weights, rows), lower)
    return lower + np.tril(lower, -1).T


@compiled
def _add_outer_products(starts: Array, columns: Array, entries: Array, weights: Array, lower: Array) -> None:
    for row in range(len(weights)):
        first = np.uint64(starts[row])
        for p in range(first, np.uint64(starts[row + 1])):
            factor = weights[row] * entries[p]
            target = lower[np.uint64(columns[p])]
            for q in range(first, np.uint64(p + np.uint64(1))):
                target[np.uint64(columns[q])] += factor * entries[q]
