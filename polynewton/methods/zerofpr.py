"""ZeroFPR: L-BFGS on the fixed-point residual, with a line search on the forward-backward envelope.

This is the monotone form of Algorithm 2 of Themelis, Stella and Patrinos, "Forward-backward envelope for the sum
of two nonconvex functions: further properties and nonmonotone linesearch algorithms".
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from polynewton.arrays import Array
from polynewton.methods import options
from polynewton.methods.iterate import Iterate, Method, needs_prox
from polynewton.methods.lbfgs import Lbfgs
from polynewton.methods.linesearch import ProxStep, backtrack, prox_step
from polynewton.methods.step_size import StepSize, is_still, objective_noise
from polynewton.penalties.base import Proximable
from polynewton.runtime import checkpoint

_SHARE = 0.95
"""The step times the Lipschitz constant."""
_HALVINGS = 12


def zerofpr(start: Iterate, tol: float, *, step: float | None = None, memory: int = 10) -> Iterator[Iterate]:
    program, penalty = start.program, start.program.penalty
    size, memory = StepSize(start.point, step, _SHARE), options.whole("memory", memory)
    secant, idle = Lbfgs(program.size, memory, 1.0), 0
    outer = backtrack(partial(prox_step, start.point, penalty), size.value, _SHARE)
    size.value = outer.step
    while idle < 5:
        current = Iterate(program, outer.point, step=outer.step)
        yield current
        size.review(outer.point)
        inner = backtrack(partial(prox_step, outer.point, penalty), size.value, _SHARE)
        size.value, following = inner.step, inner
        if inner.step != outer.step:  # Another step means another residual and another envelope.
            secant = Lbfgs(program.size, memory, 1.0)
        else:
            goal = _envelope(outer, penalty) - 0.5 * (1.0 - _SHARE) * outer.energy + objective_noise(current)
            following = _search(inner, secant.solve(inner.move), penalty, goal)
            if following is inner:
                secant = Lbfgs(program.size, memory, 1.0)
            secant.update(following.origin.x - inner.origin.x, inner.move - following.move)
        idle, outer = idle + 1 if is_still(outer.point.x, following.point.x) else 0, following


def _envelope(trial: ProxStep, penalty: Proximable) -> float:
    origin = trial.origin
    return origin.value + float(origin.gradient @ trial.move) + trial.energy + penalty.value(trial.point.x)


def _search(inner: ProxStep, direction: Array, penalty: Proximable, goal: float) -> ProxStep:
    """The step from the furthest point along the direction where the envelope is low enough, and is a bound."""
    for halvings in range(_HALVINGS):
        checkpoint()
        origin = inner.origin.function.at(inner.origin.x + 0.5**halvings * direction)
        if np.isfinite(origin.value) and np.isfinite(origin.gradient.sum()):
            trial = prox_step(origin, penalty, inner.step)
            if _envelope(trial, penalty) <= goal and trial.curvature_share() <= 1.0:
                if np.isfinite(trial.point.gradient.sum()):
                    return trial
    return inner


METHODS = [Method("zerofpr", zerofpr, needs_prox, 50_000)]
