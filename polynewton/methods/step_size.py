"""A step that is a set multiple of one over the Lipschitz constant of the gradient."""

from __future__ import annotations

from polynewton.arrays import EPS, TINY, Array, largest, length
from polynewton.methods import options
from polynewton.methods.iterate import Iterate
from polynewton.methods.linesearch import first_step
from polynewton.smooth.function import Point


class StepSize:
    """The user's step, or ``factor`` over the largest curvature.

    Curvature that varies is measured again after 4, 8, 16, ... iterations, so a steep start does not keep the
    step short for ever.
    """

    def __init__(self, point: Point, step: float | None, factor: float) -> None:
        self.value = factor * first_step(point) if step is None else options.positive("step", step)
        self._factor, self._count = factor, 0
        self._settled = step is not None or point.function.quadratic

    def review(self, point: Point) -> bool:
        """Count an iteration, and say whether the step has changed."""
        self._count += 1
        if self._settled or self._count < 4 or self._count.bit_count() > 1:
            return False
        step = min(self._factor * first_step(point), 1e6 * self.value)
        if 0.5 * self.value <= step <= 2.0 * self.value:
            return False
        self.value = step
        return True


def relative_move(old: Array, new: Array) -> float:
    """The distance between two points, relative to the longer."""
    return length(new - old) / (max(length(old), length(new)) + TINY)


def is_still(old: Array, new: Array) -> bool:
    """Whether two points differ by rounding only."""
    return largest(new - old) <= 2 * EPS * largest(old)


def objective_noise(iterate: Iterate) -> float:
    """The rounding error of adding up the objective's terms."""
    return 8 * EPS * (abs(iterate.objective) + sum(map(abs, iterate.point.values)))
