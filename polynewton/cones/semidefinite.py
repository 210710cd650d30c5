"""Cones of positive semidefinite matrices, with Nesterov-Todd scaling.

A matrix's rows are its upper triangle, with the entries off the diagonal times the root of two, so that inner products
are kept. See Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", for the algebra.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array
from polynewton.cones.base import ConicCone, Rotation, Scaling
from polynewton.runtime import Breakdown


@functools.lru_cache(maxsize=32)
def triangle(order: int) -> tuple[Array, Array, Array]:
    """The row, the column and the factor of each packed entry."""
    rows, columns = np.triu_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2.0))


def _packed(matrix: Array) -> Array:
    rows, columns, factors = triangle(len(matrix))
    return factors * matrix[rows, columns]


def _root(matrix: Array) -> Array:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise Breakdown("A matrix has reached the boundary of its cone.") from None


class Semidefinite(ConicCone):
    def __init__(self, orders: list[int]) -> None:
        self.orders = orders
        sizes = np.array([order * (order + 1) // 2 for order in orders])
        self._starts = np.concatenate([[0], np.cumsum(sizes)])
        self.size = self.pairs = int(self._starts[-1])
        self.degree = sum(orders)
        self.blocks = np.repeat(np.arange(len(orders)), sizes)

    @functools.cached_property
    def rotation(self) -> Rotation:  # type: ignore[override]
        spans = list(itertools.pairwise(self._starts))
        columns = np.concatenate([np.tile(np.arange(start, end), end - start) for start, end in spans])
        row_starts = np.concatenate([[0], np.cumsum(np.diff(self._starts)[self.blocks])])
        return Rotation(sp.csr_array((np.ones(len(columns)), columns, row_starts), (self.size, self.size)))

    @classmethod
    def join(cls, cones: list[Self]) -> Self:
        return cls([order for cone in cones for order in cone.orders])

    def matrices(self, packed: Array) -> Iterator[Array]:
        for order, start in zip(self.orders, self._starts):
            rows, columns, factors = triangle(order)
            matrix = np.empty((order, order))
            matrix[rows, columns] = matrix[columns, rows] = packed[start : start + len(rows)] / factors
            yield matrix

    def distance(self, u: Array) -> float:
        return max(0.0, *(-float(np.linalg.eigvalsh(matrix)[0]) for matrix in self.matrices(u)))

    def start(self, u: Array, margin: float, product: float) -> tuple[Array, Array, Array]:
        slacks, duals = [], []
        for matrix in self.matrices(u):
            values, vectors = np.linalg.eigh(matrix)
            values = values + 2.0 * max(-values[0], 0.0) + margin
            slacks.append(_packed(vectors * values @ vectors.T))
            duals.append(_packed(vectors * (product / values) @ vectors.T))
        z = np.concatenate(duals)
        return -z, np.concatenate(slacks), z

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _NesterovTodd(self, s, z)

    def longest_step(self, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
        fastest = 1.0 / limit
        if not np.isfinite(ds.sum() + dz.sum()):
            raise Breakdown("The Newton direction is not finite.")
        for point, direction in ((s, ds), (z, dz)):
            for matrix, change in zip(self.matrices(point), self.matrices(direction)):
                inverse = np.linalg.inv(_root(matrix))
                fastest = max(fastest, -float(np.linalg.eigvalsh(inverse @ change @ inverse.T)[0]))
        return 1.0 / fastest


class _NesterovTodd(Scaling):
    """``H`` maps ``Z`` to ``W Z W``, where ``W = R R'`` and ``R' Z R`` is the diagonal matrix ``middle``.

    Its eigenvectors are the symmetric products of pairs of those of ``W``.
    """

    def __init__(self, cone: Semidefinite, s: Array, z: Array) -> None:
        self.cone = cone
        self.factors: list[tuple[Array, Array, Array]] = []
        entries, weights = [], []
        for slack, dual in zip(cone.matrices(s), cone.matrices(z)):
            slack_root, dual_root = _root(slack), _root(dual)
            left, middle, right = np.linalg.svd(dual_root.T @ slack_root)
            factor, inverse = slack_root @ right.T / np.sqrt(middle), (dual_root @ left / np.sqrt(middle)).T
            self.factors.append((factor, inverse, middle))
            vectors, roots, _ = np.linalg.svd(factor)
            rows, columns, _ = triangle(len(slack))
            weights.append((roots[rows] * roots[columns]) ** 2)
            entries.append(_congruence(vectors.T).ravel())
        self.rotation_entries, self.inverse_weight = np.concatenate(entries), np.concatenate(weights)

    def shift(self, target: Array) -> Array:
        return target

    def corrector(self, product: float, ds: Array, dz: Array) -> Array:
        targets = []
        for (factor, inverse, middle), slack, dual in zip(self.factors, self.cone.matrices(ds), self.cone.matrices(dz)):
            second_order = (inverse @ slack @ inverse.T) @ (factor.T @ dual @ factor)
            goal = 2.0 * product * np.eye(len(middle)) - second_order - second_order.T
            targets.append(_packed(factor @ (goal / np.add.outer(middle, middle)) @ factor.T))
        return np.concatenate(targets)

    def changes(self, target: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        return du, -dy


def _congruence(matrix: Array) -> Array:
    """The map from ``S`` to ``matrix @ S @ matrix.T``, on packed entries."""
    rows, columns, factors = triangle(len(matrix))
    first, second = matrix[rows] * (0.5 * factors[:, None]), matrix[columns]
    return (first[:, rows] * second[:, columns] + first[:, columns] * second[:, rows]) * factors
