"""The weight by which accelerated gradient methods extrapolate."""

from __future__ import annotations

_DELAY = 3.0
"""``k / (k + 3)`` is the usual closed form of Nesterov's sequence."""


def nesterov_weight(age: int) -> float:
    """The weight this many steps after a start or a restart."""
    return age / (age + _DELAY)
