"""Tells from its measured progress when a first-order stage should hand over to Newton steps."""

from __future__ import annotations

import math

from polynewton.steps.stall import DIVERGED

_TRIAL_SHARE = 0.25
"""Progress is judged after this share of the budget, since the first steps go into finding the step sizes."""
_LEAST_ORDER = 2.0
"""The forecast takes the error to fall at least as fast as this power of the number of steps."""


class Forecast:
    """Extrapolates the fall of an error, as a power of the number of steps, to where it would reach one.

    Errors are given as multiples of the goal. The ``budget`` is the cost of a solve by Newton steps, counted in steps.
    """

    def __init__(self, budget: int) -> None:
        self.budget, self.steps, self.least_error = budget, 0, DIVERGED
        self._history: list[tuple[int, float]] = []

    def record(self, count: int, error: float) -> None:
        self.steps += count
        self.least_error = min(error, self.least_error)
        self._history.append((self.steps, self.least_error))

    @property
    def is_hopeless(self) -> bool:
        """Whether the steps that remain would cost more than the budget, or twice the budget is spent."""
        earlier = [entry for entry in self._history if 2 * entry[0] <= self.steps]
        if not earlier or self.steps < _TRIAL_SHARE * self.budget:
            return False
        (earlier_steps, earlier_error), error = earlier[-1], max(self.least_error, 1.0)
        observed_order = math.log(max(earlier_error / error, 1.0)) / math.log(self.steps / earlier_steps)
        steps_left = self.steps * (error ** (1 / max(observed_order, _LEAST_ORDER)) - 1)
        return steps_left > self.budget or self.steps > 2 * self.budget
