"""Linear operations on expressions, with NumPy's shapes. Constants fold, and affine expressions stay affine."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Array, Shape, Values, collapse, is_constant, spread, take, uniform
from polynewton.errors import ModelError
from polynewton.language import stacking
from polynewton.language.tree import Affine, Constant, Expr, Mapped, Scaled, Total, check_size, is_affine
from polynewton.operators import Operator, Select, matrices, stored
from polynewton.operators.structured import Along, Totals
from polynewton.operators.transposed import Transposed

LARGE = 100_000
"""Matrices with more entries are not copied to fold a scalar factor, and their products stay lazy."""
_MOST_DENSE_ENTRIES = 10 * LARGE
"""A larger matrix is not copied into a new dense array to add it, stack it, or scale its rows or columns."""


def common_shape(expressions: list[Expr]) -> Shape:
    """The broadcast shape, which must be the shape of an operand."""
    shape = expressions[0].shape
    for other in (expression.shape for expression in expressions[1:]):
        if other == shape or not other:
            continue
        for small, large in ((other, shape), (shape, other)):
            if len(small) <= len(large) and all(a in (1, b) for a, b in zip(small[::-1], large[::-1])):
                shape = large
                break
        else:
            column = any(len(s) == 2 and 1 in s for s in (shape, other))
            mend = " Flatten the column, with [:, 0] for instance, or make both columns." if column else ""
            raise ModelError(f"The shapes {shape} and {other} do not match.{mend}")
    return shape


def positions(shape: Shape) -> Array:
    return np.arange(check_size(shape)).reshape(shape)


def mapped(expression: Expr, operator: Operator, shape: Shape, sign: int | Callable[[], int] = 1) -> Expr:
    """``operator @ expression``. The sign of the operator's entries is asked for only where it matters."""
    check_size(shape)
    if isinstance(expression, Constant):
        return Constant(operator.apply(expression.array.ravel()).reshape(shape))
    if not isinstance(expression, Affine):
        return Mapped(shape, operator, expression, sign() if callable(sign) else sign)
    scale, offset = expression.scale, expression.offset
    if isinstance(operator, Select) and is_constant(operator.scale, 1.0):
        return Affine(shape, operator.after(expression.core), take(scale, operator.where), take(offset, operator.where))
    offset = offset if is_constant(offset, 0.0) else operator.apply(spread(offset, expression.size))
    if uniform(scale):
        return Affine(shape, operator.after(expression.core), scale, offset)
    return Affine(shape, operator.after(expression.operator), 1.0, offset)


def gather(expression: Expr, index: Array) -> Expr:
    """The entries at an array of flat positions, in that array's shape."""
    if index.size == 0:
        raise ModelError("This selects no entries.")
    if index.ndim > 2:
        raise ModelError(f"Expressions have at most two dimensions, but this one has the shape {index.shape}.")
    flat = index.ravel()
    start = int(flat[0])
    run = flat[-1] - start == len(flat) - 1 and bool((np.diff(flat) == 1).all())
    return mapped(expression, Select(slice(start, start + len(flat)) if run else flat, expression.size), index.shape)


def broadcast(expression: Expr, shape: Shape) -> Expr:
    if expression.shape == shape:
        return expression
    if isinstance(expression, Constant):
        return Constant(np.broadcast_to(expression.array, shape))
    return gather(expression, np.broadcast_to(positions(expression.shape), shape))


def subscript(expression: Expr, index: tuple[Any, ...]) -> Expr:
    """``expression[index]``. An entry or a run of a vector is taken without listing all positions."""
    if len(index) == len(expression.shape) == 1 and not isinstance(expression, Constant):
        part, size = index[0], expression.size
        if isinstance(part, np.integer) and -size <= part < size:
            start = int(part) % size
            return mapped(expression, Select(slice(start, start + 1), size), ())
        if isinstance(part, slice) and part.step is None and (run := range(size)[part]):
            return mapped(expression, Select(slice(run.start, run.stop), size), (len(run),))
    return rearrange(expression, lambda array: array[index])


