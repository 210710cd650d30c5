"""Single passes over a long chain, which check the result of its prox without making temporaries."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.compiling import compiled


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
def level(x: Array, z: Array, down: Array, up: Array, result: Array) -> bool:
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
