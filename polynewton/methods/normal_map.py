"""LSSSN and LSSSN-H: semismooth Newton steps on the normal map, with a line search.

These are Algorithms 1 to 3 of Zeng, Ouyang and Milzarek, "A linesearch-type normal map-based semismooth Newton
method for nonsmooth nonconvex composite optimization", with the constants of its section 4.1. Wherever the paper
compares the normal map with a number, it is taken relative to its size at the start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from polynewton.arrays import TINY, Array, length
from polynewton.linear import factors
from polynewton.linear.hessian import Hessian
from polynewton.linear.krylov import conjugate_gradients
from polynewton.linear.reduced import ReducedSystem
from polynewton.methods import options
from polynewton.methods.iterate import Iterate, Method, needs_prox
from polynewton.methods.lbfgs import Lbfgs
from polynewton.methods.linesearch import ProxStep, backtrack, prox_step
from polynewton.methods.program import Program
from polynewton.methods.step_size import StepSize, is_still, objective_noise
from polynewton.penalties.base import Proximable
from polynewton.penalties.blocks import Blocks
from polynewton.penalties.user import UserPenalty
from polynewton.runtime import checkpoint

_REACH = 10.0
"""The default step times the Lipschitz constant, as in section 4.4."""
_NEAR = 1e-4
_ETA, _NU, _TAU, _GAMMA, _SIGMA = 1e-8, 1e-3, 1e-3, 0.9, 1e-4


@dataclass(frozen=True)
class _State:
    """A point ``z``, with the iterate ``prox(z)``."""

    z: Array
    step: float
    iterate: Iterate

    @classmethod
    def at(cls, program: Program, z: Array, step: float) -> _State:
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
        return length(self.normal_map)

    def with_step(self, step: float) -> _State:
        """The same iterate and subgradient, for another step."""
        return _State.at(self.iterate.program, self.iterate.x + step * self.subgradient, step)


def _nearest_state(iterate: Iterate, step: float) -> _State:
    """Of the points whose prox is the iterate, the one with the least normal map."""
    program, pull = iterate.program, -iterate.point.gradient
    return _State.at(program, iterate.x + step * (pull - program.penalty.excess(iterate.x, pull)), step)


@dataclass(frozen=True)
class _Inexactness:
    """CG stops at the residual ``min(size**power, cap)``, or after ``far`` or ``near`` iterations."""

    power: float
    cap: float
    far: int
    near: int

    def newton_move(self, state: _State, hessian: Hessian, size: float, preconditioned: bool) -> Array:
        """``D q`` for the solution ``q`` of (5). It solves the reduced system on the face."""
        face = state.iterate.program.penalty.face(state.iterate.x, state.subgradient)
        if face.width == 0:
            return np.zeros(face.size)
        system, rhs = ReducedSystem(hessian, face), -face.project(face.reduce(state.normal_map))
        weights = factors.unit_scale(system.diagonal) ** 2 if preconditioned else 1.0
        tolerance = length(rhs) * max(min(size ** (self.power - 1.0), self.cap), 1e-14)
        limit = self.far if size > _NEAR else self.near
        found = conjugate_gradients(system.apply, rhs, tolerance, limit, lambda r: face.project(weights * r))
        return face.expand(state.step * rhs if found.bent is not None and found.iterations == 0 else found.solution)


@dataclass
class _Search:
    """Algorithm 2, with the weight of its merit function and its estimate of the Lipschitz constant."""

    unit: float
    tau: float = _TAU
    lipschitz: float = 0.0

    def advance(self, state: _State, correction: Array, count: int) -> _State | None:
        """Backtrack along ``alpha*step*(d + alpha*e)``, where ``d`` is minus the normal map."""
        step, program = state.step, state.iterate.program
        weight = 1e-3 * (count * math.log(count + 1) ** 2) ** 0.2
        if not length(correction) * min(weight * (state.residual / self.unit) ** 0.2, _ETA) <= state.residual:
            correction = np.zeros(program.size)
        for alpha in 0.5 ** np.arange(50):
            checkpoint()
            trial = _State.at(program, state.z + alpha * step * (alpha * correction - state.normal_map), step)
            if self._accepts(state, trial, alpha, weight):
                return trial
        return None

    def _accepts(self, state: _State, trial: _State, alpha: float, weight: float) -> bool:
        """The test (32), which needs no gradient, and then (8)."""
        old, new, step = state.iterate, trial.iterate, state.step
        change, noise = new.objective - old.objective, 100 * objective_noise(old)
        if not change < 0.5 * self.tau * step * state.residual**2 + noise or not np.isfinite(trial.residual):
            return False
        move = new.x - old.x
        distance, lipschitz = length(move), 1.0 / step
        if abs(change) <= noise:  # The values cancel; the trapezoidal rule on their subgradients does not.
            change = 0.5 * float((state.normal_map + trial.normal_map) @ move)
        if not is_still(old.x, new.x):
            bend = ProxStep(old.point, new.point, 1.0).curvature_share()
            lipschitz = max(bend, length(new.point.gradient - old.point.gradient) / distance)
        nu = min(_NU, weight**2 * (distance / (step * self.unit)) ** 0.4)
        tau = min(2 * _GAMMA * (1 - nu) / ((lipschitz * step) ** 2 + 2), self.tau)
        change += 0.5 * tau * step * (trial.residual**2 - state.residual**2)
        if not change <= -0.5 * _SIGMA * step * tau * alpha * state.residual**2 - nu / (step * alpha) * distance**2:
            return False
        self.tau, self.lipschitz = tau, lipschitz
        return True


def _run(
    start: Iterate, step: float | None, adaptive: bool, inexactness: _Inexactness, memory: int | None
) -> Iterator[Iterate]:
    program, size = start.program, StepSize(start.point, step, _REACH)
    secant = Lbfgs(program.size, memory, _REACH / size.value) if memory else None
    state, count, idle = _nearest_state(start, size.value), 0, 0
    search = _Search(max(state.residual, length(start.point.gradient), TINY))
    while idle < 5:
        count += 1
        point, relative = state.iterate.point, state.residual / search.unit
        hessian = secant.hessian() if secant else point.hessian
        move = inexactness.newton_move(state, hessian, relative, preconditioned=not secant)
        following = search.advance(state, move / state.step - hessian.apply(move), count) or _restart(state)
        if secant:
            secant.update(following.iterate.x - point.x, following.iterate.point.gradient - point.gradient)
        idle, state = idle + 1 if is_still(state.z, following.z) else 0, following
        yield state.iterate
        if adaptive and relative > _NEAR and search.lipschitz > 0:
            state = state.with_step(1.0 / search.lipschitz)
        elif not adaptive and size.review(state.iterate.point):
            state, search.tau = state.with_step(size.value), _TAU


def _restart(state: _State) -> _State:
    """A proximal gradient step, for when rounding or a penalty that is not convex defeats the line search."""
    program = state.iterate.program
    trial = backtrack(partial(prox_step, state.iterate.point, program.penalty), state.step)
    return _State.at(program, trial.origin.x - trial.step * trial.origin.gradient, trial.step)


def _limits(cg_iterations: int | None, far: int, near: int) -> tuple[int, int]:
    return (far, near) if cg_iterations is None else (options.whole("cg_iterations", cg_iterations),) * 2


def lsssn(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    adaptive: bool = False,
    cg_iterations: int | None = None,
    memory: int = 10,
) -> Iterator[Iterate]:
    """``step`` is the paper's lambda. With ``adaptive`` it follows the local Lipschitz constant, as in section 4.3."""
    inexactness = _Inexactness(2.5, 0.01, *_limits(cg_iterations, 10, 10))
    return _run(start, step, adaptive, inexactness, options.whole("memory", memory))


def lsssn_h(
    start: Iterate, tol: float, *, step: float | None = None, adaptive: bool = False, cg_iterations: int | None = None
) -> Iterator[Iterate]:
    return _run(start, step, adaptive, _Inexactness(1.4, 0.1, *_limits(cg_iterations, 10, 100)), None)


def _may_be_convex(penalty: Proximable) -> bool:
    if isinstance(penalty, Blocks):
        return all(_may_be_convex(part) for _, part in penalty.parts)
    return penalty.convex or isinstance(penalty, UserPenalty)


def _obstacle(program: Program) -> str | None:
    return needs_prox(program) or (None if _may_be_convex(program.penalty) else "it needs a convex penalty")


METHODS = [Method("lsssn", lsssn, _obstacle, 50_000), Method("lsssn_h", lsssn_h, _obstacle, 50_000)]
