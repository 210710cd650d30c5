"""The best plateaus along a chain under a loss that acts on each entry alone, such as the sum of absolute errors."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, spread
from polynewton.auto.nonconvex.majorants import Majorants
from polynewton.compiling import compiled
from polynewton.operators.structured import Differences

_MOST_WORK = 200_000_000
"""The levels are thinned out until their number times that of the entries is at most this."""


def best_plateaus(models: Majorants) -> Array | None:
    """The best point whose entries are among the kinks and bounds, if the program only counts jumps along a chain.

    A piecewise linear loss has a global minimiser of this kind: see Storath, Weinmann and Unser, "Jump-penalized
    least absolute values estimation of scalar or circle-valued signals". Under other profiles it is a start.
    """
    program, base, edges, size = models.program, models.base, models.terms[0].operator, models.program.size
    if len(program.coupled) > 1 or not (isinstance(edges, Differences) and base.kinks and program.smooth.quadratic):
        return None
    origin, heads, tails = program.smooth.at(np.zeros(size)), edges.heads.index, edges.tails.index
    if (np.abs(heads - tails) != 1).any() or not all(term.is_diagonal for term in origin.hessian.terms):
        return None
    kinks = np.array([[spread(part, size) for part in (kink.left, kink.right, kink.at)] for kink in base.kinks])
    bounds = np.array([spread(bound, size) for bound in base.box()])
    levels = np.unique(np.append(kinks[:, 2], bounds[np.isfinite(bounds)]))
    jumps = models.values(np.arange(len(heads)), np.full(len(heads), np.ptp(levels)))
    prices = np.bincount(np.maximum(heads, tails), jumps, size)
    levels = levels[:: 1 + len(levels) * size // _MOST_WORK].copy()
    return base.project(_segment(levels, prices, kinks, bounds, origin.gradient, origin.hessian.diagonal))


@compiled
def _segment(levels: Array, prices: Array, kinks: Array, bounds: Array, slopes: Array, curvatures: Array) -> Array:
    """Dynamic programming over the level of each entry. ``prices[i]`` is that of a jump just before entry ``i``."""
    size = len(prices)
    costs, begins = np.zeros(len(levels)), np.zeros(len(levels), np.intp)
    best_begin, x, best = np.zeros(size, np.intp), np.zeros(size), 0.0
    for i in range(size):
        fresh, best = best + prices[i], np.inf
        for k, level in enumerate(levels):
            if fresh < costs[k]:
                costs[k], begins[k] = fresh, i
            is_allowed = bounds[0, i] <= level <= bounds[1, i]
            costs[k] += level * (slopes[i] + 0.5 * curvatures[i] * level) if is_allowed else np.inf
            for layer in range(len(kinks)):
                miss = level - kinks[layer, 2, i]
                costs[k] += max(kinks[layer, 0, i] * miss, kinks[layer, 1, i] * miss)
            if costs[k] < best:
                best, best_begin[i], x[i] = costs[k], begins[k], level
    end = size - 1
    while end >= 0:
        for i in range(best_begin[end], end):
            x[i] = x[end]
        end = best_begin[end] - 1
    return x
