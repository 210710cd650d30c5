"""The lower bounds that constraints put on the variables, which can show ``1/x`` or ``x**3`` to be convex."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, everywhere, spread
from polynewton.language.tree import Affine, Expr
from polynewton.operators import Select

_SUM_ROUNDING = 1e-14
"""The relative difference that two orders of summation can make."""


class Floors:
    def __init__(self, size: int) -> None:
        self.size = size
        self.is_relied_on = False
        """Set by any question about the bounds. An update that moves them must then canonicalize the model again."""
        self._differences: list[Affine] = []
        self._lower: Array | None = None

    def note(self, difference: Expr) -> None:
        """Record ``difference <= 0`` if it is a lower bound on variables."""
        if isinstance(difference, Affine) and isinstance(difference.core, Select):
            self._differences.append(difference)

    def _bounds(self) -> Array:
        """The lower bound on each variable. Few models ask, so the records are read only now."""
        self.is_relied_on = True
        if self._lower is None:
            self._lower = np.full(self.size, -np.inf)
        while self._differences:
            difference = self._differences.pop()
            assert isinstance(difference.core, Select)
            slope = spread(difference.scale * difference.core.scale, difference.size)
            rows = slope < 0
            bounds = -spread(difference.offset, difference.size)[rows] / slope[rows]
            np.maximum.at(self._lower, difference.core.index[rows], bounds)
        return self._lower

    @property
    def nonnegative(self) -> bool:
        return self._bounds().min() >= 0

    def keep_above(self, expression: Expr, floor: float) -> bool:
        """Whether the bounds keep an affine expression at or above the floor."""
        if not isinstance(expression, Affine) or not expression.core.explicit or np.isinf(own := self._bounds()).all():
            return False
        operator = expression.operator
        lower = np.full(operator.shape[1], -np.inf)
        lower[: self.size] = own
        ones, free = np.ones(len(lower)), np.isinf(lower)
        has_negative_entry = (operator.magnitude(ones) > operator.apply(ones) * (1 + _SUM_ROUNDING)).any()
        if has_negative_entry or operator.apply(1.0 * free).any():
            return False
        return everywhere(operator.apply(np.where(free, 0.0, lower)) + expression.offset >= floor)
