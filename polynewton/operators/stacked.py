"""Operators on the same vector, one below another."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, add_up, spread, take, uniform
from polynewton.operators import matrices
from polynewton.operators.base import Operator, Select

_DENSE_SHARE = 0.5
"""With more than this share of its entries stored, a matrix is smaller and faster as a dense one."""


class Stack(Operator):
    """The results of the parts, end to end."""

    def __init__(self, parts: list[Operator]) -> None:
        self.parts = parts
        ends = np.cumsum([part.shape[0] for part in parts]).tolist()
        self.rows = [slice(end - part.shape[0], end) for part, end in zip(parts, ends)]
        self.shape = (ends[-1], parts[0].shape[1])
        self.explicit = all(part.explicit for part in parts)

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    def describe(self) -> str:
        return " above ".join(dict.fromkeys(part.describe() for part in self.parts))

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply(x) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return add_up([part.adjoint(y[rows]) for part, rows in zip(self.parts, self.rows)])

    def columns(self, index: Array) -> Matrix:
        pieces = [part.columns(index) for part in self.parts]
        if sum(map(matrices.stored, pieces)) > _DENSE_SHARE * self.shape[0] * len(index):
            return np.vstack([matrices.dense(piece) for piece in pieces])
        return sp.vstack([sp.csr_array(piece) for piece in pieces], format="csr")

    def sparse(self) -> Matrix:
        return sp.vstack([part.sparse() for part in self.parts], format="csr")

    def magnitude(self, x: Array) -> Array:
        return np.concatenate([part.magnitude(x) for part in self.parts])

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return add_up([part.adjoint_magnitude(y[rows], index) for part, rows in zip(self.parts, self.rows)])

    def column_squares(self, weights: Values = 1.0) -> Array:
        return add_up([part.column_squares(take(weights, rows)) for part, rows in zip(self.parts, self.rows)])


def stack(parts: list[Operator]) -> Operator:
    """The parts one below another. Selections stay one `Select`, which rules can recognise."""
    if len(parts) == 1:
        return parts[0]
    selects = [part for part in parts if isinstance(part, Select)]
    if len(selects) < len(parts):
        return Stack(parts)
    plain = all(uniform(part.scale) and part.scale == 1 for part in selects)
    scale = 1.0 if plain else np.concatenate([spread(part.scale, part.shape[0]) for part in selects])
    return Select(np.concatenate([part.index for part in selects]), parts[0].shape[1], scale)
