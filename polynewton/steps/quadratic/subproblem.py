"""Minimises a quadratic model by first-order steps while they are cheap, and by Newton steps once they are not.

The switch rests on a cost model: the progress just observed predicts how many more cheap steps would be needed.
Costs are counted in multiplications.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, is_constant, spread
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.matrices import dense
from polynewton.operators.softmax import SoftmaxCurvature
from polynewton.operators.stored import Dense
from polynewton.penalties.separable import Separable
from polynewton.steps.quadratic.active_set import pivot
from polynewton.steps.quadratic.any_penalty import FISTA_BATCH, fista_points, minimise_by_ssnal
from polynewton.steps.quadratic.columns import column_models
from polynewton.steps.quadratic.coordinate import ANDERSON_MEMORY, gram_sweeps, table_of, with_one_kink
from polynewton.steps.quadratic.model import Approximation, Quadratic, Schedule
from polynewton.steps.quadratic.sparse_sweeps import softmax_sweeps, sparse_sweeps
from polynewton.systems.columnwise import product_term
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.reduced import newton_direction

_LARGEST_GRAM = 4000
"""A dense Hessian of this size takes 128 MB, and its factor as much again."""
_SMALL_GRAM, _SMALL_DIAGONAL = 300, 30
"""Up to these sizes a dense product costs less than the overhead of an operator's, or even of a diagonal's."""
_DENSE_SPEEDUP = 4
"""A dense product does about this many multiplications in the time that an operator takes for one."""
_SPARSE_GRAM_HANDICAP = 8
"""The Gram matrix of sparse columns is slow to form, so its products must be this many times cheaper than theirs."""
_LARGEST_PASSING_GRAM = 700
"""A larger one costs more than the few dozen FISTA steps that it serves before the Hessian changes."""
_SMALL_PRODUCT_WORK = 1e8
"""With more multiplications than this, the whole Hessian of a matrix variable costs more than it saves."""
_LARGEST_EXACT, _FINAL_REDUCTION = 128, 1e-6
"""Up to this size the last digits cost next to nothing, so a solve that asks for this reduction goes on to rounding."""
_ROUNDING = 1e-14
"""The share of the metric that is rounding: diagonals so close are equal, and such a ridge changes no solution."""
_SOLVE_MARGIN, _TIGHTEST_SOLVE, _LOOSEST_SOLVE = 0.1, 1e-13, 0.1
"""A linear solve aims below the goal, which is in another norm; but not below rounding, and at one digit at least."""
_ROUGH_SOLVE = 0.01
"""A goal that cuts the error less than this belongs to one step of many, and needs no margin."""

_CALL = 1e5
"""The overhead of a few NumPy calls."""
_STEP_OVERHEAD, _PIVOT_OVERHEAD, _NEWTON_OVERHEAD = 4 * _CALL, 8 * _CALL, 20 * _CALL
"""The NumPy calls around a first-order step, a run of the active-set method, and a Newton step."""
_BATCH_WORK, _BATCH_OVERHEAD, _MOST_SWEEPS = 10 * _CALL, 0.5 * _CALL, 200
"""A batch of dense sweeps works long enough to hide its overhead, but not so long that slow progress goes unseen."""
_SPARSE_BATCH_PRODUCTS = 3
"""A batch of sparse sweeps takes about as long as this many products with the Hessian."""
_SPARSE_NEWTON_FACTOR = 3
"""Newton steps on sparse columns cost this much more than `_newton_cost`, since they slice the matrix."""
_TYPICAL_NEWTON_STEPS, _TYPICAL_CG_PRODUCTS, _PRODUCTS_PER_STEP = 20, 100, 4
"""A typical SSNAL solve: its Newton steps, the products of an iterative direction, and the others of a step."""
_GRAM_SPEEDUP = 30
"""A Gram matrix takes as long as one product with the Hessian for this many of its columns."""
_FACTOR_SPEEDUP = 20
"""A Cholesky factorisation of order n takes as long as n**3 over this many multiplications in a product."""

_RATE_SPAN = 3
"""The rate of convergence is a mean over this many batches, since single ones are erratic."""
_LEAST_RATE = 1e-9
"""The rate that stands for no progress, so that the forecast stays finite."""
_LEAST_SPENT, _MOST_SPENT = 0.15, 2.0
"""Shares of the alternative's cost. Cheap steps get the first whatever the forecast, and never more than the second."""


