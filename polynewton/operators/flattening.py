"""Small sums and products of operators as one stored matrix, since their calls cost more than their arithmetic."""

from __future__ import annotations

import weakref

import numpy as np

from polynewton.arrays import Array
from polynewton.operators.base import Operator, Select
from polynewton.operators.stored import Dense, Sparse
from polynewton.operators.structured import Differences

_LARGEST_DENSE = 20_000
"""Up to this many entries a dense product takes less time than a call of a sparse one."""
_MOST_WORK = 100_000
"""Beyond this many multiplications a product, an operator's own structure is the better form."""

_flattened: weakref.WeakKeyDictionary[Operator, Operator] = weakref.WeakKeyDictionary()
"""An operator outlives updates of other data, so its matrix is made once for all solves."""


def flattened(operator: Operator) -> Operator:
    """The operator as a stored matrix, if it is small and made of several parts."""
    is_simple = isinstance(operator, Select | Dense | Sparse | Differences)
    if is_simple or not operator.explicit or operator.cost > _MOST_WORK:
        return operator
    if (stored := _flattened.get(operator)) is None:
        if (stored := _stored(operator)) is None:
            return operator
        _flattened[operator] = stored
    return stored


def _stored(operator: Operator) -> Operator | None:
    """None if the operator is cheaper as it is, as a product of thin factors or a running sum is."""
    height, width = operator.shape
    if height * width > _LARGEST_DENSE:
        matrix = operator.sparse()
        return Sparse(matrix) if matrix.nnz <= operator.cost else None
    array = written_out(operator)
    return Dense(np.ascontiguousarray(array)) if np.count_nonzero(array) <= operator.cost else None


def written_out(operator: Operator) -> Array:
    """All the entries, from one product for each row or each column, whichever are fewer."""
    height, width = operator.shape
    return operator.apply(np.eye(width)) if width <= height else operator.adjoint(np.eye(height)).T
