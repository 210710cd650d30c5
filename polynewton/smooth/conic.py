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
class AffineRows:
    """``matrix @ v + offset``, where ``v`` has the variables that existed when the rows were made."""

    matrix: Matrix
    offset: Array

    @classmethod
    def of(cls, operator: Operator, offset: Values = 0.0) -> AffineRows:
        return cls(_entries(operator), spread(offset, operator.shape[0]))

    @classmethod
    def constant(cls, values: Values, size: int) -> AffineRows:
        return cls(sp.csr_array((size, 0)), spread(values, size))

    @classmethod
    def stacked(cls, parts: list[AffineRows], width: int) -> AffineRows:
        matrix = sp.vstack([part.widened(width) for part in parts], format="csr")
        return cls(matrix, np.concatenate([part.offset for part in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, index: Array | slice) -> AffineRows:
        return AffineRows(self.matrix[index], self.offset[index])

    def __add__(self, other: AffineRows | Values) -> AffineRows:
        if not isinstance(other, AffineRows):
            return AffineRows(self.matrix, self.offset + other)
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return AffineRows(self.widened(width) + other.widened(width), self.offset + other.offset)

    def __mul__(self, factor: Values) -> AffineRows:
        return AffineRows(scale_rows(self.matrix, factor), self.offset * factor)

    def __neg__(self) -> AffineRows:
        return self * -1.0

    def __sub__(self, other: AffineRows) -> AffineRows:
        return self + -other

    def mapped(self, operator: Operator) -> AffineRows:
        return AffineRows(sp.csr_array(_entries(operator) @ self.matrix), operator.apply(self.offset))

    def total(self, weights: Values) -> AffineRows:
        weights = spread(weights, len(self))
        return AffineRows(sp.csr_array((self.matrix.T @ weights)[None]), np.array([weights @ self.offset]))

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
    exponential_cones: list[tuple[AffineRows, AffineRows, AffineRows]] = field(default_factory=list)
    power_cones: list[tuple[tuple[AffineRows, AffineRows, AffineRows], float]] = field(default_factory=list)
    nonnegatives: list[AffineRows] = field(default_factory=list)

    def variables(self, count: int) -> AffineRows:
        self.width += count
        return AffineRows(selection(np.arange(self.width - count, self.width), self.width), np.zeros(count))

    def exponential(self, a: AffineRows | float, b: AffineRows | float, c: AffineRows | float) -> None:
        """Require ``c <= a * log(b / a)``, which is ``a * exp(c / a) <= b``."""
        self.exponential_cones.append(_as_rows(a, b, c))

    def power(self, a: AffineRows | float, b: AffineRows | float, c: AffineRows | float, exponent: float) -> None:
        """Require ``abs(c) <= a**exponent * b**(1 - exponent)``."""
        self.power_cones.append((_as_rows(a, b, c), exponent))

    def nonnegative(self, rows: AffineRows) -> None:
        self.nonnegatives.append(rows)

    def above_exp(self, u: AffineRows) -> AffineRows:
        bound = self.variables(len(u))
        self.exponential(1.0, bound, u)
        return bound

    def above_relative_entropy(self, a: AffineRows | float, b: AffineRows | float) -> AffineRows:
        bound = self.variables(len(_as_rows(a, b, 0.0)[0]))
        self.exponential(a, b, -bound)
        return bound

    def above_power(self, u: AffineRows, exponent: float) -> AffineRows:
        """New variables that are at least ``abs(u)**exponent``, for an exponent above one."""
        bound = self.variables(len(u))
        self.power(bound, 1.0, u, 1.0 / exponent)
        return bound


def _as_rows(*parts: AffineRows | float) -> tuple[AffineRows, AffineRows, AffineRows]:
    size = next(len(part) for part in parts if isinstance(part, AffineRows))
    a, b, c = (part if isinstance(part, AffineRows) else AffineRows.constant(part, size) for part in parts)
    return a, b, c
