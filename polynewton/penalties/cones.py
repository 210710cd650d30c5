"""Constraints on Euclidean norms: a ball, and second-order cones."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import TINY, Array, Values, length
from polynewton.operators.matrices import selection
from polynewton.penalties.base import ON_BOUNDARY, Multipliers, Proximable
from polynewton.penalties.groups import directions, group_norms
from polynewton.penalties.lifting import Lift, second_order_rows
from polynewton.penalties.separable import box
from polynewton.systems.face import Face

_NORM_ROUNDING = 1e-15
"""A point that exceeds the radius by this share is left alone, so that projecting twice changes nothing."""


class Ball(Proximable):
    """The constraint ``norm2(x) <= radius``, for a positive radius."""

    polyhedral = False
    constrained = is_indicator = True

    def __init__(self, size: int, radius: float) -> None:
        self.size, self.radius = size, radius

    def describe(self) -> str:
        return "Euclidean ball"

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Values) -> Array:
        return self.project(v)

    def project(self, x: Array) -> Array:
        size = length(x)
        return x * (self.radius / size) if size > self.radius * (1 + _NORM_ROUNDING) else x

    def support_point(self, z: Array) -> Array:
        return z * (self.radius / (length(z) or 1.0))

    def euclidean(self) -> tuple[float, float]:
        return 0.0, self.radius

    def _active(self, x: Array) -> bool:
        return length(x) >= self.radius * (1 - ON_BOUNDARY)

    def _multiplier(self, x: Array, z: Array) -> float:
        """The multiplier of the outward unit normal; zero inside the ball."""
        return max(float(z @ x), 0.0) / length(x) if self._active(x) else 0.0

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        return z - self._multiplier(x, z) / self.radius * x

    def face(self, x: Array, z: Array) -> Face:
        every, multiplier = np.arange(self.size), self._multiplier(x, z)
        if multiplier == 0:
            return Face(self.size, every)
        normal = directions(np.zeros(self.size, int), x / length(x))
        return Face(self.size, every, curvature=multiplier / self.radius, normals=normal)

    def lift(self) -> Lift:
        rows = selection(np.append(0, np.arange(self.size)), self.size, np.append(0.0, np.ones(self.size)))
        cone = second_order_rows(rows, np.append(self.radius, np.zeros(self.size)), np.zeros(self.size, int))
        return Lift(self.size, np.zeros(self.size), cones=[cone])

    def recession(self) -> Proximable:
        return box(self.size, 0.0, 0.0)

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        return Multipliers(np.zeros(self.size), np.array([self._multiplier(x, z)]))


class Cones(Proximable):
    """The constraints ``norm2(tail[labels == j]) <= head[j]`` on the vector of the heads, then the tails."""

    polyhedral = False
    constrained = is_indicator = True

    def __init__(self, labels: Array, count: int) -> None:
        self.labels, self.count, self.size = labels, count, count + len(labels)
        self._owner = np.concatenate([np.arange(count), labels])

    def describe(self) -> str:
        return "second-order cones" if self.count > 1 else "second-order cone"

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Values) -> Array:
        return self.project(v)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        tails = x[self.count :]
        return x[: self.count], tails, group_norms(self.labels, tails, self.count)

    def project(self, x: Array) -> Array:
        heads, tails, norms = self._split(x)
        level = np.maximum(0.5 * (heads + norms), 0.0)
        shrink = np.where(norms > heads, level / np.maximum(norms, TINY), 1.0)
        return np.concatenate([np.where(norms > heads, level, heads), tails * shrink[self.labels]])

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        heads, _, norms = self._split(x)
        outward = np.concatenate([-heads, x[self.count :]])
        boundary = (heads > 0) & (norms >= heads * (1 - ON_BOUNDARY))
        multiplier = np.maximum(np.bincount(self._owner, z * outward), 0.0) * boundary / np.maximum(2 * heads**2, TINY)
        return np.where((heads > 0)[self._owner], z - multiplier[self._owner] * outward, self.project(z))

    def pool(self, metric: Array) -> Values:
        return (np.bincount(self._owner, metric) / np.bincount(self._owner))[self._owner]

    def face(self, x: Array, z: Array) -> Face:
        heads, _, norms = self._split(x)
        inverse = ((heads > 0) & (norms >= heads * (1 - ON_BOUNDARY))) / np.maximum(heads, TINY)
        members = np.flatnonzero(heads[self._owner] > 0)
        owner = self._owner[members]
        ray = np.sqrt(0.5) * x * inverse[self._owner]
        normal = np.concatenate([-ray[: self.count], ray[self.count :]])
        multiplier = np.maximum(-z[: self.count], 0.0)
        flats, normals = directions(owner, ray[members]), directions(owner, normal[members])
        return Face(self.size, members, curvature=(multiplier * inverse)[owner], flats=flats, normals=normals)

    def lift(self) -> Lift:
        cones = second_order_rows(selection(np.arange(self.size), self.size), 0.0, self.labels)
        return Lift(self.size, np.zeros(self.size), cones=[cones])
