"""A first phase by products alone for large coupled programs: when it runs, and when it hands over to Newton steps."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from polynewton.arrays import TINY, length
from polynewton.auto import residual_norm
from polynewton.auto.forecast import Forecast
from polynewton.operators import Operator
from polynewton.presolve.pipeline import is_reduced, presolve
from polynewton.program.certificate import LOOSE_TOLERANCE, allowed_gap
from polynewton.program.iterate import Iterate
from polynewton.program.minorant import diagonal_curvature
from polynewton.program.program import Program
from polynewton.runtime import count_inner_iterations
from polynewton.steps.graph_denoising import as_graph
from polynewton.steps.primal_dual.iteration import PrimalDual, grids
from polynewton.steps.primal_dual.workers import Workers
from polynewton.steps.stall import Stall

_LARGE = 2000
"""With fewer variables a factorisation is quick, whatever its fill."""
_HUGE = 100_000
"""From this many variables, a grid's factorisations cost too much even where they would give exact structure."""
_BEYOND_CACHE = 500_000
"""Below this many variables, the exact flows of graph denoising take no longer than a rough answer."""
_SCARCE_MEMORY = 2_000_000
"""From this many variables, a second copy of the duals costs more memory than a warm start from them is worth."""
_NARROW = 16
"""Rows that reach no further than this give banded Newton systems, which cost only a few products."""
_STEPS_PER_SIDE = 200
"""The interior point method on a grid costs about this many fused steps for each pixel of the grid's side."""
_MATRIX_FREE_STEPS, _STRONGLY_CONVEX_STEPS = 20_000, 3000
"""What Newton steps are taken to cost without stored operators, and on stored ones where these steps converge fast."""
_LARGE_SYSTEM, _STEPS_PER_ROW = 10_000, 0.04
"""Other programs get a short trial, in proportion to the order of their Newton system, if that may fill in badly."""
_FIRST_RUN, _GROWTH = 24, 0.3
"""A run has this many steps, or this share of all so far. A certificate costs tens of steps, so runs grow."""
_ROUGH = 1e-5
"""Acceleration gains the first digits soonest, and in the least memory. Restarts win at tolerances below this."""
_WITHIN_REACH = 50.0
"""The duals lag behind the point. Polishing them is tried once the gap has come within this factor of the goal."""
_POLISH_RUN, _POLISH_PATIENCE, _POLISH_GAIN = 80, 2, 0.7
"""The steps between certificates in that polish. It ends after so many runs that fail to cut the error so much."""
_INWARD_SHARE, _INWARD_STEP = 0.5, 1e-8
"""The share of the gap's slack that goes into shrinking the duals, and the factor on their steps afterwards."""


def may_save_time(start: Iterate) -> bool:
    """Whether primal-dual steps are worth a try at a loose tolerance."""
    return not start.by_gap and start.program.remembered(_newton_cost) > 0


def saves_time_on_grid(start: Iterate) -> bool:
    """Whether `may_save_time` holds and a term is a grid, on which the fused steps beat every other route."""
    return _is_eligible(start.program) and any(start.program.remembered(grids)) and may_save_time(start)


def has_costly_newton_steps(start: Iterate) -> bool:
    """Whether primal-dual steps are worth a try at any tolerance.

    On stored polyhedral rows they seldom are, since Newton steps give exact structure there.
    """
    program = start.program
    if start.by_gap or not _is_eligible(program):  # A point that has only a gap comes from these steps.
        return False
    is_polyhedral = all(term.penalty.polyhedral for term in program.coupled)
    wants_grid = not is_polyhedral or (program.size >= _HUGE and as_graph(program) is None)
    is_costly = _is_matrix_free(program) or (wants_grid and any(program.remembered(grids)))
    return is_costly and not residual_norm.applies(start) and program.remembered(_newton_cost) > 0


def _is_eligible(program: Program) -> bool:
    """A gap of a reduced program may rest on tangents, which presolve does not carry back."""
    is_linear = bool(program.coupled) and not any(term.curve for term in program.coupled)
    return program.size >= _LARGE and program.convex and is_linear and not is_reduced(program)


def _is_matrix_free(program: Program) -> bool:
    operators = [term.operator for term in program.coupled] + [term.operator for term in program.smooth.terms]
    return not all(operator.has_gram for operator in operators)


def _newton_cost(program: Program) -> int:
    """About how many primal-dual steps a solve by Newton steps costs; zero if another stage should go first."""
    if not _is_eligible(program) or (program.size < _BEYOND_CACHE and as_graph(program) is not None):
        return 0
    grid = next(filter(None, program.remembered(grids)), None)
    if grid and grid.reach > _NARROW:
        return max(_STEPS_PER_SIDE * math.isqrt(program.size), _MATRIX_FREE_STEPS * _is_matrix_free(program))
    if not _is_matrix_free(program) and all(_is_narrow(term.operator) for term in program.coupled):
        return 0
    if presolve(program) is not None:
        return 0
    if _is_matrix_free(program):
        return _MATRIX_FREE_STEPS
    order = min(program.size, sum(term.penalty.size for term in program.coupled))
    if order >= _LARGE and np.min(diagonal_curvature(program.smooth.terms)) > 0:
        return _STRONGLY_CONVEX_STEPS
    return min(int(_STEPS_PER_ROW * order), _STRONGLY_CONVEX_STEPS) if order >= _LARGE_SYSTEM else 0


