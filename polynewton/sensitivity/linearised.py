"""The optimality conditions near a solution, and their derivative with respect to the variables and the duals.

With the penalty as the last term, the conditions are ``gradient + sum(K' y) = 0`` and, for each term,
``u - prox(u + step*y) = 0`` at its argument ``u``. Their left sides are called the stationarity
residual and the prox residuals.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Values, largest, spread
from polynewton.operators import Operator
from polynewton.program.equilibration import Equilibration
from polynewton.program.local import Local
from polynewton.program.program import Program
from polynewton.runtime import cached_property
from polynewton.systems.hessian import WeightedGram
from polynewton.systems.kkt.row_system import RowSystem
from polynewton.systems.reduced import ReducedSystem

_NONCONVEX_STEP = 0.05
"""Over the curvature, a prox step short enough that a nonconvex penalty leaves a stationary point where it is."""
_MOST_SHORTENINGS = 10
"""For a coupled one the step is cut by that factor until it does so, but not below rounding."""
_REGULARISATION = 1e-12
"""Dependent active rows make the system singular. This much lets it be factored, and changes no digit that counts."""
_OFF_FACE = 1e-4
"""A move that leaves a face by a larger share does so by more than the error of the finite differences."""
_ROUNDING = 1e-13
"""The relative error of a term's argument at the solution."""


class Linearised:
    """The reduced Newton system at a solution. It is factored once, for any number of derivatives."""

    def __init__(self, local: Local) -> None:
        iterate, program = local.iterate, local.program
        self.program, self.x, self.faces = program, iterate.x, local.faces
        self.duals = [*iterate.certificate.duals, iterate.certificate.subgradient]
        self.jacobians = [term.jacobian(self.x) for term in program.terms]
        self.hessian = program.lagrangian_hessian(iterate.point.hessian, self.x, self.duals[:-1])
        self._equilibration = Equilibration(program, self.x)
        dual_scale = self._equilibration.dual(iterate.point, self.duals[:-1])
        self._primal_per_dual = self._equilibration.primal(self.x) / dual_scale
        self.steps: list[Values] = list(self._equilibration.steps(self._primal_per_dual))
        if not program.penalty.convex:
            self.steps[-1] = _NONCONVEX_STEP / (self.hessian.norm() + TINY)
        self._dual_steps = list(self.steps)
        """A change of a term's prox residual, divided by this, is a change of its dual."""
        for number, term in enumerate(program.coupled):
            if not term.penalty.convex:
                self._add_negative_curvature(number)

    def _add_negative_curvature(self, number: int) -> None:
        """The rows of a face carry only positive curvature, so that of a nonconvex term joins the Hessian."""
        term, face, dual = self.program.coupled[number], self.faces[number], self.duals[number]
        u, curvature = term.argument(self.x), np.zeros(face.size)
        curvature[face.members] = face.curvature
        self.hessian = self.hessian.plus([WeightedGram(term.operator, curvature)])
        step = self.steps[number]
        for _ in range(_MOST_SHORTENINGS):
            is_fixed = np.allclose(term.penalty.prox(u + step * dual, step), u, rtol=_OFF_FACE, atol=0.0)
            step = _NONCONVEX_STEP * step
            if is_fixed:
                break
        self.steps[number], self._dual_steps[number] = step, step / (1.0 + step * curvature)

    def conditions(self, program: Program) -> tuple[list[tuple[Operator, Array]], list[Array]]:
        """Under other data: the parts ``operator.T @ slope`` of the stationarity residual, and the prox residuals."""
        parts = [(part.operator, part.slope) for part in program.smooth.at(self.x).gradient_parts]
        residuals = []
        for term, dual, step in zip(program.terms, self.duals, self.steps):
            u = term.argument(self.x)
            parts.append((term.jacobian(self.x), dual))
            residuals.append(u - term.penalty.prox(u + step * dual, step))
        return parts, residuals

    @cached_property
    def _solve(self) -> Callable[[Array, list[Array]], tuple[Array, list[Array]]]:
        """From right-hand sides for the penalty's face and the coupled terms, to a move and changes of the duals."""
        face = self.faces[-1]
        if face.width == 0:
            return lambda side, shifts: (side, [np.zeros(len(shift)) for shift in shifts])
        if not self.program.coupled:
            reduced = ReducedSystem(self.hessian, face)
            return lambda side, shifts: (reduced.solve_carefully(side), [])
        blocks = [
            (term_face.rows(), face.restrict(k).sparse()) for term_face, k in zip(self.faces[:-1], self.jacobians)
        ]
        blocks.append((face.curvature_rows(), sp.eye_array(face.width, format="csr")))
        system = RowSystem(self.hessian.on(face), spread(face.mean(self._equilibration.scale), face.width), blocks)
        system.factor(self._primal_per_dual, _REGULARISATION, True)
        return lambda side, shifts: system.solve(side, [*shifts, np.zeros(face.width)])

    def respond(self, stationarity: Array, residuals: list[Array]) -> tuple[Array, bool]:
        """The move of the solution that cancels these changes of the residuals, and whether it stays on the faces."""
        face, carried = self.faces[-1], -residuals[-1]
        parts = [stationarity, self.hessian.apply(carried)]
        parts += [k.adjoint(residual / step) for k, residual, step in zip(self.jacobians, residuals, self._dual_steps)]
        shifts = [residual + k.apply(carried) for k, residual in zip(self.jacobians, residuals[:-1])]
        right_side = -face.reduce(sum(parts[1:], parts[0]))
        move = carried + face.expand(self._solve(right_side, shifts)[0])
        return move, self._stays_on_faces(move, residuals)

    def _stays_on_faces(self, move: Array, residuals: list[Array]) -> bool:
        for term_face, k, residual in zip(self.faces[:-1], self.jacobians, residuals):
            change = k.apply(move) + residual
            off = change - term_face.expand(term_face.project(term_face.reduce(change)))
            scale = largest(k.magnitude(np.abs(move))) + largest(residual)
            if largest(off) > _OFF_FACE * scale + self._noise(k):
                return False
        return True

    def _noise(self, jacobian: Operator) -> float:
        return _ROUNDING * largest(jacobian.magnitude(np.abs(self.x)))

    def respond_adjoint(self, vector: Array) -> tuple[Array, list[Array]]:
        """Weights whose products with changes of the two kinds of residual add up to ``vector @ move``."""
        face, coupled = self.faces[-1], self.jacobians[:-1]
        reduced, changes = self._solve(face.reduce(vector), [np.zeros(k.shape[0]) for k in coupled])
        move, changes = face.expand(reduced), changes[: len(coupled)]
        changes.append(vector - sum((k.adjoint(y) for k, y in zip(coupled, changes)), self.hessian.apply(move)))
        return -move, [-k.apply(move) / step - y for k, step, y in zip(self.jacobians, self._dual_steps, changes)]
