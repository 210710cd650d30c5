"""Finds the prox of a program's nonsmooth terms, by the cheapest route that their structure allows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import Array, Values
from polynewton.methods.coupled_prox.box_dual import BoxDual, box_dual
from polynewton.methods.interior_point.method import interior_point, obstacle
from polynewton.operators import identity
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown, cached_property, count_inner_iterations
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise
from polynewton.steps.augmented_lagrangian import augmented_lagrangian
from polynewton.steps.coupled_newton import coupled_newton_steps
from polynewton.steps.graph_denoising import as_graph
from polynewton.steps.plateaus import solve_plateaus
from polynewton.steps.polish import Polish
from polynewton.steps.snapping import snap_point

_TOLERANCE = 1e-10
"""The accuracy of a prox that is a program of its own, which must be well beyond that asked of the solve."""
_GOOD_ENOUGH = 1e-9
"""A route that ends with this error has met rounding, and the next one would do no better."""
_USELESS = 1e-5
"""A prox that cannot be found even to this accuracy would mislead the method."""
_WARM_STEPS = 6
"""A warm start whose face is not found in this many Newton steps is no cheaper than a cold one."""


@dataclass(frozen=True)
class Prox:
    """A prox point, with a dual for each coupled term."""

    x: Array
    duals: list[Array]


class ProxSolver:
    """Each prox starts from the duals of the last one.

    Total variation on a graph is solved by flows, other kinks and affine constraints on their dual, and the rest by
    Newton steps on the last face, or else by the interior point method. The smooth part of the program is not read.
    """

    def __init__(self, program: Program, start: Prox) -> None:
        self.program, self.last = program, start
        self._may_be_graph = True

    def solve(self, v: Array, step: Values) -> Prox:
        """Raises `Breakdown` if no prox is found, as when the constraints contradict each other."""
        self.last = self._on_graph(v, step) or self._on_dual(v, step) or self._as_program(v, step)
        return self.last

    def _prox_program(self, v: Array, step: Values) -> Program:
        size = self.program.size
        distance = SmoothTerm(Elementwise(size, Square(), 0.5 / step, 1.0, -v), identity(size))
        return Program(SmoothSum(size, [distance]), self.program.penalty, self.program.coupled)

    def _on_graph(self, v: Array, step: Values) -> Prox | None:
        graph = as_graph(self._prox_program(v, step)) if self._may_be_graph else None
        if graph is None:
            self._may_be_graph = False
            return None
        count_inner_iterations(1)
        duals = np.clip(self.last.duals[0], graph.down, graph.up)
        return Prox(self.program.penalty.prox(solve_plateaus(graph, duals), step), [duals])

    @cached_property
    def _dual(self) -> BoxDual | None:
        dual = box_dual(self.program.terms)
        if dual and any(y.any() for y in self.last.duals):
            dual.start_from([*self.last.duals, np.zeros(self.program.size)])
        return dual

    def _on_dual(self, v: Array, step: Values) -> Prox | None:
        if self._dual is None or (x := self._dual.prox(v, step)) is None:
            return None
        return Prox(snap_point(self.program, x, v, np.zeros(len(x), bool), np.sqrt(step)), self._dual.duals()[:-1])

    def _as_program(self, v: Array, step: Values) -> Prox:
        best = _solve(Iterate.at(self._prox_program(v, step), self.last.x, self.last.duals))
        if self._dual:
            self._dual.start_from([*best.duals, best.certificate.subgradient])
        return Prox(best.x.copy(), best.duals)


def _solve(start: Iterate) -> Iterate:
    """The first certified point, or else the best."""
    best = start
    for iterates in _routes(start):
        with contextlib.suppress(Breakdown):
            for iterate in iterates:
                count_inner_iterations(1)
                iterate = Polish(_TOLERANCE).until_certified(iterate) if iterate.wants_polish else iterate
                best = iterate if iterate.verdict or iterate.error < best.error else best
                if iterate.passes(_TOLERANCE):
                    return iterate
                if iterate.verdict:
                    break
        if best.verdict:
            raise Breakdown(best.verdict.reason.partition(":")[0])
        if best is not start and best.error <= _GOOD_ENOUGH:
            return best
    if best.error > _USELESS and not replace(best, provisional_error=None, by_gap=True).passes(_USELESS):
        raise Breakdown("the prox of the coupled terms could not be found")
    return best


def _routes(start: Iterate) -> Iterator[Iterator[Iterate]]:
    if any(y.any() for y in start.duals):
        yield coupled_newton_steps(start, _WARM_STEPS)
    if obstacle(start.program) is None:
        yield interior_point(start, _TOLERANCE)
    yield augmented_lagrangian(start, _TOLERANCE)
