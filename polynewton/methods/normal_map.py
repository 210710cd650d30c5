"""LSSSN and LSSSN-H: semismooth Newton steps on the normal map, with a line search.

These are Algorithms 1 to 3 of Zeng, Ouyang and Milzarek, "A linesearch-type normal map-based semismooth Newton
method for nonsmooth nonconvex composite optimization", with the constants of its section 4.1. Wherever the paper
compares the normal map with a number, it is taken relative to its size at the start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polynewton import options
from polynewton.arrays import TINY, Array, Values, length
from polynewton.methods.base import Method
from polynewton.methods.coupled_prox.adapter import needs_faces, taking_coupled_terms
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import cached_property
from polynewton.steps.lbfgs import Lbfgs
from polynewton.steps.linesearch import ProxStep, backtracked_prox_step, backtracking_search, shrinking
from polynewton.steps.stall import Stall, is_still
from polynewton.steps.step_size import StepSize, objective_noise, screened
from polynewton.systems import factors
from polynewton.systems.hessian import Hessian
from polynewton.systems.krylov import conjugate_gradients
from polynewton.systems.reduced import ReducedSystem

_REACH = 10.0
"""The default step times the Lipschitz constant, as in section 4.4."""
_NEAR = 1e-4
"""The relative size of the normal map below which a solution counts as near."""
_MOST_HALVINGS = 50
"""After this many the step is below rounding."""
_PATIENCE = 5
"""The iterations without a move that end the method; a few, since the shift or the step may still change."""
_ETA, _NU, _TAU, _GAMMA, _SIGMA = 1e-8, 1e-3, 1e-3, 0.9, 1e-4
"""The constants of the same names in Algorithms 1 and 2."""
_WEIGHT_SCALE, _WEIGHT_POWER = 1e-3, 0.2
"""The factor and the power of the slowly growing sequence that scales eta and nu."""
_NOISE_MARGIN = 100
"""A change of the objective within this many rounding errors has too few digits for the merit function."""
_LEAST_FORCING = 1e-14
"""Conjugate gradients cannot reach a smaller relative residual."""
_SHORT_STEP, _FIRST_ORDER_STEP = 0.2, 0.1
"""A step below the first raises the shift of the Hessian. A rejected Newton direction counts as the second."""
_FIRST_SHIFT, _SHIFT_DECAY, _LEAST_SHIFT = 1e-6, 0.1, 1e-10
"""The shift starts small, and whole steps bring it back to zero, where the rate is superlinear."""


@dataclass(frozen=True)
class _State:
    """A point ``z``, with the iterate ``prox(z)``."""

    z: Array
    step: Values
    iterate: Iterate

    @classmethod
    def at(cls, program: Program, z: Array, step: Values) -> _State:
        point = program.smooth.at(program.penalty.prox(z, step))
        return cls(z, step, Iterate(program, point, step=step / _REACH))

    @cached_property
    def subgradient(self) -> Array:
        return (self.z - self.iterate.x) / self.step

    @cached_property
    def normal_map(self) -> Array:
        return self.iterate.point.gradient + self.subgradient

    @cached_property
    def residual(self) -> float:
        return self.norm(self.normal_map)

    def norm(self, v: Array) -> float:
        """The paper's norm times the root of the step, which has the units of a root of the objective."""
        return length(np.sqrt(self.step) * v)

    def with_step(self, step: Values) -> _State:
        """The same iterate and subgradient, for another step."""
        return _State.at(self.iterate.program, self.iterate.x + step * self.subgradient, step)


def _nearest_state(iterate: Iterate, step: Values) -> _State:
    """Of the points whose prox is the iterate, the one with the least normal map."""
    program, gradient = iterate.program, iterate.point.gradient
    subgradient = -gradient - program.penalty.subgradient_residual(iterate.x, -gradient)
    return _State.at(program, iterate.x + step * subgradient, step)


