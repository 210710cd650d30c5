"""The quotient of two numbers."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.operators.stored import Dense
from polynewton.smooth.losses import GradientPart, Loss
from polynewton.systems.hessian import WeightedGram


class Ratio(Loss):
    """``(u + offset)[0] / (u + offset)[1]``, for a positive denominator."""

    size = 2
    convex = False

    def __init__(self, offset: Array, sign: int) -> None:
        self.offset = offset
        self.sign = sign
        """The sign that the ratio must have for its level sets to be convex; zero if either will do."""

    def describe(self) -> str:
        return "ratio"

    def value(self, u: Array) -> float:
        numerator, denominator = u + self.offset
        return float(numerator / denominator) if denominator > 0 else np.inf

    def gradient_parts(self, u: Array) -> list[GradientPart]:
        numerator, denominator = u + self.offset
        return [GradientPart(self._identity, np.array([1.0, -numerator / denominator]) / denominator)]

    def hessian(self, u: Array) -> list[WeightedGram]:
        numerator, denominator = u + self.offset
        matrix = np.array([[0.0, -1.0], [-1.0, 2.0 * numerator / denominator]]) / denominator**2
        return [WeightedGram(self._identity, Dense(matrix))]
