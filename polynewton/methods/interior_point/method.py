"""An interior point phase finds the effective subspace, and Newton steps finish on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polynewton.methods.base import Method, needs_convex
from polynewton.methods.interior_point.barrier import Barrier
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.coupled_newton import has_stored_coupling


def interior_point(start: Iterate, tol: float) -> Iterator[Iterate]:
    barrier = Barrier(start)
    # Among very many rows, some are nearly degenerate and settle late.
    first_threshold = min(1e-8, 1e-4 / max(len(barrier.lifted.offset), 1))
    for boldness in (1.0, 1e3):  # A start that is too small for the solution jams, so a larger one follows it.
        best, least, threshold, previous = None, np.inf, first_threshold, np.inf
        for raw, error in barrier.path(boldness):
            # While the error collapses, another iteration is cheaper than a polish that may fail.
            is_due = error < threshold and (error < 1e-12 or error > 0.1 * previous)
            yield replace(_feasible(raw, error), wants_polish=is_due)
            if error < least:
                best, least = raw, error
            if is_due:
                threshold, best = error / 100, None
            previous = error
        if best is not None and least < 1e-3:
            yield replace(_feasible(best, least), wants_polish=True)
        if least < 1e-6:
            return


def _feasible(raw: Iterate, error: float) -> Iterate:
    """The iterate within the penalty's domain."""
    x = raw.program.penalty.project(raw.x)
    return replace(raw, point=raw.point if x is raw.x else raw.program.smooth.at(x), estimate=error)


def obstacle(program: Program) -> str | None:
    if not program.convex:
        return needs_convex(program)
    if not has_stored_coupling(program):
        return "it needs the entries of the coupled operators"
    return (
        None
        if all(term.penalty.liftable for term in program.terms)
        else "a sorted sum has too many distinct weights to write as rows"
    )


METHODS = [Method("interior_point", interior_point, obstacle, 500)]
