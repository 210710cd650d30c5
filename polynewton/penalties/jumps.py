"""The number of jumps along a chain, plus the number of nonzeros, on a box."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import EPS, Array, Values, largest, spread
from polynewton.compiling import compiled
from polynewton.penalties.base import Multipliers, Proximable, Unboxed
from polynewton.penalties.chain import Chain
from polynewton.penalties.separable import Separable
from polynewton.runtime import checkpoint
from polynewton.systems.face import Face

_LEFT, _RIGHT, _MEAN, _COST, _START, _MASS = range(6)
"""The columns of a parabola: its interval, its vertex and value there, its segment's start, and its curvature."""
_WORK_PER_CALL = 50_000_000
"""A kernel returns after this many operations, so that the time limit can be checked."""
_SAME_INPUT = 2 * EPS
"""Inputs this close, relative to their size, differ by rounding and share a cached prox."""
_FIRST_CAPACITY, _CAPACITY_GROWTH = 256, 4
"""Pruning keeps the list of parabolas short, so it starts small and seldom has to grow."""


class Jumps(Proximable):
    """``jumps @ (diff(x) != 0) + nonzeros @ (x != 0)`` on a box. A link of zero weight separates two chains."""

    convex = False
    polyhedral = False
    counts_jumps = True

    def __init__(self, jumps: Values, nonzeros: Values, bounds: Separable) -> None:
        self.size, self.bounds, self.constrained = bounds.size, bounds, bounds.constrained
        self.jumps, self.nonzeros = spread(jumps, self.size - 1), spread(nonzeros, self.size)
        self._counts_nonzeros = bool(self.nonzeros.any())
        self._last: tuple[Array, Array, Array] | None = None

    def describe(self) -> str:
        return "jumps l0" + " + l0" * self._counts_nonzeros + " + box" * self.constrained

    def value(self, x: Array) -> float:
        return float(self.jumps @ (x[1:] != x[:-1]) + (self.nonzeros @ (x != 0) if self._counts_nonzeros else 0.0))

    def prox(self, v: Array, step: Values) -> Array:
        """The last answer is cached, because in denoising the certificate asks for the same prox again."""
        step, last, low, high = np.atleast_1d(np.array(step, float)), self._last, float(v.min()), float(v.max())
        if not np.isfinite(low + high):
            return np.full(self.size, np.nan)
        if last and np.array_equal(last[0], step) and largest(v - last[1]) <= _SAME_INPUT * max(-low, high):
            return last[2].copy()
        lower, upper = (np.atleast_1d(np.asarray(bound, float)) for bound in (self.bounds.lower, self.bounds.upper))
        # No level outside the range of the data and the bounds can be best.
        reach = min(low, upper.min()), max(high, lower.max())
        data = (np.array(v, float), float(step[0]), step[0] / step, self.jumps, self.nonzeros, lower, upper, reach)
        # The state: the next entry, the number of parabolas, the least cost, and the cost and start of a run of zeros.
        pieces, state = np.empty((2, _FIRST_CAPACITY, 6)), np.array([0.0, 0.0, 0.0, np.inf, 0.0])
        starts, levels = np.empty(self.size, np.intp), np.empty(self.size)
        while state[0] < self.size:
            checkpoint()
            if 2 * state[1] + 4 > pieces.shape[1]:
                pieces = np.concatenate([pieces] * _CAPACITY_GROWTH, axis=1)
            _segment(data, pieces, state, starts, levels)
        _trace_back(starts, levels)
        self._last = (step, data[0], levels)
        return levels + 0.0

    def pool(self, metric: Array) -> Values:
        return metric

    def _plateaus(self, x: Array) -> tuple[Array, Array]:
        """The first entry and the length of each run of entries that move together."""
        firsts = np.flatnonzero(np.append(True, (x[1:] != x[:-1]) | (self.jumps == 0)))
        return firsts, np.diff(firsts, append=self.size)

    def _at_zero(self, x: Array, firsts: Array) -> Array:
        """The plateaus that the l0 term holds at zero."""
        zero = x[firsts] == 0
        return zero & np.logical_or.reduceat(self.nonzeros > 0, firsts) if zero.any() else zero

    def _plateau_means(self, x: Array, z: Array) -> tuple[Array, Array]:
        """Each plateau's mean subgradient, and the mask of the entries whose bounds stand against it."""
        firsts, lengths = self._plateaus(x)
        means = np.repeat(np.add.reduceat(z, firsts) / lengths * ~self._at_zero(x, firsts), lengths)
        if not self.constrained:
            return means, np.zeros(self.size, bool)
        return means, np.where(means > 0, x >= self.bounds.upper, x <= self.bounds.lower)

    def _shares(self, x: Array, mask: Array) -> Array:
        """For each entry, the share of its plateau that is in the mask."""
        firsts, lengths = self._plateaus(x)
        return np.repeat(np.add.reduceat(mask.astype(float), firsts) / lengths, lengths)

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        means, blocking = self._plateau_means(x, z)
        return means * (self._shares(x, blocking) == 0) if blocking.any() else means

    def face(self, x: Array, z: Array) -> Face:
        firsts, lengths = self._plateaus(x)
        free = ~self._at_zero(x, firsts)
        if self.constrained:
            free &= ~np.logical_or.reduceat(self.bounds.held(x), firsts)
        members = np.flatnonzero(np.repeat(free, lengths))
        return Face(self.size, members, np.repeat(np.arange(np.count_nonzero(free)), lengths[free]))

    def project(self, x: Array) -> Array:
        return self.bounds.project(x)

    def unboxed(self) -> Unboxed:
        return Unboxed(Jumps(self.jumps, self.nonzeros, Separable(self.size)), *self.bounds.box())

    def relaxed_jumps(self, gradient: Array, share: float) -> Proximable:
        if self.size < 2:
            return self
        weights = share * largest(np.cumsum(gradient - gradient.mean())) * (self.jumps > 0)
        return Chain(self.size, -weights, weights)

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        means, blocking = self._plateau_means(x, z)
        return Multipliers(means * blocking / np.maximum(self._shares(x, blocking), 1 / self.size))


