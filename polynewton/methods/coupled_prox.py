"""Solves the program whose minimiser is the prox of coupled terms."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from polynewton.methods.interior_point.method import interior_point, obstacle
from polynewton.program.iterate import Iterate
from polynewton.runtime import Breakdown, count_inner_iterations
from polynewton.steps.augmented_lagrangian import augmented_lagrangian
from polynewton.steps.coupled_newton import coupled_newton_steps
from polynewton.steps.graph_denoising import as_graph, denoise
from polynewton.steps.polish import Polish

_WARM_STEPS = 3
"""A warm start whose face is not found in this many Newton steps is no cheaper than a cold one."""


def solve_coupled(start: Iterate, tol: float) -> Iterate:
    """The first certified point, or else the last."""
    last = start
    for last in _attempts(start, tol):
        count_inner_iterations(1)
        last = Polish(tol).until_certified(last) if last.wants_polish else last
        if last.passes(tol):
            break
    return last


def _attempts(start: Iterate, tol: float) -> Iterator[Iterate]:
    if graph := as_graph(start.program):
        yield from denoise(start, graph)
    if any(y.any() for y in start.duals):
        with contextlib.suppress(Breakdown):
            yield from coupled_newton_steps(start, _WARM_STEPS)
    if obstacle(start.program) is None:
        with contextlib.suppress(Breakdown):
            yield from interior_point(start, tol)
    yield from augmented_lagrangian(start, tol)
