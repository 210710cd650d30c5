"""Rows whose multipliers are free: equalities, and squares."""

from __future__ import annotations

from typing import Self

import numpy as np

from polynewton.arrays import Array
from polynewton.cones.base import Cone, Scaling

_NOTHING = np.zeros(0)


class Zero(Cone, Scaling):
    """``u == inverse_weight * y``. It has no slacks, so it is its own scaling at every point."""

    pairs = degree = 0

    def __init__(self, inverse_weight: Array) -> None:
        self.inverse_weight, self.size = inverse_weight, len(inverse_weight)

    def for_rows_divided(self, norms: Array) -> Self:
        return type(self)(self.inverse_weight / norms**2)

    def distance(self, u: Array) -> float:
        return 0.0

    def start(self, u: Array, margin: float, product: float) -> tuple[Array, Array, Array]:
        return np.zeros(self.size), _NOTHING, _NOTHING

    def values(self, y: Array, s: Array) -> Array:
        return self.inverse_weight * y

    def scaling(self, s: Array, z: Array) -> Scaling:
        return self

    def longest_step(self, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
        return limit

    def ray(self, y: Array, z: Array) -> Array:
        return y * (self.inverse_weight == 0)

    def shift(self, target: Array) -> Array:
        return np.zeros(self.size)

    def corrector(self, product: float, ds: Array, dz: Array) -> Array:
        return _NOTHING

    def changes(self, target: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        return _NOTHING, _NOTHING
