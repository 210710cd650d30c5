"""What a stage of a solve is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from polynewton.methods.base import Algorithm
from polynewton.program.iterate import Iterate, Subsolver

StageRun = Callable[[Iterate, float, Subsolver], Iterator[Iterate]]


@dataclass(frozen=True)
class Stage:
    """One attempt at a program. It is given the best point so far, and runs until that is certified or it gives up.

    ``run(start, tol, solve)`` yields iterates as a `Method` does, and may call ``solve`` on other programs.
    """

    name: str
    applies: Callable[[Iterate], bool]
    """The condition, on the program and the best point so far. It includes any comparison of estimated costs."""
    run: StageRun
    proves_infeasibility: bool = False
    """As for a `Method`."""
    is_exclusive: bool = False
    """Whether the later stages are unfit for any program that this one applies to."""
    is_last_resort: bool = False
    """Whether it can take very long on a program that the earlier stages failed on."""
    least_tol: float = 0.0
    """The stage is left out at tolerances below this."""


def alone(algorithm: Algorithm, **options: object) -> StageRun:
    """An algorithm that solves no other program, as a stage's ``run``."""
    return lambda start, tol, solve: algorithm(start, tol, **options)
