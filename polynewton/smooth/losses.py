"""Smooth functions of a vector ``u``, which a term composes with an operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from polynewton.arrays import Array, Values, dot, inner, is_constant, spread, uniform
from polynewton.operators import Operator, identity, scaled
from polynewton.operators.stored import wrap
from polynewton.runtime import cached_property
from polynewton.smooth.conic import AffineRows, ConicBuilder, NoConicForm
from polynewton.smooth.kernels import Kernel, Square
from polynewton.systems.hessian import WeightedGram

_LEAST_STEP_SHARE = 0.1
"""Damping lets an argument near zero move by this share of the mean argument, or else it could not move at all."""


@dataclass(frozen=True)
class GradientPart:
    """A part ``operator.T @ slope`` of a gradient.

    ``cancelled`` is the size of what cancelled inside ``slope``; the certificate counts it with ``abs(slope)``.
    """

    operator: Operator
    slope: Array
    cancelled: Values = 0.0


@dataclass(frozen=True)
class Growth:
    """Along a direction ``d``, a loss finally grows at the rate ``sum(max(left*v, right*v))``, ``v = operator @ d``.

    Rows with a nonzero ``escape`` stay above that rate for ever if ``escape * v > 0``.
    """

    operator: Operator
    left: Values = -np.inf
    right: Values = np.inf
    escape: Values = 0.0


class Loss(ABC):
    size: int
    convex = True
    quadratic = False
    """Whether the Hessian is constant."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def value(self, u: Array) -> float:
        """The value, which is not finite outside the domain."""

    @abstractmethod
    def gradient_parts(self, u: Array) -> list[GradientPart]:
        """The parts of the gradient."""

    @abstractmethod
    def hessian(self, u: Array) -> list[WeightedGram]: ...

    def damping(self, u: Array) -> WeightedGram | None:
        """A curvature that keeps a Newton step as short as ``u`` itself, for where the true one vanishes."""
        return None

    def as_elementwise(self) -> Elementwise | None:
        """This loss, if it is a sum of one kernel over the entries."""
        return None

    def scaled_gap(self, u: Array, scale: float) -> float:
        """The Fenchel-Young gap between ``u`` and a multiple of its gradient; infinite if not known."""
        return np.inf

    def fading_rows(self, u: Array) -> Array | None:
        """For a loss that is not elementwise: the mask of entries far out on a flat tail, if it has one."""
        return None

    def growth(self) -> list[Growth]:
        """An upper bound on the growth along rays. The default allows no motion."""
        return [Growth(self._identity)]

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        """One affine row that cones keep above the loss of ``u``, if that is convex, and let touch it."""
        raise NoConicForm

    @cached_property
    def _identity(self) -> Operator:
        return identity(self.size)


@dataclass(eq=False)
class Linear(Loss):
    coefficients: Array
    quadratic = True

    def __post_init__(self) -> None:
        self.size = len(self.coefficients)

    def describe(self) -> str:
        return "linear"

    def value(self, u: Array) -> float:
        return float(self.coefficients @ u)

    def gradient_parts(self, u: Array) -> list[GradientPart]:
        return [GradientPart(self._identity, self.coefficients)]

    def hessian(self, u: Array) -> list[WeightedGram]:
        return []

    def growth(self) -> list[Growth]:
        return [Growth(self._identity, self.coefficients, self.coefficients)]


