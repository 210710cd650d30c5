"""One exponential cone: the closure of the points ``(a, b, c)`` with ``c <= a * log(b / a)`` and ``a, b > 0``.

Its dual cone has the points ``(v, w, -p)`` with ``p, w > 0`` and ``slack = v + p + p * log(w / p) >= 0``, and the
barrier ``-log(slack) - log(p) - log(w)``. These are the kernels that `cones.nonsymmetric` applies to each cone.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import EPS, Array
from polynewton.compiling import compiled
from polynewton.cones.triples import Triple

CENTRE = (0.5564096186043385, 1.2589678864644602, -1.051383943750229)
"""The point that is its own `shadow`."""
_MOST_NEWTON_STEPS = 50
"""A backstop: the iteration converges monotonically, in about four steps."""


@compiled
def is_interior(a: float, b: float, c: float) -> bool:
    return a > 0 and b > 0 and c < a * np.log(b / a)


@compiled
def is_dual_interior(v: float, w: float, minus_p: float) -> bool:
    return is_interior(-minus_p, w, minus_p - v)


@compiled
def barrier_factor(z: Triple, rows: Array) -> None:
    """Fill in five rows whose Gram matrix is the dual barrier's Hessian, as `cones.nonsymmetric` lays them out."""
    v, w, p = z[0], z[1], -z[2]
    ratio = np.log(w / p)
    slack = v + p + p * ratio
    root = np.sqrt(p / slack)
    rows[:] = 0.0
    rows[0, 0], rows[0, 1], rows[0, 2] = 1.0 / slack, p / w / slack, -ratio / slack
    rows[2, 1], rows[2, 2] = root / w, root / p
    rows[3, 1], rows[4, 2] = 1.0 / w, -1.0 / p


@compiled
def shadow(s: Triple) -> Triple:
    """The dual point at which the dual barrier has the gradient ``-s``."""
    a, b, c = s
    depth = np.log(b / a) - c / a
    y = 0.5 * depth
    for _ in range(_MOST_NEWTON_STEPS):  # Newton's method on y + log(1 + y) == depth, from below.
        step = (depth - y - np.log1p(y)) * (1.0 + y) / (2.0 + y)
        y += step
        if not step * step > EPS * y * y:
            break
    p, w = 1.0 / (a * y), (1.0 + 1.0 / y) / b
    return 1.0 / a - p - p * np.log(w / p), w, -p
