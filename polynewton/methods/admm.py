"""ADMM on all the nonsmooth terms."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from polynewton import options
from polynewton.arrays import TINY, Array, Values, largest, length, spread
from polynewton.methods.base import Method, needs_convex
from polynewton.operators import identity
from polynewton.program.equilibration import Equilibration
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.smooth.function import Point
from polynewton.steps.augmented_lagrangian import Envelopes, first_unit, with_penalty_dual
from polynewton.steps.coupled_newton import has_stored_coupling
from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.systems.face import FaceRows
from polynewton.systems.hessian import WeightedGram
from polynewton.systems.kkt.row_system import RowSystem
from polynewton.systems.krylov import conjugate_gradients

_POLISH_ERROR, _POLISH_GAIN, _POLISH_PERIOD = 1e-2, 0.2, 500
"""Below this error the faces may be final. A polish is tried after each such gain, and periodically without one."""
_CERTIFIED_BELOW = 1e-6
"""A larger error stands in for the certificate, which costs more than an iteration."""
_ROUNDING_ERROR = 1e-15
"""An error this small is rounding, and further iterations change nothing."""
_BALANCE_PERIOD, _LAST_BALANCE = 25, 5000
"""A new penalty parameter needs a new factorisation, so it is rare; and convergence needs it to stay in the end."""
_IMBALANCE = 10.0
"""Residuals further apart than this factor are balanced, by a change of at most this factor."""
_HESSIAN_DAMPING = 1e-3
"""It bounds the Newton step of the x-update where a loss is flat."""
_CG_ACCURACY, _MOST_CG_STEPS, _DIRECT_ACCURACY = 1e-3, 200, 1e-6
"""The x-update may be rough, since it solves for a move and the next one corrects it."""
_MOST_HALVINGS = 60
"""After this many the move is below rounding."""
_MODEL_ERROR_SHARE = 0.75
"""A quadratic departs from its tangent by at most half the predicted decrease; this leaves a margin above that."""
_VALUE_ROUNDING = 1e-14
"""The relative rounding error of a difference of values."""


def admm(start: Iterate, tol: float, *, penalty: float = 1.0) -> Iterator[Iterate]:
    """The x-update is exact for a quadratic smooth part, and one damped Newton step otherwise."""
    program, point = start.program, start.point
    units = Equilibration(program, point.x)
    unit = first_unit(start, units) / options.positive("penalty", penalty)
    steps, solve, polished_at = units.steps(unit), None, _POLISH_ERROR
    state = Envelopes(program, point.x, with_penalty_dual(start), steps)
    for count in itertools.count(1):
        if solve is None or not program.smooth.quadratic:
            solve = _x_update(program, point, steps, units, unit)
        gradient = _augmented_gradient(state, steps)
        x = _damped(point, solve(-gradient), gradient)
        state = Envelopes(program, x, state.duals, steps)  # The z-update and the update of the multipliers.
        point, iterate = state.point, state.iterate()
        primal = state.primal_residual(units) / units.primal(point.x)
        dual = largest(units.scale * state.gradient) / units.dual(point, state.duals)
        error = max(primal, dual)
        if not np.isfinite(error):
            return
        wants_polish = error < _POLISH_GAIN * polished_at or (count % _POLISH_PERIOD == 0 and error < _POLISH_ERROR)
        polished_at = error if wants_polish else polished_at
        yield replace(iterate, provisional_error=None if error < _CERTIFIED_BELOW else error, wants_polish=wants_polish)
        ratio = (dual + TINY) / (primal + TINY)
        if count % _BALANCE_PERIOD == 0 and count < _LAST_BALANCE and not 1 / _IMBALANCE < ratio < _IMBALANCE:
            unit *= float(np.clip(np.sqrt(ratio), 1 / _IMBALANCE, _IMBALANCE))
            steps, solve = units.steps(unit), None
        if error < _ROUNDING_ERROR:
            return


def _augmented_gradient(state: Envelopes, steps: list[Values]) -> Array:
    """The gradient in ``x`` of the augmented Lagrangian."""
    gradient = state.point.gradient
    parts = zip(state.program.terms, state.duals, state.arguments, state.nearest, steps)
    for term, dual, argument, nearest, step in parts:
        gradient = gradient + term.operator.adjoint(dual + (argument - nearest) / step)
    return gradient


def _x_update(
    program: Program, point: Point, steps: list[Values], units: Equilibration, unit: float
) -> Callable[[Array], Array]:
    """A solver for the Newton system of the augmented Lagrangian."""
    hessian = point.damped(_HESSIAN_DAMPING)
    if not (has_stored_coupling(program) and hessian.explicit):
        hessian = hessian.plus([WeightedGram(term.operator, 1.0 / step) for term, step in zip(program.terms, steps)])

        def solve(rhs: Array) -> Array:
            goal = _CG_ACCURACY * length(rhs)
            found = conjugate_gradients(hessian.apply, rhs, goal, _MOST_CG_STEPS, lambda r: r / hessian.diagonal)
            return found.solution

        return solve
    sizes = [term.penalty.size for term in program.terms]
    rows = [
        FaceRows(identity(size).sparse(), sp.csr_array((size, 0)), spread(step, size))
        for size, step in zip(sizes, steps)
    ]
    system = RowSystem(hessian, units.scale, [(own, term.operator.sparse()) for own, term in zip(rows, program.terms)])
    system.factor(unit, _DIRECT_ACCURACY, True)
    return lambda rhs: system.solve(rhs, [np.zeros(size) for size in sizes])[0]


def _damped(point: Point, move: Array, gradient: Array) -> Array:
    """Shorten the move until the smooth part's departure from its tangent is less than the predicted decrease."""
    if point.function.quadratic:
        return point.x + move
    predicted, noise = -float(gradient @ move), _VALUE_ROUNDING * sum(map(abs, point.values))

    def accepts(trial: Point, size: float) -> bool:
        departure = trial.value - point.value - size * float(point.gradient @ move)
        return departure <= _MODEL_ERROR_SHARE * size * predicted + noise

    found = backtracking_search(
        lambda size: point.function.at(point.x + size * move), accepts, shrinking(_MOST_HALVINGS)
    )
    return found.trial.x if found else point.x


def _obstacle(program: Program) -> str | None:
    if any(term.curve for term in program.coupled):
        return "it needs the constraints to be affine or norms"
    return needs_convex(program)


METHODS = [Method("admm", admm, _obstacle, 20_000)]
