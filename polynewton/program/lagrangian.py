"""How far the Lagrangian can fall from a point at fixed duals: the smooth part's and the penalty's share of the gap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import ROUNDING, TINY, Array, Values, add_up, dot, everywhere, inner, largest, take, uniform
from polynewton.penalties.base import Proximable
from polynewton.program.minorant import Minorant
from polynewton.program.residual_scales import MultiplierTerm
from polynewton.smooth.function import floored

LONG_STEP = 1e9
"""The prox step that finds the point where a dual is a subgradient. Duals below its reciprocal count as noise."""
NO_DUAL = 1e-150
"""Stands in for duals that are all zero, so that a step can be divided by them."""
_LEAST_CURVATURE = 1e-4
"""Curvature below this share of the ratio of dual to primal sizes would pay too dearly for a residual."""
_BLOCK = 1 << 16
"""Longer vectors are worked through in blocks of this many entries, so that the temporaries take no memory."""


@dataclass(frozen=True, eq=False)
class Minimum:
    support: Array
    """The minimiser."""
    subgradient: Array
    """Minus the gradient there of all but the penalty."""
    gap: float
    residual: Array
    """The subgradient residual that no point removes: how far the duals are from feasible."""


def minimise(below: Minorant, penalty: Proximable, z: Array, multipliers: list[MultiplierTerm]) -> Minimum:
    """The minimum of the Lagrangian with the smooth part's minorant. Minus its gradient is ``z``, which is used up.

    Where it has curvature, one prox step finds the minimiser and leaves no residual. Elsewhere a very long step
    finds a point at which the penalty has about the subgradient ``z``.
    """
    x, parts = below.point.x, [below.point.gradient, *(multiplier.net for multiplier in multipliers)]
    curvature = below.curvature if penalty.entrywise else float(np.min(below.curvature))
    is_curved = (curvature * largest(x) > _LEAST_CURVATURE * sum(map(largest, parts))) & (not penalty.opaque)
    if everywhere(is_curved):
        support, gap = _by_curvature(x, z, curvature, penalty)
        return Minimum(support, z, below.gap + gap, np.zeros(len(x)))

    def unbalanced(support: Array, slope: Array) -> Array:
        return np.where(is_curved, 0.0, penalty.subgradient_residual(support, slope))

    curvature, terms = curvature * is_curved, add_up([np.abs(part) for part in parts])
    step = LONG_STEP * penalty.pool(floored(np.abs(x)) + TINY) / penalty.pool(floored(terms) + NO_DUAL)
    step = step if uniform(is_curved) else np.where(is_curved, 1.0 / (curvature + TINY), step)
    support = penalty.prox(x + step * z, step)
    z = z - curvature * (support - x)
    slope = z - unbalanced(support, z)  # It is now in the conjugate's domain, and a second pass finds its point.
    support = np.where(is_curved, support, penalty.prox(x + step * slope, step))
    slope = slope - unbalanced(support, slope)
    return Minimum(support, z, below.gap + _fall(x, support, slope, curvature, penalty), unbalanced(support, z))


def _by_curvature(x: Array, z: Array, curvature: Values, penalty: Proximable) -> tuple[Array, float]:
    """The minimiser and the fall to it. ``z`` becomes the subgradient there."""
    support, gap = np.empty(len(x)), 0.0
    width = _BLOCK if penalty.has_coordinate_update else len(x)
    for start in range(0, len(x), width):
        block = slice(start, min(start + width, len(x)))
        part = penalty if len(x) <= width else penalty.restrict(np.arange(block.start, block.stop))
        own = take(curvature, block)
        support[block] = part.prox(x[block] + z[block] / own, 1.0 / own)
        z[block] -= own * (support[block] - x[block])
        gap += _fall(x[block], support[block], z[block], own, part)
    return support, gap


def _fall(x: Array, support: Array, slope: Array, curvature: Values, penalty: Proximable) -> float:
    """The penalty's Fenchel-Young gap beyond rounding, plus the fall along the parabolas."""
    move = x - support
    own = abs(penalty.value(x) - penalty.value(support) - dot(slope, move))
    rounding = ROUNDING * inner(np.abs(slope) + penalty.steepness(), np.abs(x))
    return max(own - rounding, 0.0) + 0.5 * dot(curvature * move, move)
