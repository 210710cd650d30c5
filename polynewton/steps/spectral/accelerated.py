"""Accelerated proximal gradient steps whose length follows the curvature along the low-rank matrices that they visit.

The momentum restarts as in O'Donoghue and Candes, "Adaptive restart for accelerated gradient schemes".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from polynewton.arrays import EPS, TINY, dot, length
from polynewton.program.iterate import Iterate
from polynewton.runtime import checkpoint

LazyIterate = tuple[float, Callable[[], Iterate]]
"""An estimate of the relative error, and how to make the iterate that has it."""

_GROWTH, _SAFETY = 1.3, 0.9
"""A step grows by at most the first factor, and is at most the second over the latest curvature."""
_MOST_OVERSHOOT = 1.3
"""A step times its curvature may be this large. Up to two it descends, and up to 4/3 it is stable with momentum."""
_MOST_BACKTRACKS = 60
"""Each at least halves the step, so after this many it is below rounding."""
_POWER_STEPS = 4
"""The first step needs only the order of magnitude of the curvature."""


def accelerated_steps(start: Iterate) -> Iterator[LazyIterate]:
    program, point = start.program, start.point
    curvature = point.hessian.norm(iterations=_POWER_STEPS)
    step = 1.0 / curvature if curvature > 0 else (length(point.x) or 1.0) / (length(point.gradient) or 1.0)
    x, gradient, age, first_size = point.x, point.gradient, 0, length(point.gradient)
    while True:
        for _ in range(_MOST_BACKTRACKS):
            checkpoint()
            trial = program.smooth.at(program.penalty.prox(x - step * gradient, step))
            if not np.isfinite(trial.value):
                step *= 0.5
                continue
            move, change = trial.x - x, trial.gradient - gradient
            curvature = dot(move, change) / (dot(move, move) + TINY)
            if step * curvature <= _MOST_OVERSHOOT:
                break
            step = min(0.5 * step, 1.0 / curvature)
        else:
            return
        error = length(change - move / step) / (max(length(trial.gradient), EPS * first_size) + TINY)
        yield error, partial(Iterate, program, trial, has_exact_face=True)
        advance = trial.x - point.x
        age = 0 if dot(move, advance) < 0 else age + 1
        momentum = age / (age + 1)
        x, step = trial.x + momentum * advance, min(_GROWTH * step, _SAFETY / max(curvature, TINY))
        if program.smooth.quadratic:
            gradient = trial.gradient + momentum * (trial.gradient - point.gradient)
        elif np.isfinite((ahead := program.smooth.at(x)).value):
            gradient = ahead.gradient
        else:
            x, gradient, age = trial.x, trial.gradient, 0
        point = trial
