"""Convex functions that act on each entry alone: l1 in all its forms, hinges, boxes, the elastic net."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import TINY, Array, Values, everywhere, inner, is_constant, largest, spread, take, uniform
from polynewton.operators.matrices import selection
from polynewton.penalties.base import TIGHT, Multipliers, Proximable, Unboxed, worst
from polynewton.penalties.lifting import BoxRows, Lift
from polynewton.runtime import cached_property
from polynewton.systems.face import Face

_SUBGRADIENT_ROUNDING = 1e-14
"""Every entry of a computed subgradient may be wrong by this share of the largest."""
_SLOPE_ROUNDING = 1e-12
"""A dual this close to a slope, relative to the largest dual, is that slope."""


@dataclass(frozen=True)
class Kink:
    """``max(left*(x - at), right*(x - at))`` for each entry, with ``left <= right``."""

    left: Values
    right: Values
    at: Values = 0.0


@dataclass(frozen=True, eq=False)
class Separable(Proximable):
    """A sum of kinks and ``ridge * x**2 / 2``, on the box from ``lower`` to ``upper``."""

    size: int
    kinks: tuple[Kink, ...] = ()
    lower: Values = -np.inf
    upper: Values = np.inf
    ridge: Values = 0.0
    entrywise = True

    @cached_property
    def constrained(self) -> bool:  # type: ignore[override]
        return not (is_constant(self.lower, -np.inf) and is_constant(self.upper, np.inf))

    @cached_property
    def polyhedral(self) -> bool:  # type: ignore[override]
        return is_constant(self.ridge, 0.0)

    @property
    def has_coordinate_update(self) -> bool:  # type: ignore[override]
        return len(self.kinks) <= 1

    @property
    def is_indicator(self) -> bool:  # type: ignore[override]
        return not self.kinks and self.polyhedral

    @property
    def is_zero(self) -> bool:
        return self.is_indicator and not self.constrained

    @cached_property
    def is_uniform(self) -> bool:
        """Whether every entry has the same function."""
        parts = [part for kink in self.kinks for part in (kink.left, kink.right, kink.at)]
        return all(uniform(part) for part in (*parts, self.lower, self.upper, self.ridge))

    @cached_property
    def is_homogeneous(self) -> bool:
        """Whether all kinks and finite bounds are at zero, and there is no ridge."""
        places = [kink.at for kink in self.kinks] + [np.where(np.isinf(b), 0.0, b) for b in (self.lower, self.upper)]
        return self.polyhedral and all(everywhere(place == 0) for place in places)

    @cached_property
    def pieces(self) -> tuple[list[Values], list[Values]]:
        """The knots in increasing order, and the slopes before, between and after them."""
        knots = [kink.at + 0.0 for kink in self.kinks]
        if len(knots) == 1:
            return knots, [self.kinks[0].left, self.kinks[0].right]
        jumps = [kink.right - kink.left for kink in self.kinks]
        if knots:
            table = np.array(np.broadcast_arrays(*knots, *jumps))
            order = np.argsort(table[: len(knots)], axis=0)
            knots, jumps = (list(np.take_along_axis(half, order, axis=0)) for half in np.split(table, 2))
        slopes = [sum((kink.left for kink in self.kinks), 0.0)]
        for jump in jumps:
            slopes.append(slopes[-1] + jump)
        return knots, slopes

    @cached_property
    def _l1_weight(self) -> Values | None:
        """The weight, if this is a plain l1 norm. That commonest case has shortcuts."""
        if len(self.kinks) != 1 or self.constrained or not self.polyhedral:
            return None
        kink = self.kinks[0]
        return kink.right if is_constant(kink.at, 0.0) and everywhere(kink.left == -kink.right) else None

    def describe(self) -> str:
        names = ["l1" if everywhere(kink.left == -kink.right) else "hinge" for kink in self.kinks]
        if not self.polyhedral:
            names.append("ridge")
        if self.constrained:
            names.append("box")
        return " + ".join(dict.fromkeys(names)) or "none"

    def values(self, x: Array) -> Array:
        """The value of each entry."""
        total = np.zeros(self.size) if self.polyhedral else 0.5 * self.ridge * x * x
        for kink in self.kinks:
            shifted = x if is_constant(kink.at, 0.0) else x - kink.at
            total += np.maximum(kink.left * shifted, kink.right * shifted)
        return total

    def value(self, x: Array) -> float:
        if self._l1_weight is not None:
            return inner(self._l1_weight, np.abs(x))
        return float(self.values(x).sum())

    def prox(self, v: Array, step: Values) -> Array:
        if not self.polyhedral:
            shrink = 1.0 / (1.0 + step * self.ridge)
            v, step = v * shrink, step * shrink
        knots, slopes = self.pieces
        x = v - step * slopes[0]
        for knot, slope in zip(knots, slopes[1:]):
            x = np.maximum(np.minimum(x, knot), v - step * slope)
        return self.project(x)

    def project(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.constrained else x

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The left and right derivatives, bounds aside."""
        knots, slopes = self.pieces
        left = right = slopes[0] if knots else spread(slopes[0], self.size)
        for knot, slope in zip(knots, slopes[1:]):
            left, right = np.where(x > knot, slope, left), np.where(x >= knot, slope, right)
        return (left, right) if self.polyhedral else (left + self.ridge * x, right + self.ridge * x)

    def subdifferential(self, x: Array) -> tuple[Array, Array]:
        """The ends of each entry's interval of subgradients."""
        left, right = self.slopes(x)
        if not self.constrained:
            return left, right
        return np.where(x <= self.lower, -np.inf, left), np.where(x >= self.upper, np.inf, right)

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        if self._l1_weight is not None:
            nearest, moving = np.maximum(z, -self._l1_weight), (x != 0).nonzero()[0]
            np.minimum(nearest, self._l1_weight, out=nearest)
            nearest[moving] = np.copysign(take(self._l1_weight, moving), x[moving])
            return np.subtract(z, nearest, out=nearest)
        left, right = self.subdifferential(x)
        return z - np.minimum(np.maximum(z, left), right)

    def held(self, x: Array, z: Array | None = None) -> Array:
        """The mask of entries at a kink or a bound; given ``z``, of those that it holds there strictly."""
        if z is None and self._l1_weight is not None:
            return (x == 0) & (self._l1_weight > 0)
        left, right = self.subdifferential(x)
        if z is None:
            return left < right
        margin = TIGHT * (np.abs(z) + self.steepness()) + _SUBGRADIENT_ROUNDING * np.abs(z).max()
        return (z > left + margin) & (z < right - margin)

    def face(self, x: Array, z: Array) -> Face:
        return self._free(self.held(x))

    def effective_face(self, x: Array, z: Array) -> Face:
        return self._free(self.held(x, z))

    def _free(self, held: Array) -> Face:
        members = np.flatnonzero(~held)
        return Face(self.size, members, curvature=take(self.ridge, members))

    def pool(self, metric: Array) -> Values:
        return metric

    def snap(self, x: Array, radius: Values) -> Array:
        for kink in self.kinks:
            x = np.where((np.abs(x - kink.at) <= radius) & (kink.left < kink.right), kink.at + 0.0, x)
        if not self.constrained:
            return x
        for bound in (self.lower, self.upper):
            x = np.where(np.abs(x - bound) <= radius, bound, x)
        return self.project(x)

    def steepness(self) -> Values:
        return sum((np.minimum(np.abs(kink.left), np.abs(kink.right)) for kink in self.kinks), 0.0)

    def polar(self, z: Array) -> float:
        if self._l1_weight is not None:
            return largest(z / np.maximum(self._l1_weight, TINY))
        if not self.is_homogeneous:
            return np.inf
        left, right = self.subdifferential(np.zeros(self.size))
        if (left > 0).any() or (right < 0).any():
            return np.inf
        return float(np.maximum(z / np.maximum(right, TINY), z / np.minimum(left, -TINY)).max())

    def select(self, x: Array, violation: Array, count: int) -> Array:
        return worst(violation, count, ~self.held(x))

    @property
    def screens_rows(self) -> bool:  # type: ignore[override]
        return self.polyhedral and not everywhere(self.lower == self.upper)

    def dual_slack(self, x: Array, z: Array) -> Array:
        left, right = self.subdifferential(x)
        return np.where(left < right, np.minimum(z - left, right - z), -np.inf)

    def primal_slack(self, x: Array, z: Array) -> Array:
        slack = np.full(self.size, -np.inf)
        if not self.polyhedral:
            return slack
        knots, slopes = self.pieces
        noise, edges = _SLOPE_ROUNDING * largest(z), [-np.inf, *knots, np.inf]
        for slope, start, end in zip(slopes, edges, edges[1:]):
            inside = np.minimum(x - np.maximum(start, self.lower), np.minimum(end, self.upper) - x)
            slack = np.where(np.abs(z - slope) <= noise, np.maximum(slack, inside), slack)
        return slack

    def restrict(self, index: Array) -> Separable:
        kinks = tuple(Kink(take(k.left, index), take(k.right, index), take(k.at, index)) for k in self.kinks)
        return Separable(len(index), kinks, *(take(part, index) for part in (self.lower, self.upper, self.ridge)))

    def unboxed(self) -> Unboxed:
        knots = [np.where(kink.left < kink.right, kink.at, np.inf) for kink in self.kinks]
        return Unboxed(replace(self, lower=-np.inf, upper=np.inf), self.lower, self.upper, knots)

    def box(self) -> tuple[Values, Values]:
        return self.lower, self.upper

    def homogeneous_slopes(self) -> tuple[Array, Array] | None:
        if len(self.kinks) != 1 or self.constrained or not self.is_homogeneous:
            return None
        return spread(self.kinks[0].left, self.size), spread(self.kinks[0].right, self.size)

    def kink_offsets(self, x: Array) -> Array:
        offsets = np.full(self.size, np.inf)
        for kink in self.kinks:
            nearer = (np.abs(x - kink.at) < np.abs(offsets)) & (kink.left < kink.right)
            offsets = np.where(nearer, x - kink.at, offsets)
        return offsets

    def lift(self) -> Lift:
        lift = Lift(self.size, np.zeros(self.size))

        def add(mask: Values, offset: Values, lower: Values, upper: Values, inverse_weight: Values = 0.0) -> None:
            index = np.flatnonzero(np.broadcast_to(mask, self.size))
            if len(index):
                parts = (take(part, index) for part in (offset, lower, upper, inverse_weight))
                lift.boxes.append(BoxRows(selection(index, self.size), *parts))

        for kink in self.kinks:
            add(kink.left < kink.right, -kink.at, kink.left, kink.right)
            lift.cost[:] += np.where(kink.left == kink.right, kink.left, 0.0)
        pinned = np.equal(self.lower, self.upper)
        add(pinned, -self.lower, -np.inf, np.inf)
        add(np.isfinite(self.lower) & ~pinned, -self.lower, -np.inf, 0.0)
        add(np.isfinite(self.upper) & ~pinned, -self.upper, 0.0, np.inf)
        add(self.ridge > 0, 0.0, -np.inf, np.inf, 1.0 / np.maximum(self.ridge, TINY))
        return lift

    def recession(self) -> Separable:
        lower = np.where(np.isfinite(self.lower) | (self.ridge > 0), 0.0, -np.inf)
        upper = np.where(np.isfinite(self.upper) | (self.ridge > 0), 0.0, np.inf)
        return Separable(self.size, tuple(replace(kink, at=0.0) for kink in self.kinks), lower, upper)

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        left, right = self.slopes(x)
        above, below = np.maximum(z - right, 0.0), np.minimum(z - left, 0.0)
        return Multipliers(above * (x >= self.upper) + below * (x <= self.lower))


def l1(size: int, weights: Values = 1.0) -> Separable:
    return Separable(size, (Kink(-weights, weights),))


def box(size: int, lower: Values = -np.inf, upper: Values = np.inf) -> Separable:
    return Separable(size, (), lower, upper)
