"""A limit on the number of nonzeros."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Values
from polynewton.penalties.base import Proximable
from polynewton.systems.face import Face


class Cardinality(Proximable):
    """The constraint that at most ``limit`` entries are not zero."""

    convex = False
    polyhedral = False
    constrained = True
    liftable = False
    only_counts = True

    def __init__(self, size: int, limit: int) -> None:
        self.size, self.limit = size, limit

    def describe(self) -> str:
        return f"at most {self.limit} nonzeros"

    def value(self, x: Array) -> float:
        return 0.0

    def values(self, x: Array) -> Array:
        return np.zeros(len(x))

    def _largest(self, sizes: Array) -> Array:
        """The mask of the nonzeros among the ``limit`` largest sizes."""
        kept = np.zeros(self.size, bool)
        kept[np.argpartition(-sizes, self.limit - 1)[: self.limit]] = True
        return kept & (sizes > 0)

    def prox(self, v: Array, step: Values) -> Array:
        return np.where(self._largest(np.abs(v) / np.sqrt(step)), v, 0.0)

    def project(self, x: Array) -> Array:
        return self.prox(x, 1.0)

    def pool(self, metric: Array) -> Values:
        return metric

    def face(self, x: Array, z: Array) -> Face:
        return Face(self.size, np.flatnonzero(x))

    def spare_nonzeros(self, x: Array) -> float:
        return self.limit - int(np.count_nonzero(x))

    def majorant_weights(self, x: Array, z: Array | None = None) -> Array:
        """With ``z``, a support that is not full is filled up, so that the subgradient must vanish on all of it."""
        free = self._largest(np.abs(x))
        if z is not None:
            free[np.argsort(np.where(free, -1.0, np.abs(z)))[: self.limit]] = True
        return np.where(free, 0.0, np.inf)
