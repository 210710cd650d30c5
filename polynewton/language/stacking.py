"""Joins many small operators into one stored matrix, so that a generated model is as quick as a vectorised one."""

from __future__ import annotations

import weakref

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Array
from polynewton.operators import Operator, Select, widen
from polynewton.operators.stacked import stack
from polynewton.operators.stored import wrap

_MOST_LAZY_TERMS = 8
"""Up to this many small operators are applied one by one. More are joined into a stored matrix."""
_MOST_PROBED_ROWS = 8
"""Up to this many rows are read by one product each."""
_SMALL_COST = 1e5
"""An operator is small if a product with it takes fewer operations."""
_DENSE_FILL = 3
"""A joined matrix is stored dense if more than one entry in this many is nonzero."""

_stacks: weakref.WeakKeyDictionary[Operator, tuple[list[weakref.ref[Operator]], Operator]] = weakref.WeakKeyDictionary()
"""For an operator, the parts of the last stack that it headed, and that stack. An update that keeps them reuses it."""


def is_small(operator: Operator) -> bool:
    return operator.explicit and operator.cost < _SMALL_COST


def _worth_storing(parts: list[Operator]) -> bool:
    return sum(map(_summands, parts)) > _MOST_LAZY_TERMS and all(map(is_small, parts))


def _summands(operator: Operator) -> int:
    """The number of terms when the lazy sums are multiplied out. Each step of a recurrence adds to it."""
    if isinstance(operator, operators.Product):
        return _summands(operator.right)
    return sum(map(_summands, operator.terms)) if isinstance(operator, operators.Sum) else 1


def stacked(parts: list[Operator], width: int) -> Operator:
    """The operators one below another."""
    if not _worth_storing(parts) or all(isinstance(part, Select) for part in parts):
        return stack([widen(part, width) for part in parts])
    references, known = [weakref.ref(part) for part in parts], _stacks.get(parts[0])
    if known is None or known[0] != references or known[1].shape[1] != width:
        starts = np.cumsum([0] + [part.shape[0] for part in parts])
        known = _stacks[parts[0]] = references, _assemble(parts, starts, np.zeros_like(starts), (starts[-1], width))
    return known[1]


def summed(parts: list[Operator], width: int) -> Operator:
    if not _worth_storing(parts):
        return operators.add([widen(part, width) for part in parts])
    corner = np.zeros(len(parts), np.intp)
    return _assemble(parts, corner, corner, (parts[0].shape[0], width))


def block_diagonal(parts: list[Operator]) -> Operator:
    rows, columns = np.cumsum([(0, 0)] + [part.shape for part in parts], axis=0).T
    return _assemble(parts, rows, columns, (rows[-1], columns[-1]))


def _assemble(parts: list[Operator], tops: Array, lefts: Array, shape: tuple[int, int]) -> Operator:
    """The sum of the operators, each placed with its first entry at its top and left."""
    placed = [
        (rows + top, columns + left, values)
        for part, top, left in zip(parts, tops, lefts)
        for rows, columns, values in _entries(part)
    ]
    rows, columns, values = map(np.concatenate, zip(*placed))
    matrix = sp.csr_array((values, (rows, columns)), shape=shape)
    return wrap(matrix.toarray() if _DENSE_FILL * matrix.nnz > shape[0] * shape[1] else matrix)


def _entries(operator: Operator) -> list[tuple[Array, Array, Array]]:
    """Rows, columns and values of the nonzeros. For a few rows, products are quicker than sparse arithmetic."""
    count, width = operator.shape
    if count > _MOST_PROBED_ROWS or count * width > _SMALL_COST:
        entries = operator.sparse().tocoo()
        return [(entries.row, entries.col, entries.data)]
    rows = [operator.adjoint(unit) for unit in np.eye(count)]
    supports = [np.flatnonzero(row != 0) for row in rows]
    return [(np.full(len(support), i), support, rows[i][support]) for i, support in enumerate(supports)]
