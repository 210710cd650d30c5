"""Operators that hold a dense or sparse matrix. They never copy it whole, and never change it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, uniform
from polynewton.compiling import vectorised
from polynewton.operators import matrices
from polynewton.operators.base import Operator, Select
from polynewton.operators.matrices import blocks, compress, is_dense, with_entries
from polynewton.operators.transposed import Transposed
from polynewton.runtime import cached_property

_SMALL = 20_000
"""With fewer entries, a whole product costs less than looking for a way to shorten it."""
_GATHER_SHARE, _STRIDED_GATHER_SHARE = 0.5, 0.05
"""Gathering more than this share of a dense matrix's columns costs more than a pass; less if it is stored by rows."""
_SMALL_SPARSE, _SPARSE_GATHER_COST = 5 * _SMALL, 5
"""Slicing sparse columns has a larger overhead, and costs this many times as much as a product with them."""
_SPARSE_ENTRY_COST = 4.0
"""A stored entry of a sparse matrix costs as much as this many of a dense one, because of its index."""
_TILE_ENTRIES, _TILE_WIDTH = 1 << 16, 1 << 12
"""A function of a matrix's entries is applied in tiles of this size and at most this width, which stay in the cache."""
_LEAST_COMPILED = 4_000_000
"""From this size on a compiled loop, which is twice as fast as the tiles, is worth loading."""
_WIDE = 2000
"""From this many columns on, working sets are gathered often enough to repay a copy in compressed columns."""
_LEAST_SPARSITY = 20
"""A dense array is stored as a sparse matrix if at most one entry in this many is nonzero."""
_STENCIL_WIDTH = 6
"""A row with no more nonzeros than this may be a stencil, however narrow the matrix."""


class Dense(Operator):
    stored_dense = True

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1])

    @property
    def cost(self) -> float:
        return float(self.array.size)

    def describe(self) -> str:
        return "dense {} x {}".format(*self.shape)

    def _support(self, x: Array) -> Array | None:
        """The nonzeros of a vector, if gathering their columns is cheaper than a pass over the matrix."""
        if x.ndim > 1 or self.array.size < _SMALL:
            return None
        support = np.flatnonzero(x != 0)
        return support if len(support) * (4 if self.array.flags.f_contiguous else 24) < len(x) else None

    def apply(self, x: Array) -> Array:
        if x.ndim > 1:
            return self.array * x if self.shape[1] == 1 else matrices.thin_product(self.array, x)
        support = self._support(x)
        return self.array @ x if support is None else self.columns(support) @ x[support]

    def adjoint(self, y: Array) -> Array:
        return matrices.thin_product(self.array.T, y) if y.ndim > 1 and is_dense(y) else self.array.T @ y

    def matrix(self) -> Matrix:
        return self.array

    def sparse(self) -> Matrix:
        return self._compressed if self.array.size < _SMALL else compress(self.array)

    @cached_property
    def _compressed(self) -> Matrix:
        return compress(self.array)

    def columns(self, index: Array) -> Matrix:
        if self.array.flags.f_contiguous:
            return self.array.T.take(index, axis=0).T
        return self.array.take(index, axis=1) if self.array.flags.c_contiguous else self.array[:, index]

    def take_rows(self, index: Array) -> Operator:
        return Dense(Dense(self.array.T).columns(index).T)

    def magnitude(self, x: Array) -> Array:
        support = self._support(x)
        if support is not None:
            return np.abs(self.columns(support)) @ x[support]
        return _mapped_product(np.abs, self.array, x)

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        share = _GATHER_SHARE if self.array.flags.f_contiguous else _STRIDED_GATHER_SHARE
        if len(index) > share * self.shape[1] or self.array.size < _SMALL:
            return _mapped_product(np.abs, self.array.T, y)[index]
        result = np.empty((len(index), *y.shape[1:]))
        for block in blocks(len(index), self.shape[0]):
            result[block] = np.abs(self.columns(index[block])).T @ y
        return result

    def column_squares(self, weights: Values = 1.0) -> Array:
        if uniform(weights):
            return weights * np.einsum("ij,ij->j", self.array, self.array)
        return _mapped_product(np.square, self.array.T, weights)


def _mapped_product(function: np.ufunc, array: Array, x: Array) -> Array:
    """``function(array) @ x``, without a copy of the array."""
    if array.size <= _TILE_ENTRIES:
        return function(array) @ x
    by_columns = array.flags.f_contiguous
    lines = array.T if by_columns else array
    if x.ndim == 1 and array.size >= _LEAST_COMPILED and lines.flags.c_contiguous:
        result = np.zeros(len(array))
        _add_mapped_product(lines, by_columns, function is np.square, np.ascontiguousarray(x, float), result)
        return result
    width = min(lines.shape[1], _TILE_WIDTH)
    height = _TILE_ENTRIES // width
    result, buffer = np.zeros((len(array), *x.shape[1:])), np.empty((height, width))
    for left in range(0, lines.shape[1], width):
        for top in range(0, len(lines), height):
            down, across = slice(top, top + height), slice(left, left + width)
            source = lines[down, across]
            tile = function(source, out=buffer[: len(source), : source.shape[1]])
            if by_columns:
                result[across] += tile.T @ x[down]
            else:
                result[down] += tile @ x[across]
    return result


@vectorised
def _add_mapped_product(lines: Array, transposed: bool, squared: bool, x: Array, result: Array) -> None:
    for i in range(len(lines)):
        line, total = lines[i], 0.0
        if transposed:
            factor = x[i]
            for j in range(len(line)):
                result[j] += factor * (line[j] * line[j] if squared else abs(line[j]))
        else:
            for j in range(len(line)):
                total += x[j] * (line[j] * line[j] if squared else abs(line[j]))
            result[i] += total


