"""Weighted sums of sorted entries: SLOPE, OSCAR, l-infinity, the maximum, pairwise differences."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Values, largest
from polynewton.operators.matrices import selection
from polynewton.penalties.base import TIGHT, Proximable, one_step, worst
from polynewton.penalties.isotonic import decreasing
from polynewton.penalties.lifting import BoxRows, Lift
from polynewton.penalties.ordered import Ordered
from polynewton.systems.face import Face

_MOST_LIFTED_ROWS = 20_000
"""The lifted form has a row for each entry and distinct weight; with more, it is too slow to factor."""
_FEW_LEVELS = 4
"""With no more distinct weights the rows are a small multiple of the entries, so any size is lifted."""


def sums_of_largest(weights: Array) -> tuple[Array, Array]:
    """Counts ``k`` and factors that make a sorted sum ``weights[-1]*sum(x) + sum(factor*sum_largest(x, k))``.

    The sum of the largest is linear in ``k`` between whole numbers, so two neighbours share one fractional count.
    """
    drops = weights[:-1] - weights[1:]
    ranks = np.flatnonzero(drops > 0)
    position = np.arange(len(ranks))
    run_start = np.maximum.accumulate(np.where(np.diff(ranks, prepend=-2) > 1, position, 0))
    group = np.cumsum((position - run_start) % 2 == 0) - 1
    factors = np.bincount(group, drops[ranks])
    return np.bincount(group, drops[ranks] * (ranks + 1)) / factors, factors


class _SortedSum(Proximable):
    def __init__(self, weights: Array, name: str) -> None:
        self.weights, self.name, self.size = weights, name, len(weights)

    def describe(self) -> str:
        return self.name

    @property
    def liftable(self) -> bool:  # type: ignore[override]
        levels = len(sums_of_largest(self.weights)[0])
        return levels <= _FEW_LEVELS or levels * self.size <= _MOST_LIFTED_ROWS

    def steepness(self) -> Values:
        return largest(self.weights)

    @property
    def screens_rows(self) -> bool:  # type: ignore[override]
        return bool(self.weights.min() == 0 and 2 * np.count_nonzero(self.weights) < self.size)

    def _below_weighted(self, x: Array, z: Array) -> Array:
        """How far each entry without a weight in ``z`` is below those that have one."""
        is_weighted = z > TIGHT * self.weights[0]
        if not self.screens_rows or np.count_nonzero(is_weighted) < np.count_nonzero(self.weights):
            return np.full(self.size, -np.inf)
        return np.where(is_weighted, -np.inf, x[is_weighted].min() - x)

    def _tie_starts(self, ordered: Array) -> Array:
        """Where the ties of a sorted vector start. Equal weights hold no tie together."""
        starts = _changes(ordered)
        first = np.flatnonzero(starts)
        last = np.append(first, len(ordered))[1:] - 1
        return starts | (self.weights[first] == self.weights[last])[np.cumsum(starts) - 1]

    def _tight(self, ordered: Array, surplus: Array) -> Array:
        """Where the sum of ``surplus``, taken from the start of each tie, returns to zero."""
        starts = _changes(ordered)
        total = np.cumsum(surplus)
        earlier = (total - surplus)[starts][np.cumsum(starts) - 1]
        return total - earlier >= -TIGHT * largest(self.weights)

    def _lift(self, entries: sp.csr_array, cost: Array, boxes: list[BoxRows]) -> Lift:
        """Add the weighted sum of the sorted ``entries @ v``, as a sum of sums of the k largest."""
        size = self.size
        counts, drops = sums_of_largest(self.weights)
        cost = np.concatenate([cost + self.weights[-1] * entries.sum(axis=0), drops * counts])
        if len(counts):
            levels = selection(np.repeat(np.arange(len(counts)), size), len(counts), -1.0)
            rows = sp.hstack([entries[np.tile(np.arange(size), len(counts))], levels], format="csr")
            boxes = [*boxes, BoxRows(rows, 0.0, 0.0, np.repeat(np.where(counts == 1, np.inf, drops), size))]
        for rows in boxes:
            rows.matrix.resize((rows.matrix.shape[0], len(cost)))
        return Lift(size, cost, boxes)


class SortedSum(_SortedSum, Ordered):
    """``weights @ sort(x)[::-1]`` for weights that do not increase."""

    def value(self, x: Array) -> float:
        return float(self.weights @ np.sort(x)[::-1])

    def primal_slack(self, x: Array, z: Array) -> Array:
        return self._below_weighted(x, z)

    def restrict(self, index: Array) -> Proximable:
        return SortedSum(self.weights[: len(index)], self.name)

    def prox(self, v: Array, step: Values) -> Array:
        order = np.argsort(-v)
        return _unsort(order, decreasing(v[order] - one_step(step) * self.weights))

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        order = np.lexsort((-z, -x))
        return _unsort(order, decreasing(z[order] - self.weights, self._tie_starts(x[order])))

    def face(self, x: Array, z: Array) -> Face:
        order = np.argsort(-x)
        return Face(self.size, order, np.cumsum(self._tie_starts(x[order])) - 1)

    def loose_face(self, x: Array, z: Array, left: Array, right: Array) -> Face:
        order = np.lexsort((-z, -x))
        x, gain = x[order], z[order] - self.weights
        huge = 4 * np.abs(gain).sum() + largest(self.weights)  # Stands for infinity, so that running sums stay finite.
        left, right = np.maximum(left[order], -huge), np.minimum(right[order], huge)
        # The top of a tie can rise up to each tight rank, and its bottom can sink from each.
        rises = self._tight(x, gain - right)
        sinks = self._tight(x[::-1], (left - gain)[::-1])[::-1]
        cluster = np.cumsum(np.concatenate([[True], (x[1:] != x[:-1]) | rises[:-1] | sinks[1:]])) - 1
        free = np.bincount(cluster, rises | sinks | (left == right)) > 0
        return Face(self.size, order, cluster).without(_unsort(order, ~free[cluster]))

    def snap(self, x: Array, radius: Values) -> Array:
        return tie(x, float(np.min(radius)))

    def lift(self) -> Lift:
        return self._lift(selection(np.arange(self.size), self.size), np.zeros(self.size), [])


class SortedNorm(_SortedSum):
    """``weights @ sort(abs(x))[::-1]`` for nonnegative weights that do not increase."""

    def value(self, x: Array) -> float:
        size = np.sort(np.abs(x[x != 0]))[::-1]
        return float(self.weights[: len(size)] @ size)

    def prox(self, v: Array, step: Values) -> Array:
        size, step = np.abs(v), one_step(step)
        large = np.flatnonzero(size > step * self.weights[-1])
        order = large[np.argsort(-size[large])]
        x = np.zeros(self.size)
        x[order] = np.maximum(decreasing(size[order] - step * self.weights[: len(order)]), 0.0)
        return np.copysign(x, v) + 0.0

    def _arrange(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The sign of each entry, and the order by size with ties broken by the subgradient."""
        sign = np.copysign(1.0, np.where(x == 0, z, x))
        support, rest = np.flatnonzero(x != 0), np.flatnonzero(x == 0)
        support = support[np.lexsort((-(sign * z)[support], -np.abs(x[support])))]
        return sign, np.concatenate([support, rest[np.argsort(-np.abs(z[rest]))]])

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        sign, order = self._arrange(x, z)
        size = np.abs(x[order])
        pooled = decreasing((sign * z)[order] - self.weights, self._tie_starts(size))
        return sign * _unsort(order, np.where(size == 0, np.maximum(pooled, 0.0), pooled))

    def face(self, x: Array, z: Array) -> Face:
        support = np.flatnonzero(x != 0)
        members = support[np.argsort(-np.abs(x[support]))]
        if len(members) < self.size and self.weights[len(members)] == 0:
            members = np.concatenate([members, np.flatnonzero(x == 0)])
        starts = self._tie_starts(np.abs(x[members]))
        return Face(self.size, members, np.cumsum(starts) - 1, np.copysign(1.0, x[members]))

    def effective_face(self, x: Array, z: Array) -> Face:
        sign, order = self._arrange(x, z)
        size = np.abs(x[order])
        tight = self._tight(size, (sign * z)[order] - self.weights)
        count = max(np.count_nonzero(size), np.flatnonzero(tight).max(initial=-1) + 1)
        starts = _changes(size) | np.append(True, tight[:-1])
        return Face(self.size, order[:count], np.cumsum(starts[:count]) - 1, sign[order[:count]])

    def snap(self, x: Array, radius: Values) -> Array:
        least = float(np.min(radius))
        return np.copysign(tie(np.where(np.abs(x) <= least, 0.0, np.abs(x)), least), x) + 0.0

    def polar(self, z: Array) -> float:
        return float((np.cumsum(np.sort(np.abs(z))[::-1]) / np.maximum(np.cumsum(self.weights), TINY)).max())

    def primal_slack(self, x: Array, z: Array) -> Array:
        return self._below_weighted(np.abs(x), np.abs(z))

    def select(self, x: Array, violation: Array, count: int) -> Array:
        return worst(violation, count, x != 0) if self.weights[-1] > 0 else np.arange(self.size)

    def restrict(self, index: Array) -> Proximable:
        return SortedNorm(self.weights[: len(index)], self.name)

    def lift(self) -> Lift:
        size = self.size
        entries, sizes = (selection(start + np.arange(size), 2 * size) for start in (0, size))
        bounds = BoxRows(sp.vstack([entries - sizes, -entries - sizes], format="csr"), 0.0, 0.0, np.inf)
        if self.weights[1:].any():
            return self._lift(sizes, np.zeros(2 * size), [bounds])
        entries, top = selection(np.arange(size), size + 1), selection(np.full(size, size), size + 1)
        rows = BoxRows(sp.vstack([entries - top, -entries - top], format="csr"), 0.0, 0.0, np.inf)
        return Lift(size, np.append(np.zeros(size), self.weights[0]), [rows])


def _changes(ordered: Array) -> Array:
    starts = np.ones(len(ordered), bool)
    starts[1:] = ordered[1:] != ordered[:-1]
    return starts


def _unsort(order: Array, values: Array) -> Array:
    result = np.empty_like(values)
    result[order] = values
    return result


def tie(x: Array, radius: float) -> Array:
    """Give one value to entries that follow each other, in sorted order, within the radius."""
    order = np.argsort(x)
    starts = np.concatenate([[True], np.diff(x[order]) > radius])
    return _unsort(order, x[order][starts][np.cumsum(starts) - 1])
