"""The proximal gradient step and the Newton step of `ista`, with an exact prox or with coupled terms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polynewton.arrays import Values
from polynewton.methods.coupled_prox import solve_coupled
from polynewton.operators import identity
from polynewton.penalties.base import Proximable
from polynewton.program.certificate import violation
from polynewton.program.equilibration import Equilibration
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.smooth.function import Point, SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise
from polynewton.steps.coupled_newton import coupled_newton_step, coupled_newton_steps
from polynewton.steps.envelope import safe_step, variable_weights
from polynewton.steps.linesearch import ProxStep, prox_step
from polynewton.systems.reduced import newton_direction

NewtonPath = Callable[[float], Iterate | None]
"""The point at a share of the Newton step; None if it is infeasible."""

_FLAT_SHARE = 0.3
"""The share of its model's curvature below which the smooth part allows a longer step."""
_GROWTH, _COUPLED_GROWTH = 1.5, 3.0
"""The factors by which such a step grows. Both keep its share of curvature below one."""
_LONGEST_STEP = 1e6
"""The cap on a coupled step, in units of the model's own scale; without curvature it would grow for ever."""
_PROX_TOLERANCE = 1e-10
"""The accuracy of a coupled prox, which must be well beyond that asked of the solve."""
_FEASIBLE = 1e-13
"""A Newton point may violate a constraint by rounding only, since its objective does not count the violation."""


class Splitting:
    """The two steps of the algorithms, for a penalty with an exact prox."""

    def __init__(self, start: Iterate) -> None:
        self.program = start.program

    def first_step(self, point: Point) -> Values:
        return safe_step(point, variable_weights(point, self.program.penalty, rescale=True))

    def next_step(self, trial: ProxStep) -> Values:
        """Where the curvature varies, a step that backtracking has shortened may grow again."""
        grows = not self.program.smooth.quadratic and 0 < trial.curvature_share() < _FLAT_SHARE
        return trial.step * (_GROWTH if grows else 1.0)

    def prox_step(self, origin: Point, penalty: Proximable, step: Values) -> ProxStep:
        return prox_step(origin, penalty, step)

    def iterate(self, trial: ProxStep) -> Iterate:
        return Iterate(self.program, trial.point, step=trial.step)

    def structure(self, trial: ProxStep) -> bytes:
        """A key that is equal for points on one face."""
        face = self.program.penalty.face(trial.point.x, trial.subgradient)
        return np.sort(face.members).tobytes() + face.width.to_bytes(8)

    def newton_path(self, trial: ProxStep, damping: float) -> NewtonPath:
        """The Newton step on the effective subspace at the end of the proximal gradient step."""
        point, penalty, subgradient = trial.point, self.program.penalty, trial.subgradient
        face = penalty.effective_face(point.x, subgradient)
        if penalty.convex:
            subgradient = subgradient - penalty.subgradient_residual(point.x, subgradient)
        direction = newton_direction(point.hessian, face, -point.gradient - subgradient, damping / trial.step)

        def point_at(size: float) -> Iterate:
            x = penalty.project(point.x + size * direction)
            return Iterate(self.program, point.function.at(x), step=trial.step)

        return point_at


class CoupledSplitting(Splitting):
    """The same for coupled terms, whose prox is a program of its own. Each starts from the last one's solution."""

    def __init__(self, start: Iterate) -> None:
        super().__init__(start)
        self.units, self.last = Equilibration(start.program, start.x), start
        self.longest = _LONGEST_STEP * self.units.primal_scale / self.units.dual_scale * self.units.scale**2

    def first_step(self, point: Point) -> Values:
        units = self.units
        return safe_step(point, units.scale**-2) if units.curvature else self.longest / _LONGEST_STEP

    def next_step(self, trial: ProxStep) -> Values:
        """A prox is costly here, so the step grows wherever it can."""
        return (
            np.minimum(_COUPLED_GROWTH * trial.step, self.longest)
            if trial.curvature_share() < _FLAT_SHARE
            else trial.step
        )

    def prox_step(self, origin: Point, penalty: Proximable, step: Values) -> ProxStep:
        program = self.program
        distance = Elementwise(program.size, Square(), 0.5 / step, 1.0, step * origin.gradient - origin.x)
        inner = Program(
            SmoothSum(program.size, [SmoothTerm(distance, identity(program.size))]), penalty, program.coupled
        )
        start = Iterate(inner, inner.smooth.at(self.last.x), self.last.duals)
        self.last = solve_coupled(start, _PROX_TOLERANCE)
        return ProxStep(origin, program.smooth.at(self.last.x), step)

    def iterate(self, trial: ProxStep) -> Iterate:
        return Iterate(self.program, trial.point, self.last.duals)

    def structure(self, trial: ProxStep) -> bytes:
        pairs = zip(self.program.coupled, self.last.certificate.arguments, self.last.duals)
        return b"".join(np.sort(term.penalty.face(p, y).members).tobytes() for term, p, y in pairs)

    def newton_path(self, trial: ProxStep, damping: float) -> NewtonPath:
        program, current = self.program, self.iterate(trial)
        found = coupled_newton_step(current, self.units)
        direction = (found[0] if found else current).x - current.x
        constraints = [term for term in program.coupled if term.penalty.constrained]

        def point_at(size: float) -> Iterate | None:
            if size == 1:
                candidate = next(iter(coupled_newton_steps(current, 1)), None)
            else:
                x = program.penalty.project(current.x + size * direction)
                candidate = Iterate(program, program.smooth.at(x), current.duals)
            if candidate is None or not all(violation(term, candidate.x) <= _FEASIBLE for term in constraints):
                return None
            return candidate

        return point_at