def rearrange(expression: Expr, how: Callable[[Any], Any]) -> Expr:
    """Apply a NumPy operation that only moves entries: indexing, a transpose, a reshape."""
    try:
        if isinstance(expression, Constant):
            moved = how(expression.stored)
            moved = moved.toarray() if sp.issparse(moved) and moved.ndim < 2 else moved
            if moved.ndim <= 2 and 0 not in moved.shape:
                return Constant(moved.tocsr() if sp.issparse(moved) and moved.format == "coo" else moved)
            index = np.zeros(moved.shape, np.intp)
        else:
            index = np.asarray(how(positions(expression.shape)))
    except (IndexError, ValueError, TypeError, OverflowError, NotImplementedError) as error:
        if isinstance(error, ModelError):
            raise
        raise ModelError(f"This does not fit the shape {expression.shape}: {str(error).strip()}.") from None
    return gather(expression, index)


def flatten(expression: Expr) -> Expr:
    if isinstance(expression, Constant):
        return Constant(expression.array.ravel())
    return mapped(expression, operators.identity(expression.size), (expression.size,))


def transpose(expression: Expr) -> Expr:
    if len(expression.shape) < 2:
        return expression
    if not isinstance(expression, Constant):
        return rearrange(expression, lambda array: array.T)
    if expression.multiple:
        return scale(transpose(expression.multiple[1]), expression.multiple[0])
    result = Constant(stored.transpose(expression.value) if expression.lazy else expression.value.T)
    result.mirror = expression
    return result


def _is_large(constant: Constant) -> bool:
    return len(constant.shape) == 2 and (constant.lazy or matrices.stored(constant.value) > LARGE)


def must_stay_lazy(constant: Constant) -> bool:
    """Whether a dense array of the constant's shape would be a large copy, or far larger than the constant."""
    return (
        len(constant.shape) == 2 and min(constant.shape) > 1 and (constant.lazy or constant.size > _MOST_DENSE_ENTRIES)
    )


def scale(expression: Expr, factor: Values) -> Expr:
    """The expression times one number, or times flat factors of its size."""
    if is_constant(factor, 1.0):
        return expression
    if isinstance(expression, Affine):
        offset = expression.offset if is_constant(expression.offset, 0.0) else factor * expression.offset
        multiple = Affine(expression.shape, expression.core, factor * expression.scale, offset)
        multiple.unscaled = expression.unscaled or expression
        return multiple
    if isinstance(expression, Scaled):
        return Scaled(factor * expression.factor, expression.child)
    if not isinstance(expression, Constant):
        return Scaled(factor, expression)
    if not uniform(factor):
        return Constant(expression.array * factor.reshape(expression.shape))
    if len(expression.shape) < 2:
        return Constant(expression.value * factor)
    earlier, matrix = expression.multiple or (1.0, expression)
    factor = float(earlier * factor)
    result = Constant(operators.scaled(matrix.operator, factor) if _is_large(matrix) else matrix.value * factor)
    result.multiple = (factor, matrix)
    return result


def add(terms: list[Expr]) -> Expr:
    if len(terms) == 1:
        return terms[0]
    shape = common_shape(terms)
    constants = [term for term in terms if isinstance(term, Constant)]
    if len(constants) == len(terms):
        return _add_constants(constants, shape)
    offset = _sum([constant.entries(shape) for constant in constants])
    if len(constants) == len(terms) - 1 and is_constant(offset, 0.0):
        if only := next((term for term in terms if isinstance(term, Affine) and term.shape == shape), None):
            return only
    affine: list[Affine] = []
    others: list[Expr] = []
    for term in (broadcast(term, shape) for term in terms if not isinstance(term, Constant)):
        if isinstance(term, Total | Affine):
            offset = _sum([offset, term.offset])
        for part in term.children if isinstance(term, Total) else (term,):
            if isinstance(part, Affine):
                affine.append(part)
            else:
                others.append(part)
    if not others:
        return _add_affine(affine, shape, offset)
    if affine:
        others.append(_add_affine(affine, shape, 0.0))
        others[-1].span = affine[0].span if len(affine) == 1 else None
    result = Total(shape, others, offset)
    # A term may know a sign that its parts do not, as kl_div does.
    result.nonnegative = result.nonnegative or all(term.nonnegative for term in terms)
    result.nonpositive = result.nonpositive or all(term.nonpositive for term in terms)
    return result


def subtract(left: Expr, right: Expr) -> Expr:
    return add([left, scale(right, -1.0)])


def _sum(values: list[Values]) -> Values:
    values = [value for value in values if not is_constant(value, 0.0)]
    return sum(values[1:], values[0]) if values else 0.0


