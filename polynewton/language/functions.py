"""The nonlinear nodes of the typed tree, each with its value and its rule of composition."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from polynewton.arrays import TINY, Array, Shape, returned
from polynewton.language.tree import Expr, is_affine
from polynewton.operators import Operator
from polynewton.operators.structured import Totals
from polynewton.smooth.cox import Cox
from polynewton.smooth.kernels import Kernel, Log


def _composes(child: Expr, trend: int, even: bool = False) -> bool:
    """Whether a convex function of this trend stays convex around the child."""
    rising, falling = trend > 0 or (even and child.nonnegative), trend < 0 or (even and child.nonpositive)
    return (child.convex and child.concave) or (rising and child.convex) or (falling and child.concave)


class Apply(Expr):
    """A smooth kernel of each entry."""

    def __init__(self, kernel: Kernel, child: Expr) -> None:
        self._adopt(child.shape, child)
        self.kernel, self.nonnegative = kernel, kernel.nonnegative
        self.convex = kernel.convexity > 0 and _composes(child, kernel.trend, kernel.even)
        self.concave = kernel.convexity < 0 and _composes(child, -kernel.trend)
        if kernel == Log(-1.0):
            self.nonnegative, self.nonpositive = child.nonnegative, child.nonpositive

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return self.kernel.value(inputs[0])


class EntryProduct(Expr):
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
            sign != 0 and matrix.explicit and _composes(child, 0, even=True) and (sign * matrix.matrix()).min() >= 0
        )
        self.convex, self.concave = sign > 0 and composes, sign < 0 and composes

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        u = inputs[0]
        return np.array([u @ self.matrix.apply(u)])


class Likelihood(Expr):
    """A convex loss of a whole vector, which is neither rising nor falling in its entries."""

    nonnegative = True

    def __init__(self, loss: Cox, child: Expr) -> None:
        self._adopt((), child)
        self.loss, self.convex = loss, is_affine(child)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return np.array([self.loss.value(inputs[0])])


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
    is_minimum = False
    """Whether the user wrote a minimum, which this stands for with its sign turned."""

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
    is_minimum = False
    """Whether the user wrote a minimum, which this stands for with its sign turned."""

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
