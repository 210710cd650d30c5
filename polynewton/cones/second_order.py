"""Second-order cones ``head >= norm2(tail)``, with Nesterov-Todd scaling. Each cone's rows are its head, then its tail.

See Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", for the algebra.
"""

from __future__ import annotations

from typing import Self

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array
from polynewton.compiling import compiled
from polynewton.cones.base import ConicCone, Rotation, Scaling

_LARGEST_ROTATED = 5
"""A larger cone would fill in if all its rows were mixed, so only two of its eigenvectors become rows."""
_ROWS_PER_WEIGHT = 3
"""A cone's barrier is weighted by its size. Among many inequalities, a large cone of unit weight would be held so close
to its curved boundary that the steps along it were short."""
_LEAST_DEPTH = 3e-14
"""No cone is aimed closer to its boundary than this share of its head, where rounding would put it outside."""
_HALF_ROOT = 0.5**0.5


class SecondOrder(ConicCone):
    def __init__(self, sizes: Array) -> None:
        self.sizes, self.starts = sizes, np.concatenate([[0], np.cumsum(sizes)])
        self.size = self.pairs = int(self.starts[-1])
        self.weights = np.maximum(sizes // _ROWS_PER_WEIGHT, 1)
        self.degree = int(self.weights.sum())
        self.blocks = np.repeat(np.arange(len(sizes)), sizes)
        self.rotation = _rotation_pattern(sizes, self.starts)

    @classmethod
    def join(cls, cones: list[Self]) -> Self:
        return cones[0] if len(cones) == 1 else cls(np.concatenate([cone.sizes for cone in cones]))

    def _heads_and_norms(self, u: Array) -> tuple[Array, Array]:
        squares = u * u
        squares[self.starts[:-1]] = 0.0
        return u[self.starts[:-1]], np.sqrt(np.add.reduceat(squares, self.starts[:-1]))

    def distance(self, u: Array) -> float:
        heads, norms = self._heads_and_norms(u)
        return float((norms - heads).max(initial=0.0))

    def start(self, u: Array, margin: float, product: float) -> tuple[Array, Array, Array]:
        heads, norms = self._heads_and_norms(u)
        heads = np.maximum(heads, norms) + norms + margin
        s = u.copy()
        s[self.starts[:-1]] = heads
        z = -s  # The central dual is the inverse of the slack: its reflection, over its determinant.
        z[self.starts[:-1]] = heads
        z *= (product * self.weights / ((heads - norms) * (heads + norms)))[self.blocks]
        return -z, s, z

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _NesterovTodd(self, s, z)

    def longest_step(self, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
        return 1.0 / _fastest_approach(self.starts, z, dz, _fastest_approach(self.starts, s, ds, 1.0 / limit))


class _NesterovTodd(Scaling):
    """``H = W @ W``, where ``W`` is ``eta`` times the hyperbolic rotation that takes the unit to ``w``."""

    def __init__(self, cone: SecondOrder, s: Array, z: Array) -> None:
        assert cone.rotation is not None
        self.starts, self.weights, self.z = cone.starts, cone.weights, z
        self.least_products = _LEAST_DEPTH * s[cone.starts[:-1]] * z[cone.starts[:-1]]
        self.w, self.eta, self.unit_tail = np.empty(cone.size), np.empty(len(cone.sizes)), np.zeros(cone.size)
        self.rotation_entries = np.empty(cone.rotation.pattern.nnz)
        self.inverse_weight = np.empty(cone.rotation.pattern.shape[0])
        _scale(self.starts, s, z, self.w, self.eta, self.unit_tail, self.rotation_entries, self.inverse_weight)

    def shift(self, target: Array) -> Array:
        return target

    def corrector(self, product: float, ds: Array, dz: Array) -> Array:
        target = np.empty(len(ds))
        products = np.maximum(product * self.weights, self.least_products)
        _correct(self.starts, self.w, self.eta, self.z, ds, dz, products, target, *np.empty((3, len(ds))))
        return target

    def changes(self, target: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        return du, -dy


def _rotation_pattern(sizes: Array, starts: Array) -> Rotation:
    """A small cone is a full block. A large one has two full rows, and a row for each entry of its tail and ``S``."""
    is_large = sizes > _LARGEST_ROTATED
    owner = np.repeat(np.arange(len(sizes)), sizes + is_large)
    place = np.arange(len(owner)) - np.concatenate([[0], np.cumsum(sizes + is_large)])[owner]
    is_tail_row = is_large[owner] & (place >= 2)
    counts = np.where(is_tail_row, 2, sizes[owner])
    row_starts = np.concatenate([[0], np.cumsum(counts)])
    columns = np.repeat(starts[owner] - row_starts[:-1], counts) + np.arange(row_starts[-1])
    tails = np.flatnonzero(is_tail_row)
    columns[row_starts[tails]] = starts[owner[tails]] + place[tails] - 1
    columns[row_starts[tails] + 1] = starts[-1] + (np.cumsum(is_large) - 1)[owner[tails]]
    extra = int(is_large.sum())
    return Rotation(sp.csr_array((np.ones(len(columns)), columns, row_starts), (len(owner), starts[-1] + extra)), extra)


@compiled
def _tail_product(a: Array, b: Array, head: int, end: int) -> float:
    total = 0.0
    for i in range(head + 1, end):
        total += a[i] * b[i]
    return total


@compiled
def _root_determinant(a: Array, head: int, end: int) -> float:
    norm = np.sqrt(_tail_product(a, a, head, end))
    return np.sqrt((a[head] - norm) * (a[head] + norm))


@compiled
def _rotate(w: Array, a: Array, head: int, end: int, sign: float, factor: float, result: Array) -> None:
    """``factor`` times the hyperbolic rotation of ``a`` that takes the unit to ``w``; with ``sign`` -1, its inverse."""
    overlap = sign * _tail_product(w, a, head, end)
    along = sign * (a[head] + overlap / (1.0 + w[head]))
    result[head] = factor * (w[head] * a[head] + overlap)
    for i in range(head + 1, end):
        result[i] = factor * (a[i] + along * w[i])


@compiled
def _scale(
    starts: Array, s: Array, z: Array, w: Array, eta: Array, unit_tail: Array, entries: Array, inverse_weight: Array
) -> None:
    """Fill in each cone's Nesterov-Todd point ``w`` and factor ``eta``, and from them its rotation and weights."""
    for cone in range(len(eta)):
        head, end = starts[cone], starts[cone + 1]
        s_size, z_size = _root_determinant(s, head, end), _root_determinant(z, head, end)
        overlap = (s[head] * z[head] + _tail_product(s, z, head, end)) / (s_size * z_size)
        factor = 1.0 / np.sqrt(2.0 + 2.0 * overlap)
        for i in range(head + 1, end):
            w[i] = factor * (s[i] / s_size - z[i] / z_size)
        squares = _tail_product(w, w, head, end)
        w[head], eta[cone] = np.sqrt(1.0 + squares), np.sqrt(s_size / z_size)
        for i in range(head + 1, end):
            unit_tail[i] = w[i] / np.sqrt(squares) if squares > 0 else 1.0 * (i == head + 1)
    _diagonalise(starts, w, eta, unit_tail, entries, inverse_weight)


@compiled
def _diagonalise(starts: Array, w: Array, eta: Array, unit: Array, entries: Array, inverse_weight: Array) -> None:
    """``H`` has the eigenvectors ``(1, unit)`` and ``(1, -unit)``, and is ``eta**2`` on the rest of the space."""
    row = at = 0
    for cone in range(len(eta)):
        head, end = starts[cone], starts[cone + 1]
        stretch = w[head] + _tail_product(w, unit, head, end)
        for sign in (1.0, -1.0):
            entries[at] = _HALF_ROOT
            for i in range(head + 1, end):
                entries[at + i - head] = sign * _HALF_ROOT * unit[i]
            inverse_weight[row] = (eta[cone] * stretch if sign > 0 else eta[cone] / stretch) ** 2
            row, at = row + 1, at + end - head
        if end - head > _LARGEST_ROTATED:  # The extra variable frees the rows of the tail along the unit vector.
            for i in range(head + 1, end):
                entries[at], entries[at + 1], inverse_weight[row] = 1.0, unit[i], eta[cone] ** 2
                row, at = row + 1, at + 2
            continue
        first = unit[head + 1]
        pivot = first + (1.0 if first >= 0 else -1.0)
        for k in range(head + 2, end):  # The other rows of the reflection that takes the unit vector to an axis.
            share = unit[k] / (1.0 + abs(first))
            entries[at], entries[at + 1] = 0.0, -share * pivot
            for i in range(head + 2, end):
                entries[at + i - head] = 1.0 * (i == k) - share * unit[i]
            inverse_weight[row] = eta[cone] ** 2
            row, at = row + 1, at + end - head


@compiled
def _correct(
    starts: Array,
    w: Array,
    eta: Array,
    z: Array,
    ds: Array,
    dz: Array,
    products: Array,
    target: Array,
    middle: Array,
    a: Array,
    b: Array,
) -> None:
    """``W @ c``, where the Jordan product of ``W @ z`` and ``c`` is the goal less that of the scaled direction."""
    for cone in range(len(eta)):
        head, end = starts[cone], starts[cone + 1]
        _rotate(w, z, head, end, 1.0, eta[cone], middle)
        _rotate(w, ds, head, end, -1.0, 1.0 / eta[cone], a)
        _rotate(w, dz, head, end, 1.0, eta[cone], b)
        goal = products[cone] - a[head] * b[head] - _tail_product(a, b, head, end)
        for i in range(head + 1, end):
            a[i] = -a[head] * b[i] - b[head] * a[i]
        determinant = _root_determinant(middle, head, end) ** 2
        a[head] = (middle[head] * goal - _tail_product(middle, a, head, end)) / determinant
        for i in range(head + 1, end):
            a[i] = (a[i] - a[head] * middle[i]) / middle[head]
        _rotate(w, a, head, end, 1.0, eta[cone], target)


@compiled
def _fastest_approach(starts: Array, a: Array, change: Array, fastest: float) -> float:
    """One over the step at which ``a`` first leaves a cone. Each is rotated so that ``a`` is its unit."""
    for cone in range(len(starts) - 1):
        head, end = starts[cone], starts[cone + 1]
        size = _root_determinant(a, head, end)
        overlap = _tail_product(a, change, head, end) / size
        along, squares = (change[head] - overlap / (1.0 + a[head] / size)) / size, 0.0
        for i in range(head + 1, end):
            squares += (change[i] - along * a[i]) ** 2
        fastest = max(fastest, (np.sqrt(squares) - (a[head] * change[head] / size - overlap)) / size)
    return fastest
