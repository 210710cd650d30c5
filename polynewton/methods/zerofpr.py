"""ZeroFPR: L-BFGS on the fixed-point residual, with a line search on the forward-backward envelope.

This is the monotone form of Algorithm 2 of Themelis, Stella and Patrinos, "Forward-backward envelope for the sum
of two nonconvex functions: further properties and nonmonotone linesearch algorithms".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton import options
from polynewton.arrays import Array
from polynewton.methods.base import Method
from polynewton.methods.coupled_prox.adapter import needs_prox, taking_coupled_terms
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.steps.envelope import envelope
from polynewton.steps.lbfgs import Lbfgs
from polynewton.steps.linesearch import ProxStep, backtracked_prox_step, backtracking_search, prox_step, shrinking
from polynewton.steps.stall import Stall
from polynewton.steps.step_size import StepSize, objective_noise, screened

_SHARE = 0.95
"""The step times the Lipschitz constant; the envelope falls only if it is below one."""
_MOST_HALVINGS = 12
"""A direction that fails at so short a step is no better than the proximal gradient step."""
_DECREASE_SHARE = 0.5
"""The search asks for this share of the decrease that a proximal gradient step is sure of."""
_PATIENCE = 5
"""The iterations without a move that end the method; a few, since the memory or the step may still change."""


def zerofpr(
    start: Iterate, tol: float, *, step: float | None = None, memory: int = 10, rescale: bool = True
) -> Iterator[Iterate]:
    """``outer`` is the proximal gradient step from the paper's x to its x-bar, and ``inner`` the one from x-bar."""
    program, penalty = start.program, start.program.penalty
    step_size, memory = StepSize(start, step, _SHARE, rescale), options.whole("memory", memory)
    outer = backtracked_prox_step(start.point, penalty, step_size.value, _SHARE)
    step_size.value, secant = outer.step, Lbfgs(program.size, memory, outer.step)
    current, stall = start, Stall(_PATIENCE)
    while not stall.reached:
        current, previous = Iterate(program, outer.point, step=outer.step), current
        yield screened(current, previous, tol)
        step_size.review(outer.point)
        inner = backtracked_prox_step(outer.point, penalty, step_size.value, _SHARE)
        step_size.value, following = inner.step, inner
        if not np.array_equal(inner.step, outer.step):  # The residual and the envelope have changed with it.
            secant = Lbfgs(program.size, memory, inner.step)
        else:
            decrease = _DECREASE_SHARE * (1.0 - _SHARE) * outer.energy
            goal = envelope(outer, penalty) - decrease + objective_noise(current)
            following = _search(inner, secant.solve(inner.move / inner.step), penalty, goal)
            if following is inner:
                secant = Lbfgs(program.size, memory, inner.step)
            secant.update(following.origin.x - inner.origin.x, (inner.move - following.move) / inner.step)
        stall.record_move(outer.point.x, following.point.x)
        outer = following


def _search(inner: ProxStep, direction: Array, penalty: Proximable, goal: float) -> ProxStep:
    """Backtrack along the direction until the envelope is at most ``goal``; failing that, return ``inner``."""

    def step_at(size: float) -> ProxStep | None:
        origin = inner.origin.function.at(inner.origin.x + size * direction)
        in_domain = np.isfinite(origin.value) and np.isfinite(origin.gradient.sum())
        return prox_step(origin, penalty, inner.step) if in_domain else None

    def accepts(trial: ProxStep, _: float) -> bool:
        # The envelope bounds the objective only if the quadratic model holds along the step.
        is_low = envelope(trial, penalty) <= goal and trial.curvature_share() <= 1.0
        return is_low and bool(np.isfinite(trial.point.gradient.sum()))

    found = backtracking_search(step_at, accepts, shrinking(_MOST_HALVINGS))
    return found.trial if found else inner


METHODS = [Method("zerofpr", taking_coupled_terms(zerofpr), needs_prox, 50_000)]
