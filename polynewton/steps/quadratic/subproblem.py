"""Minimises a quadratic model by first-order steps while they are cheap, and by Newton steps once they are not.

The switch rests on a cost model: the progress just observed predicts how many more cheap steps would be needed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, is_constant, spread
from polynewton.operators.matrices import dense
from polynewton.operators.stored import Dense, Sparse
from polynewton.penalties.separable import Separable
from polynewton.runtime import checkpoint
from polynewton.steps.quadratic.active_set import pivot
from polynewton.steps.quadratic.coordinate import gram_sweeps, sparse_sweeps, table_of
from polynewton.steps.quadratic.model import Approximation, Quadratic, Schedule, ssnal_points
from polynewton.systems.hessian import Hessian
from polynewton.systems.reduced import newton_direction

_LARGEST_GRAM = 4000
_LARGEST_EXACT = 128
"""Up to this size the last digits cost next to nothing, so a final solve goes on to rounding."""
_CALL = 1e5
"""The overhead of a few NumPy calls, in multiplications."""


def prefers_gram(hessian: Hessian) -> bool:
    """Whether the Hessian is best used as a dense matrix."""
    size = hessian.size
    full = [term for term in hessian.terms if not term.is_diagonal]
    if not hessian.explicit or size > _LARGEST_GRAM or (not full and size > 30):
        return False
    return size <= 300 or size**2 <= 4 * hessian.cost


def minimise(model: Quadratic, goal: float, schedule: Schedule) -> Array:
    """A point whose error is at most ``goal``, or as small as rounding allows. The Hessian may be a Gram matrix."""
    penalty, hessian = model.penalty, model.hessian
    if all(term.is_diagonal for term in hessian.terms):
        metric = penalty.pool(model.metric)
        if np.all(metric == hessian.diagonal) or np.allclose(metric, hessian.diagonal, 1e-14, 0.0):
            return penalty.prox(model.origin - model.gradient / metric, 1.0 / metric)
    if isinstance(penalty, Separable) and len(penalty.kinks) <= 1:
        if penalty.is_zero:
            face = penalty.face(model.origin, model.gradient)
            tolerance = min(max(0.1 * goal / (model.first_error + TINY), 1e-13), 0.1)
            return model.origin - newton_direction(hessian, face, model.gradient, 1e-14 * model.metric, tolerance)
        if not is_constant(penalty.ridge, 0.0):
            gradient, metric = model.gradient + penalty.ridge * model.origin, model.metric + penalty.ridge
            model = Quadratic(
                hessian.shifted(penalty.ridge), gradient, model.origin, replace(penalty, ridge=0.0), metric
            )
        full = [term for term in model.hessian.terms if not term.is_diagonal]
        if len(full) == 1 and isinstance(full[0].core, Dense) or prefers_gram(model.hessian):
            if model.hessian.size <= _LARGEST_GRAM and model.hessian.explicit:
                return _on_gram(model, goal)
        if full and all(term.factored and isinstance(term.outer, Sparse) for term in full):
            return _on_sparse_columns(model, goal, schedule)
    x, done = _while_cheap(model, _accelerated(model), goal, 10 * (hessian.cost + 4 * _CALL), _newton_cost(model))
    return x if done else _by_ssnal(model, x, goal, schedule)


def _while_cheap(
    model: Quadratic, points: Iterator[Approximation], goal: float, cost: float, alternative: float
) -> tuple[Array, bool]:
    """Follow the points, each at ``cost``, while finishing that way looks cheaper than the alternative."""
    errors = [model.first_error]
    for x, error in points:
        if error <= goal or error <= model.noise(x):
            return x, True
        if not error < np.inf:
            return model.origin, True
        errors.append(error)
        span, spent = min(len(errors) - 1, 3), cost * (len(errors) - 1)
        rate = math.log((errors[-1 - span] + TINY) / error) / span
        needed = math.log(error / (max(goal, model.least_noise) + TINY)) / max(rate, 1e-9)
        if spent > 2 * alternative or (needed * cost > alternative and spent > 0.15 * alternative):
            break
    return x, False


def _on_gram(model: Quadratic[Separable], goal: float) -> Array:
    gram, table = np.ascontiguousarray(dense(model.hessian.matrix)), table_of(model.penalty)
    size = len(gram)
    if size <= _LARGEST_EXACT and goal < 1e-6 * model.first_error:
        goal = 0.0
    goal = max(goal, model.least_noise)
    sweeps = max(6, min(200, int(10 * _CALL / size**2)))
    cost, alternative = sweeps * size * size / 2 + 0.5 * _CALL, size**3 / 2 + 8 * _CALL
    x, done = _while_cheap(model, gram_sweeps(gram, model, table, goal, sweeps), goal, cost, alternative)
    if done:
        return x
    return pivot(gram, model, table, x, model.gradient + gram @ (x - model.origin), max(goal, model.noise(x)))


def _on_sparse_columns(model: Quadratic, goal: float, schedule: Schedule) -> Array:
    full = [term for term in model.hessian.terms if not term.is_diagonal]
    columns, weights = full[0].outer.matrix(), full[0].core
    if len(full) > 1:
        columns = sp.vstack([term.outer.matrix() for term in full])
        weights = np.concatenate([spread(term.core, term.outer.shape[0]) for term in full])
    shift = sum((term.diagonal() for term in model.hessian.terms if term.is_diagonal), np.zeros(model.hessian.size))
    points = sparse_sweeps(columns.tocsc(), weights, shift, model, table_of(model.penalty), model.origin)
    x, done = _while_cheap(model, points, goal, 3 * model.hessian.cost + 4 * _CALL, 3 * _newton_cost(model))
    return x if done else _by_ssnal(model, x, goal, schedule)


def _newton_cost(model: Quadratic) -> float:
    """What about twenty Newton steps cost, by factorisation or by conjugate gradients."""
    size, product = model.hessian.size, model.hessian.cost + _CALL
    return 20 * (min((size / 2) ** 3 / 20, 100 * product) + 4 * product + 20 * _CALL)


def _accelerated(model: Quadratic) -> Iterator[Approximation]:
    """Every tenth iterate of FISTA with restarts, in the metric, with backtracking."""
    penalty, metric = model.penalty, model.penalty.pool(model.metric)
    x, slope, previous, previous_slope = model.origin, model.gradient, model.origin, model.gradient
    curvature, age = 1.0, 0
    while True:
        checkpoint()
        for _ in range(10):
            weight = age / (age + 3.0)
            base, base_slope = x + weight * (x - previous), slope + weight * (slope - previous_slope)
            for _ in range(30):
                step = 1.0 / (curvature * metric)
                trial = penalty.prox(base - step * base_slope, step)
                move, trial_slope = trial - base, model.slope(trial)
                seen = float(move @ (trial_slope - base_slope)) / (float(move @ (metric * move)) + TINY)
                if not seen > curvature * 1.001:
                    break
                curvature = min(1.1 * seen, 1e3 * curvature)
            age = 0 if move @ (metric * (trial - x)) < 0 else age + 1
            x, slope, previous, previous_slope = trial, trial_slope, x, slope
        yield x, model.error(x, slope)


def _by_ssnal(model: Quadratic, x: Array, goal: float, schedule: Schedule) -> Array:
    """SSNAL, with a Newton step on the face whenever the face has settled."""
    penalty, width = model.penalty, -1
    schedule.penalty = min(max(schedule.penalty / 30, 10.0), 1e5)
    for _, (x, slope) in zip(range(100), ssnal_points(model, x, schedule)):  # noqa: B020
        error = model.error(x, slope)
        if error <= max(goal, model.noise(x)):
            break
        face = penalty.face(x, -slope)
        width, settled = face.width, face.width == width
        trial, trial_slope = x, slope
        for _ in range(4 if settled else 0):
            trial = penalty.project(
                trial + newton_direction(model.hessian, face, penalty.subgradient_residual(trial, -trial_slope))
            )
            trial_slope = model.slope(trial)
            error, before = model.error(trial, trial_slope), error
            if error <= max(goal, model.noise(trial)):
                return trial
            if not error < 0.1 * before:
                break
            face = penalty.face(trial, -trial_slope)
    return x
