"""Rows whose multipliers lie in intervals: absolute values, hinges, Huber's loss and inequalities.

Each finite end of an interval has a dual slack, the distance of the multiplier from it, and a slack, the part of the
row's value on that side. So an absolute value costs one row and no variable, and for denoising the linear system is
the banded one of the dual problem.
"""

from __future__ import annotations

from typing import Self

import numpy as np

from polynewton.arrays import Array
from polynewton.compiling import vectorised
from polynewton.cones.base import Cone, Scaling


class Intervals(Cone):
    """Rows whose value ``u`` costs the maximum of ``y*u - inverse_weight * y**2 / 2`` over ``y`` in an interval.

    ``w*abs(u)`` has the interval [-w, w], a hinge has [0, w], and ``u <= 0`` has [0, inf). A positive inverse weight
    gives Huber's loss or the squared hinge. Rows with two finite ends come first. Each finite end has a complementary
    pair ``(s, z)``: all the lower ends, and then the upper ones.
    """

    def __init__(self, lower: Array, upper: Array, inverse_weight: Array) -> None:
        self.lower, self.upper, self.inverse_weight = lower, upper, inverse_weight
        self.size, self.two_sided = len(lower), len(upper)
        self.pairs = self.degree = self.size + self.two_sided
        self.half_widths = 0.5 * (upper - lower[: self.two_sided])
        self._has_quadratic_part = bool(inverse_weight.any())

    def for_rows_divided(self, norms: Array) -> Self:
        return type(self)(self.lower * norms, self.upper * norms[: self.two_sided], self.inverse_weight / norms**2)

    def upper_minus_lower(self, sides: Array) -> Array:
        rows = -sides[: self.size]
        rows[: self.two_sided] += sides[self.size :]
        return rows

    def dual_slack_changes(self, dy: Array) -> Array:
        return np.concatenate([dy, -dy[: self.two_sided]])

    def distance(self, u: Array) -> float:
        return max(u[self.two_sided :].max(initial=0.0), np.abs(u[: self.two_sided]).sum() / max(self.two_sided, 1))

    def start(self, u: Array, margin: float, product: float) -> tuple[Array, Array, Array]:
        both, widths = self.two_sided, self.half_widths
        margins = np.concatenate([product / widths, np.full(self.size - both, margin), product / widths])
        s = np.maximum(-self.dual_slack_changes(u), 0.0) + margins
        z = np.concatenate([widths, product / s[both : self.size], widths])
        return self.lower + z[: self.size], s, z

    def values(self, y: Array, s: Array) -> Array:
        rows = self.upper_minus_lower(s)
        return rows + self.inverse_weight * y if self._has_quadratic_part else rows

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _Ratios(self, s / z, z)

    def longest_step(self, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
        return 1.0 / _fastest_approach(s, z, ds, dz, 1.0 / limit)

    def ray(self, y: Array, z: Array) -> Array:
        is_constraint = (np.arange(self.size) >= self.two_sided) & (self.inverse_weight == 0)
        return z[: self.size] * is_constraint

    def onto_face(self, y: Array, s: Array, z: Array, is_tight: Array) -> tuple[Array, Array, Array]:
        """The point with the slacks of the tight pairs at zero, and the multipliers of the others at their ends."""
        both, y = self.two_sided, np.where(is_tight[: self.size], y, self.lower)
        y[:both] = np.where(is_tight[self.size :], y[:both], self.upper)
        return y, s * ~is_tight, np.concatenate([y - self.lower, self.upper - y[:both]])


class _Ratios(Scaling):
    """``H`` is the diagonal ``s / z``."""

    def __init__(self, cone: Intervals, ratios: Array, z: Array) -> None:
        self.cone, self.ratios, self.z = cone, ratios, z
        self.inverse_weight = ratios[: cone.size] + cone.inverse_weight
        self.inverse_weight[: cone.two_sided] += ratios[cone.size :]

    def shift(self, target: Array) -> Array:
        return self.cone.upper_minus_lower(target)

    def corrector(self, product: float, ds: Array, dz: Array) -> Array:
        return (product - ds * dz) / self.z

    def changes(self, target: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        dz = self.cone.dual_slack_changes(dy)
        return target - self.ratios * dz, dz

    def recentring(self, s: Array, z: Array, low: float, high: float) -> Array:
        """Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming"."""
        products = s * z
        return np.maximum(np.clip(products, low, high) - products, -high) / self.z


@vectorised
def _fastest_approach(s: Array, z: Array, ds: Array, dz: Array, fastest: float) -> float:
    """The largest rate at which an entry falls towards zero, relative to its size, or ``fastest`` if that is more."""
    for i in range(len(s)):
        if -ds[i] > fastest * s[i]:
            fastest = -ds[i] / s[i]
        if -dz[i] > fastest * z[i]:
            fastest = -dz[i] / z[i]
    return fastest
