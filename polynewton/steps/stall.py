"""The stall test: a method stops after too many iterations in a row without progress."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import EPS, Array, largest

DIVERGED = 1e150
"""A number this large counts as infinite, since its square is about to overflow."""
_VALUE_ROUNDING = 64 * EPS
"""A relative fall of a value that is smaller than this may be rounding."""
_MOVE_ROUNDING = 2 * EPS
"""A relative move no longer than this changes only the last bits of a point."""
_ERROR_RELAPSE = 4.0
"""While the value falls, the error to beat may rise by this factor, so one lucky error does not hide progress."""


@dataclass
class Stall:
    """Counts the iterations since the last progress.

    Call one of the ``record`` methods once an iteration. Each returns `reached`.
    """

    patience: int
    """This many iterations in a row without progress are a stall."""
    error_factor: float = 0.95
    """An error is progress if it is below this multiple of the best one."""
    idle: int = 0
    best_value: float = np.inf
    best_error: float = np.inf

    @property
    def reached(self) -> bool:
        return self.idle >= self.patience

    def record(self, progressed: bool) -> bool:
        """The caller judges what progress is."""
        self.idle = 0 if progressed else self.idle + 1
        return self.reached

    def record_move(self, old: Array, new: Array) -> bool:
        """Progress is a move that is longer than rounding."""
        return self.record(not is_still(old, new))

    def record_error(self, error: float) -> bool:
        """Progress is an error that is clearly the least so far."""
        progressed = error < self.error_factor * self.best_error
        self.best_error = min(self.best_error, error)
        return self.record(progressed)

    def record_descent(self, value: float, error: float) -> bool:
        """Progress is a lower value or a clearly lower error. A value that diverges, or is NaN, stalls at once."""
        if not value > -DIVERGED:
            self.idle = self.patience
            return True
        value_fell = value + _VALUE_ROUNDING * abs(value) < self.best_value
        progressed = value_fell or error < self.error_factor * self.best_error
        if progressed:
            self.best_value = min(value, self.best_value)
            self.best_error = min(error, _ERROR_RELAPSE * self.best_error)
        return self.record(progressed)


def is_still(old: Array, new: Array) -> bool:
    """Whether two points differ by rounding only."""
    return largest(new - old) <= _MOVE_ROUNDING * largest(old)
