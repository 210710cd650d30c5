"""Total variation along a chain, with any weights; also isotonic and nearly isotonic orders."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Values, largest, spread, uniform
from polynewton.compiling import compiled
from polynewton.operators.matrices import selection
from polynewton.penalties.base import TIGHT, Multipliers, one_step
from polynewton.penalties.isotonic import decreasing, increasing
from polynewton.penalties.lifting import BoxRows, Lift
from polynewton.penalties.long_chain import chain_value, has_small_jump, plateau_residual, scan_prox
from polynewton.penalties.ordered import Ordered
from polynewton.systems.face import Face

_NARROW_RANGE = 0.5
"""Data whose range is below this share of their size are centred; that subtraction is exact."""
_LONG = 10_000
"""From this length, passes over memory cost more than calls, so further kernels repay their loading."""


class Chain(Ordered):
    """The sum over links of ``max(down*d, up*d)``, with ``d = x[i + 1] - x[i]`` and ``down <= 0 <= up``.

    An infinite weight forbids that direction. A link with two zero weights separates two chains.
    """

    def __init__(self, size: int, down: Values, up: Values) -> None:
        self.size = size
        self.constrained = bool(np.isinf(down).any() or np.isinf(up).any())
        self.down, self.up = _each_link(down, size), _each_link(up, size)
        self._finite = [_each_link(np.where(np.isinf(w), 0.0, w), size) for w in (down, up)]
        self._given = down, up

    def describe(self) -> str:
        return "monotone order" if self.constrained else "total variation"

    def value(self, x: Array) -> float:
        if self.size >= _LONG:
            return chain_value(np.ascontiguousarray(x), *self._finite)
        jumps = np.diff(x)
        return float(np.maximum(self._finite[0] * jumps, self._finite[1] * jumps).sum())

    def prox(self, v: Array, step: Values) -> Array:
        down, up = self._given
        if self.size >= _LONG and uniform(down) and uniform(up) and {abs(down), abs(up)} == {0.0, np.inf}:
            return increasing(v) if up == 0 else decreasing(v)
        step = one_step(step)
        down, up = _each_link(step * down, self.size), _each_link(step * up, self.size)
        return _solve_centred(v, down, up, may_scan=self.size >= _LONG and not self.constrained)

    def project(self, x: Array) -> Array:
        down, up = self._given
        for weight, compare in ((down, np.less), (up, np.greater)) if self.constrained else ():
            if (forbidden := np.isinf(weight)).any() and _anywhere(compare(x[1:], x[:-1]), forbidden):
                return _solve_centred(x, self.down - self._finite[0], self.up - self._finite[1])
        return x

    def _link_intervals(self, x: Array) -> tuple[Array, Array]:
        """The interval of each link's multiplier."""
        jumps = np.diff(x)
        return np.where(jumps > 0, self._finite[1], self.down), np.where(jumps < 0, self._finite[0], self.up)

    def _fill_in_one_pass(self, x: Array, z: Array, result: Array) -> bool:
        """Whether the chain is long, and `plateau_residual` could fill in the result."""
        return self.size >= _LONG and plateau_residual(
            np.ascontiguousarray(x), np.ascontiguousarray(z), self.down, self.up, result
        )

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        if self._fill_in_one_pass(x, z, residual := np.empty(self.size)):
            return residual
        low, high = self._link_intervals(x)
        fixed = np.where(low == high, low, 0.0)
        return solve_chain(z + np.diff(fixed, prepend=0.0, append=0.0), low - fixed, high - fixed)

    def face(self, x: Array, z: Array) -> Face:
        low, high = self._link_intervals(x)
        return self._plateaus(low == high)

    def _plateaus(self, breaks: Array) -> Face:
        return Face(self.size, np.arange(self.size), np.concatenate([[0], np.cumsum(breaks)]))

    def loose_face(self, x: Array, z: Array, left: Array, right: Array) -> Face:
        # With link multipliers u and separable subgradients s, z[i] = u[i - 1] - u[i] + s[i]. A link or an
        # entry is free if every such split puts its multiplier on the edge of its interval.
        low, high = self._link_intervals(x)
        before = _reachable(low, high, left - z, right - z)
        after = _reachable(low[::-1].copy(), high[::-1].copy(), (z - right)[::-1].copy(), (z - left)[::-1].copy())
        after = after[:, ::-1]  # Column i of both is the link before entry i.
        margin = TIGHT * (largest(z) + largest(self.steepness()))
        least, most = np.maximum(before[0], after[0])[1:-1], np.minimum(before[1], after[1])[1:-1]
        face = self._plateaus((most <= low + margin) | (least >= high - margin))
        least, most = z + after[0, 1:] - before[1, :-1], z + after[1, 1:] - before[0, :-1]
        held = (most > left + margin) & (least < right - margin) & (left < right)
        return face.without((np.bincount(face.labels, held) > 0)[face.labels])

    def snap(self, x: Array, radius: Values) -> Array:
        if self.size >= _LONG and uniform(radius) and not has_small_jump(np.ascontiguousarray(x), float(radius)):
            return x
        breaks = np.abs(np.diff(x)) > np.minimum(spread(radius, self.size)[1:], spread(radius, self.size)[:-1])
        breaks |= self.down == self.up
        return x[np.flatnonzero(np.concatenate([[True], breaks]))][self._plateaus(breaks).labels]

    def steepness(self) -> Values:
        weights = np.pad(self._finite[1] - self._finite[0], 1)
        return weights[1:] + weights[:-1]

    def lift(self) -> Lift:
        links = np.flatnonzero(self.down < self.up)
        rows = selection(links + 1, self.size) - selection(links, self.size)
        return Lift(self.size, np.zeros(self.size), [BoxRows(rows, 0.0, self.down[links], self.up[links])])

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        if not self._fill_in_one_pass(x, z, links := np.empty(self.size - 1)):
            links = np.clip(np.cumsum(self.subgradient_residual(x, z) - z)[:-1], *self._link_intervals(x))
        if any(weights[0] for weights in self._finite) or not all(map(uniform, self._given)):
            links -= np.clip(links, *self._finite)
        return Multipliers(np.zeros(self.size), links)


