"""The proximal method of multipliers for coupled terms, with semismooth Newton steps inside."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polynewton.arrays import EPS, TINY, Array, Values, largest, length, spread
from polynewton.operators import Operator
from polynewton.operators.structured import Symmetric
from polynewton.program.equilibration import Equilibration
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import cached_property, checkpoint
from polynewton.steps.coupled_newton import RowSystem, has_stored_coupling
from polynewton.steps.linesearch import line_minimum
from polynewton.systems.face import Face
from polynewton.systems.factors import cholesky
from polynewton.systems.hessian import WeightedGram
from polynewton.systems.kkt.backend import TooLarge
from polynewton.systems.krylov import Action, conjugate_gradients

_SMALL = 300


class Envelopes:
    """Each term replaced by its Moreau envelope around a dual, at one point."""

    def __init__(self, program: Program, x: Array, duals: list[Array], steps: list[Values]) -> None:
        self.program, self.x, self.steps, self.point = program, x, steps, program.smooth.at(x)
        self.arguments = [term.argument(x) for term in program.terms]
        self.nearest = [t.penalty.prox(u + s * y, s) for t, u, y, s in zip(program.terms, self.arguments, duals, steps)]
        self.duals = [y + (u - p) / s for u, p, y, s in zip(self.arguments, self.nearest, duals, steps)]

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

    def miss(self, units: Equilibration) -> float:
        """The largest scaled distance between an argument and its prox."""
        return max(largest((u - p) / rows) for u, p, rows in zip(self.arguments, self.nearest, units.rows))


def first_unit(start: Iterate, units: Equilibration) -> float:
    """A guess at the ratio of primal to dual sizes, before anything is known of the solution."""
    if any(y.any() for y in start.duals):
        return units.primal(start.x) / units.dual(start.point, start.duals)
    return 1.0 / units.curvature if units.curvature else units.reach / units.force


def with_penalty_dual(start: Iterate) -> list[Array]:
    """The coupled terms' duals, followed by the penalty's."""
    pull = -sum(
        (t.jacobian(start.x).adjoint(y) for t, y in zip(start.program.coupled, start.duals)), start.point.gradient
    )
    return [*start.duals, pull - start.program.penalty.subgradient_residual(start.x, pull)]


def augmented_lagrangian(start: Iterate, tol: float, penalty: float = 10.0) -> Iterator[Iterate]:
    program, x, duals = start.program, start.x, with_penalty_dual(start)
    units, system = Equilibration(program, x), None
    unit, best, stalls, attempted = first_unit(start, units), np.inf, 0, np.inf
    direct, factorable = has_stored_coupling(program), True
    while stalls < 12:
        steps, centre = units.steps(unit / penalty), x
        pull = 1e-3 / (penalty * unit * units.scale**2)
        state, count = Envelopes(program, x, duals, steps), 0
        for count in range(40):
            checkpoint()
            gradient = state.gradient + pull * (state.x - centre)
            progress = state.miss(units) / unit + largest(units.scale * pull * (state.x - centre))
            if count and largest(units.scale * gradient) <= 0.1 * progress:
                break
            try:
                direction, system = _newton(state, gradient, pull, units, unit, system, factorable)
            except TooLarge:
                factorable = direct = False
                continue
            state, previous = _search(state, duals, direction, centre, pull), state
            if largest(state.x - previous.x) <= 2 * EPS * largest(state.x):
                break
        x, duals, iterate = state.x, state.duals, state.iterate()
        if not np.isfinite(iterate.objective):
            return
        primal, dual = units.primal(x), units.dual(state.point, duals)
        error = max(state.miss(units) / primal, largest(units.scale * state.gradient) / dual)
        is_due = error < 1e-4 and (error < 0.1 * attempted or stalls % 4 == 3) or (not direct and error < 1e-9)
        attempted = error if is_due else attempted
        yield replace(iterate, wants_polish=True) if is_due else iterate
        stalls, best = (0 if error < 0.7 * best else stalls + 1), min(best, error)
        most = 1e10 if direct else 1e5 if error > 1e-9 else 1e3
        penalty = min(penalty * (5.0 if count < 10 else 2.0 if count < 39 else 0.5), most)
        unit = float(np.clip(primal / dual, unit / 3, unit * 3))


def _newton(
    state: Envelopes,
    gradient: Array,
    pull: Array,
    units: Equilibration,
    unit: float,
    previous: RowSystem | None,
    factorable: bool,
) -> tuple[Array, RowSystem | None]:
    """The Newton direction. Explicit terms enter as rows, and matrix-free ones by their products."""
    program, x = state.program, state.x
    hessian = program.lagrangian_hessian(state.point.damped(1e-8), x, state.duals).shifted(pull)
    direct = factorable and any(term.explicit for term in program.coupled)
    blocks, diagonal = [], hessian.diagonal
    for term, near, y, step in zip(program.terms, state.nearest, state.duals, state.steps):
        face, jacobian = term.penalty.face(near, y), term.jacobian(x)
        if direct and term.explicit:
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
    system.factor(unit, 1e-4 if system.system.is_iterative else 1e-10, True)
    return system.solve(-gradient, [np.zeros(matrix.shape[0]) for _, matrix in blocks])[0], system


def _envelope_hessian(face: Face, step: Values) -> tuple[Operator, Array]:
    """The Hessian of a Moreau envelope, and about its diagonal."""
    passed = np.zeros(face.size)
    passed[face.members] = (1.0 / face.counts / (1.0 + face.mean(step) * np.maximum(face.curvature, 0.0)))[face.labels]
    hessian = Symmetric(lambda v: (v - face.jacobian(v, step)) / step, face.size, evened=False)
    return hessian, (1.0 - passed) / step


def _by_products(apply: Action, rhs: Array, diagonal: Array) -> Array:
    if len(rhs) <= _SMALL:  # Forming the matrix takes fewer products than iterating would.
        return cholesky(np.array([apply(column) for column in np.eye(len(rhs))]), 1e-15)(rhs)
    found = conjugate_gradients(apply, rhs, 1e-3 * length(rhs), 2000, lambda residual: residual / diagonal)
    return found.solution if found.iterations else rhs / diagonal


def _search(state: Envelopes, duals: list[Array], direction: Array, centre: Array, pull: Array) -> Envelopes:
    def merit(at: Envelopes) -> float:
        return at.value + 0.5 * float((at.x - centre) @ (pull * (at.x - centre)))

    trial = state

    def slope(size: float) -> float:
        nonlocal trial
        trial = Envelopes(state.program, state.x + size * direction, duals, state.steps) if size else state
        if not merit(trial) <= ceiling:
            return np.inf
        return float(direction @ (trial.gradient + pull * (trial.x - centre)))

    ceiling = merit(state) + 1e-9 * abs(merit(state)) if not state.program.convex else 1e300
    initial = slope(0.0)
    if initial > 0:  # Only an indefinite Hessian gives such a direction, and its opposite descends.
        direction, initial = -direction, -initial
    return trial if initial < 0 and line_minimum(slope, initial) else state
