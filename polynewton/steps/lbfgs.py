"""The limited-memory BFGS matrix, and its inverse."""

from __future__ import annotations

from collections import deque

import numpy as np

from polynewton.arrays import Array, Values
from polynewton.operators.structured import Symmetric
from polynewton.systems.hessian import Hessian

_LEAST_COSINE = 1e-10
"""A move and a change of gradient that are nearer to orthogonal would make the matrix nearly singular."""


class Lbfgs:
    """A positive definite matrix that maps the latest move to its change of gradient.

    It is a multiple of ``diag(1/step)``, updated with the last ``memory`` pairs.
    """

    def __init__(self, size: int, memory: int, step: Values) -> None:
        self.size, self.step, self.scale = size, step, 1.0 / step
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)

    def update(self, move: Array, change: Array) -> None:
        """Take in a pair, unless it would cost the matrix its definiteness."""
        curvature, change_squared = float(move @ change), float(change @ (self.step * change))
        lengths = np.sqrt(move @ (move / self.step)) * np.sqrt(change_squared)
        if _LEAST_COSINE * lengths < curvature < np.inf:
            root = np.sqrt(curvature)
            self.pairs.append((move / root, change / root))
            self.scale = change_squared / curvature / self.step

    def solve(self, v: Array) -> Array:
        """The inverse times ``v``, by the two-loop recursion."""
        weights = []
        for move, change in reversed(self.pairs):
            weights.append(move @ v)
            v = v - weights[-1] * change
        v = v / self.scale
        for (move, change), weight in zip(self.pairs, reversed(weights)):
            v = v + (weight - change @ v) * move
        return v

    def hessian(self) -> Hessian:
        """The matrix, as its diagonal plus and minus one outer product for each pair."""
        scale, rows = self.scale, np.zeros((2 * len(self.pairs), self.size))
        signs = np.tile([1.0, -1.0], len(self.pairs))

        def apply(v: Array) -> Array:
            return scale * v + (signs * (rows @ v)) @ rows

        for k, (move, change) in enumerate(self.pairs):
            image = apply(move)
            if (curvature := move @ image) > 0:
                rows[2 * k], rows[2 * k + 1] = change, image / np.sqrt(curvature)
        return Hessian.of(Symmetric(apply, self.size))
