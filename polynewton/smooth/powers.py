"""The kernels that raise each entry to a power other than a plain square."""

from __future__ import annotations

from typing import Any

import numpy as np

from polynewton.arrays import Array, Values
from polynewton.smooth.conic import AffineRows, ConicBuilder
from polynewton.smooth.formulas import ABSOLUTE_POWER, POSITIVE_POWER, CompiledFormula
from polynewton.smooth.kernels import Kernel, PiecewiseQuadratic

_LEAST_SHARE = 1e-15
"""Below the exponent two the curvature at zero is infinite, so it is read at this share of the largest entry."""


class _Power(Kernel):
    def __init__(self, exponent: float) -> None:
        self.exponent = exponent
        self.name = f"power {exponent:g}"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.exponent))

    def value(self, u: Array) -> Array:
        return u**self.exponent

    def slope(self, u: Array) -> Array:
        return self.exponent * u ** (self.exponent - 1)

    def curvature(self, u: Array) -> Values:
        return self.exponent * (self.exponent - 1) * u ** (self.exponent - 2)


class IntegerPower(_Power):
    """An odd or negative integer power of numbers of either sign."""

    def symbolic(self, sympy: Any, argument: Any) -> Any:
        return argument ** int(self.exponent)


class SteepPower(_Power):
    """A power of positive numbers, which the iterates must stay among."""

    floor, nonnegative, escape = 0.0, True, 1
    growth = (-np.inf, 0.0)

    def __init__(self, exponent: float) -> None:
        super().__init__(exponent)
        self.convexity, self.trend = (-1 if exponent < 1 else 0, 1) if exponent > 0 else (1, -1)

    def value(self, u: Array) -> Array:
        return np.where(u >= 0, u**self.exponent, np.nan)

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        bound = builder.variables(len(u))
        if self.exponent < 0:
            builder.power(bound, u, 1.0, 1.0 / (1.0 - self.exponent))
        elif self.exponent < 1:
            builder.power(u, 1.0, bound, self.exponent)
        else:
            return super().conic_bound(builder, u)
        return bound


class AbsolutePower(_Power):
    """``abs(u)**p`` for ``p > 1``."""

    convexity, even, nonnegative = 1, True, True

    @property
    def has_cusp(self) -> bool:  # type: ignore[override]
        return self.exponent < 2

    def value(self, u: Array) -> Array:
        return np.abs(u) ** self.exponent

    def slope(self, u: Array) -> Array:
        return np.copysign(super().slope(np.abs(u)), u)

    def curvature(self, u: Array) -> Values:
        sizes = np.abs(u)
        return super().curvature(np.maximum(sizes, _LEAST_SHARE * sizes.max() or 1.0))

    def compiled_formula(self) -> CompiledFormula | None:
        return CompiledFormula(ABSOLUTE_POWER, float(self.exponent)) if self.exponent >= 2 else None

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        return builder.above_power(u, self.exponent)


class PositivePower(AbsolutePower):
    """``pos(u)**p`` for ``p > 1``. With ``restricted``, ``u`` must not be negative."""

    even, trend, steep = False, 1, False
    growth = (0.0, np.inf)

    def __init__(self, exponent: float, restricted: bool = False) -> None:
        super().__init__(exponent)
        if restricted:
            self.floor, self.trend, self.even = 0.0, 0, True
        elif exponent == 2:
            self.name, self.quadratic = "squared hinge", PiecewiseQuadratic(0.0, np.inf, 2.0)

    def value(self, u: Array) -> Array:
        return super().value(np.maximum(u, 0.0))

    def slope(self, u: Array) -> Array:
        return super().slope(np.maximum(u, 0.0))

    def curvature(self, u: Array) -> Values:
        return super().curvature(u) * (u > 0)

    def compiled_formula(self) -> CompiledFormula | None:
        return CompiledFormula(POSITIVE_POWER, float(self.exponent)) if self.exponent >= 2 else None

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        above = builder.variables(len(u))
        builder.nonnegative(above - u)
        return builder.above_power(above, self.exponent)
