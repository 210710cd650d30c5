"""The proximal gradient step and the Newton step of `ista`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polynewton.arrays import Values
from polynewton.program.iterate import Iterate
from polynewton.steps.envelope import FULL_DAMPING, safe_step, variable_weights
from polynewton.steps.linesearch import ProxStep
from polynewton.systems.reduced import newton_direction

_FLAT_SHARE = 0.3
"""The share of its model's curvature below which the smooth part allows a longer step."""
_GROWTH, _COSTLY_GROWTH = 1.5, 3.0
"""The factors by which such a step grows. Both keep its share of curvature below one."""
_LONGEST_STEP = 1e6
"""The cap on the step of a costly prox, over the typical one; without curvature it would grow for ever."""


class Splitting:
    """Chooses the proximal gradient step sizes, and builds the Newton step that may follow one."""

    def __init__(self, start: Iterate, step: float | None) -> None:
        self.program, point = start.program, start.point
        weights = variable_weights(point, self.program.penalty, rescale=step is None)
        self.first_step = safe_step(point, weights) if step is None else step
        if self.program.penalty.has_costly_prox:
            typical = self.program.penalty.typical_step(point.x)
            if step is None and not point.damped(FULL_DAMPING).diagonal.any():
                self.first_step = typical
            self._longest = max(_LONGEST_STEP * np.min(typical / self.first_step), 1.0) * self.first_step

    def next_step(self, trial: ProxStep) -> Values:
        """A step that is short for the curvature may grow: where that varies, or where each prox is costly."""
        if self.program.penalty.has_costly_prox:
            grows = trial.curvature_share() < _FLAT_SHARE
            return np.minimum(trial.step * (_COSTLY_GROWTH if grows else 1.0), self._longest)
        grows = not self.program.smooth.quadratic and 0 < trial.curvature_share() < _FLAT_SHARE
        return trial.step * (_GROWTH if grows else 1.0)

    def iterate(self, trial: ProxStep) -> Iterate:
        return Iterate(self.program, trial.point, step=trial.step)

    def newton_path(self, trial: ProxStep, damping: float) -> Callable[[float], Iterate]:
        """The point at each share of the Newton step on the effective subspace at the end of the trial."""
        point, penalty, subgradient = trial.point, self.program.penalty, trial.subgradient
        face = penalty.effective_face(point.x, subgradient)
        if penalty.convex and not penalty.has_costly_prox:
            subgradient = subgradient - penalty.subgradient_residual(point.x, subgradient)
        direction = newton_direction(point.hessian, face, -point.gradient - subgradient, damping / trial.step)

        def point_at(size: float) -> Iterate:
            x = penalty.project(point.x + size * direction)
            return Iterate(self.program, point.function.at(x), step=trial.step)

        return point_at
