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
from polynewton.steps.coupled_newton import RowSystem, has_stored_coupling
from polynewton.systems.face import Rows
from polynewton.systems.hessian import WeightedGram
from polynewton.systems.krylov import conjugate_gradients

_MOST_HALVINGS = 60


def admm(start: Iterate, tol: float, *, penalty: float = 1.0) -> Iterator[Iterate]:
    """The x-update is exact for a quadratic smooth part, and one damped Newton step otherwise."""
    program, point = start.program, start.point
    units = Equilibration(program, point.x)
    unit = first_unit(start, units) / options.positive("penalty", penalty)
    steps, solve, attempted = units.steps(unit), None, 1e-2
    state = Envelopes(program, point.x, with_penalty_dual(start), steps)
    for count in itertools.count(1):
        if solve is None or not program.smooth.quadratic:
            solve = _x_update(program, point, steps, units, unit)
        parts = zip(program.terms, state.duals, state.arguments, state.nearest, steps)
        gradient = sum((term.operator.adjoint(y + (u - p) / step) for term, y, u, p, step in parts), point.gradient)
        state = Envelopes(program, _damped(point, solve(-gradient), gradient), state.duals, steps)
        point, iterate = state.point, state.iterate()
        primal = state.miss(units) / units.primal(point.x)
        dual = largest(units.scale * state.gradient) / units.dual(point, state.duals)
        error = max(primal, dual)
        if not np.isfinite(error):
            return
        is_due = error < 0.2 * attempted or (count % 500 == 0 and error < 1e-2)
        attempted = error if is_due else attempted
        yield replace(iterate, estimate=None if error < 1e-6 else error, wants_polish=is_due)
        if count % 25 == 0 and count < 5000 and not 0.1 < (ratio := (dual + TINY) / (primal + TINY)) < 10:
            unit *= float(np.clip(np.sqrt(ratio), 0.1, 10.0))
            steps, solve = units.steps(unit), None
        if error < 1e-15:
            return


def _x_update(
    program: Program, point: Point, steps: list[Values], units: Equilibration, unit: float
) -> Callable[[Array], Array]:
    hessian = point.damped(1e-3)
    if not (has_stored_coupling(program) and hessian.explicit):
        hessian = hessian.plus([WeightedGram(term.operator, 1.0 / step) for term, step in zip(program.terms, steps)])
        return lambda rhs: (
            conjugate_gradients(hessian.apply, rhs, 1e-3 * length(rhs), 200, lambda r: r / hessian.diagonal).solution
        )
    sizes = [term.penalty.size for term in program.terms]
    rows = [
        Rows(identity(size).sparse(), sp.csr_array((size, 0)), spread(step, size)) for size, step in zip(sizes, steps)
    ]
    system = RowSystem(hessian, units.scale, [(own, term.operator.sparse()) for own, term in zip(rows, program.terms)])
    system.factor(unit, 1e-6, True)
    return lambda rhs: system.solve(rhs, [np.zeros(size) for size in sizes])[0]


def _damped(point: Point, move: Array, gradient: Array) -> Array:
    """Shorten the move until the smooth part's departure from its tangent is within what the move gains."""
    if point.function.quadratic:
        return point.x + move
    for _ in range(_MOST_HALVINGS):
        error = point.function.at(point.x + move).value - point.value - float(point.gradient @ move)
        if error <= -0.75 * float(gradient @ move) + 1e-14 * sum(map(abs, point.values)):
            break
        move = 0.5 * move
    return point.x + move


def _obstacle(program: Program) -> str | None:
    if any(term.curve for term in program.coupled):
        return "it needs the constraints to be affine or norms"
    return needs_convex(program)


METHODS = [Method("admm", admm, _obstacle, 20_000)]