def _add_affine(terms: list[Affine], shape: Shape, offset: Values) -> Affine:
    scales: dict[Operator, Values] = {}
    for term in terms:
        scales[term.core] = _sum([scales.get(term.core, 0.0), term.scale])
    if len(scales) == 1:
        return Affine(shape, terms[0].core, scales[terms[0].core], offset)
    width = max(core.shape[1] for core in scales)
    parts = [operators.scaled(core, factor) for core, factor in scales.items()]
    return Affine(shape, stacking.summed(parts, width), 1.0, offset)


def _add_constants(terms: list[Constant], shape: Shape) -> Constant:
    whole = len(shape) == 2 and all(term.shape == shape for term in terms)
    if whole and not any(term.lazy or (must_stay_lazy(term) and matrices.is_dense(term.value)) for term in terms):
        return Constant(matrices.add_matrices([term.value for term in terms]))
    if whole or any(map(must_stay_lazy, terms)):
        return Constant(operators.add([_broadcast_operator(term, shape) for term in terms]))
    return Constant(sum(term.array for term in terms))


def _broadcast_operator(constant: Constant, shape: Shape) -> Operator:
    """The constant as a matrix of this shape. A repeated row or column is a product of rank one."""
    if constant.shape == shape:
        return constant.operator
    if constant.shape == (shape[0], 1):
        return stored.Dense(constant.array).after(stored.Dense(np.ones((1, shape[1]))))
    return stored.Dense(np.ones((shape[0], 1))).after(stored.Dense(constant.array + np.zeros((1, shape[1]))))


def along(expression: Expr, operator: Operator, axis: int, sign: int) -> Expr:
    """Apply an operator along one axis."""
    shape = tuple(operator.shape[0] if i == axis else size for i, size in enumerate(expression.shape))
    return mapped(expression, operator if len(shape) == 1 else Along(operator, axis, shape[1 - axis]), shape, sign)


def totals(shape: Shape, axis: int | None, keepdims: bool = False) -> tuple[Totals, Shape]:
    """The operator that sums along an axis, and the shape of its result."""
    size = check_size(shape)
    kept = tuple(1 if axis in (None, i) else count for i, count in enumerate(shape))
    result = kept if keepdims else tuple(count for i, count in enumerate(shape) if axis not in (None, i))
    if math.prod(kept) == 1:
        return Totals(size), result
    return Totals(size, np.broadcast_to(positions(kept), shape).ravel(), math.prod(kept)), result


def total(expression: Expr, axis: int | None = None, keepdims: bool = False) -> Expr:
    if isinstance(expression, Constant) and len(expression.shape) == 2:
        rows, columns = expression.shape
        operator = expression.operator
        sums = operator.adjoint(np.ones(rows)) if axis == 0 else operator.apply(np.ones(columns))
        sums = np.asarray(sums.sum()) if axis is None else sums
        return Constant(np.expand_dims(sums, (0, 1) if axis is None else axis) if keepdims else sums)
    return mapped(expression, *totals(expression.shape, axis, keepdims))


def concatenate(parts: list[Expr]) -> Expr:
    """All the entries of the parts, as one vector."""
    size = check_size((sum(part.size for part in parts),))
    if all(isinstance(part, Constant) for part in parts):
        return Constant(np.concatenate([part.evaluate(np.zeros(0)) for part in parts]))
    if all(map(is_affine, parts)):
        width = max(part.core.shape[1] for part in parts if isinstance(part, Affine))
        rows = [as_affine(part, width) for part in parts]
        core = stacking.stacked([row.operator for row in rows], width)
        return Affine((size,), core, 1.0, collapse(np.concatenate([spread(row.offset, row.size) for row in rows])))
    ends = np.cumsum([part.size for part in parts]).tolist()
    return add([mapped(p, Transposed(Select(slice(end - p.size, end), size)), (size,)) for p, end in zip(parts, ends)])


def as_affine(expression: Expr, width: int) -> Affine:
    """An affine expression or a constant, as the former."""
    if isinstance(expression, Affine):
        return expression
    assert isinstance(expression, Constant)
    nothing = Select(np.zeros(expression.size, np.intp), width, 0.0)
    return Affine(expression.shape, nothing, 1.0, expression.entries(expression.shape))
