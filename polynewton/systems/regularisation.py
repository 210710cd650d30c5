"""The one ladder of shifts that is climbed until a matrix can be factored."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from polynewton.runtime import Breakdown, checkpoint

Factor = TypeVar("Factor")

_SHIFTS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e4, 1e8, 1e16)
"""Relative to a unit diagonal. The rungs are closest where a shift begins to change the step."""


def least_shift(factorise: Callable[[float], Factor], first: float = 0.0, most: float = np.inf) -> Factor:
    """``factorise(shift)`` for ``first``, or else for the lowest rung above it that raises no breakdown."""
    for shift in (first, *(rung for rung in _SHIFTS if 2 * first < rung <= most)):
        checkpoint()
        try:
            return factorise(shift)
        except (Breakdown, np.linalg.LinAlgError):
            continue
    raise Breakdown("The Newton matrix could not be factored.")
