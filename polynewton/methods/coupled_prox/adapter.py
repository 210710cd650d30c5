"""Runs a method that needs a prox on a program with coupled terms."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from polynewton.methods.base import Algorithm
from polynewton.methods.coupled_prox.penalty import CoupledPenalty, can_be_stored
from polynewton.methods.coupled_prox.solver import Prox
from polynewton.penalties.separable import box
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown

_KEPT_MARGINS = (0.5, 1e-3, 1e-6)
"""The shares of its margin from the edges of the domain that the start is asked to keep while it becomes feasible."""


def taking_coupled_terms(run: Algorithm) -> Algorithm:
    """The same algorithm, for which all nonsmooth terms together are the penalty."""

    @functools.wraps(run)
    def adapted(start: Iterate, tol: float, **options: Any) -> Iterator[Iterate]:
        return _absorbed(run, start, tol, options) if start.program.coupled else run(start, tol, **options)

    return adapted


def needs_prox(program: Program) -> str | None:
    return "it needs a prox, and a nonconvex term has none here" if program.has_nonconvex_coupling else None


def needs_faces(program: Program) -> str | None:
    is_storable = all(term.explicit or can_be_stored(term) for term in program.coupled)
    return needs_prox(program) if is_storable else "it needs the entries of a large matrix-free coupled operator"


def _absorbed(run: Algorithm, start: Iterate, tol: float, options: dict[str, Any]) -> Iterator[Iterate]:
    program = start.program
    penalty = CoupledPenalty(program, Prox(start.x, start.duals))
    whole = replace(program, penalty=penalty, coupled=[])
    for iterate in run(_feasible_start(whole, start), tol, **options):
        yield Iterate(program, iterate.point, penalty.duals(iterate.x), provisional_error=iterate.provisional_error)


def _feasible_start(whole: Program, start: Iterate) -> Iterate:
    """The start projected onto the constraints, within the domain of the smooth part."""
    program, projected = start.program, Iterate.at(whole, start.x)
    for share in _KEPT_MARGINS:
        if program.is_inside(projected.x):
            break
        edges = [term.argument(start.x) - (1 - share) * term.margin(start.x) for term in program.domains]
        inside = [replace(term, penalty=box(len(edge), edge)) for term, edge in zip(program.domains, edges)]
        narrowed = replace(program, coupled=[*program.coupled, *inside])
        with contextlib.suppress(Breakdown):
            x = CoupledPenalty(narrowed, Prox(start.x, narrowed.zero_duals())).project(start.x)
            projected = Iterate.at(whole, x)
    return projected
