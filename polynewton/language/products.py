"""Products with data. Small ones fold, and those of large matrices stay lazy."""

from __future__ import annotations

import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Shape
from polynewton.errors import ModelError
from polynewton.language.algebra import LARGE, broadcast, common_shape, mapped, must_stay_lazy, scale
from polynewton.language.tree import Constant, Expr
from polynewton.operators import matrices, stored
from polynewton.operators.structured import Along
from polynewton.operators.transposed import Transposed

_MOST_MULTIPLICATIONS = 100 * LARGE
"""A product of two stored matrices that would take more, or have more entries, stays lazy."""


def times_constant(expression: Expr, constant: Constant) -> Expr:
    shape = common_shape([expression, constant])
    if isinstance(expression, Constant) and min(constant.size, expression.size) > 1:
        for first, second in ((expression, constant), (constant, expression)):
            if sp.issparse(first.value):
                return Constant(sp.csr_array(first.value.multiply(second.stored)))
            if must_stay_lazy(first) and second.shape != shape:
                factors = operators.diagonal(second.array.ravel(), second.size)
                by_rows = second.shape == (shape[0], 1)
                return Constant(factors.after(first.operator) if by_rows else first.operator.after(factors))
    if isinstance(expression, Constant) and constant.size > expression.size:
        expression, constant = constant, expression
    return scale(broadcast(expression, shape), constant.entries(shape))


def product_shape(left: Shape, right: Shape) -> Shape:
    if not left or not right:
        raise ModelError("'@' needs vectors or matrices on both sides. To multiply by a number, write '*'.")
    if left[-1] != right[0]:
        mend = " Is a transpose missing?" if len(left) == 2 and left[0] == right[0] else ""
        raise ModelError(f"The shapes {left} and {right} do not match in a matrix product.{mend}")
    return left[:-1] + right[1:]


def matrix_product(left: Expr, right: Expr) -> Expr:
    """``left @ right``, of which at least one is constant."""
    shape = product_shape(left.shape, right.shape)
    if isinstance(left, Constant) and left.multiple:
        return scale(matrix_product(left.multiple[1], right), left.multiple[0])
    if isinstance(right, Constant) and right.multiple:
        return scale(matrix_product(left, right.multiple[1]), right.multiple[0])
    if isinstance(left, Constant) and isinstance(right, Constant) and len(left.shape) == len(right.shape) == 2:
        return _product_of_matrices(left, right)
    if isinstance(left, Constant) and not (isinstance(right, Constant) and len(right.shape) == 2):
        matrix, other, operator = left, right, left.operator
        if len(right.shape) == 2:
            operator = Along(operator, 0, right.shape[1])
    else:
        assert isinstance(right, Constant)
        matrix, other = right, left
        operator = stored.transpose(right.operator) if len(right.shape) == 2 else right.operator
        if len(left.shape) == 2:
            operator = Along(operator, 1, left.shape[0])
    return mapped(other, operator, shape, lambda: 1 if matrix.nonnegative else -int(matrix.nonpositive))


def _product_of_matrices(left: Constant, right: Constant) -> Constant:
    if not (left.lazy or right.lazy):
        if max(matrices.stored(left.value), left.shape[0]) * right.shape[1] <= _MOST_MULTIPLICATIONS:
            return Constant(left.value @ right.value)
    if not right.lazy and right.shape[1] == 1:
        return Constant(left.operator.apply(right.array))
    is_gram = left.mirror is right or right.mirror is left
    return Constant((Transposed(right.operator) if is_gram else left.operator).after(right.operator))
