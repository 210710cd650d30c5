"""The optimality conditions near a solution, and their derivative with respect to the variables and the duals.

With the penalty as the last term, the conditions are ``gradient + sum(K' y) = 0`` and, for each term,
``u - prox(u + step*y) = 0`` at its argument ``u``. Call the left sides the force and the misses.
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
from polynewton.steps.coupled_newton import RowSystem
from polynewton.systems.reduced import ReducedSystem


class Linearised:
    """The reduced Newton system at a solution. It is factored once, for any number of derivatives."""

    def __init__(self, local: Local) -> None:
        iterate, program = local.iterate, local.program
        self.program, self.x, self.faces = program, iterate.x, local.faces
        self.duals = [*iterate.certificate.duals, iterate.certificate.subgradient]
        self.jacobians = [term.jacobian(self.x) for term in program.terms]
        self.hessian = program.lagrangian_hessian(iterate.point.hessian, self.x, self.duals[:-1])
        self._units = Equilibration(program, self.x)
        self._unit = self._units.primal(self.x) / self._units.dual(iterate.point, self.duals[:-1])
        self.steps: list[Values] = list(self._units.steps(self._unit))
        if not program.penalty.convex:  # Only short steps are sure to leave a stationary point where it is.
            self.steps[-1] = 0.05 / (self.hessian.norm() + TINY)

    def conditions(self, program: Program) -> tuple[list[tuple[Operator, Array]], list[Array]]:
        """Under other data: the parts ``operator.T @ pull`` of the force, and the misses."""
        pulls = [(force.operator, force.slope) for force in program.smooth.at(self.x).gradient_parts]
        misses = []
        for term, dual, step in zip(program.terms, self.duals, self.steps):
            u = term.argument(self.x)
            pulls.append((term.jacobian(self.x), dual))
            misses.append(u - term.penalty.prox(u + step * dual, step))
        return pulls, misses

    @cached_property
    def _solve(self) -> Callable[[Array, list[Array]], tuple[Array, list[Array]]]:
        """From a force on the penalty's face and the coupled terms' misses, to a move and changes of their duals."""
        face = self.faces[-1]
        if face.width == 0:
            return lambda force, misses: (force, [np.zeros(len(miss)) for miss in misses])
        if not self.program.coupled:
            reduced = ReducedSystem(self.hessian, face)
            return lambda force, misses: (reduced.solve_carefully(force), [])
        blocks = [(own.rows(), face.restrict(k).sparse()) for own, k in zip(self.faces[:-1], self.jacobians)]
        blocks.append((face.curvature_rows(), sp.eye_array(face.width, format="csr")))
        system = RowSystem(self.hessian.on(face), spread(face.mean(self._units.scale), face.width), blocks)
        system.factor(self._unit, 1e-12, True)
        return lambda force, misses: system.solve(force, [*misses, np.zeros(face.width)])

    def respond(self, force: Array, misses: list[Array]) -> tuple[Array, bool]:
        """The move of the solution that makes up for changes of the force and the misses, and whether one does."""
        face, carried = self.faces[-1], -misses[-1]
        parts = [force, self.hessian.apply(carried)]
        parts += [k.adjoint(miss / step) for k, miss, step in zip(self.jacobians, misses, self.steps)]
        shifts = [miss + k.apply(carried) for k, miss in zip(self.jacobians, misses[:-1])]
        move = carried + face.expand(self._solve(-face.reduce(sum(parts[1:], parts[0])), shifts)[0])
        return move, self._stays_on_faces(move, misses)

    def _stays_on_faces(self, move: Array, misses: list[Array]) -> bool:
        for own, k, miss in zip(self.faces[:-1], self.jacobians, misses):
            change = k.apply(move) + miss
            off = change - own.expand(own.project(own.reduce(change)))
            if largest(off) > 1e-4 * (largest(k.magnitude(np.abs(move))) + largest(miss)) + self._noise(k):
                return False
        return True

    def _noise(self, jacobian: Operator) -> float:
        return 1e-13 * largest(jacobian.magnitude(np.abs(self.x)))

    def pull_back(self, vector: Array) -> tuple[Array, list[Array]]:
        """Weights whose products with changes of the force and the misses add up to ``vector @ move``."""
        face, coupled = self.faces[-1], self.jacobians[:-1]
        reduced, changes = self._solve(face.reduce(vector), [np.zeros(k.shape[0]) for k in coupled])
        move, changes = face.expand(reduced), changes[: len(coupled)]
        changes.append(vector - sum((k.adjoint(y) for k, y in zip(coupled, changes)), self.hessian.apply(move)))
        return -move, [-k.apply(move) / step - y for k, step, y in zip(self.jacobians, self.steps, changes)]
