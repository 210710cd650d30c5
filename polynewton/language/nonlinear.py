"""Products, powers and logarithms of expressions. Spellings of a known function become that function."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Values, everywhere, is_constant, largest, length, signs
from polynewton.errors import ModelError
from polynewton.language import algebra
from polynewton.language.tree import (
    Affine,
    Apply,
    Constant,
    Expr,
    Hinge,
    LogSumExp,
    Mapped,
    Norms,
    Product,
    QuadForm,
    Scaled,
    Sparsifier,
    Total,
)
from polynewton.linear import factors, operators
from polynewton.linear.matrices import is_dense
from polynewton.linear.operators import Operator, Transposed
from polynewton.linear.stored import read_structure, transpose
from polynewton.linear.structured import Totals
from polynewton.penalties.sparsity import Root
from polynewton.smooth import kernels
from polynewton.smooth.kernels import Kernel

_MAX_EXPONENT = 1000


def _inside(expression: Expr, kernel: Kernel) -> Expr | None:
    """The argument, if the expression applies this kernel."""
    return expression.child if isinstance(expression, Apply) and expression.kernel == kernel else None


def _unscale(expression: Expr) -> tuple[Values, Expr]:
    return (expression.factor, expression.child) if isinstance(expression, Scaled) else (1.0, expression)


def _one_plus(expression: Expr) -> Expr | None:
    """``e``, if the expression is ``1 + e``."""
    single = isinstance(expression, Total) and len(expression.children) == 1 and is_constant(expression.offset, 1.0)
    return expression.child if single else None


def _summed(expression: Expr, kernel: Kernel) -> tuple[Totals, Expr] | None:
    if isinstance(expression, Mapped) and isinstance(expression.operator, Totals):
        argument = _inside(expression.child, kernel)
        return None if argument is None else (expression.operator, argument)
    return None


def ratio(left: Expr, right: Expr) -> Values | None:
    """``c``, if two affine expressions are plainly related by ``left == c * right``."""
    if not (isinstance(left, Affine) and isinstance(right, Affine) and left.core is right.core):
        return None
    factor = np.divide(left.scale, right.scale)
    related = everywhere(np.isfinite(factor)) and everywhere(np.isclose(left.offset, factor * right.offset, 1e-15, 0.0))
    return factor if related else None


def multiply(left: Expr, right: Expr) -> Expr:
    if isinstance(left, Constant):
        return algebra.times_constant(right, left)
    if isinstance(right, Constant):
        return algebra.times_constant(left, right)
    shape = algebra.common_shape([left, right])
    if left is right:
        return power(left, 2.0)
    for first, second in ((left, right), (right, left)):
        if _inside(second, kernels.Log()) is first:
            return algebra.scale(Apply(kernels.Entropy(), first), -1.0)
    if (factor := ratio(left, right)) is not None:
        return algebra.scale(power(right, 2.0), factor)
    return Product(algebra.broadcast(left, shape), algebra.broadcast(right, shape))


def matrix_product(left: Expr, right: Expr) -> Expr:
    if isinstance(left, Constant) or isinstance(right, Constant):
        return algebra.matrix_product(left, right)
    shape = algebra.product_shape(left.shape, right.shape)
    if not shape:
        return algebra.total(multiply(left, right))
    inner = right.shape[0]
    triple = (left.size // inner, right.size // inner, inner)
    algebra.check_size(triple)
    rows = np.broadcast_to(algebra.positions((triple[0], 1, inner)), triple).reshape(-1, inner)
    columns = np.broadcast_to(algebra.positions((inner, triple[1])).T, triple).reshape(-1, inner)
    terms = Product(algebra.gather(left, rows), algebra.gather(right, columns))
    return algebra.mapped(terms, algebra.totals(rows.shape, 1)[0], shape)


def power(base: Expr, exponent: float, positive: bool = False) -> Expr:
    """``base**exponent``. With ``positive`` the base of an odd or negative power is confined to be nonnegative."""
    if exponent == 1:
        return base
    if exponent == 0:
        return Constant(np.ones(base.shape))
    if abs(exponent) > _MAX_EXPONENT:
        raise ModelError(f"The exponent {exponent:g} is too large; the limit is {_MAX_EXPONENT}.")
    factor, inner = _unscale(base)
    if isinstance(inner, Hinge | Norms) and inner is not base and everywhere(factor >= 0) and exponent > 0:
        return algebra.scale(power(inner, exponent), factor**exponent)
    if isinstance(base, Hinge) and (known := _power_of_hinge(base, exponent)):
        return known
    if isinstance(base, Norms) and exponent >= 2:
        return power(algebra.mapped(power(base.child, 2.0), base.totals, base.shape), exponent / 2)
    if exponent == 0.5 and (squares := _summed(base, kernels.Square())):
        return Norms(base.shape, *squares)
    if exponent == -1 and (rest := _one_plus(base)) and (argument := _inside(rest, kernels.Exp())):
        return Apply(kernels.Sigmoid(), algebra.scale(argument, -1.0))
    return Apply(_power_kernel(exponent, positive, base), base)


def _power_kernel(exponent: float, confined: bool, base: Expr) -> Kernel:
    if exponent == 2:
        return kernels.Square()
    if exponent > 0 and exponent % 2 == 0:
        return kernels.AbsolutePower(exponent)
    if exponent % 1 == 0 and not (confined or base.nonnegative):
        return kernels.IntegerPower(exponent)
    if exponent > 1 and (base.nonnegative or base.concave):
        return kernels.PositivePower(exponent, restricted=not base.nonnegative)
    return kernels.SteepPower(exponent)


def _power_of_hinge(hinge: Hinge, exponent: float) -> Expr | None:
    if hinge.left == -hinge.right:
        if exponent > 1:
            return Apply(kernels.Square() if exponent == 2 else kernels.AbsolutePower(exponent), hinge.child)
        return Sparsifier(Root(exponent), hinge.child) if exponent > 0 else None
    if exponent > 1:
        return Apply(kernels.PositivePower(exponent), algebra.scale(hinge.child, hinge.left + hinge.right))
    return None


def log(argument: Expr) -> Expr:
    if (rest := _one_plus(argument)) is not None:
        return log1p(rest)
    if (inner := _inside(argument, kernels.Sigmoid())) is not None:
        return algebra.scale(Apply(kernels.Logistic(), algebra.scale(inner, -1.0)), -1.0)
    if (inner := _inside(argument, kernels.Exp())) is not None:
        return inner
    if exponentials := _summed(argument, kernels.Exp()):
        return LogSumExp(argument.shape, *exponentials)
    return Apply(kernels.Log(), argument)


def log1p(argument: Expr) -> Expr:
    factor, rest = _unscale(argument)
    if is_constant(factor, 1.0) and (inner := _inside(rest, kernels.Exp())) is not None:
        return Apply(kernels.Logistic(), inner)
    if is_constant(factor, -1.0) and (inner := _inside(rest, kernels.Sigmoid())) is not None:
        return algebra.scale(Apply(kernels.Logistic(), inner), -1.0)
    return Apply(kernels.Log(-1.0), argument)


def hinge(left: float, right: float, argument: Expr) -> Expr:
    if not isinstance(argument, Constant) and (argument.nonnegative or argument.nonpositive):
        return algebra.scale(argument, right if argument.nonnegative else left)
    return Hinge(left, right, argument)


def quadratic_form(vector: Expr, matrix: Constant, symmetrise: bool = False) -> Expr:
    size = vector.size
    if matrix.shape != (size, size) and (size, matrix.size) != (1, 1) or max(vector.shape, default=1) != size:
        raise ModelError(
            f"quad_form needs a vector and a square matrix of its size, not {vector.shape} and {matrix.shape}."
        )
    if size == 1:
        return algebra.total(algebra.scale(power(vector, 2.0), matrix.entries(())))
    operator = matrix.operator
    if isinstance(operator, operators.Product) and isinstance(operator.left, Transposed):
        if operator.left.operator is operator.right:
            return algebra.total(power(algebra.mapped(vector, operator.right, operator.right.shape[:1]), 2.0))
    if not operator.explicit:
        return QuadForm(_symmetric_operator(operator, symmetrise), 0, vector)
    entries = matrix.stored
    skew = entries - entries.T
    if skew.max() > 0:
        if skew.max() > 1e-8 * abs(entries).max() and not symmetrise:
            i, j = np.unravel_index(skew.argmax(), skew.shape)
            raise ModelError(
                f"The matrix of quad_form is not symmetric: its entry [{i}, {j}] is {entries[i, j]:g}, "
                f"but [{j}, {i}] is {entries[j, i]:g}. Pass (P + P.T)/2."
            )
        entries = entries - 0.5 * skew
    diagonal = entries.diagonal()
    if np.count_nonzero(diagonal) == (np.count_nonzero(entries) if is_dense(entries) else entries.count_nonzero()):
        return algebra.total(algebra.scale(power(vector, 2.0), diagonal.copy()))
    sign = 1 if diagonal.max() > 0 else -1
    entries = entries if is_dense(entries) else sp.csr_array(entries)
    semidefinite = not abs(entries)[np.flatnonzero(diagonal == 0)].sum() and factors.exceeds(sign * entries, -1e-11)
    return QuadForm(read_structure(entries), sign * semidefinite, vector)


def _symmetric_operator(operator: Operator, symmetrise: bool) -> Operator:
    probe = signs(operator.shape[0])
    image = operator.apply(probe)
    if length(image - operator.adjoint(probe)) <= 1e-8 * length(image) or not largest(image):
        return operator
    if not symmetrise:
        raise ModelError("The operator of quad_form is not symmetric. Pass (P + P.T)/2.")
    return operators.scaled(operators.add([operator, transpose(operator)]), 0.5)