def prefers_gram(hessian: Hessian, by_coordinates: bool = True, is_lasting: bool = True) -> bool:
    """Whether the Hessian is best used as a dense matrix, by coordinate descent or else by products and factors."""
    if hessian.size <= _SMALL_DIAGONAL:
        return hessian.explicit
    size, full = hessian.size, [term for term in hessian.terms if not term.is_diagonal]
    if not hessian.explicit or size > _LARGEST_GRAM or not full:
        return False
    if found := product_term(hessian):
        return size <= _SMALL_GRAM and found[1].cost * size <= _SMALL_PRODUCT_WORK
    if size <= _SMALL_GRAM:
        return True
    if all(term.factored and term.outer.stored_sparse for term in full):
        return _SPARSE_GRAM_HANDICAP * size**2 <= hessian.cost
    if not by_coordinates and all(term.factored and term.outer.stored_dense for term in full):
        return size**2 <= hessian.cost and (is_lasting or size <= _LARGEST_PASSING_GRAM)
    return size**2 <= _DENSE_SPEEDUP * hessian.cost


def minimise(model: Quadratic, goal: float, schedule: Schedule) -> Array:
    """A point whose error is at most ``goal``, or as small as rounding allows. The Hessian may be a Gram matrix."""
    penalty, hessian = model.penalty, model.hessian
    if all(term.is_diagonal for term in hessian.terms):
        metric = penalty.pool(model.metric)
        if np.all(metric == hessian.diagonal) or np.allclose(metric, hessian.diagonal, _ROUNDING, 0.0):
            return penalty.prox(model.origin - model.gradient / metric, 1.0 / metric)
    if (separable := with_one_kink(penalty)) is not None:
        if not (separable.kinks or separable.constrained) and (separable.is_zero or not _is_gram(hessian)):
            return _by_linear_solve(_with_ridge_in_hessian(model), goal)
        model = _with_ridge_in_hessian(model)
        if (_is_gram(hessian) or prefers_gram(model.hessian)) and _fits_gram(model.hessian):
            return _on_gram(model, goal)
        if (found := product_term(model.hessian)) is not None:
            return _on_matrix(model, *found, goal, schedule)
        full = [term for term in model.hessian.terms if not term.is_diagonal]
        if full and all(term.factored and term.outer.stored_sparse for term in full):
            return _on_sparse_columns(model, goal, schedule)
    batch_cost = FISTA_BATCH * (hessian.cost + _STEP_OVERHEAD)
    x, done = _while_cheap(model, fista_points(model), goal, batch_cost, _newton_cost(model))
    return x if done else minimise_by_ssnal(model, x, goal, schedule)


def _is_gram(hessian: Hessian) -> bool:
    full = [term for term in hessian.terms if not term.is_diagonal]
    return len(full) == 1 and isinstance(full[0].core, Dense)


def _fits_gram(hessian: Hessian) -> bool:
    return hessian.size <= _LARGEST_GRAM and hessian.explicit


def _by_linear_solve(model: Quadratic, goal: float) -> Array:
    face = model.penalty.face(model.origin, model.gradient)
    reduction = goal / (model.first_error + TINY)
    wanted = reduction if reduction > _ROUGH_SOLVE else _SOLVE_MARGIN * reduction
    tolerance = min(max(wanted, _TIGHTEST_SOLVE), _LOOSEST_SOLVE)
    return model.origin - newton_direction(model.hessian, face, model.gradient, _ROUNDING * model.metric, tolerance)


def _with_ridge_in_hessian(model: Quadratic[Separable]) -> Quadratic[Separable]:
    """The same model with a piecewise linear penalty."""
    ridge = model.penalty.ridge
    if is_constant(ridge, 0.0):
        return model
    gradient, penalty = model.gradient + ridge * model.origin, replace(model.penalty, ridge=0.0)
    return Quadratic(model.hessian.shifted(ridge), gradient, model.origin, penalty, model.metric + ridge)


def _while_cheap(
    model: Quadratic, points: Iterator[Approximation], goal: float, cost: float, alternative: float
) -> tuple[Array, bool]:
    """Follow the points, each at ``cost``, while reaching the goal that way looks cheaper than the alternative.

    Returns the last point, and whether the solve is over.
    """
    errors = [model.first_error]
    for batches, (x, error) in enumerate(points, 1):
        if not error < np.inf:
            return model.origin, True
        if not (error > goal and error > model.noise(x)):
            return x, True
        errors.append(error)
        span, spent = min(batches, _RATE_SPAN), cost * batches
        rate = math.log((errors[-1 - span] + TINY) / error) / span
        batches_needed = math.log(error / (max(goal, model.least_noise) + TINY)) / max(rate, _LEAST_RATE)
        looks_dearer = batches_needed * cost > alternative
        if spent > (_LEAST_SPENT if looks_dearer else _MOST_SPENT) * alternative:
            break
    return x, False


