"""Piecewise linear atoms."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.errors import ModelError
from polynewton.language import algebra, nonlinear
from polynewton.language.atoms.table import atom, axis_of, constant, expression, flag, number
from polynewton.language.functions import Hinge, Sorted
from polynewton.language.tree import Constant, Expr, check_size, is_affine, walk


@atom("abs", elementwise=True)
def absolute(x: Expr) -> Expr:
    return Constant(abs(x.stored)) if isinstance(x, Constant) else nonlinear.hinge(-1.0, 1.0, x)


@atom("pos", elementwise=True)
def pos(x: Expr) -> Expr:
    return nonlinear.hinge(0.0, 1.0, x)


@atom("neg", elementwise=True)
def neg(x: Expr) -> Expr:
    return nonlinear.hinge(-1.0, 0.0, x)


def sorted_sum(
    x: Expr, weights: Array, absolute: bool, name: str, axis: int | None = None, keepdims: bool = False
) -> Expr:
    """Leading weights, padded with zeros, times the sorted entries along an axis."""
    shape = algebra.totals(x.shape, axis, keepdims)[1]
    count = x.size if axis is None else x.shape[axis]
    weights = np.sort(np.concatenate([weights, np.zeros(count - len(weights))]))[::-1].copy()
    if weights[-1] >= 0 and (inside := nonlinear.magnitude_of(x)):
        x, absolute, name = inside, True, "sorted l1" if weights[1:].any() else "l-infinity"
    if weights[0] == weights[-1]:
        return algebra.scale(
            algebra.total(nonlinear.hinge(-1.0, 1.0, x) if absolute else x, axis, keepdims), weights[0]
        )
    return Sorted(shape, weights, absolute, name, algebra.transpose(x) if axis == 0 else x)


@atom("max")
def largest(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    if isinstance(axis, Expr) and (axis.size > 1 or not isinstance(axis, Constant)):
        raise ModelError(
            "The second argument of max and min is an axis. To compare entry by entry, use maximum or minimum."
        )
    return sorted_sum(x, np.ones(1), False, "maximum", axis_of(axis, x), flag(keepdims))


@atom("min")
def smallest(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    return _as_minimum(largest(algebra.scale(x, -1.0), axis, keepdims), [x])


def _as_minimum(negated: Expr, parts: list[Expr]) -> Expr:
    """Minus the maximum of the negated parts. Its own kink is marked, so that an error can speak of a minimum."""
    earlier = {node for part in parts for node in walk(part)}
    for node in walk(negated):
        if isinstance(node, Hinge | Sorted) and node not in earlier:
            node.is_minimum = True
    return algebra.scale(negated, -1.0)


@atom("maximum", elementwise=True)
def maximum(x: Expr, y: Expr, *more: Any) -> Expr:
    parts = [x, y, *map(expression, more)]
    shape = algebra.common_shape(parts)
    constants = [part for part in parts if isinstance(part, Constant)]
    parts = [part for part in parts if not isinstance(part, Constant)]
    if constants:
        parts.append(Constant(functools.reduce(np.maximum, (part.array for part in constants))))
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2 and (constants or all(map(is_affine, parts))):
        rise = algebra.broadcast(pos(algebra.subtract(*parts)), shape)
        result = rise if constants and not parts[1].evaluate(np.zeros(0)).any() else algebra.add([rise, parts[1]])
    else:
        check_size((len(parts), *shape))
        stacked = algebra.concatenate([algebra.broadcast(part, shape) for part in parts])
        runs = algebra.gather(stacked, algebra.positions((len(parts), stacked.size // len(parts))).T)
        result = Sorted(shape, np.eye(1, len(parts))[0], False, "maximum", runs)
    result.nonnegative = result.nonnegative or any(part.nonnegative for part in parts)
    return result


@atom("minimum", elementwise=True)
def minimum(x: Expr, y: Expr, *more: Any) -> Expr:
    parts = [x, y, *map(expression, more)]
    return _as_minimum(maximum(*(algebra.scale(part, -1.0) for part in parts)), parts)


@atom("sum_largest")
def sum_largest(x: Expr, k: Any, axis: Any = None, keepdims: Any = False) -> Expr:
    along = axis_of(axis, x)
    ranks = np.arange(x.size if along is None else x.shape[along])
    weights = np.clip(number(k, "The count k of sum_largest", 0.0, strict=True) - ranks, 0.0, 1.0)
    return sorted_sum(x, weights, False, "sum of the largest", along, flag(keepdims))


@atom("dotsort", unpaired=("w",))
def dotsort(x: Expr, w: Any) -> Expr:
    weights = constant(w, "The weights of dotsort").ravel()
    if len(weights) > x.size:
        raise ModelError(f"dotsort has {len(weights)} weights, but only {x.size} entries to sort.")
    return sorted_sum(x, weights, False, "sorted sum")


@atom("slope", unpaired=("w",))
def slope(x: Expr, w: Any) -> Expr:
    weights = constant(w, "The weights of slope").ravel()
    if len(weights) != x.size:
        raise ModelError(f"slope needs a weight for each entry, but there are {len(weights)} for {x.size} entries.")
    if (rises := np.flatnonzero(np.diff(weights) > 0)).size:
        i = rises[0]
        raise ModelError(
            f"The weights of slope must not increase, but they go from {weights[i]:g} to {weights[i + 1]:g} "
            f"at position {i + 1}. Sort them in decreasing order."
        )
    if weights[-1] < 0:
        raise ModelError(f"The weights of slope must not be negative, but the last is {weights[-1]:g}.")
    return sorted_sum(x, weights, True, "sorted l1")


@atom("oscar")
def oscar(x: Expr, a: Any, b: Any) -> Expr:
    single, paired = number(a, "The weight a of oscar", 0.0), number(b, "The weight b of oscar", 0.0)
    return sorted_sum(x, single + paired * np.arange(x.size), True, "sorted l1")


@atom("pairwise_norm1")
def pairwise_norm1(x: Expr) -> Expr:
    return sorted_sum(x, x.size - 1.0 - 2.0 * np.arange(x.size), False, "pairwise differences")
