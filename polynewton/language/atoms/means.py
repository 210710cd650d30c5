"""Means and ratios of nonnegative entries, running maxima and tail averages."""

from __future__ import annotations

from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape
from polynewton.errors import ModelError
from polynewton.language import algebra, logarithms, nonlinear
from polynewton.language.atoms.norms import norm
from polynewton.language.atoms.piecewise import sum_largest
from polynewton.language.atoms.smooth import sum_squares
from polynewton.language.atoms.table import atom, axis_of, constant, flag, number
from polynewton.language.conic_nodes import PowerMeans, RunningMaxima, SquaresOverLinear
from polynewton.language.functions import Apply
from polynewton.language.tree import Constant, Expr
from polynewton.smooth.kernels import Exp
from polynewton.smooth.xexp import TimesExp


def _runs(x: Expr, axis: Any, keepdims: Any) -> tuple[Array, Shape]:
    """A row of positions for each entry of a reduction, and its shape. Without an axis, columns come first."""
    along, positions = axis_of(axis, x), algebra.positions(x.shape)
    shape = algebra.totals(x.shape, along, flag(keepdims))[1]
    return np.atleast_2d(positions.ravel("F") if along is None else np.moveaxis(positions, along, -1)), shape


def _in_domain(x: Expr, name: str) -> Expr:
    if isinstance(x, Constant) and not x.nonnegative:
        raise ModelError(f"The data in {name} must not be negative, but one entry is {x.array.min():g}.")
    return x


def _power_mean(x: Expr, order: float, axis: Any, keepdims: Any, name: str) -> PowerMeans:
    runs, shape = _runs(x, axis, keepdims)
    weights = np.full(runs.shape[1], 1.0 / runs.shape[1])
    return PowerMeans(shape, weights, order, _in_domain(algebra.gather(x, runs), name))


@atom("geo_mean")
def geo_mean(x: Expr, p: Any = None, *, axis: Any = None, keepdims: Any = False) -> Expr:
    runs, shape = _runs(x, axis, keepdims)
    weights = np.ones(runs.shape[1]) if p is None else constant(p, "The weights p of geo_mean").ravel("F")
    if len(weights) != runs.shape[1]:
        raise ModelError(f"geo_mean needs a weight for each entry, but there are {len(weights)} for {runs.shape[1]}.")
    if weights.min() < 0 or not weights.any():
        raise ModelError("The weights p of geo_mean must not be negative, and one must be positive.")
    runs, weights = runs[:, weights > 0], weights[weights > 0]
    if len(weights) == 1:
        return algebra.gather(x, runs.reshape(shape))
    return PowerMeans(shape, weights / weights.sum(), 0.0, _in_domain(algebra.gather(x, runs), "geo_mean"))


@atom("harmonic_mean")
def harmonic_mean(x: Expr) -> Expr:
    return _power_mean(x, -1.0, None, False, "harmonic_mean")


@atom("pnorm")
def pnorm(x: Expr, p: Any = 2.0, axis: Any = None, keepdims: Any = False) -> Expr:
    if isinstance(p, str) or (order := number(p, "The order p of pnorm")) >= 1:
        if axis is not None:
            return norm(x, p, axis, keepdims)
        return algebra.broadcast(norm(algebra.flatten(x), p), (1,) * len(x.shape) * flag(keepdims))
    if order in (0, -np.inf):
        raise ModelError(f"pnorm has no order {order:g}. For the number of nonzeros write norm0(x), or else min(x).")
    means = _power_mean(x, order, axis, keepdims, "pnorm with p < 1")
    return algebra.scale(means, np.float64(means.length) ** (1.0 / order))


@atom("inv_prod")
def inv_prod(value: Expr) -> Expr:
    return Apply(Exp(), algebra.scale(algebra.total(logarithms.log(_in_domain(value, "inv_prod"))), -1.0))


@atom("xexp", elementwise=True)
def xexp(x: Expr) -> Expr:
    if not (_in_domain(x, "xexp").nonnegative or x.concave):
        raise ModelError(
            "xexp confines its argument to be nonnegative, which is not convex here. Write xexp(pos(...))."
        )
    return Apply(TimesExp(-np.inf if x.nonnegative else 0.0), x)


@atom("quad_over_lin", unpaired=("y",))
def quad_over_lin(x: Expr, y: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    if y.size != 1:
        raise ModelError(f"The denominator of quad_over_lin must be one number, but its shape is {y.shape}.")
    if isinstance(y, Constant):
        denominator = number(y, "The denominator of quad_over_lin", 0.0, strict=True)
        return algebra.scale(sum_squares(x, axis, keepdims), 1.0 / denominator)
    runs, shape = _runs(x, axis, keepdims)
    if isinstance(x, Constant) and x.array.all():
        reciprocal = nonlinear.power(algebra.gather(y, np.zeros((), np.intp)), -1.0, positive=True)
        squares = (x.array.ravel()[runs] ** 2).sum(axis=1).reshape(shape)
        return nonlinear.multiply(Constant(squares), reciprocal)
    numerator = algebra.gather(nonlinear.magnitude_of(x) or x, runs)
    return SquaresOverLinear(numerator, algebra.gather(y, np.zeros(shape, np.intp)))


@atom("cummax", elementwise=True)
def cummax(x: Expr, axis: Any = 0) -> Expr:
    if not x.shape:
        return x
    runs, _ = _runs(x, number(axis, "The axis of cummax"), False)
    maxima = RunningMaxima(runs.shape[1], algebra.gather(x, runs))
    return algebra.gather(maxima, np.argsort(runs.ravel()).reshape(x.shape))


@atom("cvar")
def cvar(x: Expr, beta: Any) -> Expr:
    level = number(beta, "The level beta of cvar", 0.0)
    if level >= 1:
        raise ModelError(f"The level beta of cvar must be below 1, but it is {level:g}.")
    if x.size not in (1, *x.shape):
        raise ModelError(f"cvar needs a vector of samples, but the shape is {x.shape}.")
    count = (1.0 - level) * x.size
    return algebra.scale(sum_largest(x, count), 1.0 / count)
