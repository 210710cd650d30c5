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
from polynewton.arrays import Values, length
from polynewton.methods.base import Method
from polynewton.methods.coupled_prox.adapter import needs_faces, needs_prox, taking_coupled_terms
from polynewton.methods.splitting import Splitting
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.steps.linesearch import ProxStep, backtracked_prox_step, backtracking_search, prox_step, shrinking
from polynewton.steps.stall import Stall
from polynewton.steps.step_size import objective_noise

MOMENTUM_RULES = ("beck_teboulle", "chambolle_dossal", "liang_luo_schoenlieb")
_DOSSAL_DELAY = 4.0
"""Chambolle and Dossal's parameter; above two, the iterates converge."""
_LAZY_START = (1 / 20, 1 / 2)
"""The p and q that Liang, Luo and Schoenlieb advise, which build up momentum slowly."""
_MOST_HALVINGS = 12
"""A Newton step that fails at so short a length is on the wrong face."""
_FEW_HALVINGS = 3
"""A step with fewer halvings was nearly right, and shortens the pause."""
_DAMPING_DECAY, _LEAST_DAMPING = 0.1, 1e-8
"""Whole steps bring the damping back to zero, where the Newton step is exact."""
_DAMPING_GROWTH, _FAILURE_GROWTH, _FIRST_DAMPING = 10.0, 100.0, 1e-6
"""A short step raises the damping and a failed one raises it faster, since the Hessian may be singular."""
_LONGEST_PAUSE = 50
"""The pause after a failed Newton step doubles up to this, so that failures cost little and Newton steps return."""
_PATIENCE = 10
"""The iterations without a move that end the method; several, since momentum or the step may still grow."""


def momentum_weights(rule: str) -> Iterator[float]:
    """The extrapolation weights. The last two rules take their papers' usual constants."""
    t = 1.0
    for k in itertools.count(1):
        if rule == "chambolle_dossal":
            following = (k + _DOSSAL_DELAY) / _DOSSAL_DELAY
        else:
            p, q = (1.0, 1.0) if rule == "beck_teboulle" else _LAZY_START
            following = (p + math.sqrt(q + 4.0 * t * t)) / 2.0
        yield (t - 1.0) / following
        t = following


@dataclass
class _Accelerator:
    """Decides when to take the Newton step, and whether to keep it."""

    switch: float | None
    safeguard: bool
    pauses: bool
    reset_momentum: bool = False
    damping: float = 0.0
    wait: int = 0
    """The iterations until the next Newton step."""
    pause: int = 0
    """The length of the last such wait."""
    structure: bytes = b""
    """The members and the width of the last face, to tell whether it has changed."""

    def __post_init__(self) -> None:
        if self.switch is not None and self.switch != math.inf:
            options.positive("switch", self.switch)

    def improve(self, splitting: Splitting, trial: ProxStep, current: Iterate) -> Iterate:
        if not self._is_due(trial, current.program.penalty):
            return current
        failures = 0

        def accepts(candidate: Iterate, _: float) -> bool:
            nonlocal failures
            noise = 0.0 if failures else objective_noise(current)
            passes = not self.safeguard or candidate.objective <= current.objective + noise
            failures += not passes
            return passes

        found = backtracking_search(splitting.newton_path(trial, self.damping), accepts, shrinking(_MOST_HALVINGS))
        if found is None:
            self._note_failure()
            return current
        self._note_success(failures)
        return found.trial

    def _note_success(self, halvings: int) -> None:
        """A whole step lowers the damping, and one that was halved more than once raises it."""
        if halvings == 0:
            self.damping = 0.0 if self.damping < _LEAST_DAMPING else _DAMPING_DECAY * self.damping
        elif halvings > 1:
            self.damping *= _DAMPING_GROWTH
        if halvings < _FEW_HALVINGS:
            self.pause //= 2
        self.wait = self.pause if halvings else 0

    def _note_failure(self) -> None:
        self.damping = min(max(_FAILURE_GROWTH * self.damping, _FIRST_DAMPING), 1.0)
        self.wait = self.pause = min(2 * self.pause + 1, _LONGEST_PAUSE)

    def _is_due(self, trial: ProxStep, penalty: Proximable) -> bool:
        """Whether the move is below the user's switch or, without one, the face has stopped changing."""
        self.wait = self.wait - 1 if self.pauses else -1
        if self.switch is not None:
            return self.wait < 0 and length(trial.move) <= self.switch
        face = penalty.outline(trial.point.x, trial.subgradient)
        previous, self.structure = self.structure, np.sort(face.members).tobytes() + face.width.to_bytes(8)
        return self.wait < 0 and self.structure == previous


