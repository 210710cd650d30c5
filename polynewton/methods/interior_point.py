"""An interior point phase finds the effective subspace, and Newton steps finish on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polynewton.methods.coupled.barrier import Barrier
from polynewton.methods.coupled.composite import composite_steps, fits_composite, tidy
from polynewton.methods.iterate import Iterate, Method, needs_convex
from polynewton.methods.program import Program
from polynewton.methods.scaling import Units


def interior_point(start: Iterate, tol: float) -> Iterator[Iterate]:
    barrier = Barrier(start)
    # Among very many rows, some are nearly degenerate and settle late.
    first_threshold = min(1e-8, 1e-4 / max(len(barrier.lifted.offset), 1))
    for boldness in (1.0, 1e3):  # A start that is too small for the solution jams, so a larger one follows it.
        best, least, threshold, previous = None, np.inf, first_threshold, np.inf
        for raw, error in barrier.path(boldness):
            yield _feasible(raw, error)
            if error < least:
                best, least = raw, error
            # While the error collapses, another iteration is cheaper than a finish that may fail.
            if error < threshold and (error < 1e-12 or error > 0.1 * previous):
                threshold, best = error / 100, None
                yield from _finished(raw, barrier.units, error, 2 if error > 1e-12 else 6)
            previous = error
        if best is not None and least < 1e-3:
            yield from _finished(best, barrier.units, least, 6)
        if least < 1e-6:
            return


def _feasible(raw: Iterate, error: float) -> Iterate:
    """The iterate within the penalty's domain."""
    x = raw.program.penalty.project(raw.x)
    return replace(raw, point=raw.point if x is raw.x else raw.program.smooth.at(x), estimate=error)


def _finished(raw: Iterate, units: Units, error: float, steps: int) -> Iterator[Iterate]:
    """Newton steps from an interior point; if they fail close to the end, the point itself with its noise removed."""
    yield from composite_steps(raw, units, steps)
    for noise in (100 * error, 10 * error, 0.0) if error < (1e-12 if raw.program.polyhedral else 1e-9) else ():
        yield tidy(raw, raw, units, noise=max(noise, 1e-14))


def obstacle(program: Program) -> str | None:
    if not program.convex:
        return needs_convex(program)
    if not fits_composite(program):
        return "it needs the entries of the coupled operators"
    return (
        None
        if all(term.penalty.liftable for term in program.terms)
        else "a sorted sum has too many distinct weights to write as rows"
    )


METHODS = [Method("interior_point", interior_point, obstacle, 500)]
