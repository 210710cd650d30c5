"""The tuned path for models with coupled terms."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from polynewton.methods import interior_point
from polynewton.methods.coupled.augmented_lagrangian import augmented_lagrangian
from polynewton.methods.coupled.composite import composite_steps
from polynewton.methods.coupled.graph_denoising import as_graph, denoise
from polynewton.methods.iterate import Iterate
from polynewton.methods.scaling import Units
from polynewton.runtime import Breakdown


def solve_coupled(start: Iterate, tol: float) -> Iterator[Iterate]:
    """Newton steps from a warm start; an interior point phase; then multipliers from its best point."""
    program, best, least = start.program, start, 1e-3
    if graph := as_graph(program):
        yield from denoise(start, graph)
    with contextlib.suppress(Breakdown):
        if any(y.any() for y in start.duals):
            yield from (
                step for step in composite_steps(start, Units(program, start.x), 3) if step.certificate.residual <= tol
            )
    if interior_point.obstacle(program) is None:
        with contextlib.suppress(Breakdown):
            for iterate in interior_point.interior_point(start, tol):
                yield iterate
                if iterate.estimate is not None and iterate.estimate <= least:
                    best, least = iterate, iterate.estimate
    yield from augmented_lagrangian(best, tol, 10.0 if best is start else 1e3)
