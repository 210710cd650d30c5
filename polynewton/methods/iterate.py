"""What a method is, and what it yields."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from polynewton.arrays import Array
from polynewton.methods.certificate import Certificate, certify
from polynewton.methods.program import Program
from polynewton.runtime import cached_property
from polynewton.smooth.function import Point


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point in the domain of the program's penalty, with a dual for each coupled term."""

    program: Program
    point: Point
    duals: list[Array] = field(default_factory=list)
    step: float | Array | None = None
    """For a nonconvex penalty: the proximal gradient step at which the point must be fixed to be stationary."""
    estimate: float | None = None
    """Set by a method that knows the point is not final. It is recorded in place of the certificate's residual."""
    exact: bool = False
    """Whether the method has already settled the zeros and ties."""

    @property
    def x(self) -> Array:
        return self.point.x

    @cached_property
    def objective(self) -> float:
        return self.point.value + self.program.nonsmooth_value(self.x) + self.program.constant

    @cached_property
    def certificate(self) -> Certificate:
        return certify(self.program, self.point, self.duals, self.step)


Run = Callable[..., Iterator[Iterate]]


@dataclass(frozen=True)
class Method:
    """An algorithm.

    ``run(start, tol, *, options)`` yields iterates until it can do no better; the driver decides when to stop.
    ``obstacle(program)`` says why the method does not fit, or returns None.
    """

    name: str
    run: Run
    obstacle: Callable[[Program], str | None]
    max_iter: int

    @cached_property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.run).parameters.values()
        return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def needs_prox(program: Program) -> str | None:
    return "it needs an exact prox, and the model has coupled terms" if program.coupled else None


def needs_convex(program: Program) -> str | None:
    return None if program.convex else "it needs a convex model"
