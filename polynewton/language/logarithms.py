"""Logarithms of expressions. Spellings of a known function become that function."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Shape, Values, everywhere, is_constant, spread
from polynewton.language import algebra
from polynewton.language.functions import Apply, EntryProduct, LogSumExp
from polynewton.language.nonlinear import inside, one_plus, reciprocal_of, unscale
from polynewton.language.tree import Constant, Expr, Mapped, Total, is_affine
from polynewton.operators import Select
from polynewton.operators.structured import Totals
from polynewton.smooth import kernels


def log(argument: Expr) -> Expr:
    if (rest := one_plus(argument)) is not None:
        return log1p(rest)
    if (inner := inside(argument, kernels.Sigmoid())) is not None:
        return algebra.scale(Apply(kernels.Logistic(), algebra.scale(inner, -1.0)), -1.0)
    known = _exponent(argument) or _of_reciprocal(argument) or _of_product(argument)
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
    """The logarithm, if the expression is made of exponentials by sums, products, quotients and indexing."""
    factor, rest = unscale(expression)
    inner = _unscaled_exponent(rest) if everywhere(factor > 0) else None
    return inner and _plus_log(inner, factor)


def _unscaled_exponent(node: Expr) -> Expr | None:
    if (inner := inside(node, kernels.Exp())) is not None:
        return inner
    if (denominator := reciprocal_of(node)) is not None:
        return (inner := _exponent(denominator)) and algebra.scale(inner, -1.0)
    if isinstance(node, Mapped) and isinstance(node.operator, Totals):
        return (inner := _exponent(node.child)) and LogSumExp(node.shape, node.operator, inner)
    if isinstance(node, Mapped) and isinstance(node.operator, Select) and is_constant(node.operator.scale, 1.0):
        return (inner := _exponent(node.child)) and algebra.mapped(inner, node.operator, node.shape)
    if not isinstance(node, EntryProduct | Total):
        return None
    exponents = [exponent for exponent in map(_exponent, node.children) if exponent is not None]
    if len(exponents) < len(node.children):
        return None
    return _of_sum(node, exponents) if isinstance(node, Total) else algebra.add(exponents)


def _of_sum(total: Total, exponents: list[Expr]) -> Expr | None:
    """The logarithm of a sum of exponentials. Positive data counts as one.

    ``log(exp(s) + exp(t))`` is ``s + logistic(t - s)`` for an affine ``s``, which keeps it elementwise.
    """
    if everywhere(total.offset > 0):
        exponents = [_of_data(total.offset, total.shape), *exponents]
    elif not is_constant(total.offset, 0.0):
        return None
    if len(exponents) == 2 and is_affine(first := exponents[0]):
        return algebra.add([Apply(kernels.Logistic(), algebra.subtract(exponents[1], first)), first])
    labels = np.tile(np.arange(total.size), len(exponents))
    return LogSumExp(total.shape, Totals(len(labels), labels, total.size), algebra.concatenate(exponents))


def _of_reciprocal(argument: Expr) -> Expr | None:
    """``log(c/e)`` is ``log(c) - log(e)`` for a positive ``c``."""
    factor, inner = unscale(argument)
    denominator = reciprocal_of(inner)
    if denominator is None or not everywhere(factor > 0):
        return None
    return _plus_log(algebra.scale(log(denominator), -1.0), factor)


def _of_product(argument: Expr) -> Expr | None:
    """``log(exp(t)*e)`` is ``t + log(e)``."""
    if isinstance(argument, EntryProduct):
        for first, second in (argument.children, argument.children[::-1]):
            if (exponent := _exponent(first)) is not None:
                return algebra.add([exponent, log(second)])
    return None
