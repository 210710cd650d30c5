"""The nodes of the typed tree that are written with variables of their own: means, ratios, running maxima, cones."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from polynewton.arrays import TINY, Array, Shape
from polynewton.cones.nonsymmetric import EXPONENTIAL
from polynewton.language.tree import Expr, is_affine
from polynewton.penalties.nonsymmetric_cones import NonsymmetricCones


class OnRuns(Expr):
    """A nonsmooth function of each run of ``length`` consecutive entries of its first child."""

    smooth = False
    confined: int | None = None
    """The position of the child that must not be negative."""

    def __init__(self, shape: Shape, length: int, *children: Expr) -> None:
        self._adopt(shape, *children)
        self.length = length

    @property
    def runs(self) -> int:
        return self.child.size // self.length

    def parameters(self) -> Hashable:
        """What nodes must share to be joined into one."""
        return self.length


class PowerMeans(OnRuns):
    """``(weights @ run**order)**(1/order)`` for an order below one. The order zero gives the geometric mean.

    The weights are positive and add up to one.
    """

    nonnegative, confined = True, 0

    def __init__(self, shape: Shape, weights: Array, order: float, child: Expr) -> None:
        super().__init__(shape, len(weights), child)
        self.weights, self.order, self.concave = weights, order, child.concave

    def parameters(self) -> Hashable:
        return self.order, self.weights.tobytes()

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        runs = np.maximum(inputs[0], 0.0).reshape(-1, self.length)  # A solution is in the domain only to rounding.
        # In units of the entry with the largest power, no power overflows.
        units = runs.min(axis=1) if self.order < 0 else runs.max(axis=1)
        ratios = np.divide(runs, units[:, None], out=np.ones_like(runs), where=units[:, None] > 0)
        if self.order == 0:
            return units * np.prod(ratios**self.weights, axis=1)
        return units * (ratios**self.order @ self.weights) ** (1.0 / self.order)


class SquaresOverLinear(OnRuns):
    """The sum of the squares of each run, over its entry of the denominator. At the apex of the cone it is zero."""

    nonnegative, confined = True, 1

    def __init__(self, numerator: Expr, denominator: Expr) -> None:
        super().__init__(denominator.shape, numerator.size // denominator.size, numerator, denominator)
        grows_in_size = (numerator.convex and numerator.nonnegative) or (numerator.concave and numerator.nonpositive)
        self.convex = denominator.concave and (grows_in_size or (numerator.convex and numerator.concave))

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        squares = (inputs[0].reshape(-1, self.length) ** 2).sum(axis=1)
        return np.where(inputs[1] > 0, squares / np.maximum(inputs[1], TINY), 0.0)


class RunningMaxima(OnRuns):
    def __init__(self, length: int, child: Expr) -> None:
        super().__init__(child.shape, length, child)
        self.convex, self.nonnegative, self.nonpositive = child.convex, child.nonnegative, child.nonpositive

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return np.maximum.accumulate(inputs[0].reshape(-1, self.length), axis=1).ravel()


class Membership(OnRuns):
    """The constraint that each run lies in a cone. In each entry, the value is by how much its run fails.

    The exponents are repeated if there are more runs, as there are after nodes were joined.
    """

    def __init__(self, exponents: Array, child: Expr) -> None:
        super().__init__(child.shape, child.shape[-1], child)
        self.exponents, self.convex = exponents, is_affine(child)

    def parameters(self) -> Hashable:
        return self.length, self.exponents.tobytes()

    def violations(self, runs: Array) -> Array:
        raise NotImplementedError

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return self.violations(inputs[0].reshape(-1, self.length)).repeat(self.length)


class InSecondOrderCones(Membership):
    """The first entry is at least the norm of the others. There are no exponents."""

    def violations(self, runs: Array) -> Array:
        return np.linalg.norm(runs[:, 1:], axis=1) - runs[:, 0]


class InTripleCones(Membership):
    """Exponential or power cones in three dimensions, with one exponent for each run."""

    def penalty(self) -> NonsymmetricCones:
        return NonsymmetricCones(np.resize(self.exponents, self.runs))

    @property
    def order(self) -> Array:
        """The positions in CVXPY's triple of the penalty's three entries."""
        return np.arange(3) if self.exponents[0] != EXPONENTIAL else np.array([1, 2, 0])

    def violations(self, runs: Array) -> Array:
        triples = runs[:, self.order]
        return np.linalg.norm(self.penalty().project(triples.ravel()).reshape(-1, 3) - triples, axis=1)


class InPowerCones(Membership):
    """The size of the last entry is at most the geometric mean of the others, whose weights are the exponents."""

    @property
    def weights(self) -> Array:
        return np.resize(self.exponents, (self.runs, self.length - 1))

    def violations(self, runs: Array) -> Array:
        means = np.prod(np.maximum(runs[:, :-1], 0.0) ** self.weights, axis=1)
        return np.maximum(np.abs(runs[:, -1]) - means, -runs[:, :-1].min(axis=1))
