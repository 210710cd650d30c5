"""The checked data of one fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import _check_sample_weight

from polynewton.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Samples:
    X: Matrix
    y: Array
    """The targets; for a classifier, the numbers of the classes."""
    weights: Array

    @classmethod
    def of(cls, X: Matrix, y: Array, sample_weight: Any) -> Samples:
        """The solver works in double precision, whatever the design came in."""
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64)
        if weights.min() < 0:
            raise ValueError("Sample weights must not be negative, and cannot all be zero.")
        return cls(X.astype(np.float64, copy=False), y, weights)

    def take(self, rows: Array) -> Samples:
        return Samples(self.X[rows], self.y[rows], self.weights[rows])

    def with_weight(self) -> Samples:
        """The samples that have a weight."""
        kept = np.flatnonzero(self.weights)
        if not len(kept):
            raise ValueError("Sample weights must not be negative, and cannot all be zero.")
        return self if len(kept) == len(self.y) else self.take(kept)

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()
