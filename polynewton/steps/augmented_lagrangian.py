"""The proximal method of multipliers for coupled terms, with semismooth Newton steps inside."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polynewton.arrays import TINY, Array, Values, largest, length, spread
from polynewton.operators import Operator
from polynewton.operators.structured import Symmetric
from polynewton.program.equilibration import Equilibration
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import cached_property, checkpoint, count_inner_iterations
from polynewton.steps.coupled_newton import has_stored_coupling
from polynewton.steps.linesearch import VALUES_CANCEL, line_minimum
from polynewton.steps.stall import Stall, is_still
from polynewton.systems.face import Face
from polynewton.systems.factors import cholesky
from polynewton.systems.hessian import WeightedGram
from polynewton.systems.kkt.backend import TooLarge
from polynewton.systems.kkt.row_system import RowSystem
from polynewton.systems.krylov import Action, conjugate_gradients

_PATIENCE, _ERROR_FACTOR = 12, 0.7
"""The method converges linearly at least, so it ends after this many updates that cut the error by less."""
_PROXIMAL_WEIGHT = 1e-3
"""The proximal term keeps the subproblem strongly convex, and is light so that it hardly slows the method."""
_MOST_NEWTON_STEPS, _FEW_NEWTON_STEPS = 40, 10
"""A subproblem that takes the first number of steps is too hard, and one that takes under the second is easy."""
_EASY_GROWTH, _USUAL_GROWTH, _HARD_GROWTH = 5.0, 2.0, 0.5
"""A larger penalty parameter speeds up the multipliers and makes the subproblem harder."""
_INNER_ACCURACY = 0.1
"""A subproblem is solved until its gradient is this share of the update that it leads to (Rockafellar's rule)."""
_POLISH_ERROR, _POLISH_GAIN, _POLISH_PERIOD = 1e-4, 0.1, 4
"""Below this error the faces may be final. A polish is tried after each such gain, and periodically in a stall."""
_ITERATIVE_FLOOR = 1e-9
"""Conjugate gradients make little headway below this error, so the rest is left to the polish."""
_MOST_PENALTY_DIRECT, _MOST_PENALTY_ITERATIVE, _MOST_PENALTY_AT_FLOOR = 1e10, 1e5, 1e3
"""The penalty parameter bounds the condition number, of which a factorisation bears more than an iteration."""
_MOST_UNIT_CHANGE = 3
"""The ratio of primal to dual sizes changes by at most this factor an update, so that it does not oscillate."""
_HESSIAN_DAMPING = 1e-8
"""Enough to give a flat loss some curvature, and too little to slow Newton's method."""
_DIRECT_ACCURACY, _MIXED_ACCURACY = 1e-10, 1e-4
"""The accuracy of a factored system; it is lower if matrix-free terms must be iterated on."""
_CG_ACCURACY, _MOST_CG_STEPS = 1e-3, 2000
"""A rough direction is enough, since the line search is exact."""
_MOST_FORMED = 300
"""Up to this size, forming a matrix takes fewer products than iterating would."""
_CHOLESKY_SHIFT = 1e-15
"""A relative shift that covers the rounding of a formed matrix."""
_NO_CEILING = 1e300
"""On a convex merit function the slopes suffice, so only an overflow rejects a step."""


class Envelopes:
    """Each term replaced by its Moreau envelope around a dual, at one point."""

    def __init__(self, program: Program, x: Array, duals: list[Array], steps: list[Values]) -> None:
        self.program, self.x, self.steps, self.point = program, x, steps, program.smooth.at(x)
        self.arguments = [term.argument(x) for term in program.terms]
        self.nearest: list[Array] = []
        """For each term, the prox of its shifted argument."""
        self.duals: list[Array] = []
        """For each term, the updated multiplier, which is the gradient of its envelope."""
        for term, argument, dual, step in zip(program.terms, self.arguments, duals, steps):
            nearest = term.penalty.prox(argument + step * dual, step)
            self.nearest.append(nearest)
            self.duals.append(dual + (argument - nearest) / step)

    @cached_property
    def value(self) -> float:
        parts = zip(self.program.terms, self.nearest, self.duals, self.steps)
        return self.point.value + sum(term.penalty.value(p) + 0.5 * float(y @ (s * y)) for term, p, y, s in parts)

    @cached_property
    def gradient(self) -> Array:
        return sum(
            (term.jacobian(self.x).adjoint(y) for term, y in zip(self.program.terms, self.duals)), self.point.gradient
        )

    def iterate(self) -> Iterate:
        x = self.nearest[-1]
        return Iterate(
            self.program, self.point if np.array_equal(x, self.x) else self.program.smooth.at(x), self.duals[:-1]
        )

    def primal_residual(self, units: Equilibration) -> float:
        """The largest scaled distance between an argument and its prox."""
        return max(largest((u - p) / rows) for u, p, rows in zip(self.arguments, self.nearest, units.rows))


def first_unit(start: Iterate, units: Equilibration) -> float:
    """A guess at the ratio of primal to dual sizes, before anything is known of the solution."""
    if any(y.any() for y in start.duals):
        return units.primal(start.x) / units.dual(start.point, start.duals)
    return 1.0 / units.curvature if units.curvature else units.primal_scale / units.dual_scale


def with_penalty_dual(start: Iterate) -> list[Array]:
    """The coupled terms' duals, followed by the penalty's."""
    terms = zip(start.program.coupled, start.duals)
    gradient = sum((term.jacobian(start.x).adjoint(dual) for term, dual in terms), start.point.gradient)
    return [*start.duals, -gradient - start.program.penalty.subgradient_residual(start.x, -gradient)]


def augmented_lagrangian(start: Iterate, tol: float, penalty: float = 10.0) -> Iterator[Iterate]:
    """Minimise the augmented Lagrangian plus a proximal term, update the multipliers, and raise the ``penalty``."""
    program, x, duals = start.program, start.x, with_penalty_dual(start)
    units, system = Equilibration(program, x), None
    unit, stall, polished_at = first_unit(start, units), Stall(_PATIENCE, _ERROR_FACTOR), np.inf
    direct, factorable = has_stored_coupling(program), True
    while not stall.reached:
        steps, centre = units.steps(unit / penalty), x
        weights = _PROXIMAL_WEIGHT / (penalty * unit * units.scale**2)
        state, count = Envelopes(program, x, duals, steps), 0
        for count in range(_MOST_NEWTON_STEPS):
            checkpoint()
            proximal_gradient = weights * (state.x - centre)
            gradient = state.gradient + proximal_gradient
            update = state.primal_residual(units) / unit + largest(units.scale * proximal_gradient)
            if count and largest(units.scale * gradient) <= _INNER_ACCURACY * update:
                break
            try:
                direction, system = _newton(state, gradient, weights, units, unit, system, factorable)
            except TooLarge:
                factorable = direct = False
                continue
            count_inner_iterations(1)
            state, previous = _search(state, duals, direction, centre, weights), state
            if is_still(state.x, previous.x):
                break
        x, duals, iterate = state.x, state.duals, state.iterate()
        if not np.isfinite(iterate.objective):
            return
        primal, dual = units.primal(x), units.dual(state.point, duals)
        error = max(state.primal_residual(units) / primal, largest(units.scale * state.gradient) / dual)
        worth_retrying = error < _POLISH_GAIN * polished_at or (stall.idle + 1) % _POLISH_PERIOD == 0
        if (error < _POLISH_ERROR and worth_retrying) or (not direct and error < _ITERATIVE_FLOOR):
            iterate, polished_at = replace(iterate, wants_polish=True), error
        yield iterate
        stall.record_error(error)
        penalty = _next_penalty(penalty, count + 1, direct, error)
        unit = float(np.clip(primal / dual, unit / _MOST_UNIT_CHANGE, unit * _MOST_UNIT_CHANGE))


def _next_penalty(penalty: float, newton_steps: int, direct: bool, error: float) -> float:
    if newton_steps <= _FEW_NEWTON_STEPS:
        penalty *= _EASY_GROWTH
    else:
        penalty *= _USUAL_GROWTH if newton_steps < _MOST_NEWTON_STEPS else _HARD_GROWTH
    if direct:
        return min(penalty, _MOST_PENALTY_DIRECT)
    return min(penalty, _MOST_PENALTY_ITERATIVE if error > _ITERATIVE_FLOOR else _MOST_PENALTY_AT_FLOOR)


def _newton(
    state: Envelopes,
    gradient: Array,
    weights: Array,
    units: Equilibration,
    unit: float,
    previous: RowSystem | None,
    factorable: bool,
) -> tuple[Array, RowSystem | None]:
    """The Newton direction. Explicit terms enter as rows, and matrix-free ones by their products."""
    program, x = state.program, state.x
    hessian = program.lagrangian_hessian(state.point.damped(_HESSIAN_DAMPING), x, state.duals).shifted(weights)
    direct = factorable and any(term.explicit for term in program.coupled)
    blocks, diagonal = [], hessian.diagonal
    for term, near, y, step in zip(program.terms, state.nearest, state.duals, state.steps):
        face, jacobian = term.penalty.face(near, y), term.jacobian(x)
        if direct and term.explicit and term.penalty.has_stored_face:
            rows = face.rows()
            inverse_weight = rows.inverse_weight + rows.matrix.power(2) @ spread(step, face.size)
            blocks.append((replace(rows, inverse_weight=inverse_weight), jacobian.sparse()))
        else:
            core, core_diagonal = _envelope_hessian(face, step)
            hessian = hessian.plus([WeightedGram(jacobian, core)])
            diagonal = diagonal + jacobian.column_squares(core_diagonal)
    if not direct:
        return _by_products(hessian.apply, -gradient, np.abs(diagonal) + TINY), None
    system = RowSystem(hessian, units.scale, blocks, previous)
    system.factor(unit, _MIXED_ACCURACY if system.system.is_iterative else _DIRECT_ACCURACY, True)
    return system.solve(-gradient, [np.zeros(matrix.shape[0]) for _, matrix in blocks])[0], system


def _envelope_hessian(face: Face, step: Values) -> tuple[Operator, Array]:
    """The Hessian of a Moreau envelope, and about its diagonal."""
    prox_diagonal = np.zeros(face.size)
    shrinkage = 1.0 + face.mean(step) * np.maximum(face.curvature, 0.0)
    prox_diagonal[face.members] = (1.0 / face.counts / shrinkage)[face.labels]
    hessian = Symmetric(lambda v: (v - face.jacobian(v, step)) / step, face.size, evened=False)
    return hessian, (1.0 - prox_diagonal) / step


def _by_products(apply: Action, rhs: Array, diagonal: Array) -> Array:
    if len(rhs) <= _MOST_FORMED:
        return cholesky(np.array([apply(column) for column in np.eye(len(rhs))]), _CHOLESKY_SHIFT)(rhs)
    found = conjugate_gradients(
        apply, rhs, _CG_ACCURACY * length(rhs), _MOST_CG_STEPS, lambda residual: residual / diagonal
    )
    return found.solution if found.iterations else rhs / diagonal


def _search(state: Envelopes, duals: list[Array], direction: Array, centre: Array, weights: Array) -> Envelopes:
    """The minimum of the subproblem along the direction; the same state if none is found."""

    def merit(at: Envelopes) -> float:
        return at.value + 0.5 * float((at.x - centre) @ (weights * (at.x - centre)))

    trial = state

    def slope(size: float) -> float:
        nonlocal trial
        trial = Envelopes(state.program, state.x + size * direction, duals, state.steps) if size else state
        if not merit(trial) <= ceiling:
            return np.inf
        return float(direction @ (trial.gradient + weights * (trial.x - centre)))

    ceiling = _NO_CEILING if state.program.convex else merit(state) + VALUES_CANCEL * abs(merit(state))
    initial = slope(0.0)
    if initial > 0:  # Only an indefinite Hessian gives such a direction, and its opposite descends.
        direction, initial = -direction, -initial
    return trial if initial < 0 and line_minimum(slope, initial) else state
