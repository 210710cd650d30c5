"""Cones of different kinds side by side, so that the method sees one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array
from polynewton.cones.base import Cone, Rotation, Scaling
from polynewton.operators.matrices import diagonal_matrix


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])


class ProductCone(Cone):
    def __init__(self, cones: list[Cone]) -> None:
        self.cones = cones = [cone for cone in cones if cone.size]
        self.row_slices, self.pair_slices = _slices([c.size for c in cones]), _slices([c.pairs for c in cones])
        self.size, self.pairs = sum(cone.size for cone in cones), sum(cone.pairs for cone in cones)
        self.degree = sum(cone.degree for cone in cones)
        self.is_symmetric = all(cone.is_symmetric for cone in cones)
        self.rotation = self._joined_rotation() if any(cone.rotation for cone in cones) else None

    def __iter__(self) -> Iterator[tuple[Cone, slice, slice]]:
        """Each cone, with its rows and its pairs."""
        return zip(self.cones, self.row_slices, self.pair_slices)

    def _joined_rotation(self) -> Rotation:
        parts, extra = [], 0
        width = self.size + sum(cone.rotation.extra for cone in self.cones if cone.rotation)
        for cone, rows, _ in self:
            own = cone.rotation or Rotation(diagonal_matrix(np.ones(cone.size)))
            columns = np.concatenate([np.arange(rows.start, rows.stop), self.size + extra + np.arange(own.extra)])
            pattern, extra = own.pattern, extra + own.extra
            parts.append(
                sp.csr_array((pattern.data, columns[pattern.indices], pattern.indptr), (pattern.shape[0], width))
            )
        return Rotation(sp.vstack(parts, format="csr"), extra)

    def pooled(self, norms: Array) -> Array:
        """The norms of the rows, with the mean of the nonzero ones for each block that must share its scale."""
        norms = norms.copy()
        for cone, rows, _ in self:
            if cone.blocks is not None:
                counts = np.maximum(np.bincount(cone.blocks, norms[rows] > 0), 1)
                norms[rows] = (np.bincount(cone.blocks, norms[rows]) / counts)[cone.blocks]
        return norms

    def for_rows_divided(self, norms: Array) -> ProductCone:
        scaled = object.__new__(ProductCone)  # The layout and the rotation stay, and are costly to make again.
        vars(scaled).update(vars(self), cones=[cone.for_rows_divided(norms[rows]) for cone, rows, _ in self])
        return scaled

    def distance(self, u: Array) -> float:
        return max((cone.distance(u[rows]) for cone, rows, _ in self), default=0.0)

    def start(self, u: Array, margin: float, product: float) -> tuple[Array, Array, Array]:
        parts = [cone.start(u[rows], margin, product) for cone, rows, _ in self]
        y, s, z = (_joined([part[kind] for part in parts]) for kind in range(3))
        return y, s, z

    def values(self, y: Array, s: Array) -> Array:
        return _joined([cone.values(y[rows], s[pairs]) for cone, rows, pairs in self])

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _ProductScaling(self, [cone.scaling(s[pairs], z[pairs]) for cone, _, pairs in self])

    def longest_step(self, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
        for cone, _, pairs in self:
            limit = cone.longest_step(s[pairs], z[pairs], ds[pairs], dz[pairs], limit)
            if limit == 0:  # Rounding has put a point on its boundary, and the other cones divide by the limit.
                break
        return limit

    def ray(self, y: Array, z: Array) -> Array:
        return _joined([cone.ray(y[rows], z[pairs]) for cone, rows, pairs in self])

    def is_central(self, s: Array, z: Array, product: float) -> bool:
        return all(cone.is_central(s[pairs], z[pairs], product) for cone, _, pairs in self)


class _ProductScaling(Scaling):
    def __init__(self, product: ProductCone, scalings: list[Scaling]) -> None:
        self.parts = list(zip(scalings, product.row_slices, product.pair_slices))
        self.inverse_weight = _joined([scaling.inverse_weight for scaling in scalings])
        if product.rotation:
            pairs = zip(product.cones, scalings)
            self.rotation_entries = _joined([s.rotation_entries if c.rotation else np.ones(c.size) for c, s in pairs])

    def shift(self, target: Array) -> Array:
        return _joined([scaling.shift(target[pairs]) for scaling, _, pairs in self.parts])

    def corrector(self, product: float, ds: Array, dz: Array) -> Array:
        return _joined([scaling.corrector(product, ds[pairs], dz[pairs]) for scaling, _, pairs in self.parts])

    def changes(self, target: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        parts = [scaling.changes(target[pairs], dy[rows], du[rows]) for scaling, rows, pairs in self.parts]
        return _joined([ds for ds, _ in parts]), _joined([dz for _, dz in parts])

    def recentring(self, s: Array, z: Array, low: float, high: float) -> Array:
        return _joined([scaling.recentring(s[pairs], z[pairs], low, high) for scaling, _, pairs in self.parts])
