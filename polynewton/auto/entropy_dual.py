"""Newton's method on `program.entropy_dual`: calibration, raking, entropic transport, maximum entropy fits.

Where the rest of the objective outweighs the entropy, it is brought in by stages: a point's ``share``
is the factor on that rest, and grows to one.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from polynewton.arrays import TINY, Array, dot, largest
from polynewton.operators.stored import transpose
from polynewton.presolve.pipeline import is_reduced
from polynewton.program.entropy_dual import DualPoint, EntropyDual, entropy_dual
from polynewton.program.iterate import Iterate
from polynewton.runtime import checkpoint, count_inner_iterations
from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.reduced import newton_direction

_FIRST_RANGE, _STAGE_GROWTH = 4.0, 3.0
"""The first share spreads the logarithms by about this much, and each later share is this many times larger."""
_ROUGH, _CONVERGED, _NEAR_ROUNDING = 1e-2, 1e-14, 1e-12
"""The relative violation that ends an early stage, and the last one; below the third, any slow step ends it."""
_MOST_STEPS, _MOST_WARM_STEPS = 60, 15
"""A stage that needs more has no solution inside the domain. A warm start that needs more is no better than none."""
_MOST_RISE = 8.0
"""No logarithm rises by more in a step, since the Newton model of an exponential holds only nearby."""
_SHIFT, _SOLVE_TOLERANCE = 1e-2, 1e-3
"""The share of the violation by which a constraint's row is shifted, and the relative residual of a Newton solve."""
_MOST_HALVINGS, _DECREASE, _CLEAR_GAIN = 30, 1e-4, 0.5
"""A step must gain this share of what it promises or, since rounding may hide that, leave this share of the error."""


def applies(start: Iterate) -> bool:
    program = start.program
    return not (program.smooth.quadratic or is_reduced(program)) and program.remembered(entropy_dual) is not None


def ascend(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """Only the solution is reported, since the points on the way are infeasible and of no use to a later stage."""
    program, dual = start.program, start.program.remembered(entropy_dual)
    assert dual is not None
    at = _from_warm_start(start, dual) or _by_stages(dual)
    if at.share < 1 or not at.error <= _NEAR_ROUNDING:
        return "the constraints may have no point strictly inside the domain"
    duals = np.split(at.y, np.cumsum([term.penalty.size for term in program.coupled], dtype=int))[:-1]
    yield Iterate(program, program.smooth.at(at.x), duals, has_exact_face=True)
    return "its point is not certified"


def _from_warm_start(start: Iterate, dual: EntropyDual) -> DualPoint | None:
    if not any(y.any() for y in start.duals):
        return None
    u = dual.rows.apply(start.x)[len(dual.lower) :]
    slopes = dual.slopes + dual.curvatures * np.where(dual.is_entropy, np.log(u), u)
    at = _solved(DualPoint(dual, np.concatenate([*start.duals, slopes]), 1.0), _CONVERGED, _MOST_WARM_STEPS)
    return at if at.error <= _NEAR_ROUNDING else None


def _by_stages(dual: EntropyDual) -> DualPoint:
    """The multipliers tend to be linear in the share, so each stage starts on the line of the last two."""
    ones = dual.program.smooth.at(np.ones(dual.program.size))
    share = min(_FIRST_RANGE / (largest(np.nan_to_num(ones.gradient) / dual.weights) + TINY), 1.0)
    y = np.append(np.zeros(len(dual.lower)), share * dual.slopes)
    before = at = _solved(DualPoint(dual, y, share), _ROUGH)
    while at.share < 1 and at.error <= _ROUGH:
        share = min(_STAGE_GROWTH * at.share, 1.0)
        y = at.y + (at.y - before.y) * (share - at.share) / (at.share - before.share + TINY)
        before, at = at, _solved(DualPoint(dual, y, share), _ROUGH)
    return _solved(at, _CONVERGED) if at.error <= _ROUGH else at


def _solved(at: DualPoint, goal: float, most_steps: int = _MOST_STEPS) -> DualPoint:
    """The point after Newton steps towards a relative violation."""
    for _ in range(most_steps):
        checkpoint()
        if not at.error > goal or (following := _newton_step(at)) is None:
            break
        count_inner_iterations(1)
        if at.error < _NEAR_ROUNDING and not following.error < _CLEAR_GAIN * at.error:
            break
        at = following
    return at


def _newton_step(at: DualPoint) -> DualPoint | None:
    direction = _direction(at)
    rise = -at.dual.rows.adjoint(direction) / at.dual.weights
    most_rise = np.maximum(np.log(at.x.max()) - at.logarithm, _MOST_RISE)  # A tiny entry may rise to the largest.
    direction /= np.max(rise / most_rise, where=at.x < at.dual.program.penalty.box()[1], initial=1.0)

    def accepts(trial: DualPoint, size: float) -> bool:
        promised = dot(at.gradient, trial.y - at.y)
        is_higher = promised > 0 and trial.value >= at.value + _DECREASE * promised
        return is_higher or (at.error < _ROUGH and trial.error < _CLEAR_GAIN * at.error)

    found = backtracking_search(lambda size: at.moved(size * direction), accepts, shrinking(_MOST_HALVINGS))
    return found.trial if found else None


def _direction(at: DualPoint) -> Array:
    """The Newton step, in which an inequality takes part if it is violated or has a multiplier."""
    count, columns = len(at.y), transpose(at.dual.rows)
    active = Face(count, np.flatnonzero(~at.is_signed | (at.y != 0) | (at.gradient != 0)))
    damping = _SHIFT * at.error * columns.column_squares(at.x / at.dual.weights) + TINY
    shift = np.where(at.inverse_weight > 0, at.inverse_weight, damping)
    hessian = Hessian(count, [WeightedGram(columns, at.sensitivity)])
    return newton_direction(hessian, active, at.gradient, shift, _SOLVE_TOLERANCE)