class Sparse(Operator):
    stored_sparse = True

    def __init__(self, array: Matrix) -> None:
        self.array = array if array.format in ("csr", "csc") else array.tocsr()
        self.shape = (int(array.shape[0]), int(array.shape[1]))

    @cached_property
    def _transposed(self) -> Matrix:
        return self.array.T

    @cached_property
    def _absolute(self) -> Matrix:
        entries = self.array.data
        return self.array if entries.min(initial=0.0) >= 0 else with_entries(self.array, np.abs(entries))

    @cached_property
    def _absolute_transposed(self) -> Matrix:
        return with_entries(self._transposed, self._absolute.data)

    @cached_property
    def _by_rows(self) -> Matrix:
        return self.array.tocsr()

    @cached_property
    def _by_columns(self) -> Matrix:
        return self.array.tocsc()

    @cached_property
    def _squares(self) -> Matrix:
        return with_entries(self.array, self.array.data**2).T

    def _few(self, count: int) -> bool:
        return (
            self.array.format == "csc"
            and self.array.nnz > _SMALL_SPARSE
            and _SPARSE_GATHER_COST * count < self.shape[1]
        )

    @property
    def cost(self) -> float:
        return _SPARSE_ENTRY_COST * self.array.nnz

    def describe(self) -> str:
        return "sparse {} x {}".format(*self.shape)

    def apply(self, x: Array) -> Array:
        if x.ndim == 1 and self._few(0) and self._few(len(support := np.flatnonzero(x != 0))):
            return self.columns(support) @ x[support]
        return self.array @ x

    def adjoint(self, y: Array) -> Array:
        return self._transposed @ y

    def matrix(self) -> Matrix:
        return self.array

    def sparse(self) -> Matrix:
        return self._by_rows

    def columns(self, index: Array) -> Matrix:
        is_wide = self.shape[1] >= _WIDE and self.array.nnz > _SMALL_SPARSE
        return (self._by_columns if is_wide else self.array)[:, index]

    def take_rows(self, index: Array) -> Operator:
        return Sparse(self._by_rows[index])

    def gram(self, weights: Values) -> Matrix:
        return matrices.gram(self._by_rows, weights)

    def magnitude(self, x: Array) -> Array:
        if x.ndim == 1 and self._few(0) and self._few(len(support := np.flatnonzero(x != 0))):
            return Sparse(self.columns(support))._absolute @ x[support]
        return self._absolute @ x

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        if self._few(len(index)):
            return Sparse(self.columns(index))._absolute.T @ y
        return (self._absolute_transposed @ y)[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._squares @ (np.full(self.shape[0], weights) if uniform(weights) else weights)


def wrap(matrix: Matrix) -> Operator:
    """The matrix as an operator."""
    return Dense(matrix) if is_dense(matrix) else Sparse(matrix)


def read_structure(matrix: Matrix) -> Operator:
    """The matrix as the simplest operator that its entries allow."""
    if is_dense(matrix):
        few = max(_STENCIL_WIDTH, matrix.shape[1] // _LEAST_SPARSITY)
        if np.count_nonzero(matrix[0]) > few or np.count_nonzero(matrix[-1]) > few:
            return Dense(matrix)
        counts = np.concatenate([(matrix[block] != 0).sum(axis=1) for block in blocks(*matrix.shape)])
        if counts.max() <= 1:
            index = np.concatenate([(matrix[block] != 0).argmax(axis=1) for block in blocks(*matrix.shape)])
            return Select(index, matrix.shape[1], matrix[np.arange(len(index)), index])
        if matrix.size < _SMALL or _LEAST_SPARSITY * counts.sum() > matrix.size:
            return Dense(matrix)
        matrix = sp.csr_array(matrix)
    return as_select(Sparse(matrix)) or Sparse(matrix)


def as_select(operator: Operator) -> Select | None:
    """The operator as a `Select`, if no row has more than one nonzero."""
    if isinstance(operator, Select):
        return operator
    rows = short_rows(operator, 1)
    if rows is None:
        return None
    filled = np.diff(rows.indptr) == 1
    index, scale = np.zeros(len(filled), np.intp), np.zeros(len(filled))
    index[filled], scale[filled] = rows.indices, rows.data
    return Select(index, operator.shape[1], scale)


def short_rows(operator: Operator, most: int) -> Matrix | None:
    """The operator in sorted compressed rows, if no row has more than ``most`` nonzeros."""
    if not operator.explicit:
        return None
    height = operator.shape[0]
    if not isinstance(operator, Sparse):
        if any(np.count_nonzero(operator.adjoint(np.eye(1, height, row)[0])) > most for row in {0, height - 1}):
            return None
    if isinstance(operator, Dense | Sparse):
        entries = operator.array if is_dense(operator.array) else operator.array.data
        if any(np.count_nonzero(part) > most * height for part in (entries[: most * height + 1], entries)):
            return None
    rows = operator.sparse().copy()
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows if np.diff(rows.indptr).max(initial=0) <= most else None


def transpose(operator: Operator) -> Operator:
    if isinstance(operator, Dense | Sparse):
        return wrap(operator.array.T)
    return operator.operator if isinstance(operator, Transposed) else Transposed(operator)


def restrict(operator: Operator, index: Array) -> Operator:
    """The operator on the entries ``index`` alone. Their columns are gathered if they are at hand."""
    if (own := operator.restricted(index)) is not None:
        return own
    if not operator.explicit:
        return operator.after(Transposed(Select(index, operator.shape[1])))
    if isinstance(operator, Select):
        position = np.full(operator.shape[1], -1)
        position[index] = np.arange(len(index))
        target = position[operator.where]
        return Select(np.maximum(target, 0), len(index), operator.scale * (target >= 0))
    return wrap(operator.columns(index))