@dataclass(eq=False)
class Elementwise(Loss):
    """``sum(weights * kernel(scale*u + offset) + tilt*u)``."""

    size: int
    kernel: Kernel
    weights: Values = 1.0
    scale: Values = 1.0
    offset: Values = 0.0
    tilt: Values = 0.0
    convex: bool = field(default=True)
    _gain: Values = field(init=False, repr=False)
    """The factor of the kernel's slope in the gradient."""

    def __post_init__(self) -> None:
        self.quadratic = isinstance(self.kernel, Square)
        self._gain = self.weights * self.scale

    def describe(self) -> str:
        return self.kernel.name

    def as_elementwise(self) -> Elementwise:
        return self

    def argument(self, u: Array) -> Array:
        u = u if is_constant(self.scale, 1.0) else self.scale * u
        return u if is_constant(self.offset, 0.0) else u + self.offset

    def value(self, u: Array) -> float:
        argument = self.argument(u)
        if self.quadratic and uniform(self.weights):  # This spares a long signal one more vector.
            value = float(self.weights * dot(argument, argument))
        else:
            value = inner(self.weights, self.kernel.value(argument))
        return value if is_constant(self.tilt, 0.0) else value + inner(self.tilt, u)

    def gradient_parts(self, u: Array) -> list[GradientPart]:
        if self.quadratic:  # In one pass, for long signals.
            slope = self.argument(u) * (2.0 * self._gain)
        else:
            slope = self._gain * self.kernel.slope(self.argument(u))
        if is_constant(self.tilt, 0.0):
            return [GradientPart(self._identity, slope)]
        return [GradientPart(self._identity, slope + self.tilt, np.abs(self.tilt))]

    def hessian(self, u: Array) -> list[WeightedGram]:
        curvature = 2.0 if self.quadratic else self.kernel.curvature(self.argument(u))
        return [WeightedGram(self._identity, self._gain * self.scale * curvature)]

    def damping(self, u: Array) -> WeightedGram | None:
        if self.quadratic:
            return None
        size = np.abs(self.argument(u))
        longest_step = np.maximum(size, _LEAST_STEP_SHARE * size.sum() / self.size or 1.0)
        return WeightedGram(self._identity, np.abs(self.gradient_parts(u)[0].slope * self.scale) / longest_step)

    def scaled_gap(self, u: Array, scale: float) -> float:
        argument, convexity, kernel = self.argument(u), self.kernel.convexity, self.kernel
        dual = scale * convexity * kernel.slope(argument)
        if not is_constant(self.tilt, 0.0):
            dual = dual + (scale - 1.0) * convexity * self.tilt / self._gain
        conjugate = kernel.conjugate(dual)
        if conjugate is None:
            return np.inf
        return inner(convexity * self.weights, convexity * kernel.value(argument) + conjugate - dual * argument)

    def growth(self) -> list[Growth]:
        if not self.convex:
            return super().growth()
        gain = spread(self._gain * self.kernel.convexity, self.size)
        ends = np.array([gain * np.where(gain == 0, 0.0, end) for end in self.kernel.growth])
        left, right = np.sort(ends, axis=0) + self.tilt
        escape = self.kernel.escape * np.sign(gain)
        if np.isfinite(self.kernel.growth).all() and self.kernel.escape:  # Both ends have an asymptote.
            escape = np.where(np.abs(left) <= np.abs(right), -1.0, 1.0) * (gain != 0)
        return [Growth(self._identity, left, right, escape)]

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        # The bound on an entry without weight would cost nothing, and could run away.
        weights = spread(self.weights, self.size)
        rows = np.flatnonzero((weights != 0) | self.kernel.has_data)
        if not len(rows):
            return u.total(self.tilt)
        bounds = self.kernel.conic_bound(builder, (u * self.scale + self.offset)[rows])
        return bounds.total(weights[rows]) + u.total(self.tilt)


@dataclass(eq=False)
class QuadraticForm(Loss):
    """``weight * (u + offset) @ matrix @ (u + offset)`` for a symmetric matrix."""

    matrix: Operator
    weight: float = 1.0
    offset: Values = 0.0
    convex: bool = field(default=True)
    _last: tuple[Array | None, Array] = field(init=False, repr=False)
    """The latest argument and its product, which the value and the gradient share."""
    quadratic = True

    def __post_init__(self) -> None:
        self.size, self._last = self.matrix.shape[0], (None, np.zeros(0))

    def describe(self) -> str:
        return "quadratic form"

    def _product(self, u: Array) -> Array:
        argument, product = self._last
        if argument is not u:
            product = self.weight * self.matrix.apply(u + self.offset)
            self._last = (u, product)
        return product

    def value(self, u: Array) -> float:
        return float((u + self.offset) @ self._product(u))

    def gradient_parts(self, u: Array) -> list[GradientPart]:
        return [GradientPart(self._identity, 2.0 * self._product(u))]

    @cached_property
    def _hessian(self) -> WeightedGram:
        return WeightedGram(self._identity, scale_stored(self.matrix, 2.0 * self.weight))

    def hessian(self, u: Array) -> list[WeightedGram]:
        return [self._hessian]

    def scaled_gap(self, u: Array, scale: float) -> float:
        return (1.0 - scale) ** 2 * self.value(u)

    def growth(self) -> list[Growth]:
        return [Growth(self.matrix)]


def scale_stored(matrix: Operator, factor: float) -> Operator:
    """A multiple of an operator, which is again a stored matrix if its entries are at hand."""
    if factor == 1.0:
        return matrix
    return wrap(factor * matrix.matrix()) if matrix.explicit else scaled(matrix, factor)
