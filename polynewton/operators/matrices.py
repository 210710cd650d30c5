"""Operations that work alike on dense and sparse matrices."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, everywhere, is_constant, spread, take, uniform
from polynewton.compiling import compiled
from polynewton.runtime import checkpoint

_BLOCK_ENTRIES = 1 << 19
"""A temporary copy is made in blocks of this many entries, which stay in the cache."""
_LEAST_BLOCK_ROWS = 2048
"""A block that is added to a Gram matrix has at least this many rows, or the addition would outweigh the product."""
_WORK_PER_BLOCK = 2e10
"""A Gram matrix that takes more multiplications is summed in blocks, between which a time limit is seen."""
_MOST_BLOCK_ROWS = 8192
"""So is one with more rows. BLAS threads wait for each other every few hundred rows, which on a crowded machine
adds up to seconds, and only between blocks can a solve notice that and give them up."""
_SPARSE_PACE = 0.03
"""A sparse Gram product does about this share of the multiplications that BLAS does in the same time."""
_LARGEST_DENSIFIED = 100_000
"""A sparse matrix with fewer entries, zeros included, is multiplied as a dense one, which needs no compiled code."""
_SMALL_PRODUCT = 1_000_000
"""Up to here BLAS multiplies two matrices on one thread, while its symmetric product would wake them all."""
_ROWS_TOGETHER = 8
"""Neighbouring columns mostly add to one sum, each waiting for the last, so several rows are summed side by side."""
_MOST_THIN_COLUMNS, _LEAST_THIN_BLOCK = 32, 256
"""With more columns repacking is repaid, and shorter blocks read memory in pieces that are too small."""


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


def stack_rows(parts: list[Matrix], diagonally: bool = False) -> Matrix:
    """Sparse matrices one below another, or along a diagonal. On small ones SciPy takes five times as long."""
    parts = [part.tocsr() for part in parts]
    if len(parts) == 1:
        return parts[0]
    firsts = list(itertools.accumulate((part.nnz for part in parts), initial=0))
    lefts = list(itertools.accumulate((part.shape[1] * diagonally for part in parts), initial=0))
    width = lefts[-1] if diagonally else parts[0].shape[1]
    kind = np.int32 if max(firsts[-1], width) < 2**31 - 1 else np.int64
    starts = np.concatenate([[0], *(part.indptr[1:] + kind(first) for part, first in zip(parts, firsts))], dtype=kind)
    indices = np.concatenate([part.indices + kind(left) for part, left in zip(parts, lefts)], dtype=kind)
    return sp.csr_array((np.concatenate([part.data for part in parts]), indices, starts), (len(starts) - 1, width))


def blocks(count: int, entries_each: int) -> list[slice]:
    """Slices of ``range(count)`` whose temporary arrays stay small."""
    width = max(1, _BLOCK_ENTRIES // max(entries_each, 1))
    return [slice(start, start + width) for start in range(0, count, width)]


def thin_product(array: Array, other: Array) -> Array:
    """``array @ other`` for a large array and a few columns, where BLAS would spend most of its time repacking.

    It multiplies small matrices as they are, so a long array goes in blocks, and any other as the second factor.
    """
    (height, width), count = array.shape, other.shape[1]
    if array.size * count <= _SMALL_PRODUCT or count > _MOST_THIN_COLUMNS:
        return array @ other
    step = _SMALL_PRODUCT // (min(height, width) * count)
    if step < _LEAST_THIN_BLOCK:
        return np.ascontiguousarray((other.T @ array.T).T)
    result = np.zeros((height, count))
    for start in range(0, max(height, width), step):
        block = slice(start, start + step)
        if height >= width:
            np.matmul(array[block], other, out=result[block])
        else:
            result += array[:, block] @ other[block]
    return result


def merged_columns(array: Array, members: Array, labels: Array, factors: Array, count: int) -> Array:
    """Column ``j`` is the sum of the dense array's member columns with the label ``j``, each times its factor."""
    result = np.zeros((len(array), count), order="F" if array.flags.f_contiguous else "C")
    _merge(array, members, labels, factors, result, array.flags.f_contiguous)
    return result


