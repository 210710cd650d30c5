"""Convex functions of one number, with two derivatives, in a form that compiled code can call.

A formula is chosen by a number and not passed as a function, so that its callers are compiled once for all losses.
Each one is finite on the whole line, and has a bounded curvature on bounded sets.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from polynewton.compiling import compiled

LOGISTIC, EXP, HUBER, ABSOLUTE_POWER, POSITIVE_POWER = range(5)

_LARGEST_EXPONENT = 300.0
"""The logistic tail is cut here, before its products become subnormal numbers, which are slow."""


class CompiledFormula(NamedTuple):
    """The first two arguments of `evaluate`."""

    kind: int
    parameter: float = 0.0
    """Huber's threshold, or an exponent of at least two."""


@compiled
def evaluate(kind: int, parameter: float, u: float) -> tuple[float, float, float]:
    """The value, the slope and the curvature at ``u``."""
    size = abs(u)
    if kind == LOGISTIC:
        tail = math.exp(-min(size, _LARGEST_EXPONENT))
        share = 1.0 / (1.0 + tail)
        return max(u, 0.0) + math.log1p(tail), share if u > 0 else tail * share, tail * share * share
    if kind == EXP:
        value = math.exp(u)
        return value, value, value
    if kind == HUBER:
        inside = min(size, parameter)
        return inside * (2.0 * size - inside), math.copysign(2.0 * inside, u), 2.0 if size <= parameter else 0.0
    if kind == POSITIVE_POWER and u <= 0:
        return 0.0, 0.0, 0.0
    power = size ** (parameter - 2.0)
    return power * u * u, parameter * power * u, parameter * (parameter - 1.0) * power