@compiled
def _segment(data: tuple, pieces: Array, state: Array, starts: Array, levels: Array) -> None:
    """Section 3.3 of Wu, Pan and Yang: dynamic programming with functional pruning.

    The least cost so far, as a function of the last level, is a list of parabolas, each on an interval and each
    from one start of the last segment. The level zero, which saves the l0 term, is tracked on its own. The
    call returns early when the list is full or after a fixed amount of work; ``state`` resumes it.
    """
    values, step, weights, jumps, nonzeros, lower, upper, reach = data
    i, count, best, zero_cost, zero_start = int(state[0]), int(state[1]), state[2], state[3], int(state[4])
    work = 0
    while i < len(levels) and 2 * count + 4 <= pieces.shape[1] and work < _WORK_PER_CALL:
        old, new = pieces[i % 2], pieces[1 - i % 2]
        v, fresh, price = values[i], best + step * jumps[i - 1] if i else 0.0, step * nonzeros[i]
        low, high = lower[min(i, len(lower) - 1)], upper[min(i, len(upper) - 1)]  # One bound may serve all entries.
        weight = weights[min(i, len(weights) - 1)]
        begin, end = max(low, reach[0]), min(high, reach[1])
        kept, covered = 0, begin
        for p in range(count + 1):
            left = right = end
            survives = False
            if p < count and old[p, _COST] < fresh:
                radius = np.sqrt(2.0 * (fresh - old[p, _COST]) / old[p, _MASS])
                left = max(old[p, _LEFT], old[p, _MEAN] - radius, begin)
                right = min(old[p, _RIGHT], old[p, _MEAN] + radius, end)
                survives = left <= right
            if not survives and p < count:
                continue
            if covered < left or (p == count and kept == 0):
                new[kept, _LEFT], new[kept, _RIGHT] = covered, left
                new[kept, _MEAN], new[kept, _COST], new[kept, _START] = v, fresh + price, i
                new[kept, _MASS] = weight
                kept += 1
            if survives:
                mass, miss = old[p, _MASS] + weight, v - old[p, _MEAN]
                new[kept, _LEFT], new[kept, _RIGHT], new[kept, _START] = left, right, old[p, _START]
                new[kept, _MEAN], new[kept, _MASS] = old[p, _MEAN] + miss * weight / mass, mass
                new[kept, _COST] = old[p, _COST] + 0.5 * miss * miss * weight * old[p, _MASS] / mass + price
                kept += 1
                covered = right
        if fresh <= zero_cost:
            zero_cost, zero_start = fresh, i
        zero_cost = zero_cost + 0.5 * weight * v * v if low <= 0.0 <= high else np.inf
        best, starts[i], levels[i] = zero_cost, zero_start, 0.0
        for p in range(kept):
            level = min(max(new[p, _MEAN], new[p, _LEFT]), new[p, _RIGHT])
            cost = new[p, _COST] + 0.5 * new[p, _MASS] * (level - new[p, _MEAN]) ** 2
            if cost < best:
                best, starts[i], levels[i] = cost, int(new[p, _START]), level
        i, count, work = i + 1, kept, work + kept
    state[0], state[1], state[2], state[3], state[4] = i, count, best, zero_cost, zero_start


@compiled
def _trace_back(starts: Array, levels: Array) -> None:
    """Turn the best last segment of each prefix into the best levels of the whole, in place."""
    end = len(levels) - 1
    while end >= 0:
        for i in range(starts[end], end):
            levels[i] = levels[end]
        end = starts[end] - 1
