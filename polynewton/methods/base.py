"""What a method is."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import cached_property

Algorithm = Callable[..., Iterator[Iterate]]


@dataclass(frozen=True)
class Method:
    """An algorithm that a user can call by name.

    ``run(start, tol, *, options)`` yields iterates until it can do no better; the driver decides when to stop. It may
    return a few words on why it gave up. ``obstacle(program)`` says why the method does not fit, or returns None.
    """

    name: str
    run: Algorithm
    obstacle: Callable[[Program], str | None]
    max_iter: int
    proves_infeasibility: bool = False
    """Whether its own iterates show that there is no solution, so that the driver need not watch for that."""

    @cached_property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.run).parameters.values()
        return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def needs_convex(program: Program) -> str | None:
    return None if program.convex else "it needs a convex model"
