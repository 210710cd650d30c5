"""Nonconvex penalties that act on each entry alone: l0, lq, MCP and SCAD."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import Array, Values, inner, spread, take
from polynewton.penalties.base import Multipliers, Proximable, Unboxed, worst
from polynewton.penalties.separable import Kink, Separable
from polynewton.systems.face import Face

_MOST_NEWTON_STEPS = 60
"""A guard only: Newton's method for the prox of a root takes a handful of steps."""
_LAST_NEWTON_STEP = 1e-9
"""After a relative step this short the error is about its square, which is below rounding."""


class Profile(ABC):
    """An increasing function of a size ``t >= 0``, smooth for ``t > 0`` and zero at zero."""

    name: str
    unimodal = True
    """Whether there is one candidate, which is the prox beyond the threshold."""
    flat = False
    """Whether the function is constant for ``t > 0``, so that a Newton step may cross zero."""

    @abstractmethod
    def value(self, t: Array) -> Array: ...

    @abstractmethod
    def slope(self, t: Array) -> Array:
        """The right derivative, which may be infinite at zero."""

    @abstractmethod
    def curvature(self, t: Array) -> Array: ...

    @abstractmethod
    def candidates(self, t: Array, step: Values) -> list[Array]:
        """Points that include every positive local minimiser of ``step*value(s) + (s - t)**2/2``."""

    @abstractmethod
    def threshold(self, step: Values) -> Values:
        """The largest ``t`` for which zero minimises that function."""


@dataclass(frozen=True)
class Count(Profile):
    name = "l0"
    flat = True

    def value(self, t: Array) -> Array:
        return (t > 0) * 1.0

    def slope(self, t: Array) -> Array:
        return np.where(t > 0, 0.0, np.inf)

    def curvature(self, t: Array) -> Array:
        return np.zeros_like(t)

    def candidates(self, t: Array, step: Values) -> list[Array]:
        return [t]

    def threshold(self, step: Values) -> Values:
        return np.sqrt(2.0 * step)


@dataclass(frozen=True)
class Root(Profile):
    """``t**exponent`` for an exponent between zero and one."""

    exponent: float
    name = "lq"

    def value(self, t: Array) -> Array:
        return t**self.exponent

    def slope(self, t: Array) -> Array:
        return np.where(t > 0, self.exponent * np.where(t > 0, t, 1.0) ** (self.exponent - 1), np.inf)

    def curvature(self, t: Array) -> Array:
        return self.exponent * (self.exponent - 1) * np.where(t > 0, t, np.inf) ** (self.exponent - 2)

    def candidates(self, t: Array, step: Values) -> list[Array]:
        # Beyond the inflection point the derivative is convex, so Newton's method from t falls to its root.
        q = self.exponent
        inflection = (step * q * (1 - q)) ** (1 / (2 - q))
        found = np.flatnonzero(t > inflection * (2 - q) / (1 - q))
        target, step = t[found], take(step, found)
        s = target
        for _ in range(_MOST_NEWTON_STEPS):
            shrinkage = step * q * s ** (q - 1)
            change = (s - target + shrinkage) / (1 + (q - 1) * shrinkage / s)
            s = s - change
            if not (change > _LAST_NEWTON_STEP * s).any():
                break
        result = np.zeros_like(t)
        result[found] = s
        return [result]

    def threshold(self, step: Values) -> Values:
        q = self.exponent
        return (2 * step * (1 - q)) ** (1 / (2 - q)) * (2 - q) / (2 - 2 * q)


@dataclass(frozen=True)
class Folded(Profile):
    """The slope is ``level`` up to ``start``, and falls linearly to zero at ``end``: MCP and SCAD."""

    name: str
    level: float
    start: float
    end: float
    unimodal = False

    @property
    def _fall(self) -> float:
        return self.level / (self.end - self.start)

    def value(self, t: Array) -> Array:
        capped = np.minimum(t, self.end)
        return self.level * capped - 0.5 * self._fall * np.maximum(capped - self.start, 0.0) ** 2

    def slope(self, t: Array) -> Array:
        return np.clip(self._fall * (self.end - t), 0.0, self.level)

    def curvature(self, t: Array) -> Array:
        return -self._fall * ((t > self.start) & (t < self.end))

    def candidates(self, t: Array, step: Values) -> list[Array]:
        convexity = 1.0 - step * self._fall
        middle = (t - step * self._fall * self.end) / np.where(convexity > 0, convexity, np.inf)
        return [
            np.clip(t - step * self.level, 0.0, self.start),
            np.clip(middle, self.start, self.end),
            np.maximum(t, self.end),
        ]

    def threshold(self, step: Values) -> Values:
        plateau = 0.5 * step * self.level * (self.start + self.end)
        jump = np.maximum(np.sqrt(2.0 * plateau), self.end)
        return np.minimum(step * self.level, plateau / jump + 0.5 * jump)


