"""Norms, group norms and total variation."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array
from polynewton.errors import ModelError
from polynewton.language import algebra, nonlinear
from polynewton.language.atoms.affine import diff
from polynewton.language.atoms.piecewise import absolute, largest, sorted_sum
from polynewton.language.atoms.spectral import nuclear_norm, sigma_max
from polynewton.language.atoms.table import atom, axis_of, constant, expression, flag, integers, number
from polynewton.language.functions import Norms, PowerNorms
from polynewton.language.tree import Constant, Expr
from polynewton.operators.image_gradient import ImageGradient
from polynewton.operators.structured import Totals

_FINEST_ORDER = 1000
"""The limit on an order and on its denominator. The cones of a norm grow in number with the digits of both."""
_ORDER_ROUNDING = 1e-14
"""An order this close to a fraction was typed as that fraction."""


@atom("norm1")
def norm1(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    return algebra.total(absolute(x), axis_of(axis, x), flag(keepdims))


@atom("norm_inf")
def norm_inf(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    return sorted_sum(x, np.ones(1), True, "l-infinity", axis_of(axis, x), flag(keepdims))


@atom("norm2")
def norm2(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    return norm(x, 2.0, axis, keepdims)


@atom("norm")
def norm(x: Expr, p: Any = 2.0, axis: Any = None, keepdims: Any = False) -> Expr:
    if isinstance(p, str) and p.lower() == "nuc" and axis is None:
        return nuclear_norm(x)
    if isinstance(p, str) and p.lower() not in ("fro", "inf"):
        raise ModelError(f'The norm "{p[:20]}" is not supported. Use a number from 1 up, "inf", "fro", or "nuc" alone.')
    frobenius = isinstance(p, str) and p.lower() == "fro"
    order = (2.0 if frobenius else np.inf) if isinstance(p, str) else number(p, "The order p of a norm")
    if order < 1:
        raise ModelError(f"p = {order:g} gives no norm. For sparsity write norm0(x) or sum(abs(x)**q).")
    if axis is None and len(x.shape) == 2 and not frobenius and (min(x.shape) > 1 or (order != 2 and x.shape[1] > 1)):
        return _induced(x, order, is_stated=not isinstance(p, float))
    along, keep = axis_of(axis, x), flag(keepdims)
    if order == 2 and isinstance(x, Constant) and sp.issparse(x.value):
        return nonlinear.power(algebra.total(nonlinear.power(x, 2.0), along, keep), 0.5)
    totals, shape = algebra.totals(x.shape, along, keep)
    if order == 1 or totals.shape[0] == x.size:
        return norm1(x, axis, keepdims)
    if order == np.inf:
        return norm_inf(x, axis, keepdims)
    if order == 2:
        return Norms(shape, totals, nonlinear.magnitude_of(x) or x)
    ratio = Fraction(order).limit_denominator(_FINEST_ORDER)
    if order > _FINEST_ORDER or abs(ratio - order) > _ORDER_ROUNDING * order or ratio == 1:
        raise ModelError(f"The order p of a norm must be a fraction a/b with p and b up to {_FINEST_ORDER}, or inf.")
    return PowerNorms(shape, totals, ratio, x)


def _induced(x: Expr, order: float, is_stated: bool) -> Expr:
    """NumPy and CVXPY read the default order differently on a matrix, so the model must state it."""
    if order in (1, np.inf):
        return largest(norm1(x, 0 if order == 1 else 1))
    if order == 2 and (is_stated or isinstance(x, Constant)):
        return sigma_max(x)
    if order == 2:
        raise ModelError(
            "On a matrix this is ambiguous. For the largest singular value write sigma_max(X), for the root of the sum "
            'of squares norm(X, "fro"); for rows or columns give an axis.'
        )
    raise ModelError(
        f"On a matrix this is the induced {order:g}-norm, which is not "
        'supported. For the root of the sum of squares write norm(X, "fro"); for rows or columns give an axis.'
    )


@atom("mixed_norm")
def mixed_norm(X: Expr, p: Any = 2.0, q: Any = 1.0) -> Expr:
    if len(X.shape) != 2:
        raise ModelError(f"mixed_norm needs a matrix, but the shape is {X.shape}.")
    return norm(norm(X, p, 1), q)


@atom("group_norm", unpaired=("weights",))
def group_norm(x: Expr, groups: Any, weights: Any = None) -> Expr:
    labels, members = _read_groups(groups, x)
    count = int(labels.max()) + 1
    norms = Norms((count,), Totals(len(labels), labels, count), x if members is None else algebra.gather(x, members))
    if weights is None:
        return algebra.total(norms)
    factors = constant(weights, "The weights of group_norm").ravel()
    if len(factors) not in (1, count):
        raise ModelError(f"group_norm has {count} groups, but {len(factors)} weights.")
    if factors.min() < 0:
        raise ModelError(f"The weights of group_norm must not be negative, but the one at {factors.argmin()} is.")
    return algebra.total(algebra.scale(norms, factors if len(factors) > 1 else factors[0]))


def _read_groups(groups: Any, x: Expr) -> tuple[Array, Array | None]:
    """A label from zero up for each member, and the members' positions unless they are all of ``x`` in order."""
    listed = isinstance(groups, list) and any(
        isinstance(group, list) or getattr(group, "shape", ()) for group in groups
    )
    if not listed:
        labels = constant(groups, "The groups")
        nested = isinstance(groups, Constant) and groups.nested
        if labels.ndim < 2 or (labels.shape in (x.shape, (x.size, 1)) and not nested):
            if labels.size != x.size:
                raise ModelError(f"group_norm needs a label for each entry, but there are {labels.size} for {x.size}.")
            return np.unique(labels.ravel(), return_inverse=True)[1], None
        groups = [Constant(row) for row in labels]
    lists = [integers(group, "An index in a group").ravel() for group in groups]
    members = np.concatenate(lists)
    if members.min() < -x.size or members.max() >= x.size:
        worst = members[np.abs(members + 0.5).argmax()]
        raise ModelError(f"A group has the index {worst}, but there are only {x.size} entries.")
    return np.repeat(np.arange(len(lists)), [len(group) for group in lists]), members % x.size


@atom("tv")
def tv(x: Expr, *others: Any) -> Expr:
    channels = [expression(other) for other in others]
    if shapes := [channel.shape for channel in channels if channel.shape != x.shape]:
        raise ModelError(f"The channels of tv must have one shape, but there are {x.shape} and {shapes[0]}.")
    if len(x.shape) < 2 or min(x.shape) == 1:
        steps = [diff(algebra.flatten(channel)) for channel in (x, *channels)]
        if not channels:
            return norm1(steps[0])
        count = x.size - 1
    else:
        gradient = ImageGradient(*x.shape)
        steps = [algebra.mapped(channel, gradient, gradient.shape[:1], 0) for channel in (x, *channels)]
        count = gradient.shape[0] // 2
    together = algebra.concatenate(steps) if channels else steps[0]
    totals = Totals(together.size, np.tile(np.arange(count), together.size // count), count)
    return algebra.total(Norms((count,), totals, together))
