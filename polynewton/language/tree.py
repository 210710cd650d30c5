"""The typed tree: expressions that know their shape, curvature and sign. Entries are flat, in C order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from polynewton.arrays import TINY, Array, Shape, Values, everywhere, returned, spread
from polynewton.errors import ModelError, Span
from polynewton.linear import matrices
from polynewton.linear.operators import Operator, scaled
from polynewton.linear.stored import read_structure
from polynewton.linear.structured import Totals
from polynewton.smooth.kernels import Kernel, Log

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

    def __init__(self, shape: Shape, core: Operator, scale: Values = 1.0, offset: Values = 0.0) -> None:
        self.shape, self.core, self.scale, self.offset = shape, core, scale, offset

    @property
    def operator(self) -> Operator:
        return scaled(self.core, self.scale)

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


def _composes(child: Expr, trend: int, even: bool = False) -> bool:
    """Whether a convex function of this trend stays convex around the child."""
    rising, falling = trend > 0 or (even and child.nonnegative), trend < 0 or (even and child.nonpositive)
    return (child.convex and child.concave) or (rising and child.convex) or (falling and child.concave)


class Apply(Expr):
    """A smooth kernel of each entry."""

    def __init__(self, kernel: Kernel, child: Expr) -> None:
        self._adopt(child.shape, child)
        self.kernel, self.nonnegative = kernel, kernel.nonnegative
        self.convex = kernel.bend > 0 and _composes(child, kernel.trend, kernel.even)
        self.concave = kernel.bend < 0 and _composes(child, -kernel.trend)
        if kernel == Log(-1.0):
            self.nonnegative, self.nonpositive = child.nonnegative, child.nonpositive

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return self.kernel.value(inputs[0])


class Product(Expr):
    """The product, entry by entry, of two expressions of one shape."""

    def __init__(self, left: Expr, right: Expr) -> None:
        self._adopt(left.shape, left, right)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return inputs[0] * inputs[1]


class RelativeEntropy(Expr):
    """``left * log(left / right)``."""

    def __init__(self, left: Expr, right: Expr) -> None:
        self._adopt(left.shape, left, right)
        self.convex = is_affine(left) and right.concave

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        from scipy.special import rel_entr

        return rel_entr(*inputs)


def _maxima(totals: Totals, u: Array) -> Array:
    top = np.full(totals.shape[0], -np.inf)
    np.maximum.at(top, totals.spreading.index, u)
    return top


class LogSumExp(Expr):
    """The logarithm of the sum of exponentials, over each group of entries that ``totals`` adds up."""

    def __init__(self, shape: Shape, totals: Totals, child: Expr) -> None:
        self._adopt(shape, child)
        self.totals, self.convex, self.nonnegative = totals, child.convex, child.nonnegative

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        u, top = inputs[0], _maxima(self.totals, inputs[0])
        return top + np.log(self.totals.apply(np.exp(u - self.totals.adjoint(top))))


class QuadForm(Expr):
    """``child @ matrix @ child``. The sign is 1 for a positive semidefinite matrix and -1 for a negative one."""

    def __init__(self, matrix: Operator, sign: int, child: Expr) -> None:
        self._adopt((), child)
        self.matrix, self.nonnegative, self.nonpositive = matrix, sign > 0, sign < 0
        composes = is_affine(child) or (
            sign != 0 and _composes(child, 0, even=True) and (sign * matrix.matrix()).min() >= 0
        )
        self.convex, self.concave = sign > 0 and composes, sign < 0 and composes

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        u = inputs[0]
        return np.array([u @ self.matrix.apply(u)])


class External(Expr):
    """A user's `Smooth` or `Penalty`."""

    def __init__(self, function: Any, child: Expr, smooth: bool) -> None:
        self.function, self.smooth = function, smooth
        self._adopt((), child)

    def shaped(self, u: Array) -> Array:
        return u.reshape(self.child.shape).copy()

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return returned(self.function, "value", self.function.value(self.shaped(inputs[0])), 1)


class Hinge(Expr):
    """``max(left*u, right*u)`` of each entry, with ``left <= 0 <= right``: abs, pos and neg."""

    smooth, nonnegative = False, True

    def __init__(self, left: float, right: float, child: Expr) -> None:
        self._adopt(child.shape, child)
        self.left, self.right = left, right
        self.convex = _composes(child, (left == 0) - (right == 0), even=True)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        u = inputs[0]
        return np.maximum(self.left * u, self.right * u)


class Norms(Expr):
    """The Euclidean norm of each group of entries that ``totals`` adds up."""

    smooth, nonnegative = False, True

    def __init__(self, shape: Shape, totals: Totals, child: Expr) -> None:
        self._adopt(shape, child)
        self.totals, self.convex = totals, _composes(child, 0, even=True)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return np.sqrt(self.totals.apply(inputs[0] ** 2))


class PowerNorms(Expr):
    """The norm of a rational order above one, of each group of entries that ``totals`` adds up."""

    smooth, nonnegative = False, True

    def __init__(self, shape: Shape, totals: Totals, order: Fraction, child: Expr) -> None:
        self._adopt(shape, child)
        self.totals, self.order, self.convex = totals, order, _composes(child, 0, even=True)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        sizes, order = np.abs(inputs[0]), float(self.order)
        top = _maxima(self.totals, sizes)
        return top * self.totals.apply((sizes / self.totals.adjoint(top + TINY)) ** order) ** (1 / order)


class Sorted(Expr):
    """For each run of ``len(weights)`` entries, the weights times the entries, or their sizes, in falling order."""

    smooth = False

    def __init__(self, shape: Shape, weights: Array, absolute: bool, name: str, child: Expr) -> None:
        self._adopt(shape, child)
        self.weights, self.absolute, self.name = weights, absolute, name
        trend = 0 if absolute else int(weights[-1] >= 0) - int(weights[0] <= 0)
        self.convex = _composes(child, trend, even=absolute)
        self.nonnegative = absolute or (trend > 0 and child.nonnegative) or weights.sum() == 0
        self.nonpositive = trend > 0 and child.nonpositive

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        runs = inputs[0].reshape(-1, len(self.weights))
        return np.sort(np.abs(runs) if self.absolute else runs, axis=1)[:, ::-1] @ self.weights


class Sparsifier(Expr):
    """A nonconvex profile of the size of each entry."""

    smooth, nonnegative = False, True

    def __init__(self, profile: Any, child: Expr) -> None:
        self._adopt(child.shape, child)
        self.profile = profile

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return self.profile.value(np.abs(inputs[0]))
