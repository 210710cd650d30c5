"""A step that is a set multiple of one over the Lipschitz constant of the gradient."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton import options
from polynewton.arrays import EPS, TINY, Array, Values, largest, length
from polynewton.program.iterate import Iterate
from polynewton.smooth.function import Point
from polynewton.steps.envelope import safe_step, variable_weights


class StepSize:
    """The user's step, or ``factor`` over the largest curvature.

    With ``rescale``, variables of very different curvatures get steps of their own. Curvature that varies is
    measured again after 4, 8, 16, ... iterations, so a steep start does not keep the step short for ever.
    """

    def __init__(self, start: Iterate, step: float | None, factor: float, rescale: bool) -> None:
        self._penalty, self._factor, self._rescale = start.program.penalty, factor, rescale
        self._count, self._settled = 0, step is not None or start.program.smooth.quadratic
        self.value: Values = self._measure(start.point) if step is None else options.positive("step", step)

    def review(self, point: Point) -> bool:
        """Count an iteration, and say whether the step has changed."""
        self._count += 1
        if self._settled or self._count < 4 or self._count.bit_count() > 1:
            return False
        step = np.minimum(self._measure(point), 1e6 * self.value)
        if largest(np.log2(step / self.value)) <= 1.0:
            return False
        self.value = step
        return True

    def _measure(self, point: Point) -> Values:
        return self._factor * safe_step(point, variable_weights(point, self._penalty, self._rescale))


def relative_move(old: Array, new: Array) -> float:
    """The distance between two points, relative to the longer."""
    return length(new - old) / (max(length(old), length(new)) + TINY)


def screened(iterate: Iterate, previous: Iterate, tol: float) -> Iterate:
    """The iterate, spared a certificate that would take many products while it and its value still change."""
    move = relative_move(previous.x, iterate.x)
    changing = move > tol and abs(previous.objective - iterate.objective) > objective_noise(iterate)
    return replace(iterate, estimate=move) if changing and not iterate.point.hessian.explicit else iterate


def is_still(old: Array, new: Array) -> bool:
    """Whether two points differ by rounding only."""
    return largest(new - old) <= 2 * EPS * largest(old)


def objective_noise(iterate: Iterate) -> float:
    """The rounding error of adding up the objective's terms."""
    return 8 * EPS * (abs(iterate.objective) + sum(map(abs, iterate.point.values)))
