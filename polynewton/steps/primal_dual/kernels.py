"""The compiled passes of a primal-dual step. Each works through its range in chunks that stay in the cache.

A pass takes a ``mix`` of three numbers, and stores that combination of the new value, the old one and the anchor.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import TINY, Array, Values, collapse, uniform
from polynewton.compiling import compiled, vectorised

CHUNK = 1024
"""A dozen arrays of this many entries fit the fastest caches."""
Mix = tuple[float, float, float]
PLAIN: Mix = (1.0, 0.0, 0.0)


def packed(values: Values) -> Array:
    """The values as `_window` reads them. Equal ones take a single chunk, and so cost no traffic to memory."""
    values = collapse(values)
    return np.full(CHUNK, values) if uniform(values) else np.require(values, float, ["C", "W"])


@compiled
def _window(values: Array, start: int, stop: int) -> Array:
    return values[: stop - start] if len(values) <= CHUNK else values[start:stop]


@vectorised
def blend(old: Array, new: Array, anchor: Array, mix: Mix) -> None:
    """Store the mix in ``old``."""
    of_new, of_old, of_anchor = mix
    if of_anchor == 0:
        for i in range(len(old)):
            old[i] = of_new * new[i] + of_old * old[i]
    else:
        for i in range(len(old)):
            old[i] = of_new * new[i] + of_old * old[i] + of_anchor * anchor[i]


@vectorised
def _add_shifted(total: Array, values: Array, first: int, factor: float) -> None:
    """``total[i] += factor * values[first + i]``, wherever that entry exists."""
    start, stop = max(-first, 0), min(len(total), len(values) - first)
    if start < stop:
        target, source = total[start:stop], values[first + start : first + stop]
        for i in range(len(target)):
            target[i] += factor * source[i]


@vectorised
def primal_pass(
    first: int,
    last: int,
    points: tuple[Array, Array, Array],
    gradient: Array,
    grid: tuple[Array, Array, float],
    function: tuple[Array, Array, Array, Array, Array, Array, Array],
    step: float,
    momentum: float,
    mix: Mix,
) -> None:
    """A prox step along minus ``gradient`` and the divergence of a grid's duals, and the point extrapolated from it.

    The function of each entry is a parabola plus a kink, on an interval.
    """
    x, ahead, anchor = points
    duals, offsets, gain = grid
    curvatures, linears, lefts, rights, knots, lowers, uppers = function
    buffer = np.empty(CHUNK)
    for start in range(first, last, CHUNK):
        stop = min(start + CHUNK, last)
        new, old, extrapolated = buffer[: stop - start], x[start:stop], ahead[start:stop]
        slope, linear = _window(gradient, start, stop), _window(linears, start, stop)
        for i in range(len(new)):
            new[i] = old[i] - step * (slope[i] + linear[i])
        for plane in range(len(offsets)):
            _add_shifted(new, duals[plane], start - offsets[plane, 0], step * gain)
            _add_shifted(new, duals[plane], start - offsets[plane, 1], -step * gain)
        curvature, knot = _window(curvatures, start, stop), _window(knots, start, stop)
        left, right = _window(lefts, start, stop), _window(rights, start, stop)
        lower, upper = _window(lowers, start, stop), _window(uppers, start, stop)
        for i in range(len(new)):
            shrink = 1.0 / (1.0 + step * curvature[i])
            free = max(min((new[i] - step * left[i]) * shrink, knot[i]), (new[i] - step * right[i]) * shrink)
            new[i] = min(max(free, lower[i]), upper[i])
        for i in range(len(new)):
            extrapolated[i] = new[i] + momentum * (new[i] - old[i])
        blend(old, new, anchor[start:stop], mix)


@vectorised
def grid_pass(
    first: int,
    last: int,
    x: Array,
    duals: Array,
    anchor: Array,
    offsets: Array,
    present: Array,
    radii: Array,
    is_grouped: bool,
    step: float,
    mix: Mix,
) -> None:
    """Move a grid's duals along the differences of ``x``, and project them onto their balls or intervals."""
    buffer, scales = np.empty((len(offsets), CHUNK)), np.empty(CHUNK)
    for start in range(first, last, CHUNK):
        stop = min(start + CHUNK, last)
        factor = scales[: stop - start]
        factor[:] = TINY
        for plane in range(len(offsets)):
            new, old, exists = buffer[plane, : stop - start], duals[plane, start:stop], present[plane, start:stop]
            tails, heads = x[start + offsets[plane, 0] :], x[start + offsets[plane, 1] :]
            inside = min(len(new), len(heads))
            for i in range(inside):
                new[i] = (old[i] + step * (heads[i] - tails[i])) * exists[i]
            new[inside:] = 0.0
            if is_grouped:
                for i in range(len(new)):
                    factor[i] += new[i] * new[i]
        if is_grouped:
            radius = _window(radii[0], start, stop)
            for i in range(len(factor)):
                factor[i] = min(radius[i] / np.sqrt(factor[i]), 1.0)
        for plane in range(len(offsets)):
            new = buffer[plane, : stop - start]
            if is_grouped:
                for i in range(len(new)):
                    new[i] *= factor[i]
            else:
                radius = _window(radii[plane], start, stop)
                for i in range(len(new)):
                    new[i] = min(max(new[i], -radius[i]), radius[i])
            blend(duals[plane, start:stop], new, anchor[plane, start:stop], mix)


@vectorised
def loss_pass(
    first: int,
    last: int,
    u: Array,
    duals: Array,
    anchor: Array,
    loss: tuple[Array, Array, Array, Array],
    shape: tuple[float, float, float],
    step: float,
    mix: Mix,
) -> None:
    """The prox of the conjugate of ``weight * kernel(scale*u + offset) + tilt*u``.

    The kernel's slope is ``clip(curvature * a, lower, upper)``. A curvature of zero stands for minus the logarithm.
    """
    weights, scales, offsets, tilts = loss
    lower, upper, curvature = shape
    buffer = np.empty(CHUNK)
    for start in range(first, last, CHUNK):
        stop = min(start + CHUNK, last)
        new, old, argument = buffer[: stop - start], duals[start:stop], u[start:stop]
        weight, scale = _window(weights, start, stop), _window(scales, start, stop)
        offset, tilt = _window(offsets, start, stop), _window(tilts, start, stop)
        for i in range(len(new)):
            new[i] = scale[i] * (argument[i] + (old[i] - tilt[i]) * (1.0 / step)) + offset[i]
        if curvature > 0:
            for i in range(len(new)):
                reach = scale[i] * scale[i] * weight[i] * (1.0 / step)
                slope = min(max(curvature * new[i] / (1.0 + reach * curvature), lower), upper)
                new[i] = tilt[i] + scale[i] * weight[i] * slope
        else:
            for i in range(len(new)):
                reach = scale[i] * scale[i] * weight[i] * (1.0 / step)
                larger = 0.5 * (abs(new[i]) + np.sqrt(new[i] * new[i] + 4.0 * reach)) + TINY
                inverse = 1.0 / larger if new[i] > 0 or reach == 0 else larger / reach  # Neither form cancels.
                new[i] = tilt[i] - scale[i] * (weight[i] * inverse)
        blend(old, new, anchor[start:stop], mix)
