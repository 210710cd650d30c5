"""ZeroFPR: L-BFGS on the fixed-point residual, with a line search on the forward-backward envelope.

This is the monotone form of Algorithm 2 of Themelis, Stella and Patrinos, "Forward-backward envelope for the sum
of two nonconvex functions: further properties and nonmonotone linesearch algorithms".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton import options
from polynewton.arrays import Array
from polynewton.methods.base import Method, needs_prox
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.runtime import checkpoint
from polynewton.steps.envelope import envelope
from polynewton.steps.lbfgs import Lbfgs
from polynewton.steps.linesearch import ProxStep, backtracked_prox_step, prox_step
from polynewton.steps.step_size import StepSize, is_still, objective_noise, screened

_SHARE = 0.95
"""The step times the Lipschitz constant."""
_HALVINGS = 12


def zerofpr(
    start: Iterate, tol: float, *, step: float | None = None, memory: int = 10, rescale: bool = True
) -> Iterator[Iterate]:
    program, penalty = start.program, start.program.penalty
    size, memory = StepSize(start, step, _SHARE, rescale), options.whole("memory", memory)
    outer = backtracked_prox_step(start.point, penalty, size.value, _SHARE)
    size.value, secant, idle = outer.step, Lbfgs(program.size, memory, outer.step), 0
    current = start
    while idle < 5:
        current, previous = Iterate(program, outer.point, step=outer.step), current
        yield screened(current, previous, tol)
        size.review(outer.point)
        inner = backtracked_prox_step(outer.point, penalty, size.value, _SHARE)
        size.value, following = inner.step, inner
        if not np.array_equal(inner.step, outer.step):  # The residual and the envelope have changed with it.
            secant = Lbfgs(program.size, memory, inner.step)
        else:
            goal = envelope(outer, penalty) - 0.5 * (1.0 - _SHARE) * outer.energy + objective_noise(current)
            following = _search(inner, secant.solve(inner.move / inner.step), penalty, goal)
            if following is inner:
                secant = Lbfgs(program.size, memory, inner.step)
            secant.update(following.origin.x - inner.origin.x, (inner.move - following.move) / inner.step)
        idle, outer = idle + 1 if is_still(outer.point.x, following.point.x) else 0, following


def _search(inner: ProxStep, direction: Array, penalty: Proximable, goal: float) -> ProxStep:
    """The step from the furthest point along the direction where the envelope is low enough, and is a bound."""
    for halvings in range(_HALVINGS):
        checkpoint()
        origin = inner.origin.function.at(inner.origin.x + 0.5**halvings * direction)
        if np.isfinite(origin.value) and np.isfinite(origin.gradient.sum()):
            trial = prox_step(origin, penalty, inner.step)
            if envelope(trial, penalty) <= goal and trial.curvature_share() <= 1.0:
                if np.isfinite(trial.point.gradient.sum()):
                    return trial
    return inner


METHODS = [Method("zerofpr", zerofpr, needs_prox, 50_000)]
