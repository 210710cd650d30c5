"""What every penalty offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from polynewton.arrays import Array, Values, largest, uniform
from polynewton.penalties.lifting import Lift
from polynewton.systems.face import Face

TIGHT = 1e-9
"""The relative tolerance within which a subgradient counts as lying on the edge of its set."""
ON_BOUNDARY = 1e-12
"""A point within this relative distance of a boundary is on it; a projection misses by rounding."""
_QUOTIENT_STEP = 1e-3
"""The relative move of a difference quotient of the prox: short enough to stay near, long enough to keep digits."""


@dataclass(frozen=True)
class Multipliers:
    """The parts of a subgradient that belong to constraints which were merged into a penalty."""

    bounds: Array
    """For each entry: positive at an upper bound, negative at a lower one."""
    own: Array | None = None
    """For the penalty's own constraints: one for a ball or a budget, one a link for a chain."""


@dataclass(frozen=True)
class Unboxed:
    """A penalty apart from its box. Where the two do not separate, the penalty is whole and the box is infinite."""

    penalty: Proximable
    lower: Values = -np.inf
    upper: Values = np.inf
    knots: list[Values] = field(default_factory=list)
    """For each entry, the places where its slope jumps; infinity stands for none."""


class Proximable(ABC):
    """A function of a vector of ``size`` entries, with its value, prox and subspace.

    A step is a number, or an array with one entry a coordinate that has passed through `pool`.
    """

    size: int
    convex = True
    polyhedral = True
    has_coordinate_update = False
    """Whether each entry has a function of its own, with at most one kink, so that coordinate descent applies."""
    constrained = False
    """Whether the function is infinite somewhere."""
    is_indicator = False
    """Whether the function is known to be zero wherever it is finite."""
    liftable = True
    """Whether `lift` gives a form of moderate size."""
    block_size = 1
    """This many consecutive entries are in the same units, and can only be scaled together."""
    has_iterative_prox = False
    """Whether the prox finds a root for each block, which makes it too slow for a method that lives on it."""
    entrywise = False
    """Whether the function is a sum over single entries. Then it offers `values` and `box`."""
    opaque = False
    """Whether some part is known only by its value and prox, so that its faces and subgradients are estimates."""
    has_costly_prox = False
    """Whether the prox is a solve of its own, so that a method should ask for it seldom."""
    has_nonconvex_entries = False
    """Whether some entries have a nonconvex function of their own, such as l0, which `relaxed` replaces."""
    only_counts = False
    """Whether the function depends only on which entries are zero."""
    spectral = False
    """Whether some part is a function of a matrix's spectrum, so that a prox costs a decomposition."""
    has_stored_face = True
    """Whether a basis of `face` is small enough to be formed."""
    screens_rows = False
    """Whether `primal_slack` is finite for most entries at a solution, so that `restrict` may leave them out."""
    is_group_norm = False
    """Whether the function is a weighted sum of the Euclidean norms of groups."""
    counts_jumps = False
    """Whether some part counts the jumps along a chain, which `relaxed_jumps` replaces."""

    @property
    def is_zero(self) -> bool:
        """Whether the function is known to be zero everywhere."""
        return False

    @property
    def is_uniform(self) -> bool:
        """Whether the function is known to apply one convex function to every entry."""
        return False

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def value(self, x: Array) -> float:
        """The value, with constraints left out."""

    @abstractmethod
    def prox(self, v: Array, step: Values) -> Array:
        """A minimiser of ``g(x) + sum((x - v)**2 / step) / 2``, with exact zeros and ties."""

    @abstractmethod
    def face(self, x: Array, z: Array) -> Face:
        """The subspace along which the function is smooth at ``x``, and its curvature for the subgradient."""

    def outline(self, x: Array, z: Array) -> Face:
        """A face that changes when `face` does, for comparisons. It may be cheaper, and lie in another space."""
        return self.face(x, z)

    def effective_face(self, x: Array, z: Array) -> Face:
        """The effective subspace of Nghia, Vo and Vu, with its curvature.

        It is larger than `face` where the subgradient ``z`` lies on the relative boundary of its set.
        """
        return self.face(x, z)

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        """``z`` minus the subgradient at ``x`` that is nearest to it.

        This default differentiates the prox; the families override it with the exact expression.
        """
        step = quotient_step(x, z)
        return (self.prox(x + step * z, step) - x) / step

    def pool(self, metric: Array) -> Values:
        """A diagonal metric, averaged over each set of entries that the prox cannot separate."""
        return float(metric.mean())

    def project(self, x: Array) -> Array:
        """The nearest point of the domain."""
        return x

    def domain(self) -> Proximable:
        """The constraints alone, if the function is `constrained`. The default suits one that has no other part."""
        return self

    def snap(self, x: Array, radius: Values) -> Array:
        """``x`` with entries that are within ``radius`` of a kink or a bound moved onto it."""
        return x

    def typical_step(self, x: Array) -> Values:
        """The ratio of primal to dual sizes that the model suggests, if the function `has_costly_prox`."""
        raise NotImplementedError

    def steepness(self) -> Values:
        """The size of the numbers that `subgradient_residual` adds up, which bounds its rounding error."""
        return 0.0

    def polar(self, z: Array) -> float:
        """The dual norm of ``z`` if the function is a norm, else infinity."""
        return np.inf

    def support_point(self, z: Array) -> Array:
        """A point at which ``z`` is a subgradient, if it is one anywhere. The default suits norms and cones."""
        return np.zeros(self.size)

    def select(self, x: Array, violation: Array, count: int) -> Array:
        """A sorted working set: the entries off their kinks, and about ``count`` of the worst violators."""
        return np.arange(self.size)

    def dual_slack(self, x: Array, z: Array) -> Array:
        """For entries that rest at a kink or a bound, how far ``z`` is inside the set of subgradients.

        It is negative outside that set, and minus infinity for entries that `restrict` must keep.
        """
        return np.full(self.size, -np.inf)

    def primal_slack(self, x: Array, z: Array) -> Array:
        """For entries where ``z`` is the slope of a linear piece, how far ``x`` is inside that piece.

        It is negative outside the piece, and minus infinity for entries that `restrict` must keep.
        """
        return np.full(self.size, -np.inf)

    def restrict(self, index: Array) -> Proximable:
        """The function of a working set from `select`, the other entries held where they are."""
        return self

    def lift(self) -> Lift:
        """The function, if it is convex, as linear rows and cones."""
        raise NotImplementedError

    def recession(self) -> Proximable:
        """The rate of growth along rays. The default suits positively homogeneous functions."""
        return self

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        """Split a subgradient at ``x``."""
        return Multipliers(np.zeros(self.size))

    def split(self) -> list[tuple[Array, Proximable]]:
        """The terms of the function on disjoint sets of entries, each with its indices."""
        return [(np.arange(self.size), self)]

    def unboxed(self) -> Unboxed:
        """The function without its bounds, and those bounds."""
        return Unboxed(self)

    def values(self, x: Array) -> Array:
        """The value of each entry, if the function is `entrywise`."""
        raise NotImplementedError

    def box(self) -> tuple[Values, Values]:
        """The lower and upper bounds, if the function is `entrywise`."""
        raise NotImplementedError

    def homogeneous_slopes(self) -> tuple[Array, Array] | None:
        """``left`` and ``right``, if the function is ``sum(max(left*x, right*x))``."""
        return None

    def norm_groups(self) -> tuple[Array, Array] | None:
        """Each entry's group and each group's weight, if the function is a sum of Euclidean norms."""
        return None

    def conjugate_prox(self, v: Array, step: float) -> Array:
        """The prox of the conjugate of a convex function. For a norm it projects onto the dual ball."""
        return v - step * self.prox(v / step, 1.0 / step)

    def euclidean(self) -> tuple[float, float] | None:
        """``(weight, 0)`` if the function is ``weight * norm2(x)``, and ``(0, radius)`` if it is a ball."""
        return None

    def budget_rows(self) -> list[Array]:
        """For each sum that the penalty bounds, the sizes of the entries' coefficients in it."""
        return []

    def hyperplane(self) -> tuple[Proximable, Array, float] | None:
        """The rest of the function, ``normal`` and ``level``, if it includes the constraint ``normal @ x == level``."""
        return None

    def kink_offsets(self, x: Array) -> Array:
        """Each entry minus the nearest place where its own slope jumps; infinity if it has none."""
        return np.full(self.size, np.inf)

    def centres(self) -> Array:
        """Where each nonconvex entry counts as zero; NaN for the other entries."""
        return np.full(self.size, np.nan)

    def entry_gradient(self, curvature: Array) -> Array:
        """The gradient beyond which a nonconvex entry leaves its centre; zero for the other entries.

        The entry is taken to move alone, on a parabola of this curvature.
        """
        return np.zeros(self.size)

    def relaxed(self, weights: Array) -> Proximable:
        """The function with a weighted l1 norm in place of its nonconvex entries."""
        return self

    def majorant_weights(self, x: Array, z: Array | None = None) -> Array:
        """The weighted l1 norm that, plus a constant, touches a sparsity penalty from above at ``x``.

        An infinite weight holds an entry at zero. Where several norms do so, a subgradient ``z`` chooses one.
        """
        raise NotImplementedError

    def spare_nonzeros(self, x: Array) -> float:
        """How many more entries may be nonzero."""
        return np.inf

    def relaxed_jumps(self, gradient: Array, share: float) -> Proximable:
        """The function with total variation in place of its count of jumps.

        The weight is ``share`` of the least one that keeps a constant optimal against ``gradient``.
        """
        return self


def worst(violation: Array, count: int, kept: Array) -> Array:
    """The sorted indices of the ``kept`` mask and of the ``count`` largest positive violations outside it."""
    candidates = np.flatnonzero((violation > 0) & ~kept)
    if len(candidates) > count:
        candidates = candidates[np.argpartition(violation[candidates], -count)[-count:]]
    return np.sort(np.concatenate([np.flatnonzero(kept), candidates]))


def quotient_step(x: Array, z: Array) -> float:
    """The step of the difference quotient ``(prox(x + step*z) - x) / step``."""
    return _QUOTIENT_STEP * (largest(x) or 1.0) / (largest(z) or 1.0)


def one_step(step: Values) -> float:
    """The step of a penalty whose entries all share one."""
    return float(step if uniform(step) else step[0])
