"""The conditions and the runs of the general stages for coupled terms."""

from __future__ import annotations

from collections.abc import Generator, Iterator

from polynewton.methods.interior_point.method import obstacle
from polynewton.program.iterate import Iterate
from polynewton.steps.augmented_lagrangian import augmented_lagrangian
from polynewton.steps.coupled_newton import coupled_newton_steps
from polynewton.steps.graph_denoising import as_graph, denoise

_WARM_STEPS = 3
"""A warm start whose face is not found in this many Newton steps is no cheaper than a cold one."""
_NEAR = 1e-3
"""From a point with this error, the method of multipliers can begin with a stiff penalty."""
_SOFT_PENALTY, _STIFF_PENALTY = 10.0, 1e3


def has_coupled_terms(start: Iterate) -> bool:
    return bool(start.program.coupled)


def is_graph_denoising(start: Iterate) -> bool:
    return as_graph(start.program) is not None


def has_duals(start: Iterate) -> bool:
    return any(y.any() for y in start.duals)


def fits_interior_point(start: Iterate) -> bool:
    return obstacle(start.program) is None


def denoise_graph(start: Iterate, tol: float) -> Iterator[Iterate]:
    graph = as_graph(start.program)
    assert graph is not None
    return denoise(start, graph)


def newton_from_warm_start(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """Newton steps on the face of the last solution. Only a certified one is worth reporting."""
    yield from (step for step in coupled_newton_steps(start, _WARM_STEPS) if step.passes(tol))
    return "the face has changed too much"


def multipliers(start: Iterate, tol: float) -> Iterator[Iterate]:
    """The method of multipliers, from the best point if it is near the solution, and else afresh."""
    if start.error <= _NEAR:
        return augmented_lagrangian(start, tol, _STIFF_PENALTY)
    is_own_start = start.estimate is None and not start.polished
    fresh = start if is_own_start or start.program.domains else Iterate.at(start.program)
    return augmented_lagrangian(fresh, tol, _SOFT_PENALTY)
