"""The entries of an operator in some rows and columns, without forming the others."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, by_row, take
from polynewton.operators.base import Operator, Product, Select, Sum
from polynewton.operators.matrices import dense, is_dense, scale_rows, selection, stored
from polynewton.operators.stacked import Stack
from polynewton.operators.stored import Dense, Sparse

_DENSE_SHARE = 0.25
"""With more than this share of its entries stored, a matrix is multiplied faster as a dense one."""


def submatrix(operator: Operator, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """A dense array or compressed rows, not to be changed. The indices are increasing, and None stands for all."""
    rows = None if rows is not None and len(rows) == operator.shape[0] else rows
    columns = None if columns is not None and len(columns) == operator.shape[1] else columns
    matrix = _entries(operator, rows, columns)
    if is_dense(matrix) or matrix.nnz > _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]:
        return dense(matrix)
    return sp.csr_array(matrix)


def stacked(matrices: list[Matrix]) -> Matrix:
    """The matrices one below another, as a dense array or compressed rows."""
    if len(matrices) == 1:
        return matrices[0]
    height = sum(matrix.shape[0] for matrix in matrices)
    if sum(map(stored, matrices)) > _DENSE_SHARE * height * matrices[0].shape[1]:
        return np.vstack([dense(matrix) for matrix in matrices])
    return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")


def _entries(operator: Operator, rows: Array | None, columns: Array | None) -> Matrix:
    operator = operator.spelling or operator
    if isinstance(operator, Sum):
        return _added([_entries(term, rows, columns) for term in operator.terms])
    if isinstance(operator, Product):
        return _of_product(operator.left, operator.right, rows, columns)
    if isinstance(operator, Stack) and rows is None:
        return stacked([_entries(part, None, columns) for part in operator.parts])
    if rows is None and columns is not None:
        return _protected(operator.columns(columns))
    matrix = _protected(operator.matrix() if isinstance(operator, Dense | Sparse) else operator.sparse())
    if rows is not None and columns is not None and is_dense(matrix):
        return matrix[np.ix_(rows, columns)]
    matrix = matrix if rows is None else matrix[rows]
    return matrix if columns is None else matrix[:, columns]


def _of_product(left: Operator, right: Operator, rows: Array | None, columns: Array | None) -> Matrix:
    if isinstance(left, Select):
        if rows is None and isinstance(left.where, slice) and left.shape[0] == left.shape[1]:
            return _scaled(_entries(right, None, columns), left.scale)
        kept = slice(None) if rows is None else rows
        return _scaled(_entries(right, left.index[kept], columns), take(left.scale, kept))
    if not (isinstance(right, Select) and right.distinct):
        return _entries(left, rows, None) @ _entries(right, None, columns)
    position = np.full(right.shape[1], -1)
    width = right.shape[1] if columns is None else len(columns)
    position[slice(None) if columns is None else columns] = np.arange(width)
    read = np.flatnonzero(position[right.index] >= 0)
    part = _entries(left, rows, None if len(read) == left.shape[1] else read)
    part, target = scale_rows(part.T, take(right.scale, read)).T, position[right.index[read]]
    if is_dense(part) and len(read) > _DENSE_SHARE * width:
        placed = np.zeros((part.shape[0], width), order="F" if part.flags.f_contiguous else "C")
        placed[:, target] = part
        return placed
    if len(read) and (np.diff(target) > 0).all():
        part = sp.csr_array(part)
        indices = part.indices if target[-1] == len(read) - 1 else target[part.indices]
        return sp.csr_array((part.data, indices, part.indptr), shape=(part.shape[0], width))
    return sp.csr_array(part) @ selection(target, width)


def _protected(matrix: Matrix) -> Matrix:
    """An operator's own array as a read-only view. Writable arrays are ours, and are changed in place."""
    if is_dense(matrix):
        matrix = matrix.view()
        matrix.flags.writeable = False
    return matrix


def _scaled(matrix: Matrix, scale: Values) -> Matrix:
    if is_dense(matrix) and matrix.flags.writeable:
        matrix *= by_row(scale, matrix)
        return matrix
    return scale_rows(matrix, scale)


def _added(matrices: list[Matrix]) -> Matrix:
    first, *others = sorted(matrices, key=is_dense, reverse=True)
    if not is_dense(first):
        return sum(others, first)
    total = first if first.flags.writeable else first.copy(order="K")
    for other in others:
        if is_dense(other):
            total += other
        else:
            entries = other.tocoo()
            np.add.at(total, (entries.row, entries.col), entries.data)
    return total
