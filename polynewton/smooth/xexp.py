"""The kernel ``u * exp(u)`` of nonnegative numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Values
from polynewton.smooth.conic import AffineRows, ConicBuilder
from polynewton.smooth.kernels import Kernel


@dataclass(frozen=True)
class TimesExp(Kernel):
    """Below zero it goes on along its tangent. The floor is zero, unless the argument cannot be negative anyway."""

    floor: float = 0.0
    name = "xexp"
    convexity, trend, nonnegative, steep = 1, 1, True, False
    growth = (1.0, np.inf)

    def value(self, u: Array) -> Array:
        return u * np.exp(np.maximum(u, 0.0))

    def slope(self, u: Array) -> Array:
        inside = np.maximum(u, 0.0)
        return (1.0 + inside) * np.exp(inside)

    def curvature(self, u: Array) -> Values:
        return np.where(u >= 0, (2.0 + u) * np.exp(u), 0.0)

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        """It is the least ``u * exp(square / u)`` with ``square >= u**2``."""
        square = builder.above_power(u, 2.0)
        bound = builder.variables(len(u))
        builder.exponential(u, bound, square)
        return bound
