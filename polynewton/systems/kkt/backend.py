"""What a way to factor a KKT matrix offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Matrix
from polynewton.runtime import Breakdown
from polynewton.systems.krylov import Action

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""From the two parts of a right-hand side to those of the solution."""


class TooLarge(Breakdown):
    """No factorisation is affordable."""


@dataclass(frozen=True)
class KktMatrix:
    """The quasi-definite matrix ``[[quadratic + diag(added), rows.T], [rows, -diag(inverse_weight)]]``."""

    quadratic: Matrix
    added: Array
    rows: Matrix
    inverse_weight: Array
    unit: float
    """The ratio of typical primal to dual values."""


class Backend(ABC):
    """Factors matrices that have the patterns which it was made for."""

    regularisation: float
    """The least shift of both diagonal blocks, relative to the unit, at which its rounding errors stay harmless."""
    lost_pivots = 0
    """How many pivots of the last factorisation were lost to rounding, and replaced."""
    is_costly = True
    """Whether a factorisation takes much longer than a solve."""

    @abstractmethod
    def factor(self, matrix: KktMatrix) -> Solve:
        """The solve. It may become invalid at the next call."""


def in_two_parts(inverse: Action) -> Solve:
    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        solution = inverse(np.concatenate([top, bottom]))
        return solution[: len(top)], solution[len(top) :]

    return solve