def _run(
    start: Iterate,
    step: float | None,
    backtracking: bool | None,
    growth: bool,
    momentum: str | None = None,
    restart: bool = False,
    accelerator: _Accelerator | None = None,
) -> Iterator[Iterate]:
    """Extrapolate, take a proximal gradient step, then perhaps a Newton step."""
    program = start.program
    splitting = Splitting(start, None if step is None else options.positive("step", step))
    if backtracking is None:
        backtracking = step is None
    size: Values = splitting.first_step
    weights = momentum_weights(momentum) if momentum else itertools.repeat(0.0)
    current, previous, stall = start, start.x, Stall(_PATIENCE)
    while not stall.reached:
        weight = next(weights)
        origin = program.smooth.at(current.x + weight * (current.x - previous)) if weight else current.point
        if not np.isfinite(origin.value) or not np.isfinite(origin.gradient.sum()):
            origin = current.point
        if backtracking:
            trial = backtracked_prox_step(origin, program.penalty, size)
            size = splitting.next_step(trial) if growth else trial.step
        else:
            trial = prox_step(origin, program.penalty, size)
        following = prox_point = splitting.iterate(trial)
        if not np.isfinite(prox_point.objective):
            return
        if accelerator:
            following = accelerator.improve(splitting, trial, prox_point)
        if momentum and restart:
            uphill = trial.move @ (prox_point.x - current.x) < 0
            if uphill or (not program.convex and following.objective > current.objective):
                weights = momentum_weights(momentum)
        stall.record_move(current.x, following.x)
        previous = current.x
        if accelerator and accelerator.safeguard and accelerator.reset_momentum and following is not prox_point:
            # Momentum must not repeat a Newton step, and has nothing to add to a whole one.
            previous = following.x - (prox_point.x - current.x) if accelerator.wait > 0 else following.x
        current = following
        yield current


def ista(
    start: Iterate, tol: float, *, step: float | None = None, backtracking: bool | None = None, growth: bool = True
) -> Iterator[Iterate]:
    return _run(start, step, backtracking, growth)


def fista(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    backtracking: bool | None = None,
    growth: bool = True,
    momentum: str = "beck_teboulle",
    restart: bool = True,
) -> Iterator[Iterate]:
    return _run(start, step, backtracking, growth, options.one_of("momentum", momentum, MOMENTUM_RULES), restart)


def newton_ista(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    backtracking: bool | None = None,
    growth: bool = True,
    switch: float | None = None,
    safeguard: bool = True,
    pauses: bool = True,
) -> Iterator[Iterate]:
    return _run(start, step, backtracking, growth, accelerator=_Accelerator(switch, safeguard, pauses))


def newton_fista(
    start: Iterate,
    tol: float,
    *,
    step: float | None = None,
    backtracking: bool | None = None,
    growth: bool = True,
    momentum: str = "beck_teboulle",
    restart: bool = True,
    switch: float | None = None,
    safeguard: bool = True,
    pauses: bool = True,
    reset_momentum: bool = True,
) -> Iterator[Iterate]:
    rule = options.one_of("momentum", momentum, MOMENTUM_RULES)
    return _run(
        start, step, backtracking, growth, rule, restart, _Accelerator(switch, safeguard, pauses, reset_momentum)
    )


METHODS = [
    Method("ista", taking_coupled_terms(ista), needs_prox, 100_000),
    Method("fista", taking_coupled_terms(fista), needs_prox, 100_000),
    Method("newton_ista", taking_coupled_terms(newton_ista), needs_faces, 50_000),
    Method("newton_fista", taking_coupled_terms(newton_fista), needs_faces, 50_000),
]
