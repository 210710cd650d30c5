"""The number of jumps along a chain, plus the number of nonzeros, on a box."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Values, spread
from polynewton.linear.face import Face
from polynewton.penalties.base import Multipliers, Proximable, one_step
from polynewton.penalties.separable import Separable
from polynewton.runtime import checkpoint, compiled

_LEFT, _RIGHT, _MEAN, _COST, _START = range(5)
_WORK_PER_CALL = 50_000_000


class Jumps(Proximable):
    """``jumps @ (diff(x) != 0) + nonzeros @ (x != 0)`` on a box. A link of zero weight separates two chains."""

    convex = False
    polyhedral = False

    def __init__(self, jumps: Values, nonzeros: Values, bounds: Separable) -> None:
        self.size, self.bounds, self.constrained = bounds.size, bounds, bounds.constrained
        self.jumps, self.nonzeros = spread(jumps, self.size - 1), spread(nonzeros, self.size)

    def describe(self) -> str:
        return "jumps l0" + " + l0" * bool(self.nonzeros.any()) + " + box" * self.constrained

    def value(self, x: Array) -> float:
        return float(self.jumps @ (x[1:] != x[:-1]) + self.nonzeros @ (x != 0))

    def prox(self, v: Array, step: Values) -> Array:
        size, step = self.size, one_step(step)
        lower, upper = spread(self.bounds.lower, size), spread(self.bounds.upper, size)
        table = np.array([v, np.append(0.0, step * self.jumps), step * self.nonzeros, lower, upper])
        # No level outside the range of the data and the bounds can be best.
        reach = np.array([min(v.min(), upper.min()), max(v.max(), lower.max())])
        table[3:] = np.maximum(lower, reach[0]), np.minimum(upper, reach[1])
        pieces, state = np.empty((2, 256, 5)), np.array([0.0, 0.0, 0.0, np.inf, 0.0])
        starts, levels = np.empty(size, np.intp), np.empty(size)
        while state[0] < size:
            checkpoint()
            if 2 * state[1] + 4 > pieces.shape[1]:
                pieces = np.concatenate([pieces] * 4, axis=1)
            _segment(table, lower, upper, pieces, state, starts, levels)
        _trace_back(starts, levels)
        return levels + 0.0

    def _plateaus(self, x: Array) -> Face:
        breaks = (x[1:] != x[:-1]) | (self.jumps == 0)
        return Face(self.size, np.arange(self.size), np.append(0, np.cumsum(breaks)))

    def _any(self, plateaus: Face, mask: Array) -> Array:
        return (np.bincount(plateaus.labels, mask) > 0)[plateaus.labels]

    def _pull(self, x: Array, z: Array) -> tuple[Array, Array, Face]:
        """Each plateau's mean subgradient, and the part of it that no bound takes up."""
        plateaus = self._plateaus(x)
        pull = plateaus.mean(z)[plateaus.labels] * ~self._any(plateaus, (x == 0) & (self.nonzeros > 0))
        blocked = np.where(
            pull > 0, self._any(plateaus, x >= self.bounds.upper), self._any(plateaus, x <= self.bounds.lower)
        )
        return pull, pull * ~blocked, plateaus

    def excess(self, x: Array, z: Array) -> Array:
        return self._pull(x, z)[1]

    def face(self, x: Array, z: Array) -> Face:
        plateaus = self._plateaus(x)
        return plateaus.without(self._any(plateaus, ((x == 0) & (self.nonzeros > 0)) | self.bounds.held(x)))

    def project(self, x: Array) -> Array:
        return self.bounds.project(x)

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        pull, excess, plateaus = self._pull(x, z)
        active = np.where(pull > 0, x >= self.bounds.upper, x <= self.bounds.lower)
        return Multipliers(
            (pull - excess) * active / np.maximum(plateaus.mean(1.0 * active), 1 / self.size)[plateaus.labels]
        )


@compiled
def _segment(
    table: Array, lower: Array, upper: Array, pieces: Array, state: Array, starts: Array, levels: Array
) -> None:
    """Section 3.3 of Wu, Pan and Yang: dynamic programming with functional pruning.

    The least cost so far, as a function of the last level, is a list of parabolas, each on an interval and each
    from one start of the last segment. The level zero, which saves the l0 term, is tracked on its own. The
    call returns early when the list needs more room or after a fixed amount of work; ``state`` resumes it.
    """
    i, count, best, zero_cost, zero_start = int(state[0]), int(state[1]), state[2], state[3], int(state[4])
    work = 0
    while i < len(levels) and 2 * count + 4 <= pieces.shape[1] and work < _WORK_PER_CALL:
        old, new = pieces[i % 2], pieces[1 - i % 2]
        v, fresh, price, covered, end = table[0, i], best + table[1, i], table[2, i], table[3, i], table[4, i]
        kept = 0
        for p in range(count + 1):
            left = right = end
            survives = False
            if p < count and old[p, _COST] < fresh:
                radius = np.sqrt(2.0 * (fresh - old[p, _COST]) / (i - old[p, _START]))
                left = max(old[p, _LEFT], old[p, _MEAN] - radius, table[3, i])
                right = min(old[p, _RIGHT], old[p, _MEAN] + radius, end)
                survives = left <= right
            if not survives and p < count:
                continue
            if covered < left or (p == count and kept == 0):
                new[kept, _LEFT], new[kept, _RIGHT] = covered, left
                new[kept, _MEAN], new[kept, _COST], new[kept, _START] = v, fresh + price, i
                kept += 1
            if survives:
                length, miss = i - old[p, _START], v - old[p, _MEAN]
                new[kept, _LEFT], new[kept, _RIGHT], new[kept, _START] = left, right, old[p, _START]
                new[kept, _MEAN] = old[p, _MEAN] + miss / (length + 1)
                new[kept, _COST] = old[p, _COST] + 0.5 * miss * miss * length / (length + 1) + price
                kept += 1
                covered = right
        if fresh <= zero_cost:
            zero_cost, zero_start = fresh, i
        zero_cost = zero_cost + 0.5 * v * v if lower[i] <= 0.0 <= upper[i] else np.inf
        best, starts[i], levels[i] = zero_cost, zero_start, 0.0
        for p in range(kept):
            level = min(max(new[p, _MEAN], new[p, _LEFT]), new[p, _RIGHT])
            cost = new[p, _COST] + 0.5 * (i + 1 - new[p, _START]) * (level - new[p, _MEAN]) ** 2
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
