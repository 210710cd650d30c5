"""Single passes over a long chain, which find its prox and check the result without making temporaries."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.compiling import compiled

_MOST_READINGS = 6
"""A scan that reads each entry more often than this is slower than dynamic programming."""


@compiled
def scan_prox(v: Array, down: Array, up: Array, x: Array) -> bool:
    """The prox for finite weights, plateau by plateau. On a smooth signal that is slow, and it returns False.

    Each link's multiplier must stay within its weights, which bounds the level of the plateau. Where the bounds
    cross, the plateau has ended at the link that set the older one, and the scan goes back there. See Condat,
    "A direct algorithm for 1-D total variation denoising".
    """
    start, before, readings, least, most = 0, 0.0, 0, -np.inf, np.inf
    while start < len(v):
        rest, lows, highs = v[start:], down[start:], up[start:]
        total, floor, ceiling, at_floor, at_ceiling = -before, -np.inf, np.inf, 0, 0
        for i in range(len(rest)):
            total += rest[i]
            low, high = (lows[i], highs[i]) if i < len(lows) else (0.0, 0.0)
            low, high = (total + low) / (i + 1), (total + high) / (i + 1)
            if low > ceiling or high < floor:
                break
            at_floor, at_ceiling = i if low >= floor else at_floor, i if high <= ceiling else at_ceiling
            floor, ceiling = max(floor, low), min(ceiling, high)
        rises = low > ceiling
        last, value = (at_ceiling, ceiling) if rises else (at_floor, floor)
        value = min(max(value, least), most)  # Rounding must not turn a jump round.
        x[start : start + last + 1] = value
        if last < len(lows):
            before, is_joined = highs[last] if rises else lows[last], lows[last] < highs[last]
            least, most = value if is_joined and rises else -np.inf, value if is_joined and not rises else np.inf
        start, readings = start + last + 1, readings + i
        if readings > _MOST_READINGS * start + len(v):
            return False
    return True


@compiled
def chain_value(x: Array, down: Array, up: Array) -> float:
    total = 0.0
    for i in range(len(x) - 1):
        if x[i + 1] != x[i]:
            total += (x[i + 1] - x[i]) * (up[i] if x[i + 1] > x[i] else down[i])
    return total


@compiled
def has_small_jump(x: Array, radius: float) -> bool:
    found = False
    for i in range(len(x) - 1):
        found |= (abs(x[i + 1] - x[i]) <= radius) & (x[i + 1] != x[i])
    return found


@compiled
def plateau_residual(x: Array, z: Array, down: Array, up: Array, result: Array) -> bool:
    """The subgradient residual if no plateau would split: each one's imbalance, spread evenly. Else it returns False.

    A ``result`` with one entry for each link receives the multipliers of the links instead.
    """
    start, before, wants_links = 0, 0.0, len(result) < len(x)
    while start < len(x):
        rest, slopes, lows, highs = x[start:], z[start:], down[start:], up[start:]
        count, total = len(rest), 0.0
        for i in range(len(rest)):
            total += slopes[i]
            if i + 1 < len(rest) and (rest[i + 1] != rest[i] or lows[i] == highs[i]):
                count = i + 1
                break
        after = 0.0
        if count < len(rest):
            after = highs[count - 1] if rest[count] > rest[0] else lows[count - 1]
            after = after if np.isfinite(after) else 0.0
        mean, multiplier, own = (total - before + after) / count, before, result[start : start + count]
        for i in range(count - 1):
            multiplier += mean - slopes[i]
            if not lows[i] <= multiplier <= highs[i]:
                return False
            own[i] = multiplier if wants_links else mean
        if len(own) == count:
            own[count - 1] = after if wants_links else mean
        start, before = start + count, after
    return True
