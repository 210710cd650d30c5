"""The constraint that triples of entries lie in exponential or power cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import EPS, Array, Values
from polynewton.cones.nonsymmetric import EXPONENTIAL, Nonsymmetric
from polynewton.operators.matrices import selection
from polynewton.penalties.base import ON_BOUNDARY, Proximable
from polynewton.penalties.cone_projections import project_rows
from polynewton.penalties.groups import directions
from polynewton.penalties.lifting import ConeRows, Lift
from polynewton.systems.face import Face

_AT_EDGE = 1e-100
"""An entry below this share of its triple is taken as zero, since the boundary's curvature there would overflow."""


@dataclass(frozen=True)
class _Boundary:
    """Where on its cone each triple lies. The arrays have a row for each."""

    at_floor: Array
    """The mask of the first two entries that are zero."""
    normal: Array
    """The outward unit normal on the smooth part of the boundary, and zero elsewhere."""
    ray: Array
    """The triple at unit length there, along which the boundary is flat."""
    curvature: Array
    """The boundary's curvature across the ray."""


class NonsymmetricCones(Proximable):
    """For each exponent ``p`` and the next three entries ``a, b >= 0`` and ``c``: ``abs(c) <= a**p * b**(1 - p)``.

    Where the exponent is `EXPONENTIAL`, the constraint is ``c <= a * log(b / a)``.
    """

    polyhedral = False
    constrained = is_indicator = has_iterative_prox = True
    block_size = 3

    def __init__(self, exponents: Array) -> None:
        self.exponents, self.size = exponents, 3 * len(exponents)
        self._is_power = exponents != EXPONENTIAL

    def describe(self) -> str:
        kinds = ["exponential"] * (not self._is_power.all()) + ["power"] * bool(self._is_power.any())
        return " and ".join(kinds) + " cones"

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Values) -> Array:
        return self.project(v)

    def project(self, x: Array) -> Array:
        rows = np.array(x, float).reshape(-1, 3)
        project_rows(self.exponents, rows)
        return rows.ravel()

    def pool(self, metric: Array) -> Values:
        return np.repeat((metric[::3] + metric[1::3] + metric[2::3]) / 3.0, 3)

    def _boundary(self, x: Array) -> _Boundary:
        rows = x.reshape(-1, 3)
        sizes = np.linalg.norm(rows, axis=1)
        at_floor = rows[:, :2] <= _AT_EDGE * sizes[:, None]
        is_smooth = ~at_floor.any(axis=1)
        sizes = np.where(is_smooth, sizes, 1.0)
        ray = np.where(is_smooth[:, None], rows / sizes[:, None], 1.0)
        (a, b, c), p, is_power = ray.T, self.exponents, self._is_power
        ratio = np.log(b / a)
        bound = np.where(is_power, b * np.exp(-p * ratio), a * ratio)
        slope_a, slope_b = np.where(is_power, p * bound / a, ratio - 1.0), np.where(is_power, (1 - p) * bound, a) / b
        side = np.where(is_power & (c < 0), -1.0, 1.0)
        normal = np.column_stack([-slope_a, -slope_b, side])
        lengths = np.linalg.norm(normal, axis=1)
        is_active = is_smooth & (bound - side * c <= ON_BOUNDARY * lengths)
        normal *= (is_active / lengths)[:, None]
        # The bound's Hessian is a multiple of the square of (1/a, -1/b).
        across = np.cross(normal, ray)
        multiple = np.where(is_power, p * (1 - p) * bound, a)
        curvature = multiple * (across[:, 0] / a - across[:, 1] / b) ** 2 / (lengths * sizes)
        return _Boundary(at_floor, normal, ray * is_active[:, None], curvature)

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        if not x.any():
            return self.project(z)
        boundary, rows = self._boundary(x), z.reshape(-1, 3)
        residual = rows - _multipliers(boundary, rows)[:, None] * boundary.normal
        residual[:, :2] = np.where(boundary.at_floor, np.maximum(rows[:, :2], 0.0), residual[:, :2])
        # At the apex every polar vector is a normal. Beside an edge, so are those of rays too close to tell from it.
        edges = np.flatnonzero(boundary.at_floor.any(axis=1))
        points, projected = x.reshape(-1, 3)[edges], np.array(rows[edges], float)
        project_rows(self.exponents[edges], projected)
        polar = rows[edges] - projected
        lengths = np.linalg.norm(points, axis=1) * np.linalg.norm(polar, axis=1)
        is_normal = np.abs(np.einsum("ij,ij->i", points, polar)) <= EPS * lengths
        residual[edges[is_normal]] = projected[is_normal]
        return residual.ravel()

    def face(self, x: Array, z: Array) -> Face:
        boundary = self._boundary(x)
        is_last_held = boundary.at_floor.any(axis=1) & (self._is_power | (x[2::3] == 0))
        members = np.flatnonzero(~np.column_stack([boundary.at_floor, is_last_held]))
        owner = members // 3
        curvature = _multipliers(boundary, z.reshape(-1, 3)) * boundary.curvature
        flats, normals = (directions(owner, part.ravel()[members]) for part in (boundary.ray, boundary.normal))
        return Face(self.size, members, curvature=curvature[owner], flats=flats, normals=normals)

    def lift(self) -> Lift:
        rows = ConeRows(selection(np.arange(self.size), self.size), 0.0, Nonsymmetric(self.exponents))
        return Lift(self.size, np.zeros(self.size), cones=[rows])


def _multipliers(boundary: _Boundary, rows: Array) -> Array:
    """The multiplier of each cone's unit normal."""
    return np.maximum(np.einsum("ij,ij->i", rows, boundary.normal), 0.0)