@dataclass(frozen=True)
class _Inexactness:
    """CG stops at the residual ``min(error**power, cap)``, or after ``far`` or ``near`` iterations.

    ``error`` is the norm of the normal map, relative to its size at the start.
    """

    power: float
    cap: float
    far: int
    near: int

    def limited(self, cg_iterations: int | None) -> _Inexactness:
        """The same rule with the user's limit, if there is one."""
        if cg_iterations is None:
            return self
        limit = options.whole("cg_iterations", cg_iterations)
        return replace(self, far=limit, near=limit)

    def newton_move(self, state: _State, hessian: Hessian, error: float, preconditioned: bool) -> Array:
        """``D q`` for the solution ``q`` of (5). It solves the reduced system on the face."""
        face = state.iterate.program.penalty.face(state.iterate.x, state.subgradient)
        if face.width == 0:
            return np.zeros(face.size)
        system, rhs = ReducedSystem(hessian, face), -face.project(face.reduce(state.normal_map))
        weights = factors.unit_scale(system.diagonal) ** 2 if preconditioned else face.mean(state.step)
        tolerance = length(rhs) * max(min(error ** (self.power - 1.0), self.cap), _LEAST_FORCING)
        limit = self.far if error > _NEAR else self.near
        found = conjugate_gradients(system.apply, rhs, tolerance, limit, lambda r: face.project(weights * r))
        if found.negative_curvature is not None and found.iterations == 0:
            return face.expand(face.mean(state.step) * rhs)
        return face.expand(found.solution)


_LBFGS_INEXACTNESS = _Inexactness(power=2.5, cap=0.01, far=10, near=10)
_HESSIAN_INEXACTNESS = _Inexactness(power=1.4, cap=0.1, far=10, near=100)
"""Only the true Hessian repays many iterations near a solution."""


@dataclass
class _Search:
    """Algorithm 2, with the weight of its merit function."""

    tau: float = _TAU
    lipschitz: float = 0.0
    """The last estimate of the Lipschitz constant, times the step."""
    alpha: float = 1.0
    """The last step size."""
    second_order: bool = True
    """Whether the last direction passed the test (6)."""

    def advance(self, state: _State, correction: Array, count: int, unit: float) -> _State | None:
        """Backtrack along ``alpha*step*(d + alpha*e)``, where ``d`` is minus the normal map."""
        step, program = state.step, state.iterate.program
        weight = _WEIGHT_SCALE * (count * math.log(count + 1) ** 2) ** _WEIGHT_POWER
        eta = min(weight * (state.residual / unit) ** _WEIGHT_POWER, _ETA)
        self.second_order = eta * state.norm(correction) <= state.residual
        correction = correction if self.second_order else np.zeros(program.size)
        found = backtracking_search(
            lambda alpha: _State.at(program, state.z + alpha * step * (alpha * correction - state.normal_map), step),
            lambda trial, alpha: self._accepts(state, trial, alpha, weight, unit),
            shrinking(_MOST_HALVINGS),
        )
        self.alpha = found.size if found else 0.5**_MOST_HALVINGS
        return found.trial if found else None

    def _accepts(self, state: _State, trial: _State, alpha: float, weight: float, unit: float) -> bool:
        """The test (32), which needs no gradient, and then (8). A trial that passes sets `tau` and `lipschitz`."""
        old, new = state.iterate, trial.iterate
        change, noise = new.objective - old.objective, _NOISE_MARGIN * objective_noise(old)
        if not change < 0.5 * self.tau * state.residual**2 + noise or not np.isfinite(trial.residual):
            return False
        move = new.x - old.x
        distance, lipschitz = state.norm(move / state.step), 1.0
        if abs(change) <= noise:  # The values cancel; the trapezoidal rule on their subgradients does not.
            change = 0.5 * float((state.normal_map + trial.normal_map) @ move)
        if not is_still(old.x, new.x):
            curvature = ProxStep(old.point, new.point, state.step).curvature_share()
            lipschitz = max(curvature, state.norm(new.point.gradient - old.point.gradient) / distance)
        nu = min(_NU, weight**2 * (distance / unit) ** (2 * _WEIGHT_POWER))
        tau = min(2 * _GAMMA * (1 - nu) / (lipschitz**2 + 2), self.tau)
        change += 0.5 * tau * (trial.residual**2 - state.residual**2)
        required = 0.5 * _SIGMA * tau * alpha * state.residual**2 + nu / alpha * distance**2
        if not change <= -required:
            return False
        self.tau, self.lipschitz = tau, lipschitz
        return True