def _is_narrow(operator: Operator) -> bool:
    """Whether a few sample rows each read only neighbouring entries."""
    height = operator.shape[0]
    rows = (np.flatnonzero(operator.adjoint(np.eye(1, height, row)[0])) for row in {0, height // 2, height - 1})
    return all(len(row) == 0 or row[-1] - row[0] <= _NARROW for row in rows)


def primal_dual(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """One iterate for each run of steps, until the gap is small or Newton steps promise to be cheaper."""
    program = start.program
    forecast = Forecast(program.remembered(_newton_cost))
    with Workers() as workers:
        state, count, next_polish = PrimalDual(start, workers, tol >= _ROUGH), _FIRST_RUN, 0.0
        while True:
            state.advance(count)
            count_inner_iterations(count)
            if not np.isfinite(state.x.sum()):
                return "a gradient step left the domain of the loss"
            iterate = state.iterate()
            error_ratio = _error_ratio(iterate, tol) if np.isfinite(iterate.objective) else np.inf
            forecast.record(count, error_ratio)
            is_due = forecast.least_error <= _WITHIN_REACH and error_ratio < np.inf and forecast.steps >= next_polish
            if is_due and not (state.convexity or iterate.passes(tol)):
                iterate, spent = _polish_duals(state, iterate, tol)
                next_polish = forecast.steps + spent
            if iterate.passes(tol) and tol < LOOSE_TOLERANCE and not _is_degenerate(program):
                yield replace(iterate, by_gap=False, provisional_error=iterate.error, wants_polish=True)
            if not iterate.passes(tol):
                iterate = _lightened(iterate, keeps_duals=forecast.is_hopeless or program.size < _SCARCE_MEMORY)
            yield iterate
            if forecast.is_hopeless:
                return "Newton steps promise to be cheaper"
            state.rebalance(count, error_ratio)
            count = max(_FIRST_RUN, int(_GROWTH * forecast.steps))


def _lightened(iterate: Iterate, keeps_duals: bool) -> Iterate:
    """An iterate on the way, without its certificate, since the driver keeps the best one while the next is judged."""
    duals = iterate.duals if keeps_duals else iterate.program.zero_duals()
    return replace(iterate, duals=duals, provisional_error=iterate.error, tangents={})


def _is_degenerate(program: Program) -> bool:
    """Whether it has isotropic total variation, whose flat regions have no clear edge for the polish to find."""
    return any(grid and grid.is_grouped for grid in program.remembered(grids))


def _relative_gap(iterate: Iterate) -> float:
    certificate = iterate.certificate
    return np.inf if certificate.gap is None else certificate.gap / (certificate.scale + TINY)


def _error_ratio(iterate: Iterate, tol: float) -> float:
    """By what factor the gap or the violation of the constraints is too large."""
    return max(_relative_gap(iterate) / allowed_gap(tol), iterate.certificate.infeasibility / tol)


def _polish_duals(state: PrimalDual, iterate: Iterate, tol: float) -> tuple[Iterate, int]:
    """The point with better duals, and the steps spent on them.

    Feasible duals are found slowly at the edge of their sets. So once the gap has slack, some of it is spent on
    shrinking them into the interior, where the equations that remain are linear.
    """
    dual_state, steps, is_inside = state.for_duals(), 0, False
    stall = Stall(1, _POLISH_GAIN, best_error=_error_ratio(iterate, tol))
    while not iterate.passes(tol):
        dual_state.advance(_POLISH_RUN)
        count_inner_iterations(_POLISH_RUN)
        steps += _POLISH_RUN
        trial = dual_state.iterate(iterate.point)
        error_ratio = _error_ratio(trial, tol)
        iterate = trial if error_ratio <= max(_error_ratio(iterate, tol), 1.0) else iterate
        if error_ratio < 1 and not is_inside:
            dual_state.shrink(1 - _INWARD_SHARE * (1 - error_ratio) * allowed_gap(tol), _INWARD_STEP)
            is_inside, stall = True, Stall(_POLISH_PATIENCE, _POLISH_GAIN)
        elif stall.record_error(_dual_error(trial) if is_inside else error_ratio):
            break
    return iterate, steps


def _dual_error(iterate: Iterate) -> float:
    """The length of the residual. Unlike the certificate's largest ratio, it falls steadily."""
    certificate = iterate.certificate
    if certificate.subgradient_point is None:
        return np.inf
    return length(iterate.program.penalty.subgradient_residual(certificate.subgradient_point, certificate.subgradient))
