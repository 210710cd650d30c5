"""ISTA and FISTA, and their Newton versions.

These are Algorithms 3 and 4 of Nghia, Vo and Vu, "Nonsmooth Newton methods with effective subspaces for
polyhedral regularization".
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton import options
from polynewton.arrays import EPS, Values, largest, length
from polynewton.methods.base import Method, needs_prox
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
from polynewton.steps.coupled_newton import coupled_newton_step, coupled_newton_steps, has_stored_coupling
from polynewton.steps.envelope import safe_step, variable_weights
from polynewton.steps.linesearch import ProxStep, backtracked_prox_step, prox_step
from polynewton.systems.reduced import newton_direction

MOMENTUM_RULES = ("beck_teboulle", "chambolle_dossal", "liang_luo_schoenlieb")
_PROX_TOLERANCE = 1e-10
_FLAT_SHARE = 0.3
"""The share of its model's curvature below which the smooth part allows a longer step."""
_MOST_HALVINGS = 12
_MOST_IDLE_STEPS = 10


def momentum_weights(rule: str) -> Iterator[float]:
    """The extrapolation weights. The last two rules take their papers' usual constants."""
    t = 1.0
    for k in itertools.count(1):
        if rule == "chambolle_dossal":
            following = (k + 4.0) / 4.0
        else:
            p, q = (1.0, 1.0) if rule == "beck_teboulle" else (1 / 20, 1 / 2)
            following = (p + math.sqrt(q + 4.0 * t * t)) / 2.0
        yield (t - 1.0) / following
        t = following


class _Splitting:
    """The two steps of the algorithms, for a penalty with an exact prox."""

    def __init__(self, start: Iterate) -> None:
        self.program = start.program

    def first_step(self, point: Point) -> Values:
        return safe_step(point, variable_weights(point, self.program.penalty, rescale=True))

    def next_step(self, trial: ProxStep) -> Values:
        """Where the curvature varies, a step that backtracking has shortened may grow again."""
        grows = not self.program.smooth.quadratic and 0 < trial.curvature_share() < _FLAT_SHARE
        return trial.step * (1.5 if grows else 1.0)

    def prox_step(self, origin: Point, penalty: Proximable, step: Values) -> ProxStep:
        return prox_step(origin, penalty, step)

    def iterate(self, trial: ProxStep) -> Iterate:
        return Iterate(self.program, trial.point, step=trial.step)

    def structure(self, trial: ProxStep) -> bytes:
        """Equal for points on one face."""
        face = self.program.penalty.face(trial.point.x, trial.subgradient)
        return np.sort(face.members).tobytes() + face.width.to_bytes(8)

    def newton_points(self, trial: ProxStep, damping: float) -> Iterator[Iterate]:
        """The Newton point, then points ever closer to the prox point."""
        point, penalty, subgradient = trial.point, self.program.penalty, trial.subgradient
        face = penalty.effective_face(point.x, subgradient)
        subgradient = (
            subgradient - penalty.subgradient_residual(point.x, subgradient) if penalty.convex else subgradient
        )
        direction = newton_direction(point.hessian, face, -point.gradient - subgradient, damping / trial.step)
        for size in 0.5 ** np.arange(_MOST_HALVINGS):
            yield Iterate(self.program, point.function.at(penalty.project(point.x + size * direction)), step=trial.step)


class _CoupledSplitting(_Splitting):
    """The prox of coupled terms is a program of its own, which Newton steps from the last one mostly solve."""

    def __init__(self, start: Iterate) -> None:
        super().__init__(start)
        self.units, self.last = Equilibration(start.program, start.x), start
        self.longest = 1e6 * self.units.reach / self.units.force * self.units.scale**2

    def first_step(self, point: Point) -> Values:
        units = self.units
        return safe_step(point, units.scale**-2) if units.curvature else 1e-6 * self.longest

    def next_step(self, trial: ProxStep) -> Values:
        """A prox is costly here, so the step grows wherever it can."""
        return np.minimum(3.0 * trial.step, self.longest) if trial.curvature_share() < _FLAT_SHARE else trial.step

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

    def newton_points(self, trial: ProxStep, damping: float) -> Iterator[Iterate]:
        program, current = self.program, self.iterate(trial)
        found = coupled_newton_step(current, self.units)
        direction = (found[0] if found else current).x - current.x
        damped = (
            Iterate(program, program.smooth.at(program.penalty.project(current.x + size * direction)), current.duals)
            for size in 0.5 ** np.arange(1, _MOST_HALVINGS)
        )
        for candidate in itertools.chain(coupled_newton_steps(current, 1), damped):
            if all(violation(term, candidate.x) <= 1e-13 for term in program.coupled if term.penalty.constrained):
                yield candidate