@compiled
def _merge(array: Array, members: Array, labels: Array, factors: Array, result: Array, by_columns: bool) -> None:
    if by_columns:
        for j in range(len(members)):
            for i in range(len(array)):
                result[i, labels[j]] += factors[j] * array[i, members[j]]
    else:
        for first in range(0, len(array), _ROWS_TOGETHER):
            source, target = array[first : first + _ROWS_TOGETHER], result[first : first + _ROWS_TOGETHER]
            for j in range(len(members)):
                member, label, factor = np.uint64(members[j]), np.uint64(labels[j]), factors[j]
                for i in range(len(source)):
                    target[i, label] += factor * source[i, member]


def gram_blocks(rows: int, columns: int) -> list[slice]:
    """Slices of the rows, for a Gram matrix that is summed over weighted copies of them."""
    return blocks(rows, min(columns, _BLOCK_ENTRIES // _LEAST_BLOCK_ROWS))


def gram(matrix: Matrix, weights: Values) -> Matrix:
    """``matrix.T @ diag(weights) @ matrix``, dense unless it is mostly zeros."""
    rows, columns = matrix.shape
    if not is_dense(matrix):
        return _sparse_gram(matrix, weights)
    if rows * columns**2 <= _SMALL_PRODUCT:
        return np.ascontiguousarray(matrix.T) @ np.ascontiguousarray(scale_rows(matrix, weights))
    if uniform(weights):
        height = int(np.clip(_WORK_PER_BLOCK / columns**2, _LEAST_BLOCK_ROWS, _MOST_BLOCK_ROWS))
        product = _summed_gram(matrix, 1.0, [slice(start, start + height) for start in range(0, rows, height)])
        if weights != 1:
            product *= weights
        return product
    return _summed_gram(matrix, weights, gram_blocks(rows, columns))


def _summed_gram(matrix: Matrix, weights: Values, row_blocks: list[slice]) -> Array:
    """The Gram matrix as a sum over blocks of rows, of which one at a time is made dense and weighted."""

    def of_block(block: slice) -> Array:
        checkpoint()
        part, own = dense(matrix[block]), take(weights, block)
        if not everywhere(own >= 0):
            return part.T @ scale_rows(part, own)
        part = scale_rows(part, np.sqrt(own))
        return part.T @ part

    product = of_block(row_blocks[0])
    for block in row_blocks[1:]:
        product += of_block(block)
    return product


def _sparse_gram(matrix: Matrix, weights: Values) -> Matrix:
    rows, columns = matrix.shape
    by_rows = matrix.tocsr()
    products = float(np.square(np.diff(by_rows.indptr), dtype=float).sum())
    if products < columns**2:
        return (by_rows.T @ scale_rows(by_rows, weights)).tocsr()
    if rows * columns < _LARGEST_DENSIFIED:
        return gram(by_rows.toarray(), weights)
    if products > _SPARSE_PACE * rows * columns**2:
        return _summed_gram(by_rows, weights, gram_blocks(rows, columns))
    half, weights = np.zeros((columns, columns)), spread(weights, rows)
    height = 1 + int(rows * _SPARSE_PACE * _WORK_PER_BLOCK / (products + 1))
    for start in range(0, rows, height):
        checkpoint()
        starts = by_rows.indptr[start : start + height + 1]
        _add_outer_products(starts, by_rows.indices, by_rows.data, weights[start : start + height], half)
    return half + half.T


@compiled
def _add_outer_products(starts: Array, columns: Array, entries: Array, weights: Array, half: Array) -> None:
    """Add each pair of a row's entries once, so that ``half + half.T`` is the sum. The columns need not be sorted."""
    for row in range(len(weights)):
        first = np.uint64(starts[row])
        for p in range(first, np.uint64(starts[row + 1])):
            factor = weights[row] * entries[p]
            target = half[np.uint64(columns[p])]
            for q in range(first, np.uint64(p)):
                target[np.uint64(columns[q])] += factor * entries[q]
            target[np.uint64(columns[p])] += 0.5 * factor * entries[p]
