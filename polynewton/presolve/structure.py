"""Reads and rewrites operators without forming or copying a large matrix."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Array, Matrix, Values, collapse, everywhere, spread
from polynewton.operators import Operator, Product, Select, Sum
from polynewton.operators.columnwise import columnwise
from polynewton.operators.joined import joined
from polynewton.operators.stacked import Stack, stack
from polynewton.operators.stored import Dense, Sparse, as_select, wrap
from polynewton.operators.structured import Along, Differences, RunningSum
from polynewton.operators.transposed import Transposed
from polynewton.presolve.base import NEGLIGIBLE
from polynewton.program.program import Program

_MOST_DENSE_ENTRIES = 20_000
"""A dense matrix with more entries is neither read nor copied: its rows are too full for a reduction to find much."""
_DENSE_FILL = 0.5
"""A rewritten matrix with this share of nonzeros is stored dense."""


def children(operator: Operator) -> list[Operator]:
    match operator:
        case Product():
            return [operator.left, operator.right]
        case Sum():
            return operator.terms
        case Stack():
            return operator.parts
    return [operator.spelling] if operator.spelling else []


def walk(operator: Operator) -> Iterator[Operator]:
    """The operator, and those that it is a sum, product or stack of."""
    yield operator
    for child in children(operator):
        yield from walk(child)


def all_operators(program: Program) -> Iterator[Operator]:
    """The `walk` of the operator of each smooth and coupled term."""
    for operator in [term.operator for term in program.smooth.terms] + [term.operator for term in program.coupled]:
        yield from walk(operator)


def is_opaque(operator: Operator) -> bool:
    """Whether the entries are not at hand, or too many to read."""
    if not operator.explicit:
        return True
    if isinstance(operator, Dense | RunningSum):
        return operator.shape[0] * operator.shape[1] > _MOST_DENSE_ENTRIES
    if isinstance(operator, Along | Transposed):
        return is_opaque(operator.operator)
    return any(map(is_opaque, children(operator)))


def summands(operator: Operator) -> list[Operator]:
    """Operators that add up to this one."""
    operator = operator.spelling or operator
    if isinstance(operator, Sum):
        return [part for term in operator.terms for part in summands(term)]
    if isinstance(operator, Product) and isinstance(operator.left, Select):
        return [operator.left.after(part) for part in summands(operator.right)]
    if isinstance(operator, Product) and isinstance(operator.right, Select):
        return [part.after(operator.right) for part in summands(operator.left)]
    return [operator]


def reads(operator: Operator, rows: Array | None = None) -> Array:
    """The mask of the columns that the rows of a mask, or all rows, may depend on."""
    rows = np.ones(operator.shape[0], bool) if rows is None else rows
    operator = operator.spelling or operator
    match operator:
        case Product():
            return reads(operator.right, reads(operator.left, rows))
        case Sum():
            return np.logical_or.reduce([reads(term, rows) for term in operator.terms])
        case Stack():
            return np.logical_or.reduce([reads(part, rows[own]) for part, own in zip(operator.parts, operator.rows)])
    if is_opaque(operator):
        return np.full(operator.shape[1], rows.any())
    return operator.adjoint_magnitude(rows * 1.0, np.arange(operator.shape[1])) > 0


def simplest(matrix: Matrix) -> Operator:
    """A sparse matrix as a selection, a dense operator or a sparse one."""
    if matrix.nnz <= matrix.shape[0] and (select := as_select(Sparse(matrix))):
        return _as_slice(select)
    return wrap(matrix.toarray() if matrix.nnz > _DENSE_FILL * matrix.shape[0] * matrix.shape[1] else matrix)


def _as_slice(select: Select) -> Select:
    """The selection with a run of entries as a slice, by which an identity is recognised."""
    index, scale = select.index, collapse(select.scale)
    is_run = index[-1] - index[0] == len(index) - 1 and bool((np.diff(index) == 1).all())
    return Select(slice(int(index[0]), int(index[-1]) + 1) if is_run else index, select.shape[1], scale)


def zero(height: int, width: int) -> Select:
    return Select(np.zeros(height, np.intp), width, 0.0)


def compose(operator: Operator, inner: Operator) -> Operator | None:
    """``operator`` after ``inner``, without the summands that vanish. None if all do."""
    if operators.is_identity(inner):
        return operator
    if operator.spelling:
        composed = compose(operator.spelling, inner)
        return composed and (columnwise(composed) or joined(composed))
    match operator:
        case Select() if isinstance(inner, Select):
            select = operator.after(inner)
            assert isinstance(select, Select)
            return None if everywhere(select.scale == 0) else _as_slice(select)
        case Product() if is_opaque(operator) or is_opaque(inner):
            right = compose(operator.right, inner)
            return right and compose(operator.left, right)
        case Sum() if is_opaque(operator) or is_opaque(inner):
            terms = [part for term in operator.terms if (part := compose(term, inner))]
            return operators.add(terms) if terms else None
        case Stack() if is_opaque(operator):
            return stack([compose(part, inner) or zero(part.shape[0], inner.shape[1]) for part in operator.parts])
    if is_opaque(operator) or is_opaque(inner):
        return operator.after(inner)
    left, right = operator.sparse(), inner.sparse()
    product = left @ right
    if not isinstance(inner, Select) or np.bincount(inner.index, spread(inner.scale, inner.shape[0]) != 0).max() > 1:
        # Columns were added up. What is left of an entry that cancelled would pass for a constraint.
        product = sp.csr_array(product.multiply(abs(product) > NEGLIGIBLE * (abs(left) @ abs(right))))
    return simplest(product) if product.nnz else None


def scaled_rest(operator: Operator, embedding: Operator, gain: Array) -> Operator:
    """The operator on the embedded variables alone, with its rows scaled. Plain differences are recognised."""
    scale, rest = peel_scale(compose(operator, embedding) or zero(len(gain), embedding.shape[1]))
    rest = operators.scaled(rest, collapse(scale * gain))
    if is_opaque(rest):
        return rest
    matrix = rest.sparse()
    if (np.diff(matrix.indptr) == 2).all() and (np.sort(matrix.data.reshape(-1, 2)) == [-1.0, 1.0]).all():
        heads, tails = (matrix.indices[matrix.data == sign].astype(np.intp) for sign in (1.0, -1.0))
        return Differences(*(_as_slice(Select(ends, matrix.shape[1])) for ends in (heads, tails)))
    return simplest(matrix)


def take_rows(operator: Operator, rows: Array) -> Operator:
    select = _as_slice(Select(rows, operator.shape[0]))
    if operators.is_identity(select):
        return operator
    if is_opaque(operator) or isinstance(operator, Select):
        return select.after(operator)
    if isinstance(operator, Dense):
        return Dense(operator.array[rows])
    return simplest(operator.sparse()[rows])


def peel_scale(operator: Operator) -> tuple[Values, Operator]:
    """The factors by which the rows are scaled last, and the operator without them."""
    scale: Values = 1.0
    while isinstance(operator, Product) and isinstance(left := operator.left, Select):
        if not (isinstance(left.where, slice) and left.shape[0] == left.shape[1]):
            break
        scale, operator = scale * left.scale, operator.right
    return collapse(scale), operator