def _anywhere(condition: Array, mask: Values) -> bool:
    return bool((condition if uniform(mask) else condition & mask).any())


def _each_link(weights: Values, size: int) -> Array:
    """The weights as an array. On a long chain, equal ones are stored once."""
    return (
        np.broadcast_to(float(weights), size - 1) if size >= _LONG and uniform(weights) else spread(weights, size - 1)
    )


def _solve_centred(v: Array, down: Array, up: Array, may_scan: bool = False) -> Array:
    """The prox commutes with adding a constant, and a large one would cost the running sums their digits."""
    low, high = v.min(), v.max()
    centre = 0.5 * (low + high) if high - low < _NARROW_RANGE * min(abs(low), abs(high)) else 0.0
    v = v - centre if centre else np.ascontiguousarray(v)
    if not (may_scan and scan_prox(v, down, up, x := np.empty(len(v)))):
        x = solve_chain(v, down, up)
    return x + centre if centre else x


def solve_chain(v: Array, down: Array, up: Array) -> Array:
    """The prox of a chain with these weights."""
    x = np.empty(len(v))
    chain_prox(np.ascontiguousarray(v), down, up, x, np.empty(7 * (len(v) + 1)))
    return x


@compiled
def chain_prox(v: Array, down: Array, up: Array, x: Array, work: Array) -> None:
    """Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", in linear time.

    The derivative of the cost so far is piecewise linear. Each link clips it to [down, up], which removes knots
    from the two ends of a queue and adds one to each. ``work`` has ``7 * (len(v) + 1)`` entries. Weights that
    no multiplier can reach count as infinite, so that they cost no digits.
    """
    n = len(v)
    ceiling = work[6 * (n + 1) :]
    reach = 0.0
    for i in range(n):
        reach += abs(v[i])
    reach *= 2.0
    first = last = 3 * (n + 1)
    left_slope = right_slope = left_level = right_level = 0.0
    for i in range(n):
        left_slope += 1.0
        right_slope += 1.0
        left_level -= v[i]
        right_level -= v[i]
        low, high = (down[i], up[i]) if i < n - 1 else (0.0, 0.0)
        x[i], ceiling[i] = -np.inf, np.inf
        if low >= -reach:
            while first < last and left_slope * work[first] + left_level < low:
                left_slope += work[first + 1]
                left_level += work[first + 2]
                first += 3
            x[i] = (low - left_level) / left_slope
        if low == high:
            ceiling[i] = x[i]
            first = last = 3 * (n + 1)
            left_slope = right_slope = 0.0
            left_level = right_level = low
            continue
        if high <= reach:
            while first < last and right_slope * work[last - 3] + right_level > high:
                last -= 3
                right_slope -= work[last + 1]
                right_level -= work[last + 2]
            ceiling[i] = (high - right_level) / right_slope
            work[last], work[last + 1], work[last + 2] = ceiling[i], -right_slope, high - right_level
            last += 3
            right_slope, right_level = 0.0, high
        if low >= -reach:
            first -= 3
            work[first], work[first + 1], work[first + 2] = x[i], left_slope, left_level - low
            left_slope, left_level = 0.0, low
    for i in range(n - 2, -1, -1):
        x[i] = min(max(x[i + 1], x[i]), ceiling[i])


def _reachable(low: Array, high: Array, least_change: Array, most_change: Array) -> Array:
    """The interval of a running sum before each entry and after the last, kept within [low, high] on links."""
    ends = np.zeros((2, len(least_change) + 1))
    _propagate(low, high, least_change, most_change, ends)
    return ends


@compiled
def _propagate(low: Array, high: Array, least_change: Array, most_change: Array, ends: Array) -> None:
    for i in range(len(low)):
        ends[0, i + 1] = min(max(ends[0, i] + least_change[i], low[i]), high[i])
        ends[1, i + 1] = max(min(ends[1, i] + most_change[i], high[i]), low[i])
