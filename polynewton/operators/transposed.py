"""The transpose of an operator, which copies nothing."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Matrix, Values, spread
from polynewton.operators.base import Operator


class Transposed(Operator):
    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.shape = operator.shape[::-1]
        self.explicit = operator.explicit

    @property
    def cost(self) -> float:
        return self.operator.cost

    def describe(self) -> str:
        return f"transposed {self.operator.describe()}"

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply(y)

    def matrix(self) -> Matrix:
        return self.operator.matrix().T

    def columns(self, index: Array) -> Matrix:
        return self.matrix()[:, index] if self.explicit else super().columns(index)

    def magnitude(self, x: Array) -> Array:
        return self.operator.adjoint_magnitude(x, np.arange(self.shape[0]))

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return self.operator.magnitude(y)[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        if not self.explicit:
            return super().column_squares(weights)
        return self.operator.matrix() ** 2 @ spread(weights, self.shape[0])
