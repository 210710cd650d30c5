"""Sums of Euclidean norms of groups that do not overlap."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import EPS, TINY, Array, Matrix, Values, spread, uniform
from polynewton.compiling import compiled
from polynewton.operators.matrices import selection
from polynewton.penalties.base import TIGHT, Proximable, worst
from polynewton.penalties.lifting import Lift, second_order_rows
from polynewton.systems.face import Face

_LONG = 100_000
"""From this length, a compiled sum that makes no temporary repays its loading."""
_PROJECTION_ROUNDING = 4 * EPS
"""A projection onto a ball may end this far outside it."""


def group_norms(labels: Array, x: Array, count: int) -> Array:
    if len(x) < _LONG:
        return np.sqrt(np.bincount(labels, x * x, count))
    squares = np.zeros(count)
    _add_squares(labels, x, squares)
    return np.sqrt(squares, out=squares)


@compiled
def _add_squares(labels: Array, x: Array, squares: Array) -> None:
    for i in range(len(x)):
        squares[labels[i]] += x[i] * x[i]


def directions(labels: Array, entries: Array) -> Matrix | None:
    """A column for each label that has a nonzero entry, which holds that label's entries."""
    rows = np.flatnonzero(entries)
    if not len(rows):
        return None
    columns = np.cumsum(np.bincount(labels[rows]) > 0) - 1
    starts = np.concatenate([[0], np.cumsum(entries != 0)])
    return sp.csr_array((entries[rows], columns[labels[rows]], starts), shape=(len(labels), columns[-1] + 1))


class GroupNorm(Proximable):
    """``sum(weights[j] * norm2(x[labels == j]))``, with every label from zero up in use."""

    polyhedral = False
    is_group_norm = True

    def __init__(self, labels: Array, weights: Array) -> None:
        self.labels, self.weights, self.size = labels, weights, len(labels)

    def describe(self) -> str:
        return "Euclidean norm" if len(self.weights) == 1 else f"group norm ({len(self.weights)} groups)"

    def norms(self, x: Array) -> Array:
        return group_norms(self.labels, x, len(self.weights))

    def value(self, x: Array) -> float:
        return float(self.weights @ self.norms(x))

    def _shrink(self, v: Array, thresholds: Array) -> Array:
        norms = self.norms(v)
        return v * (np.maximum(norms - thresholds, 0.0) / np.maximum(norms, TINY))[self.labels] + 0.0

    def prox(self, v: Array, step: Values) -> Array:
        if not uniform(step):
            steps = np.empty(len(self.weights))
            steps[self.labels] = step
            step = steps
        return self._shrink(v, step * self.weights)

    def norm_groups(self) -> tuple[Array, Array]:
        return self.labels, self.weights

    def conjugate_prox(self, v: Array, step: float) -> Array:
        factors = self.norms(v)
        if (factors <= (1 + _PROJECTION_ROUNDING) * self.weights).all():
            return v
        np.divide(self.weights, np.maximum(factors, self.weights + TINY, out=factors), out=factors)
        projected = factors[self.labels]
        projected *= v
        return projected

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        norms = self.norms(x)
        gradient = x * (self.weights / np.where(norms > 0, norms, np.inf))[self.labels]
        return self._shrink(z - gradient, self.weights * (norms == 0))

    def face(self, x: Array, z: Array) -> Face:
        return self._face(x, self.weights == 0)

    def effective_face(self, x: Array, z: Array) -> Face:
        return self._face(x, self.norms(z) >= (1 - TIGHT) * self.weights)

    def _face(self, x: Array, released: Array) -> Face:
        norms = self.norms(x)
        members = np.flatnonzero(((norms > 0) | released)[self.labels])
        labels = self.labels[members]
        inverse = (self.weights > 0) / np.where(norms > 0, norms, np.inf)
        flats = directions(labels, x[members] * inverse[labels])
        return Face(self.size, members, curvature=(self.weights * inverse)[labels], flats=flats)

    def pool(self, metric: Array) -> Values:
        return (np.bincount(self.labels, metric) / np.bincount(self.labels))[self.labels]

    def snap(self, x: Array, radius: Values) -> Array:
        small = (self.norms(x) <= self.norms(spread(radius, self.size))) & (self.weights > 0)
        return np.where(small[self.labels], 0.0, x)

    def steepness(self) -> Values:
        return self.weights[self.labels]

    def polar(self, z: Array) -> float:
        return float((self.norms(z) / np.maximum(self.weights, TINY)).max())

    def euclidean(self) -> tuple[float, float] | None:
        return (float(self.weights[0]), 0.0) if len(self.weights) == 1 and self.weights[0] > 0 else None

    def dual_slack(self, x: Array, z: Array) -> Array:
        is_held = (self.norms(x) == 0) & (self.weights > 0)
        return np.where(is_held, self.weights - self.norms(z), -np.inf)[self.labels]

    def select(self, x: Array, violation: Array, count: int) -> Array:
        chosen = np.zeros(len(self.weights), bool)
        groups = max(1, count * len(self.weights) // self.size)
        chosen[worst(self.norms(violation), groups, (self.norms(x) > 0) | (self.weights == 0))] = True
        return np.flatnonzero(chosen[self.labels])

    def restrict(self, index: Array) -> Proximable:
        kept, labels = np.unique(self.labels[index], return_inverse=True)
        return GroupNorm(labels, self.weights[kept])

    def lift(self) -> Lift:
        kept = np.flatnonzero(self.weights > 0)
        members = np.flatnonzero(self.weights[self.labels] > 0)
        rows = selection(np.concatenate([self.size + np.arange(len(kept)), members]), self.size + len(kept))
        cones = second_order_rows(rows, 0.0, np.searchsorted(kept, self.labels[members]))
        return Lift(self.size, np.concatenate([np.zeros(self.size), self.weights[kept]]), cones=[cones])