@dataclass(frozen=True, eq=False)
class Sparsity(Proximable):
    """``sum(weights * profile(scale * abs(x - centre)))`` plus a box and kinks at the centre."""

    profile: Profile
    weights: Values
    base: Separable
    scale: Values = 1.0
    centre: Values = 0.0
    convex = False
    polyhedral = False
    entrywise = True
    has_nonconvex_entries = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.base.size)
        object.__setattr__(self, "constrained", self.base.constrained)
        object.__setattr__(self, "only_counts", self.profile.flat and self.base.is_zero)

    def describe(self) -> str:
        return self.profile.name + ("" if self.base.is_zero else f" + {self.base.describe()}")

    def _size(self, x: Array) -> Array:
        return self.scale * np.abs(x - self.centre)

    def value(self, x: Array) -> float:
        return inner(self.weights, self.profile.value(self._size(x))) + self.base.value(x)

    def values(self, x: Array) -> Array:
        """The value of each entry."""
        return self.weights * self.profile.value(self._size(x)) + self.base.values(x)

    def prox(self, v: Array, step: Values) -> Array:
        shrunk = Separable(self.size, self.base.kinks).prox(v, step) if self.base.kinks else v
        sizes, own_step = self._size(shrunk), step * self.weights * self.scale**2
        x = self.centre + np.zeros(self.size)
        moves = ~(sizes <= self.profile.threshold(own_step))
        index = np.flatnonzero(moves | (self.project(x) != x) if self.constrained else moves)
        centre = take(self.centre, index)
        side = np.sign(shrunk[index] - centre) / take(self.scale, index)
        options = [centre + side * size for size in self.profile.candidates(sizes[index], take(own_step, index))]
        if self.profile.unimodal and not self.constrained:
            x[index] = options[0]
        elif len(index):
            x[index] = self.restrict(index)._best(options, v[index], take(step, index))
        return x + 0.0

    def _best(self, options: list[Array], v: Array, step: Values) -> Array:
        """For each entry, the best of the options, the centre and the bounds."""
        limits = (self.base.lower, self.base.upper) if self.constrained else ()
        bounds: list[Values] = [np.where(np.isinf(limit), self.centre, limit) for limit in limits]
        best = self.project(self.centre + np.zeros(self.size))
        least = step * self.values(best) + 0.5 * (best - v) ** 2
        for option in map(self.project, [*options, *bounds]):
            price = step * self.values(option + np.zeros(self.size)) + 0.5 * (option - v) ** 2
            best, least = np.where(price < least, option, best), np.minimum(price, least)
        return best

    def unboxed(self) -> Unboxed:
        free = replace(self, base=replace(self.base, lower=-np.inf, upper=np.inf))
        return Unboxed(free, *self.box(), self.base.unboxed().knots if self.profile.flat else [self.centre])

    def box(self) -> tuple[Values, Values]:
        return self.base.box()

    def kink_offsets(self, x: Array) -> Array:
        return super().kink_offsets(x) if self.profile.flat else x - self.centre

    def centres(self) -> Array:
        return spread(self.centre, self.size)

    def entry_gradient(self, curvature: Array) -> Array:
        threshold = self.profile.threshold(self.weights * self.scale**2 / curvature)
        return threshold * curvature / self.scale + self.base.steepness()

    def relaxed(self, weights: Values) -> Separable:
        """A weighted l1 norm about the same centre, on the same box."""
        return replace(self.base, kinks=(Kink(-weights, weights, self.centre),))

    def majorant_weights(self, x: Array, z: Array | None = None) -> Array:
        return self.weights * self.scale * np.where(self.weights > 0, self.profile.slope(self._size(x)), 0.0)

    def _slopes(self, x: Array) -> tuple[Array, Array]:
        """The one-sided derivatives of the nonconvex part."""
        slope = self.majorant_weights(x)
        return np.where(x > self.centre, slope, -slope), np.where(x >= self.centre, slope, -slope)

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        return self.base.subgradient_residual(x, z - np.clip(z, *self._slopes(x)))

    def face(self, x: Array, z: Array) -> Face:
        members = np.flatnonzero((x != self.centre) & ~self.base.held(x))
        curvature = self.weights * self.scale**2 * self.profile.curvature(self._size(x))
        return Face(self.size, members, curvature=curvature[members])

    def pool(self, metric: Array) -> Values:
        return metric

    def project(self, x: Array) -> Array:
        return self.base.project(x)

    def select(self, x: Array, violation: Array, count: int) -> Array:
        return worst(violation, count, x != self.centre)

    def restrict(self, index: Array) -> Sparsity:
        weights, scale, centre = (take(part, index) for part in (self.weights, self.scale, self.centre))
        return replace(self, weights=weights, base=self.base.restrict(index), scale=scale, centre=centre)

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        return self.base.multipliers(x, z - np.clip(z, *self._slopes(x)))