@dataclass
class _Newton:
    """Decides when to take the Newton step, and whether to keep it."""

    splitting: _Splitting
    switch: float | None
    safeguard: bool
    damping: float = 0.0
    wait: int = 0
    pause: int = 0
    structure: bytes = b""

    def improve(self, trial: ProxStep, current: Iterate) -> Iterate:
        if not self._is_due(trial):
            return current
        noise = 4 * EPS * (abs(current.objective) + sum(map(abs, current.point.values)))
        for attempt, candidate in enumerate(self.splitting.newton_points(trial, self.damping)):
            if not self.safeguard or candidate.objective <= current.objective + (0.0 if attempt else noise):
                self._note_success(attempt)
                return candidate
        self._note_failure()
        return current

    def _note_success(self, halvings: int) -> None:
        """A whole step lowers the damping, and one that was halved more than once raises it."""
        if halvings == 0:
            self.damping = 0.0 if self.damping < 1e-8 else 0.1 * self.damping
        elif halvings > 1:
            self.damping *= 10.0
        if halvings < 3:
            self.pause //= 2
        self.wait = self.pause if halvings else 0

    def _note_failure(self) -> None:
        self.damping = min(max(100 * self.damping, 1e-6), 1.0)
        self.wait = self.pause = min(2 * self.pause + 1, 50)

    def _is_due(self, trial: ProxStep) -> bool:
        self.wait -= 1
        if self.switch is not None:
            return self.wait < 0 and length(trial.move) <= self.switch
        previous, self.structure = self.structure, self.splitting.structure(trial)
        return self.wait < 0 and self.structure == previous


def _run(
    start: Iterate,
    step: float | None,
    backtracking: bool | None,
    momentum: str | None = None,
    restart: bool = False,
    newton: tuple[float | None, bool] | None = None,
) -> Iterator[Iterate]:
    program = start.program
    splitting = _CoupledSplitting(start) if program.coupled else _Splitting(start)
    if backtracking is None:
        backtracking = step is None
    size: Values = splitting.first_step(start.point) if step is None else options.positive("step", step)
    if newton is not None and newton[0] is not None and newton[0] != math.inf:
        options.positive("switch", newton[0])
    accelerator = _Newton(splitting, *newton) if newton else None
    weights = momentum_weights(momentum) if momentum else itertools.repeat(0.0)
    current, previous, idle = start, start.x, 0
    while idle < _MOST_IDLE_STEPS:
        weight = next(weights)
        origin = program.smooth.at(current.x + weight * (current.x - previous)) if weight else current.point
        if not np.isfinite(origin.value) or not np.isfinite(origin.gradient.sum()):
            origin = current.point
        if backtracking:
            trial = backtracked_prox_step(origin, program.penalty, size, take_step=splitting.prox_step)
            size = splitting.next_step(trial)
        else:
            trial = splitting.prox_step(origin, program.penalty, size)
        following = prox_point = splitting.iterate(trial)
        if not np.isfinite(prox_point.objective):
            return
        if accelerator:
            following = accelerator.improve(trial, prox_point)
        if momentum and restart:
            uphill = trial.move @ (prox_point.x - current.x) < 0
            if uphill or (not program.convex and following.objective > current.objective):
                weights = momentum_weights(momentum)
        idle = idle + 1 if largest(following.x - current.x) <= EPS * largest(current.x) else 0
        previous = current.x
        if accelerator and accelerator.safeguard and following is not prox_point:
            # Momentum must not repeat a Newton step, and has nothing to add to a whole one.
            previous = following.x - (prox_point.x - current.x) if accelerator.wait > 0 else following.x
        current = following
        yield current


def ista(
    start: Iterate, tol: float, *, step: float | None = None, backtracking: bool | None = None
) -> Iterator[Iterate]:
    return _run(start, step, backtracking)


def fista(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    backtracking: bool | None = None,
    momentum: str = "beck_teboulle",
    restart: bool = True,
) -> Iterator[Iterate]:
    return _run(start, step, backtracking, options.one_of("momentum", momentum, MOMENTUM_RULES), restart)


def newton_ista(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    backtracking: bool | None = None,
    switch: float | None = None,
    safeguard: bool = True,
) -> Iterator[Iterate]:
    return _run(start, step, backtracking, newton=(switch, safeguard))


def newton_fista(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    backtracking: bool | None = None,
    momentum: str = "beck_teboulle",
    restart: bool = True,
    switch: float | None = None,
    safeguard: bool = True,
) -> Iterator[Iterate]:
    return _run(
        start, step, backtracking, options.one_of("momentum", momentum, MOMENTUM_RULES), restart, (switch, safeguard)
    )


def _obstacle(program: Program) -> str | None:
    if program.coupled and program.domains:
        return "with coupled terms it needs smooth functions that are finite everywhere"
    if not all(term.penalty.polyhedral and term.curve is None for term in program.coupled):
        return "it needs coupled terms to be polyhedral"
    return None if has_stored_coupling(program) else "it needs the entries of the coupled operators"


METHODS = [
    Method("ista", ista, needs_prox, 100_000),
    Method("fista", fista, needs_prox, 100_000),
    Method("newton_ista", newton_ista, _obstacle, 50_000),
    Method("newton_fista", newton_fista, _obstacle, 50_000),
]
