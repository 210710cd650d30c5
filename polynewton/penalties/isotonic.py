"""Isotonic regression by pooling adjacent violators.

SciPy's ``isotonic_regression`` has no blocks, takes twice as long, and importing it takes longer than most solves.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.compiling import compiled


def decreasing(values: Array, starts: Array | None = None) -> Array:
    """The nearest decreasing vector, separately within the blocks that the mask ``starts`` marks."""
    return _monotone(values, starts, -1.0)


def increasing(values: Array) -> Array:
    return _monotone(values, None, 1.0)


def _monotone(values: Array, starts: Array | None, sign: float) -> Array:
    size, result = len(values), np.empty(len(values))
    starts = np.zeros(size, bool) if starts is None else starts
    _pool_violators(np.ascontiguousarray(values), starts, sign, result, np.empty(size))
    return result


@compiled
def _pool_violators(values: Array, starts: Array, sign: float, sums: Array, counts: Array) -> None:
    """``sums`` first holds a stack of pools, and then the result."""
    top = floor = 0
    for i in range(len(values)):
        if starts[i]:
            floor = top
        total, count = sign * values[i], 1.0
        while top > floor and sums[top - 1] * count >= total * counts[top - 1]:
            top -= 1
            total += sums[top]
            count += counts[top]
        sums[top], counts[top] = total, count
        top += 1
    end = len(values)
    for pool in range(top - 1, -1, -1):
        start, mean = end - int(counts[pool]), sign * sums[pool] / counts[pool]
        for i in range(start, end):
            sums[i] = mean
        end = start
