"""Differentiable atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.errors import ModelError
from polynewton.language import algebra, logarithms, nonlinear, products, quadratic
from polynewton.language.atoms.table import atom, axis_of, flag, number
from polynewton.language.functions import Apply, LogSumExp, RelativeEntropy
from polynewton.language.tree import Constant, Expr
from polynewton.smooth import kernels, powers


def _register(kernel: kernels.Kernel) -> None:
    @atom(kernel.name, elementwise=True)
    def apply(x: Expr) -> Expr:
        return Apply(kernel, x)


for _kernel in (
    kernels.Logistic(),
    kernels.Entropy(),
    kernels.Exp(),
    kernels.Sigmoid(),
    kernels.Tanh(),
    kernels.Wave("sin"),
    kernels.Wave("cos"),
):
    _register(_kernel)


@atom("log", elementwise=True)
def log(x: Expr) -> Expr:
    return logarithms.log(x)


@atom("log1p", elementwise=True)
def log1p(x: Expr) -> Expr:
    return logarithms.log1p(x)


@atom("square", elementwise=True)
def square(x: Expr) -> Expr:
    return nonlinear.power(x, 2.0)


@atom("sqrt", elementwise=True)
def sqrt(x: Expr) -> Expr:
    return nonlinear.power(x, 0.5)


@atom("inv_pos", elementwise=True)
def inv_pos(x: Expr) -> Expr:
    return power(x, -1.0)


@atom("power", elementwise=True)
def power(x: Expr, p: Any) -> Expr:
    if isinstance(x, Constant):
        return Constant(x.array ** number(p, "The exponent"))
    return nonlinear.power(x, number(p, "The exponent"), positive=True)


@atom("sum_squares")
def sum_squares(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    return algebra.total(square(x), axis_of(axis, x), flag(keepdims))


@atom("quad_form")
def quad_form(x: Expr, P: Expr, assume_PSD: Any = False) -> Expr:
    if isinstance(P, Constant):
        assumed = flag(assume_PSD, "assume_PSD")
        return quadratic.quadratic_form(x, P, symmetrise=assumed, assumed_sign=int(assumed))
    if not isinstance(x, Constant):
        raise ModelError("The matrix of quad_form must be data.")
    x = algebra.flatten(x)
    return nonlinear.matrix_product(x, nonlinear.matrix_product(P, x))


@atom("huber", elementwise=True)
def huber(x: Expr, M: Any = 1.0) -> Expr:
    threshold = number(M, "The threshold M of huber", 0.0)
    return Apply(kernels.Huber(threshold), x) if threshold else algebra.scale(x, 0.0)


@atom("log_sum_exp")
def log_sum_exp(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    totals, shape = algebra.totals(x.shape, axis_of(axis, x), flag(keepdims))
    return LogSumExp(shape, totals, x)


@atom("rel_entr", elementwise=True)
def rel_entr(x: Expr, y: Expr) -> Expr:
    shape = algebra.common_shape([x, y])
    for side in (x, y):
        if isinstance(side, Constant) and not side.nonnegative:
            position = np.argwhere(np.atleast_1d(side.array) < 0)[0].tolist()
            raise ModelError(f"The data of a relative entropy must not be negative, but the entry {position} is.")
    if isinstance(x, Constant) and not isinstance(y, Constant):
        own = Constant(np.asarray(-kernels.Entropy().value(x.array)))
        return algebra.subtract(own, products.times_constant(Apply(kernels.Log(), y), x))
    if isinstance(y, Constant) and not isinstance(x, Constant):
        if not y.array.all():
            return _entropy_with_zeros(algebra.broadcast(x, shape), np.broadcast_to(y.array, shape).ravel())
        linear = products.times_constant(x, Constant(np.log(y.array)))
        return algebra.scale(algebra.add([Apply(kernels.Entropy(), x), linear]), -1.0)
    return RelativeEntropy(algebra.broadcast(x, shape), algebra.broadcast(y, shape))


def _entropy_with_zeros(x: Expr, y: Array) -> Expr:
    """Where ``y`` is zero, the relative entropy is finite only at ``x == 0``, and there it is zero."""
    zeros, others = np.flatnonzero(y == 0), np.flatnonzero(y)
    # This square has the domain u >= 0. Taken of u and of -u, it holds u at zero and adds no value or slope there.
    confined, pinned = powers.PositivePower(2.0, restricted=True), algebra.gather(x, zeros)
    parts = [algebra.add([Apply(confined, pinned), Apply(confined, algebra.scale(pinned, -1.0))])]
    if len(others):
        parts.append(rel_entr(algebra.gather(x, others), Constant(y[others])))
    order = np.argsort(np.concatenate([zeros, others]))
    return algebra.gather(algebra.concatenate(parts), order.reshape(x.shape))


@atom("kl_div", elementwise=True)
def kl_div(x: Expr, y: Expr) -> Expr:
    result = algebra.add([rel_entr(x, y), algebra.scale(x, -1.0), y])
    result.nonnegative = True
    return result
