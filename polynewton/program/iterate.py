"""A point of a program with its duals: what every method yields."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from polynewton.arrays import Array
from polynewton.program.certificate import Certificate, certify, certify_by_gap, certify_by_reformulation
from polynewton.program.program import Program
from polynewton.runtime import cached_property
from polynewton.smooth.function import Point


@dataclass(frozen=True)
class Verdict:
    """A proved statement that a program has no solution."""

    status: str
    reason: str
    multipliers: list[Array] | None = None
    """For an infeasible program: a Farkas certificate, as one array for each coupled term."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point in the domain of the program's penalty, with a dual for each coupled term."""

    program: Program
    point: Point
    duals: list[Array] = field(default_factory=list)
    step: float | Array | None = None
    """For a nonconvex penalty: the proximal gradient step at which the point must be fixed to be stationary."""
    provisional_error: float | None = None
    """The method's own measure of the error. While it is set the point cannot pass, so no certificate is computed."""
    wants_polish: bool = False
    """Set, with a provisional error, by a method whose point is close enough for the polish to find its face."""
    has_exact_face: bool = False
    """The method's claim that the zeros and ties are exact already. The driver may then skip its last Newton step."""
    is_polished: bool = False
    """For coupled terms: Newton steps have been tried here, so a point that passes is accepted without a last one."""
    by_gap: bool = False
    """Whether the point is to be judged by its duality gap, which does not need exact zeros and ties."""
    tangents: dict[int, Array] | None = None
    """For the gap: arguments at which smooth terms, by their number, are linearised in place of the point's own."""
    reformulated: Iterate | None = None
    """The same point in an exact reformulation with more variables, to be judged there for want of a gradient."""
    ray: Array | None = None
    """A direction along which the objective seems to fall for ever. The driver has it checked."""
    verdict: Verdict | None = None
    """A proof, from `program.infeasibility`, that there is no solution."""

    @classmethod
    def at(cls, program: Program, x: Array | None = None, duals: list[Array] | None = None) -> Iterate:
        """The iterate at the point of the penalty's domain that is nearest to ``x``. Both default to zero."""
        x = program.penalty.project(np.zeros(program.size) if x is None else x)
        return cls(program, program.smooth.at(x), duals or program.zero_duals())

    @property
    def x(self) -> Array:
        return self.point.x

    @cached_property
    def objective(self) -> float:
        return self.point.value + self.program.nonsmooth_value(self.x) + self.program.constant

    @cached_property
    def certificate(self) -> Certificate:
        if (other := self.reformulated) and np.array_equal(other.x[: len(self.x)], self.x):
            difference = self.objective - other.objective
            return certify_by_reformulation(self.program, self.point, other.certificate, difference)
        if self.by_gap:
            return certify_by_gap(self.program, self.point, self.duals, self.tangents)
        return certify(self.program, self.point, self.duals, self.step)

    @property
    def error(self) -> float:
        """The provisional error if there is one, else the certificate's residual."""
        return self.certificate.residual if self.provisional_error is None else self.provisional_error

    @cached_property
    def judged_by_gap(self) -> Iterate:
        """The same point, with the certificate that asks for no exact structure."""
        return replace(self, provisional_error=None, wants_polish=False, by_gap=True)

    def passes(self, tol: float) -> bool:
        """Whether the point is offered as final, and meets the certificate."""
        return self.provisional_error is None and self.certificate.residual <= tol


@dataclass(frozen=True)
class Outcome:
    """How the solve of a program ended."""

    best: Iterate
    certified: bool
    verdict: Verdict | None = None


class Subsolver(Protocol):
    """Solves a program that serves another one, by `auto` and under that one's limits. The driver provides it.

    With ``recover``, which maps its iterates to those of the outer program, the solve stands in for the outer one:
    its iterations and stages are shown as the outer one's. Without it they are counted as inner iterations.
    A caller that has another way to go on passes ``may_give_up``, which leaves the slow last resorts out.
    """

    def __call__(
        self,
        start: Iterate,
        tol: float = 1e-8,
        recover: Callable[[Iterate], Iterate] | None = None,
        may_give_up: bool = False,
    ) -> Outcome: ...
