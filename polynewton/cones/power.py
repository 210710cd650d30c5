"""One power cone: the points ``(a, b, c)`` with ``abs(c) <= a**alpha * b**beta``, where ``alpha + beta == 1``.

Its dual cone has the points ``(u, v, w)`` with ``abs(w) <= mean = (u / alpha)**alpha * (v / beta)**beta``, and Chares'
barrier ``-log(mean - w) - log(mean + w) - beta * log(u) - alpha * log(v)``. These are the kernels that
`cones.nonsymmetric` applies to each cone.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import EPS, Array
from polynewton.compiling import compiled
from polynewton.cones.triples import Triple

_MOST_NEWTON_STEPS = 50
"""A backstop: the iteration converges monotonically, in about five steps."""
_ON_AXIS = 1e-50
"""A last entry below this share of its bound counts as zero, before its reciprocal overflows."""


@compiled
def geometric_mean(a: float, b: float, alpha: float) -> float:
    return b * (a / b) ** alpha


@compiled
def is_interior(a: float, b: float, c: float, alpha: float) -> bool:
    return a > 0 and b > 0 and abs(c) < geometric_mean(a, b, alpha)


@compiled
def is_dual_interior(u: float, v: float, w: float, alpha: float) -> bool:
    return is_interior(u / alpha, v / (1.0 - alpha), w, alpha)


@compiled
def barrier_factor(z: Triple, alpha: float, rows: Array) -> None:
    """Fill in five rows whose Gram matrix is the dual barrier's Hessian, as `cones.nonsymmetric` lays them out."""
    (u, v, w), beta = z, 1.0 - alpha
    mean = geometric_mean(u / alpha, v / beta, alpha)
    rows[:] = 0.0
    for row in range(2):
        sign = 2.0 * row - 1.0
        slack = mean + sign * w
        rows[row, 0], rows[row, 1], rows[row, 2] = alpha * mean / u / slack, beta * mean / v / slack, sign / slack
    root = np.sqrt(alpha * beta * (mean / (mean - w) + mean / (mean + w)))
    rows[2, 0], rows[2, 1] = root / u, -root / v
    rows[3, 0], rows[4, 1] = np.sqrt(beta) / u, np.sqrt(alpha) / v


@compiled
def shadow(s: Triple, alpha: float) -> Triple:
    """The dual point at which the dual barrier has the gradient ``-s``."""
    (a, b, c), beta = s, 1.0 - alpha
    share = abs(c) / geometric_mean(a, b, alpha)
    if share < _ON_AXIS:
        return (1.0 + alpha) / a, (1.0 + beta) / b, 0.0
    depth, first, second = -2.0 * np.log(share), 1.0 + 1.0 / alpha, 1.0 + 1.0 / beta
    y = np.expm1(depth) / 4.5  # A lower bound on the root, by Jensen's inequality.
    for _ in range(_MOST_NEWTON_STEPS):  # Newton's method for y = -1 / (c*w), on a concave increasing function.
        value = 2.0 * (alpha * np.log1p(first * y) + beta * np.log1p(second * y)) - np.log1p(2.0 * y)
        slope = 2.0 * ((1.0 + alpha) / (1.0 + first * y) + (1.0 + beta) / (1.0 + second * y) - 1.0 / (1.0 + 2.0 * y))
        step = (depth - value) / slope
        y += step
        if not step * step > EPS * y * y:
            break
    return (1.0 + alpha + alpha / y) / a, (1.0 + beta + beta / y) / b, -1.0 / (c * y)
