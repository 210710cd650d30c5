"""The conditions and the runs of the general stages for coupled terms."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from polynewton.methods.interior_point.method import obstacle
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.augmented_lagrangian import augmented_lagrangian
from polynewton.steps.coupled_newton import coupled_newton_steps
from polynewton.steps.graph_denoising import as_graph, denoise

_WARM_STEPS = 3
"""A warm start whose face is not found in this many Newton steps is no cheaper than a cold one."""
_NEAR = 1e-3
"""From a point with this error, the method of multipliers can begin with a stiff penalty."""
_SOFT_PENALTY, _STIFF_PENALTY = 10.0, 1e3
"""Its first penalty parameter: from a fresh start, and from such a point."""
_LARGE = 2000
"""Below this many variables the active set method on a dense factor is quick enough."""
_STENCIL = 60
"""The most multiplications for each variable in a product with a Hessian that counts as a stencil."""
_STIFF = 1e-2
"""The share of its diagonal below which the curvature along the constants means slow sweeps."""


def fits_multipliers(start: Iterate) -> bool:
    terms = start.program.coupled
    return bool(terms) and not any(term.penalty.has_iterative_prox for term in terms)


def is_graph_denoising(start: Iterate) -> bool:
    return as_graph(start.program) is not None


def has_duals(start: Iterate) -> bool:
    """Whether the duals are those of an earlier solve, or of a stage that came near the solution."""
    is_near = not start.by_gap and (start.provisional_error is None or start.provisional_error <= _NEAR)
    return is_near and any(y.any() for y in start.duals)


def needs_interior_point(start: Iterate) -> bool:
    """Whether the interior point method can take the program, and has not already run on it as a stiff one."""
    return obstacle(start.program) is None and not start.program.remembered(_is_stiff_and_sparse)


def is_stiff_and_sparse(start: Iterate) -> bool:
    return start.program.remembered(_is_stiff_and_sparse)


def _is_stiff_and_sparse(program: Program) -> bool:
    """Whether it is a large quadratic of differences with bounds, as obstacle and contact problems are.

    Information crosses such a model one neighbour a sweep, and its active set moves as slowly. The sign is that the
    Hessian nearly annihilates the constants.
    """
    penalty, terms = program.penalty, program.smooth.terms
    if (
        program.coupled
        or program.size < _LARGE
        or not (program.convex and program.smooth.quadratic and penalty.entrywise)
    ):
        return False
    if not all(term.operator.explicit and term.operator.cost <= _STENCIL * program.size for term in terms):
        return False
    hessian = program.smooth.at(np.zeros(program.size)).hessian
    if not hessian.explicit or hessian.cost > _STENCIL * program.size or not np.all(hessian.diagonal > 0):
        return False
    is_stiff = hessian.apply(np.ones(program.size)).sum() < _STIFF * hessian.diagonal.sum()
    return bool(is_stiff and penalty.polyhedral and penalty.constrained)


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
    is_own_start = start.provisional_error is None and not start.has_exact_face
    fresh = start if is_own_start or start.program.domains else Iterate.at(start.program)
    return augmented_lagrangian(fresh, tol, _SOFT_PENALTY)
