"""The typed tree: expressions that know their shape, curvature and sign. Entries are flat, in C order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape, Values, everywhere, spread
from polynewton.errors import ModelError, Span
from polynewton.operators import Operator, matrices, scaled
from polynewton.operators.stored import read_structure

MAX_ENTRIES = 50_000_000
MAX_HEIGHT = 120


def check_size(shape: Shape) -> int:
    size = math.prod(shape)
    if size > MAX_ENTRIES:
        raise ModelError(f"An expression of shape {shape} is too large; the limit is {MAX_ENTRIES:,} entries.")
    return size


class Expr:
    """Curvature and sign follow the rules of disciplined convex programming.

    It is no `abc.ABC`, because that would slow the many type tests in a build.
    """

    shape: Shape
    children: tuple[Expr, ...] = ()
    convex = concave = nonnegative = nonpositive = False
    smooth = True
    span: Span | None = None
    height = count = 1
    """The levels and the nodes of the tree. A shared node counts each time that it is used."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        """The value at ``x``, given the values of the children."""
        raise NotImplementedError

    def evaluate(self, x: Array) -> Array:
        return self.combine(x, [child.evaluate(x) for child in self.children])

    def _adopt(self, shape: Shape, *children: Expr) -> None:
        self.shape, self.children = shape, children
        for child in children:
            self.smooth = self.smooth and child.smooth
            self.height, self.count = max(self.height, child.height + 1), self.count + child.count

    @property
    def child(self) -> Expr:
        return self.children[0]


def walk(root: Expr) -> Iterator[Expr]:
    """Each node once, and before its children."""
    seen, waiting = set(), [root]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += reversed(node.children)
            yield node


class Constant(Expr):
    """A dense array, a sparse matrix, or an operator that stands for a matrix."""

    convex = concave = True
    boolean = False
    """Whether the user gave truth values, which select entries when they are an index."""
    nested = False
    """Whether the user gave a list of lists, which `group_norm` reads as lists of indices."""
    multiple: tuple[float, Constant] | None = None
    """The number and the matrix, if this is their product. Terms in ``A@x`` and ``-A@x`` then share one operator."""
    mirror: Constant | None = None
    """The matrix that this is the transpose of."""

    def __init__(self, value: Any) -> None:
        self.value: Any = np.asarray(value, float) if isinstance(value, float | int | np.number) else value
        self.shape = tuple(self.value.shape)

    @property
    def lazy(self) -> bool:
        return isinstance(self.value, Operator)

    @cached_property
    def operator(self) -> Operator:
        return self.value if self.lazy else read_structure(self.value if len(self.shape) == 2 else self.value[None])

    @property
    def stored(self) -> Any:
        """The entries, dense or sparse."""
        if not self.lazy:
            return self.value
        if not self.value.explicit:
            raise ModelError("A matrix-free operator can only be scaled, added, transposed or multiplied with '@'.")
        return self.value.matrix()

    @property
    def array(self) -> Array:
        if matrices.is_dense(self.value):
            return self.value
        check_size(self.shape)
        return matrices.dense(self.stored)

    def entries(self, shape: Shape) -> Values:
        """The flat entries after broadcasting, or one float."""
        if self.size == 1:
            return float(self.array.item())
        return self.array.ravel() if shape == self.shape else np.broadcast_to(self.array, shape).ravel()

    @cached_property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return (not self.lazy or self.value.explicit) and bool(self.stored.min() >= 0)

    @cached_property
    def nonpositive(self) -> bool:  # type: ignore[override]
        return (not self.lazy or self.value.explicit) and bool(self.stored.max() <= 0)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return self.array.ravel()


class Affine(Expr):
    """``scale * (core @ x) + offset``. Arithmetic with constants leaves the core as it is, so terms can share it."""

    convex = concave = True
    unscaled: Affine | None = None
    """The expression that this is a multiple of."""

    def __init__(self, shape: Shape, core: Operator, scale: Values = 1.0, offset: Values = 0.0) -> None:
        self.shape, self.core, self.scale, self.offset = shape, core, scale, offset

    @property
    def operator(self) -> Operator:
        return scaled(self.core, self.scale)

    @property
    def root(self) -> Values:
        """The value of ``core @ x`` at which this vanishes. That of ``w*(x - c)`` is ``c``, without rounding."""
        own = self.unscaled or self
        return -own.offset / np.where(own.scale == 0, 1.0, own.scale)[()] + 0.0

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return self.scale * self.core.apply(x[: self.core.shape[1]]) + self.offset


class Total(Expr):
    """A sum of terms that have its shape, and of a constant."""

    def __init__(self, shape: Shape, terms: list[Expr], offset: Values) -> None:
        self._adopt(shape, *terms)
        self.offset = offset
        self.convex, self.concave = all(t.convex for t in terms), all(t.concave for t in terms)
        self.nonnegative = all(t.nonnegative for t in terms) and everywhere(offset >= 0)
        self.nonpositive = all(t.nonpositive for t in terms) and everywhere(offset <= 0)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return sum(inputs, spread(self.offset, self.size))


class _Linear(Expr):
    def _inherit(self, shape: Shape, child: Expr, keeps: bool, flips: bool) -> None:
        self._adopt(shape, child)
        self.convex = (keeps and child.convex) or (flips and child.concave)
        self.concave = (keeps and child.concave) or (flips and child.convex)
        self.nonnegative = (keeps and child.nonnegative) or (flips and child.nonpositive)
        self.nonpositive = (keeps and child.nonpositive) or (flips and child.nonnegative)


class Scaled(_Linear):
    """``factor * child``."""

    def __init__(self, factor: Values, child: Expr) -> None:
        self.factor = factor
        self._inherit(child.shape, child, everywhere(factor >= 0), everywhere(factor <= 0))

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return np.where(self.factor == 0, 0.0, self.factor * inputs[0])


class Mapped(_Linear):
    """``operator @ child``. The sign is 1 if the operator has no negative entry, -1 if it has no positive one."""

    def __init__(self, shape: Shape, operator: Operator, child: Expr, sign: int) -> None:
        self.operator, self.sign = operator, sign
        self._inherit(shape, child, sign > 0, sign < 0)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return self.operator.apply(inputs[0])


def is_affine(expression: Expr) -> bool:
    return isinstance(expression, Affine | Constant)