def _run(
    start: Iterate, tol: float, step_size: StepSize, adaptive: bool, inexactness: _Inexactness, secant: Lbfgs | None
) -> Iterator[Iterate]:
    state, search = _nearest_state(start, step_size.value), _Search()
    count, stall, shift = 0, Stall(_PATIENCE), 0.0
    first_sizes = np.abs(state.normal_map) + np.abs(start.point.gradient)
    while not stall.reached:
        count += 1
        point, unit = state.iterate.point, state.norm(first_sizes) + TINY
        hessian = secant.hessian() if secant else point.hessian
        hessian = hessian.shifted(shift / state.step) if shift else hessian
        move = inexactness.newton_move(state, hessian, state.residual / unit, preconditioned=not secant)
        correction = move / state.step - hessian.apply(move)
        following = search.advance(state, correction, count, unit) or _fallback_step(state)
        if secant:
            secant.update(following.iterate.x - point.x, following.iterate.point.gradient - point.gradient)
        else:
            shift = _next_shift(shift, search.alpha if search.second_order else _FIRST_ORDER_STEP)
        yield screened(following.iterate, state.iterate, tol)
        stall.record_move(state.z, following.z)
        state = following
        if adaptive and state.residual > _NEAR * unit and search.lipschitz > 0:
            state = state.with_step(state.step / search.lipschitz)
        elif not adaptive and step_size.review(state.iterate.point):
            state, search.tau = state.with_step(step_size.value), _TAU


def _next_shift(shift: float, alpha: float) -> float:
    """The shift of the Hessian. It grows while steps are cut short, as on a face where the Hessian is singular."""
    if alpha < _SHORT_STEP:
        return min(max(shift, _FIRST_SHIFT) / alpha, 1.0)
    if alpha < 1:
        return shift
    return _SHIFT_DECAY * shift if shift > _LEAST_SHIFT else 0.0


def _fallback_step(state: _State) -> _State:
    """A proximal gradient step, for when rounding or a penalty that is not convex defeats the line search."""
    program = state.iterate.program
    trial = backtracked_prox_step(state.iterate.point, program.penalty, state.step)
    return _State.at(program, trial.origin.x - trial.step * trial.origin.gradient, trial.step)


def lsssn(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    adaptive: bool = False,
    cg_iterations: int | None = None,
    memory: int = 10,
    rescale: bool = True,
) -> Iterator[Iterate]:
    """``step`` is the paper's lambda. With ``adaptive`` it follows the local Lipschitz constant, as in section 4.3."""
    step_size = StepSize(start, step, _REACH, rescale)
    secant = Lbfgs(start.program.size, options.whole("memory", memory), step_size.value / _REACH)
    inexactness = _LBFGS_INEXACTNESS.limited(cg_iterations)
    return _run(start, tol, step_size, adaptive, inexactness, secant)


def lsssn_h(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    adaptive: bool = False,
    cg_iterations: int | None = None,
    rescale: bool = True,
) -> Iterator[Iterate]:
    inexactness = _HESSIAN_INEXACTNESS.limited(cg_iterations)
    return _run(start, tol, StepSize(start, step, _REACH, rescale), adaptive, inexactness, None)


def _obstacle(program: Program) -> str | None:
    """A user's penalty may be convex, so it is let through."""
    plausible = all(part.convex or part.opaque for _, part in program.penalty.split())
    return needs_faces(program) or (None if plausible else "it needs a convex penalty")


METHODS = [
    Method("lsssn", taking_coupled_terms(lsssn), _obstacle, 50_000),
    Method("lsssn_h", taking_coupled_terms(lsssn_h), _obstacle, 50_000),
]
