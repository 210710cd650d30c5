"""A step that is a set multiple of one over the Lipschitz constant of the gradient."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton import options
from polynewton.arrays import ROUNDING, TINY, Array, Values, largest, length
from polynewton.program.iterate import Iterate
from polynewton.smooth.function import Point
from polynewton.steps.envelope import safe_step, variable_weights

_FIRST_REVIEW = 4
"""The curvature is first measured again at this iteration; before it, the point has hardly left the start."""
_MOST_GROWTH = 1e6
"""A review lengthens the step by at most this factor, in case the point is on a flat stretch."""
_IGNORED_DOUBLINGS = 1.0
"""A smaller change of the step is not worth the loss of a method's memory."""


class StepSize:
    """The user's step, or ``factor`` over the largest curvature.

    With ``rescale``, variables of very different curvatures get steps of their own. Curvature that varies is
    measured again after 4, 8, 16, ... iterations, so a steep start does not keep the step short for ever.
    """

    def __init__(self, start: Iterate, step: float | None, factor: float, rescale: bool) -> None:
        self._penalty, self._factor, self._rescale = start.program.penalty, factor, rescale
        self._count, self._fixed = 0, step is not None or start.program.smooth.quadratic
        self.value: Values = self._measure(start.point) if step is None else options.positive("step", step)

    def review(self, point: Point) -> bool:
        """Count an iteration, and say whether the step has changed."""
        self._count += 1
        if self._fixed or self._count < _FIRST_REVIEW or self._count.bit_count() > 1:
            return False
        step = np.minimum(self._measure(point), _MOST_GROWTH * self.value)
        if largest(np.log2(step / self.value)) <= _IGNORED_DOUBLINGS:
            return False
        self.value = step
        return True

    def _measure(self, point: Point) -> Values:
        return self._factor * safe_step(point, variable_weights(point, self._penalty, self._rescale))


def relative_move(old: Array, new: Array) -> float:
    """The distance between two points, relative to the longer."""
    return length(new - old) / (max(length(old), length(new)) + TINY)


def screened(iterate: Iterate, previous: Iterate, tol: float) -> Iterate:
    """The iterate, with its last move as an estimate of its error if it is plainly not final.

    The estimate spares the driver a certificate, which takes many products for a matrix-free Hessian.
    """
    move = relative_move(previous.x, iterate.x)
    changing = move > tol and abs(previous.objective - iterate.objective) > objective_noise(iterate)
    return replace(iterate, provisional_error=move) if changing and not iterate.point.hessian.explicit else iterate


def objective_noise(iterate: Iterate) -> float:
    """The rounding error of adding up the objective's terms."""
    return ROUNDING * (abs(iterate.objective) + sum(map(abs, iterate.point.values)))
