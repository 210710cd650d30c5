"""The subspace and the curvature of a sum of terms ``h(K x)``, from those of each ``h``.

By Proposition 4.3 of Nghia, Vo and Vu, "Nonsmooth Newton methods with effective subspaces for polyhedral
regularization", the subspace is the preimage under ``K`` of the term's own. The curvature is ``K' W K``.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix, Values, is_constant, uniform
from polynewton.methods.coupled_prox.null_basis import NullBases
from polynewton.operators import Operator
from polynewton.operators.matrices import dense, is_dense, scale_rows, selection
from polynewton.operators.stored import wrap
from polynewton.runtime import cached_property
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.nullspace import NullSpace

_LARGEST_BASIS = 2e7
"""A dense basis with more entries costs more than the Newton step is worth, so the subspace is taken as zero."""
_WIDEST_DENSE = 1500
"""Up to this many columns, sparse rows are factored in dense form."""
_CANCELLED = 1e-13
"""A row that keeps less than this share of its length on the clusters holds there already."""


@dataclass(frozen=True)
class SpannedFace(Face):
    """A face whose orthonormal basis ``Z`` is dense. The curvature is diagonal in it, and every entry is a member."""

    vectors: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @cached_property
    def labels(self) -> Array:
        return np.zeros(self.size, np.intp)

    @property
    def width(self) -> int:
        return self.vectors.shape[1]

    @cached_property
    def matrix(self) -> Matrix:
        return self.vectors

    def expand(self, u: Array) -> Array:
        return self.vectors @ u

    def reduce(self, x: Array) -> Array:
        return x @ self.vectors

    def mean(self, values: Values) -> Values:
        """The diagonal of ``Z' diag(values) Z``."""
        return values if uniform(values) else values @ np.square(self.vectors)

    def merge(self, columns: Matrix) -> Matrix:
        return columns @ self.vectors

    def restrict(self, operator: Operator) -> Operator:
        return wrap(operator.times(self.vectors))


def equations(face: Face) -> Matrix:
    """Sparse rows whose null space is the subspace of a face: its fixed entries, its ties and its normals."""
    is_fixed = np.ones(face.size, bool)
    is_fixed[face.members] = False
    rows = [selection(np.flatnonzero(is_fixed), face.size)]
    if face.cluster is not None:
        order = np.argsort(face.cluster, kind="stable")
        signed = selection(face.members, face.size, face.sign)[order]
        tied = np.flatnonzero(np.diff(face.cluster[order]) == 0)
        rows.append(signed[tied + 1] - signed[tied])
    if face.normals is not None:
        rows.append((face.matrix @ face.normals).T)
    return sp.vstack(rows, format="csr") if len(rows) > 1 else rows[0]


def preimage(
    size: int, faces: list[Face], jacobians: list[Matrix], curves: list[WeightedGram], bases: NullBases
) -> Face:
    """The face of the sum. ``curves`` is the curvature of the terms' arguments, where they are not affine."""
    basis = _basis(size, [equations(face) @ jacobian for face, jacobian in zip(faces, jacobians)], bases)
    curved = [(face, jacobian) for face, jacobian in zip(faces, jacobians) if not is_constant(face.curvature, 0.0)]
    if basis is None or not basis.shape[1]:
        return Face(size, np.zeros(0, np.intp))
    if not curved and not curves:
        return SpannedFace(size, np.arange(size), vectors=basis) if is_dense(basis) else _cluster_face(basis)
    parts = [_curvature(face, jacobian @ basis) for face, jacobian in curved]
    if curves:
        parts.append(Hessian(basis.shape[1], [replace(t, outer=t.outer.after(wrap(basis))) for t in curves]).matrix)
    curvature = sum(parts[1:], parts[0])
    if not (is_dense(basis) or is_dense(curvature)) and not sp.triu(curvature, 1).count_nonzero():
        return replace(_cluster_face(basis), curvature=curvature.diagonal())
    if size * basis.shape[1] > _LARGEST_BASIS:
        return Face(size, np.zeros(0, np.intp))
    values, rotation = np.linalg.eigh(dense(curvature))
    return SpannedFace(size, np.arange(size), curvature=np.maximum(values, 0.0), vectors=basis @ rotation)


def _cluster_face(clusters: Matrix) -> Face:
    entries = sp.csr_array(clusters)
    return Face(clusters.shape[0], np.flatnonzero(np.diff(entries.indptr)), entries.indices.astype(np.intp))


def _curvature(face: Face, directions: Matrix) -> Matrix:
    """``directions' W directions``."""
    reduced = face.matrix.T @ directions
    weighted = scale_rows(reduced, face.curvature)
    product = reduced.T @ weighted
    return product if face.flats is None else product - (face.flats.T @ reduced).T @ (face.flats.T @ weighted)


def _basis(size: int, blocks: list[Matrix], bases: NullBases) -> Matrix | None:
    """Orthonormal columns that span the null space of the rows; None if they would have too many entries."""
    blocks = [block for block in blocks if block.shape[0]]
    full, thin = [block for block in blocks if is_dense(block)], [block for block in blocks if not is_dense(block)]
    may_tie = any(np.diff(block.indptr).min() <= 2 for block in thin)
    if blocks and size <= _WIDEST_DENSE and not may_tie:
        return bases.of(_unit_rows(np.vstack([dense(block) for block in blocks])))
    space = NullSpace(sp.vstack(thin or [sp.csr_array((0, size))], format="csr"))
    clusters, (height, width) = space.clusters, space.rest.shape
    if not (height or full) or not width:
        return clusters
    if size * (width if full else width - height) > _LARGEST_BASIS:
        return None
    if width > _WIDEST_DENSE and not full:
        return space.basis
    rows = np.vstack([_unit_rows(dense(space.rest)), *(_unit_rows(block) @ clusters for block in full)])
    rows = rows[np.linalg.norm(rows, axis=1) > _CANCELLED]
    return clusters @ bases.of(_unit_rows(rows)) if len(rows) else clusters


def _unit_rows(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
