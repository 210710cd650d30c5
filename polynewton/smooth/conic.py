"""What a smooth convex function needs to write itself as cones: affine rows, new variables and constraints on them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, spread
from polynewton.operators import Operator
from polynewton.operators.matrices import scale_rows, selection

_MOST_PROBED_ENTRIES = 100_000
"""A matrix-free operator up to this size is cheap to write out by products."""


class NoConicForm(Exception):
    """A function cannot be written with exponential and power cones."""


@dataclass(frozen=True)
class Rows:
    """``matrix @ v + offset``, where ``v`` has the variables that existed when the rows were made."""

    matrix: Matrix
    offset: Array

    @classmethod
    def of(cls, operator: Operator, offset: Values = 0.0) -> Rows:
        return cls(_entries(operator), spread(offset, operator.shape[0]))

    @classmethod
    def constant(cls, values: Values, size: int) -> Rows:
        return cls(sp.csr_array((size, 0)), spread(values, size))

    @classmethod
    def stacked(cls, parts: list[Rows], width: int) -> Rows:
        matrix = sp.vstack([part.widened(width) for part in parts], format="csr")
        return cls(matrix, np.concatenate([part.offset for part in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, index: Array | slice) -> Rows:
        return Rows(self.matrix[index], self.offset[index])

    def __add__(self, other: Rows | Values) -> Rows:
        if not isinstance(other, Rows):
            return Rows(self.matrix, self.offset + other)
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Rows(self.widened(width) + other.widened(width), self.offset + other.offset)

    def __mul__(self, factor: Values) -> Rows:
        return Rows(scale_rows(self.matrix, factor), self.offset * factor)

    def __neg__(self) -> Rows:
        return self * -1.0

    def __sub__(self, other: Rows) -> Rows:
        return self + -other

    def mapped(self, operator: Operator) -> Rows:
        return Rows(sp.csr_array(_entries(operator) @ self.matrix), operator.apply(self.offset))

    def total(self, weights: Values) -> Rows:
        weights = spread(weights, len(self))
        return Rows(sp.csr_array((self.matrix.T @ weights)[None]), np.array([weights @ self.offset]))

    def widened(self, width: int) -> Matrix:
        return sp.csr_array((self.matrix.data, self.matrix.indices, self.matrix.indptr), (len(self), width))


def _entries(operator: Operator) -> Matrix:
    if not operator.explicit and operator.shape[0] * operator.shape[1] > _MOST_PROBED_ENTRIES:
        raise NoConicForm
    return sp.csr_array(operator.sparse())


@dataclass
class ConicBuilder:
    """Collects variables and constraints. A number among the arguments of a cone stands for constant rows."""

    width: int
    exponential_cones: list[tuple[Rows, Rows, Rows]] = field(default_factory=list)
    power_cones: list[tuple[tuple[Rows, Rows, Rows], float]] = field(default_factory=list)
    nonnegatives: list[Rows] = field(default_factory=list)

    def variables(self, count: int) -> Rows:
        self.width += count
        return Rows(selection(np.arange(self.width - count, self.width), self.width), np.zeros(count))

    def exponential(self, a: Rows | float, b: Rows | float, c: Rows | float) -> None:
        """Require ``c <= a * log(b / a)``, which is ``a * exp(c / a) <= b``."""
        self.exponential_cones.append(_as_rows(a, b, c))

    def power(self, a: Rows | float, b: Rows | float, c: Rows | float, exponent: float) -> None:
        """Require ``abs(c) <= a**exponent * b**(1 - exponent)``."""
        self.power_cones.append((_as_rows(a, b, c), exponent))

    def nonnegative(self, rows: Rows) -> None:
        self.nonnegatives.append(rows)

    def above_exp(self, u: Rows) -> Rows:
        bound = self.variables(len(u))
        self.exponential(1.0, bound, u)
        return bound

    def above_relative_entropy(self, a: Rows | float, b: Rows | float) -> Rows:
        bound = self.variables(len(_as_rows(a, b, 0.0)[0]))
        self.exponential(a, b, -bound)
        return bound

    def above_power(self, u: Rows, exponent: float) -> Rows:
        """New variables that are at least ``abs(u)**exponent``, for an exponent above one."""
        bound = self.variables(len(u))
        self.power(bound, 1.0, u, 1.0 / exponent)
        return bound


def _as_rows(*parts: Rows | float) -> tuple[Rows, Rows, Rows]:
    size = next(len(part) for part in parts if isinstance(part, Rows))
    a, b, c = (part if isinstance(part, Rows) else Rows.constant(part, size) for part in parts)
    return a, b, c