def _on_gram(model: Quadratic[Separable], goal: float) -> Array:
    """Coordinate descent on a dense Hessian, and then the active-set method."""
    gram, table = np.ascontiguousarray(dense(model.hessian.matrix)), table_of(model.penalty)
    size = len(gram)
    if size <= _LARGEST_EXACT and goal < _FINAL_REDUCTION * model.first_error:
        goal = 0.0
    goal = max(goal, model.least_noise)
    sweeps = max(ANDERSON_MEMORY, min(_MOST_SWEEPS, int(_BATCH_WORK / size**2)))
    sweep_cost = size**2 / 2  # About half of the entries change.
    batch_cost, pivot_cost = sweeps * sweep_cost + _BATCH_OVERHEAD, size * sweep_cost + _PIVOT_OVERHEAD
    x, done = _while_cheap(model, gram_sweeps(gram, model, table, goal, sweeps), goal, batch_cost, pivot_cost)
    if done:
        return x
    return pivot(gram, model, table, x, model.gradient + gram @ (x - model.origin), max(goal, model.noise(x)))


def _on_sparse_columns(model: Quadratic, goal: float, schedule: Schedule) -> Array:
    """Coordinate descent on the Hessian's sparse factors, and then Newton steps."""
    full = [term for term in model.hessian.terms if not term.is_diagonal]
    columns, weights = full[0].outer.matrix(), full[0].core
    if len(full) > 1:
        columns = sp.vstack([term.outer.matrix() for term in full])
        weights = np.concatenate([spread(term.core, term.outer.shape[0]) for term in full])
    points = sparse_sweeps(columns.tocsc(), weights, model, goal)
    batch_cost = _SPARSE_BATCH_PRODUCTS * model.hessian.cost + _STEP_OVERHEAD
    return _then_newton(model, points, batch_cost, goal, schedule)


def _on_matrix(model: Quadratic, term: WeightedGram, outer: Columnwise, goal: float, schedule: Schedule) -> Array:
    """For a matrix variable: columns that do not interact one by one, and others by sweeps or matrix products."""
    is_whole = bool((outer.slots >= 0).all())
    if is_whole and isinstance(term.core, SoftmaxCurvature) and outer.design.stored_sparse:
        batch_cost = _SPARSE_BATCH_PRODUCTS * model.hessian.cost + _STEP_OVERHEAD
        return _then_newton(model, softmax_sweeps(outer, term.core, model, goal), batch_cost, goal, schedule)
    if not (is_whole and term.factored and outer.has_gram):
        batch_cost = FISTA_BATCH * (model.hessian.cost / _DENSE_SPEEDUP + _STEP_OVERHEAD)
        return _then_newton(model, fista_points(model), batch_cost, goal, schedule)
    x = model.origin.copy()
    for entries, own in column_models(model, term, outer):
        if own.first_error > goal:
            x[entries] = minimise(own, goal, Schedule())
    return x


def _then_newton(
    model: Quadratic[Separable], points: Iterator[Approximation], batch_cost: float, goal: float, schedule: Schedule
) -> Array:
    """Follow the points while they are cheap. Then form the Gram matrix if it fits, and else use SSNAL."""
    size, by_ssnal = model.hessian.size, _SPARSE_NEWTON_FACTOR * _newton_cost(model)
    by_gram = size * model.hessian.cost / _GRAM_SPEEDUP + size**3 / _DENSE_SPEEDUP + _PIVOT_OVERHEAD
    by_gram = by_gram if _fits_gram(model.hessian) else np.inf
    x, done = _while_cheap(model, points, goal, batch_cost, min(by_gram, by_ssnal))
    if done:
        return x
    if by_ssnal < by_gram:
        return minimise_by_ssnal(model, x, goal, schedule)
    return _on_gram(replace(model, gradient=model.gradient_at(x), origin=x), goal)


def _newton_cost(model: Quadratic) -> float:
    """What a typical SSNAL solve costs, by factorisation or by conjugate gradients, on faces of half the entries."""
    face_width, product = model.hessian.size / 2, model.hessian.cost + _CALL
    direction = min(face_width**3 / _FACTOR_SPEEDUP, _TYPICAL_CG_PRODUCTS * product)
    return _TYPICAL_NEWTON_STEPS * (direction + _PRODUCTS_PER_STEP * product + _NEWTON_OVERHEAD)
