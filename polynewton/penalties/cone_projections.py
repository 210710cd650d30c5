"""Projections onto exponential and power cones. Each comes down to the root of a function of one number.

See Friberg, "Projection onto the exponential cone: a univariate root-finding problem", and Hien, "Differential
properties of Euclidean projection onto power cone".
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import EPS, Array
from polynewton.compiling import compiled
from polynewton.cones import exponential, power
from polynewton.cones.nonsymmetric import EXPONENTIAL
from polynewton.cones.triples import Triple, store, times, triple

_WIDEST = 300.0
"""The roots are logarithms of ratios. Beyond this the smaller number is negligible, and its square would underflow."""
_MOST_STEPS = 200
"""A backstop, since the bracket halves at least every other step."""


@compiled
def project_rows(exponents: Array, rows: Array) -> None:
    """Replace each row by the nearest point of its cone."""
    for i in range(len(exponents)):
        size = max(abs(rows[i, 0]), abs(rows[i, 1]), abs(rows[i, 2]))
        if not 0 < size < np.inf:
            continue
        v, alpha = (rows[i, 0] / size, rows[i, 1] / size, rows[i, 2] / size), exponents[i]
        if alpha == EXPONENTIAL:
            if not exponential.is_interior(*triple(rows, i)):
                store(rows, i, times(size, _onto_exponential(v)))
        elif not power.is_interior(rows[i, 0], rows[i, 1], rows[i, 2], alpha):
            store(rows, i, times(size, _onto_power(v, alpha)))


@compiled
def _onto_exponential(v: Triple) -> Triple:
    a, b, c = v
    if a <= 0 and c <= 0:
        return 0.0, max(b, 0.0), c
    if exponential.is_dual_interior(-a, -b, -c):
        return 0.0, 0.0, 0.0
    low = 1.0 - a / c if c > 0 else -np.inf  # Between these, the lengths along the ray and its normal are positive.
    high = c / a if a > 0 else np.inf
    if high < -_WIDEST:
        return a, max(b, 0.0), c
    if low > _WIDEST:
        return 0.0, max(b, 0.0), 0.0
    ratio = _root(v, EXPONENTIAL, max(low, -_WIDEST), min(high, _WIDEST))
    ray = (1.0, np.exp(ratio), ratio)
    return times(max(a + b * ray[1] + c * ratio, 0.0) / (1.0 + ray[1] ** 2 + ratio**2), ray)


@compiled
def _exponential_residual(v: Triple, ratio: float) -> tuple[float, float]:
    """Write the outer entries of ``v`` by the ray ``(1, exp(ratio), ratio)`` and its normal: the middle one's error."""
    a, b, c = v
    along, across, growth = a + (ratio - 1.0) * c, c - ratio * a, np.exp(ratio)
    value = along * growth - across / growth - (ratio * (ratio - 1.0) + 1.0) * b
    return value, (along + c) * growth + (across + a) / growth - (2.0 * ratio - 1.0) * b


@compiled
def _onto_power(v: Triple, alpha: float) -> Triple:
    if power.is_dual_interior(-v[0], -v[1], -v[2], alpha):
        return 0.0, 0.0, 0.0
    if abs(v[2]) < EPS * EPS:
        return max(v[0], 0.0), max(v[1], 0.0), 0.0
    kept, removed = _shares(_root(v, alpha, -_WIDEST, _WIDEST))
    product = kept * removed * v[2] ** 2
    a, b = _raised(v[0], alpha * product), _raised(v[1], (1.0 - alpha) * product)
    return a, b, np.copysign(min(kept * abs(v[2]), power.geometric_mean(a, b, alpha)), v[2])


@compiled
def _shares(logit: float) -> tuple[float, float]:
    odds = np.exp(logit)
    return odds / (1.0 + odds), 1.0 / (1.0 + odds)


@compiled
def _raised(entry: float, product: float) -> float:
    """The positive ``a`` with ``a * (a - entry) == product``."""
    larger = 0.5 * (abs(entry) + np.sqrt(entry * entry + 4.0 * product))
    return larger if entry > 0 else product / larger


@compiled
def _power_residual(v: Triple, alpha: float, logit: float) -> tuple[float, float]:
    """The logarithm of the last entry over its bound, if the share of it that is kept has this logit."""
    (kept, removed), beta = _shares(logit), 1.0 - alpha
    product = kept * removed * v[2] ** 2
    a, b = _raised(v[0], alpha * product), _raised(v[1], beta * product)
    rate = alpha * (alpha * product / a) / (2.0 * a - v[0]) + beta * (beta * product / b) / (2.0 * b - v[1])
    return np.log(kept * abs(v[2])) - alpha * np.log(a) - beta * np.log(b), removed - rate * (removed - kept)


@compiled
def _root(v: Triple, alpha: float, low: float, high: float) -> float:
    """Newton's method on a residual that changes sign upwards, with bisection wherever it is slow."""
    at, previous = min(max(0.0, low), high), np.inf
    for _ in range(_MOST_STEPS):
        value, slope = _exponential_residual(v, at) if alpha == EXPONENTIAL else _power_residual(v, alpha, at)
        low, high = (at, high) if value < 0 else (low, at)
        step, resolution = -value / slope, 2.0 * EPS * max(abs(at), 1.0)
        if (slope > 0 and abs(step) <= resolution) or high - low <= resolution:
            break
        if not (low < at + step < high and abs(step) < 0.5 * previous):
            step = 0.5 * (low + high) - at
        at, previous = at + step, abs(step)
    return at
