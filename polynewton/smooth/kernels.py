"""Smooth functions of one number, applied to each entry, with two derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from polynewton.arrays import TINY, Array, Values
from polynewton.smooth.conic import AffineRows, ConicBuilder, NoConicForm
from polynewton.smooth.formulas import EXP, HUBER, LOGISTIC, CompiledFormula


@dataclass(frozen=True)
class PiecewiseQuadratic:
    """The function ``max(y*u - y**2 / (2*curvature))`` over ``lower <= y <= upper``."""

    lower: float
    upper: float
    curvature: float


class Kernel(ABC):
    """Outside the domain, values are infinite or NaN. Callers silence NumPy's warnings about them."""

    name: str
    convexity = 0
    """1 if convex, -1 if concave."""
    trend = 0
    """1 if increasing, -1 if decreasing."""
    even = False
    """Whether it falls up to zero and rises after."""
    nonnegative = False
    floor = -np.inf
    """The lower end of the domain."""
    steep = True
    """Whether the slope is infinite at the floor. If not, the formula extends beyond, and a constraint is added."""
    growth: tuple[float, float] = (-np.inf, np.inf)
    """The slopes of ``convexity * kernel`` far to the left and far to the right."""
    escape = 0
    """The direction in which the kernel approaches its asymptote from above for ever, if there is one."""
    quadratic: PiecewiseQuadratic | None = None
    has_cusp = False
    """Whether the curvature is infinite at a point inside the domain, around which Newton steps oscillate."""
    has_data = False
    """Whether it holds data for each entry, so that it applies only to all entries at once."""

    @abstractmethod
    def value(self, u: Array) -> Array: ...

    @abstractmethod
    def slope(self, u: Array) -> Array: ...

    @abstractmethod
    def curvature(self, u: Array) -> Values: ...

    def conjugate(self, y: Array) -> Array | None:
        """The convex conjugate of ``convexity * kernel``, if it is known."""
        shape = self.quadratic
        if shape is None:
            return None
        return np.where((y >= shape.lower) & (y <= shape.upper), y * y / (2 * shape.curvature), np.inf)

    def symbolic(self, sympy: Any, argument: Any) -> Any:
        """The kernel as SymPy's own function, or None if it is better left to the code here."""
        return None

    def compiled_formula(self) -> CompiledFormula | None:
        """The kernel as compiled code can evaluate it, if it is convex and has such a form."""
        return None

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        """Affine rows that cones keep above a convex kernel of ``u``, or below a concave one, and let touch it."""
        raise NoConicForm


@dataclass(frozen=True)
class Square(Kernel):
    name = "square"
    convexity, even, nonnegative = 1, True, True
    quadratic = PiecewiseQuadratic(-np.inf, np.inf, 2.0)

    def value(self, u: Array) -> Array:
        return u * u

    def slope(self, u: Array) -> Array:
        return 2.0 * u

    def curvature(self, u: Array) -> Values:
        return 2.0

    def symbolic(self, sympy: Any, argument: Any) -> Any:
        return argument**2

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        return builder.above_power(u, 2.0)


@dataclass(frozen=True)
class Huber(Kernel):
    """``u**2`` up to the threshold, and linear beyond it."""

    threshold: float
    name = "huber"
    convexity, even, nonnegative = 1, True, True

    @property
    def growth(self) -> tuple[float, float]:  # type: ignore[override]
        return -2 * self.threshold, 2 * self.threshold

    @property
    def quadratic(self) -> PiecewiseQuadratic:  # type: ignore[override]
        return PiecewiseQuadratic(*self.growth, 2.0)

    def value(self, u: Array) -> Array:
        inside = np.minimum(np.abs(u), self.threshold)
        return inside * (2.0 * np.abs(u) - inside)

    def slope(self, u: Array) -> Array:
        return 2.0 * np.clip(u, -self.threshold, self.threshold)

    def curvature(self, u: Array) -> Values:
        return 2.0 * (np.abs(u) <= self.threshold)

    def compiled_formula(self) -> CompiledFormula:
        return CompiledFormula(HUBER, float(self.threshold))

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        inside, beyond = builder.variables(len(u)), builder.variables(len(u))
        builder.nonnegative(beyond - (u - inside))
        builder.nonnegative(beyond + (u - inside))
        return builder.above_power(inside, 2.0) + beyond * (2.0 * self.threshold)


def _sigmoid(u: Array) -> Array:
    return 1.0 / (1.0 + np.exp(-u))


