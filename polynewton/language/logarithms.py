"""Logarithms of expressions. Spellings of a known function become that function."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Shape, Values, everywhere, is_constant, spread
from polynewton.language import algebra
from polynewton.language.functions import Apply, LogSumExp, Product
from polynewton.language.nonlinear import inside, one_plus, unscale
from polynewton.language.tree import Affine, Constant, Expr, Mapped, Total
from polynewton.operators.structured import Totals
from polynewton.smooth import kernels, powers


def log(argument: Expr) -> Expr:
    if (rest := one_plus(argument)) is not None:
        return log1p(rest)
    if (inner := inside(argument, kernels.Sigmoid())) is not None:
        return algebra.scale(Apply(kernels.Logistic(), algebra.scale(inner, -1.0)), -1.0)
    if isinstance(argument, Mapped) and isinstance(argument.operator, Totals):
        if (inner := _exponent(argument.child)) is not None:
            return LogSumExp(argument.shape, argument.operator, inner)
    known = _exponent(argument) or _of_reciprocal(argument) or _of_product(argument) or _of_two_exponentials(argument)
    return known or Apply(kernels.Log(), argument)


def log1p(argument: Expr) -> Expr:
    if (inner := _exponent(argument)) is not None:
        return Apply(kernels.Logistic(), inner)
    factor, rest = unscale(argument)
    if is_constant(factor, -1.0) and (inner := inside(rest, kernels.Sigmoid())) is not None:
        return algebra.scale(Apply(kernels.Logistic(), inner), -1.0)
    return Apply(kernels.Log(-1.0), argument)


def _of_data(values: Values, shape: Shape) -> Constant:
    return Constant(spread(np.log(values), int(np.prod(shape))).reshape(shape))


def _plus_log(expression: Expr, factor: Values) -> Expr:
    return expression if is_constant(factor, 1.0) else algebra.add([expression, _of_data(factor, expression.shape)])


def _exponent(expression: Expr) -> Expr | None:
    """``t + log(c)``, if the expression is ``c*exp(t)`` for a positive ``c``."""
    factor, rest = unscale(expression)
    inner = inside(rest, kernels.Exp())
    return _plus_log(inner, factor) if inner is not None and everywhere(factor > 0) else None


def _of_reciprocal(argument: Expr) -> Expr | None:
    """``log(c/e)`` is ``log(c) - log(e)`` for a positive ``c``."""
    factor, inner = unscale(argument)
    denominator = inside(inner, powers.SteepPower(-1.0)) or inside(inner, powers.IntegerPower(-1.0))
    if denominator is None or not everywhere(factor > 0):
        return None
    return _plus_log(algebra.scale(log(denominator), -1.0), factor)


def _of_product(argument: Expr) -> Expr | None:
    """``log(exp(t)*e)`` is ``t + log(e)``."""
    if isinstance(argument, Product):
        for first, second in (argument.children, argument.children[::-1]):
            if (exponent := _exponent(first)) is not None:
                return algebra.add([exponent, log(second)])
    return None


def _of_two_exponentials(argument: Expr) -> Expr | None:
    """``log(exp(s) + exp(t))`` is ``s + logistic(t - s)``. Positive data counts as an exponential."""
    factor, total = unscale(argument)
    if not (isinstance(total, Total) and everywhere(factor > 0)):
        return None
    exponents = [term for term in map(_exponent, total.children) if isinstance(term, Affine)]
    if len(exponents) == len(total.children) == 2 and is_constant(total.offset, 0.0):
        first: Expr = exponents[0]
    elif len(exponents) == len(total.children) == 1 and everywhere(total.offset > 0):
        first = _of_data(total.offset, total.shape)
    else:
        return None
    excess = Apply(kernels.Logistic(), algebra.subtract(exponents[-1], first))
    return _plus_log(algebra.add([excess, first]), factor)
