"""Atoms that are linear in their argument."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Shape
from polynewton.errors import ModelError
from polynewton.language import algebra, nonlinear
from polynewton.language.atoms.table import atom, axis_of, expression, flag, integer, integers
from polynewton.language.tree import Constant, Expr
from polynewton.operators import Operator, Select
from polynewton.operators.matrices import is_dense
from polynewton.operators.stacked import stack
from polynewton.operators.structured import Convolution, Differences, RunningSum

_MAX_ORDER = 20


@atom("sum")
def total(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    return algebra.total(x, axis_of(axis, x), flag(keepdims))


@atom("mean")
def mean(x: Expr, axis: Any = None, keepdims: Any = False) -> Expr:
    result = total(x, axis, keepdims)
    return algebra.scale(result, result.size / x.size)


@atom("diff")
def diff(x: Expr, k: Any = 1, axis: Any = 0) -> Expr:
    order, along = integer(k, "The order k of diff", 0), axis_of(axis, x)
    if along is None or order >= x.shape[along] or order > _MAX_ORDER:
        raise ModelError(
            f"diff needs an axis with more than k = {order} entries, and k up to {_MAX_ORDER}; the shape is {x.shape}."
        )
    operator: Operator = operators.identity(x.size)
    shape = x.shape
    for _ in range(order):
        step, shape = _differences(shape, along)
        operator = step.after(operator)
    return algebra.mapped(x, operator, shape, 0) if order else x


def _differences(shape: Shape, axis: int) -> tuple[Differences, Shape]:
    """The operator of first differences along an axis, and the shape of its result."""
    size = math.prod(shape)
    result = tuple(count - (i == axis) for i, count in enumerate(shape))
    if axis == 0:
        stride = size // shape[0]
        return Differences(Select(slice(stride, size), size), Select(slice(0, size - stride), size)), result
    earlier = algebra.positions(shape)[:, :-1].ravel()
    return Differences(Select(earlier + 1, size), Select(earlier, size)), result


@atom("cumsum", elementwise=True)
def cumsum(x: Expr, axis: Any = 0) -> Expr:
    if axis is None or not x.shape:
        x, axis = algebra.flatten(x), 0
    along = axis_of(axis, x) or 0
    return algebra.along(x, RunningSum(x.shape[along]), along, 1)


@atom("multiply", elementwise=True)
def multiply(x: Expr, y: Expr) -> Expr:
    return nonlinear.multiply(x, y)


@atom("reshape", unpaired=("shape",))
def reshape(x: Expr, shape: Any, order: Any = "C") -> Expr:
    if not isinstance(order, str) or order not in ("C", "F"):
        raise ModelError('The order of reshape must be "C" or "F".')
    sizes = tuple(integers(shape, "The shape").ravel().tolist()) if shape != [] else ()
    if len(sizes) > 2:
        raise ModelError(f"Expressions have at most two dimensions, but this shape has {len(sizes)}.")
    return algebra.rearrange(x, lambda array: array.reshape(sizes, order=order))


def _side_by_side(blocks: list[Operator]) -> Operator:
    ends = np.cumsum([block.shape[1] for block in blocks]).tolist()
    return operators.add([b.after(Select(slice(end - b.shape[1], end), ends[-1])) for b, end in zip(blocks, ends)])


def _join(items: tuple[Any, ...], how: Callable[[list[Any]], Any], axis: int) -> Expr:
    parts = [expression(item) for item in (items[0] if len(items) == 1 and isinstance(items[0], list) else items)]
    if not parts:
        raise ModelError("There is nothing to stack.")
    matrices = [part for part in parts if isinstance(part, Constant) and len(part.shape) == 2]
    if len(matrices) == len(parts) and len({part.shape[1 - axis] for part in parts}) == 1:
        if any(part.lazy or (is_dense(part.value) and algebra.must_stay_lazy(part)) for part in matrices):
            blocks = [part.operator for part in matrices]
            return Constant(_side_by_side(blocks) if axis else stack(blocks))
        if any(sp.issparse(part.value) for part in matrices):
            return Constant((sp.hstack if axis else sp.vstack)([sp.csr_array(p.value) for p in matrices], format="csr"))
    flat = algebra.concatenate(parts)
    starts = np.cumsum([0] + [part.size for part in parts])
    try:
        index = how([start + algebra.positions(part.shape) for start, part in zip(starts, parts)])
    except ValueError:
        shapes = ", ".join(dict.fromkeys(str(part.shape) for part in parts))
        raise ModelError(f"The shapes {shapes} cannot be stacked this way.") from None
    return algebra.gather(flat, index)


@atom("hstack")
def hstack(*parts: Any) -> Expr:
    return _join(parts, np.hstack, 1)


@atom("vstack")
def vstack(*parts: Any) -> Expr:
    return _join(parts, np.vstack, 0)


@atom("convolve", unpaired=("kernel", "x"))
def convolve(kernel: Expr, x: Expr) -> Expr:
    if not isinstance(kernel, Constant):
        kernel, x = x, kernel
    if not isinstance(kernel, Constant) or any(side.shape[1:] not in ((), (1,)) for side in (kernel, x)):
        raise ModelError("convolve needs two vectors, flat or columns, and one of them data.")
    operator = Convolution(kernel.array.ravel(), x.size)
    shape = (operator.shape[0], *x.shape[1:])
    return algebra.mapped(x, operator, shape, 1 if kernel.nonnegative else -int(kernel.nonpositive))