def _bell(u: Array) -> Array:
    tail = np.exp(-np.abs(u))
    return tail / (1.0 + tail) ** 2


def _self_information(y: Array) -> Array:
    """``y*log(y)``, which is zero at zero and infinite below."""
    return np.where(y >= 0, y * np.log(np.maximum(y, TINY)), np.inf)


@dataclass(frozen=True)
class Logistic(Kernel):
    name = "logistic"
    convexity, trend, nonnegative, escape = 1, 1, True, -1
    growth = (0.0, 1.0)

    def value(self, u: Array) -> Array:
        return np.maximum(u, 0.0) + np.log1p(np.exp(-np.abs(u)))

    def slope(self, u: Array) -> Array:
        return _sigmoid(u)

    def curvature(self, u: Array) -> Values:
        return _bell(u)

    def conjugate(self, y: Array) -> Array:
        return _self_information(y) + _self_information(1.0 - y)

    def compiled_formula(self) -> CompiledFormula:
        return CompiledFormula(LOGISTIC)

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        bound = builder.variables(len(u))
        builder.nonnegative(-builder.above_exp(u - bound) - builder.above_exp(-bound) + 1.0)
        return bound


@dataclass(frozen=True)
class Sigmoid(Kernel):
    name = "sigmoid"
    trend, nonnegative = 1, True

    def value(self, u: Array) -> Array:
        return _sigmoid(u)

    def slope(self, u: Array) -> Array:
        return _bell(u)

    def curvature(self, u: Array) -> Values:
        return -_bell(u) * np.tanh(0.5 * u)


@dataclass(frozen=True)
class Exp(Kernel):
    name = "exp"
    convexity, trend, nonnegative, escape = 1, 1, True, -1
    growth = (0.0, np.inf)

    def value(self, u: Array) -> Array:
        return np.exp(u)

    slope = curvature = value

    def conjugate(self, y: Array) -> Array:
        return _self_information(y) - y

    def compiled_formula(self) -> CompiledFormula:
        return CompiledFormula(EXP)

    def symbolic(self, sympy: Any, argument: Any) -> Any:
        return sympy.exp(argument)

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        return builder.above_exp(u)


@dataclass(frozen=True)
class Log(Kernel):
    """``log(u)``, or ``log(1 + u)`` without loss of digits if the floor is -1."""

    floor: float = 0.0
    name = "log"
    convexity, trend, escape = -1, 1, 1
    growth = (-np.inf, 0.0)

    def value(self, u: Array) -> Array:
        return np.log1p(u) if self.floor else np.log(u)

    def slope(self, u: Array) -> Array:
        return 1.0 / (u - self.floor)

    def curvature(self, u: Array) -> Values:
        return -1.0 / (u - self.floor) ** 2

    def conjugate(self, y: Array) -> Array:
        return np.where(y < 0, self.floor * y - 1.0 - np.log(np.abs(y)), np.inf)

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        return -builder.above_relative_entropy(1.0, u + -self.floor)


@dataclass(frozen=True)
class Entropy(Kernel):
    name = "entr"
    convexity, floor = -1, 0.0

    def value(self, u: Array) -> Array:
        return -_self_information(u)

    def slope(self, u: Array) -> Array:
        return -1.0 - np.log(u)

    def curvature(self, u: Array) -> Values:
        return -1.0 / u

    def conjugate(self, y: Array) -> Array:
        return np.exp(y - 1.0)

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        return -builder.above_relative_entropy(u, 1.0)


@dataclass(frozen=True)
class Tanh(Kernel):
    name = "tanh"
    trend = 1

    def value(self, u: Array) -> Array:
        return np.tanh(u)

    def slope(self, u: Array) -> Array:
        return 4.0 * _bell(2.0 * u)

    def curvature(self, u: Array) -> Values:
        return -2.0 * np.tanh(u) * self.slope(u)


@dataclass(frozen=True)
class Wave(Kernel):
    """The sine or the cosine."""

    name: str

    def value(self, u: Array) -> Array:
        return np.sin(u) if self.name == "sin" else np.cos(u)

    def slope(self, u: Array) -> Array:
        return np.cos(u) if self.name == "sin" else -np.sin(u)

    def curvature(self, u: Array) -> Values:
        return -self.value(u)

    def symbolic(self, sympy: Any, argument: Any) -> Any:
        return sympy.sin(argument) if self.name == "sin" else sympy.cos(argument)
