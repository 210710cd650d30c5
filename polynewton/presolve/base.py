"""What every reduction offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import Array
from polynewton.program.program import Program

NEGLIGIBLE = 1e-13
"""Numbers that differ by this share of their terms are equal up to rounding. The certificate allows 100 times more."""
ON_KINK = 1e-12
"""A recovered variable that is within this share of its terms from a kink or a bound is put on it."""


@dataclass(frozen=True)
class PointAndDuals:
    """A point, and the duals of all coupled terms in one vector."""

    x: Array
    y: Array
    is_farkas: bool = False
    """Whether the duals prove infeasibility, so that the objective has no part in the stationarity condition."""

    def at(self, x: Array, y: Array) -> PointAndDuals:
        return replace(self, x=x, y=y)


class Reduction(ABC):
    """One step from the program ``original`` to the program ``reduced``."""

    name: str
    sentence: str
    """What was done, for the user."""
    original: Program
    reduced: Program

    @staticmethod
    @abstractmethod
    def applies(program: Program) -> bool:
        """A cheap condition without which `apply` has nothing to find."""

    @classmethod
    @abstractmethod
    def apply(cls, program: Program) -> Reduction | None:
        """The reduction of everything of its kind that is found, if anything is."""

    def recover_point(self, x: Array) -> Array:
        """The point of `recover` alone, which is all that the history needs."""
        return x

    @abstractmethod
    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """From the reduced program to the original one. A solution gives a solution."""

    @abstractmethod
    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        """From the original program to the reduced one, for a warm start."""


def row_slices(program: Program) -> list[slice]:
    """Where each coupled term's duals lie in `PointAndDuals.y`."""
    slices, start = [], 0
    for term in program.coupled:
        slices.append(slice(start, start + term.penalty.size))
        start += term.penalty.size
    return slices


def row_count(program: Program) -> int:
    return sum(term.penalty.size for term in program.coupled)


def subgradient(program: Program, pair: PointAndDuals) -> Array:
    """Minus the gradient of the smooth and coupled terms. At a solution it is a subgradient of the penalty."""
    total = np.zeros(program.size) if pair.is_farkas else -program.smooth.at(pair.x).gradient
    for term, rows in zip(program.coupled, row_slices(program)):
        total -= term.jacobian(pair.x).adjoint(pair.y[rows])
    return total


def scattered(values: Array, index: Array, size: int) -> Array:
    """A vector with the values at the index, and zeros elsewhere."""
    result = np.zeros(size)
    result[index] = values
    return result


def best_of_each(group: Array, score: Array) -> Array:
    """The position of the highest score in each group, in the order of the groups."""
    order = np.lexsort((-score, group))
    return order[np.diff(group[order], prepend=-1) != 0]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
