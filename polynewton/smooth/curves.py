"""Smooth maps from vectors to vectors: the inside of a nonlinear constraint, or of a general loss."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from polynewton.arrays import Array, Values, inner, spread
from polynewton.operators import Operator
from polynewton.smooth.conic import AffineRows, ConicBuilder, NoConicForm
from polynewton.smooth.losses import GradientPart, Growth, Loss
from polynewton.systems.hessian import WeightedGram


class Curve(ABC):
    """A map of the first ``width`` entries of a vector to ``size`` numbers."""

    width: int
    size: int
    inputs: list[Operator]
    """The map is constant along directions that all of these send to zero."""
    is_quadratic = False
    """Whether the map is known to have a constant Hessian."""

    @abstractmethod
    def value(self, x: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array) -> Operator: ...

    @abstractmethod
    def gradient_parts(self, x: Array, weights: Array) -> list[GradientPart]:
        """The parts of the gradient of ``weights @ value``."""

    @abstractmethod
    def hessian(self, x: Array, weights: Array) -> list[WeightedGram]:
        """The Hessian of ``weights @ value``."""

    def conic_bound(self, builder: ConicBuilder, x: AffineRows, side: int) -> AffineRows:
        """Affine rows that cones keep above the map of ``x`` (below it if the side is -1), and let touch it."""
        raise NoConicForm


class WeightedCurve(Loss):
    """``weights @ curve(u)``."""

    def __init__(self, curve: Curve, weights: Values, convex: bool, name: str) -> None:
        self.curve, self.weights, self.convex, self.name = curve, spread(weights, curve.size), convex, name
        self.size = curve.width

    def describe(self) -> str:
        return self.name

    def value(self, u: Array) -> float:
        return inner(self.weights, np.where(self.weights == 0, 0.0, self.curve.value(u)))

    def gradient_parts(self, u: Array) -> list[GradientPart]:
        return self.curve.gradient_parts(u, self.weights)

    def hessian(self, u: Array) -> list[WeightedGram]:
        return self.curve.hessian(u, self.weights)

    def growth(self) -> list[Growth]:
        return [Growth(operator) for operator in self.curve.inputs]

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        return self.curve.conic_bound(builder, u, 1 if (self.weights >= 0).all() else -1).total(self.weights)
