"""The subspace on which a penalty is smooth, with the penalty's curvature on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, by_row, is_constant, spread, take, uniform
from polynewton.operators import Operator, Select
from polynewton.operators.matrices import (
    diagonal_matrix,
    is_dense,
    merged_columns,
    scale_columns,
    scale_rows,
    selection,
    stack_rows,
)
from polynewton.operators.stored import Dense, restrict, wrap
from polynewton.operators.transposed import Transposed
from polynewton.runtime import cached_property
from polynewton.systems.patterns import entry_rows

_LEAST_COMPILED = 5e4
"""The columns of a smaller matrix are merged by a product, which needs no compiled code."""


@dataclass(frozen=True)
class FaceRows:
    """The quadratic ``min over t of sum((matrix @ d - slack @ t)**2 / inverse_weight) / 2`` in ``d``.

    A row of zero inverse weight is an equality.
    """

    matrix: Matrix
    slack: Matrix
    inverse_weight: Array


@dataclass(frozen=True)
class Face:
    """Signed clusters of entries that move together; all other entries are fixed.

    The orthonormal basis ``Z`` has a column for each cluster. In its coordinates the curvature ``W`` is the
    diagonal ``curvature``, except that it vanishes along the columns of ``flats`` and that the subspace
    excludes the columns of ``normals``. Those columns are orthonormal, and the diagonal is constant on each.
    A cluster of several entries has no curvature.
    """

    size: int
    members: Array
    cluster: Array | None = None
    """The cluster of each member, numbered from zero; None if each is its own."""
    sign: Values = 1.0
    curvature: Values = 0.0
    flats: Matrix | None = None
    normals: Matrix | None = None

    @property
    def selects_entries(self) -> bool:
        """Whether ``Z`` only picks out the members."""
        return self.cluster is None and is_constant(self.sign, 1.0)

    @cached_property
    def labels(self) -> Array:
        return np.arange(len(self.members)) if self.cluster is None else self.cluster

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.labels)

    @property
    def width(self) -> int:
        """The number of clusters."""
        return len(self.members) if self.cluster is None else len(self.counts)

    @property
    def dim(self) -> int:
        return self.width - (0 if self.normals is None else self.normals.shape[1])

    @cached_property
    def _entries(self) -> Values:
        return self.sign if self.cluster is None else self.sign / np.sqrt(self.counts)[self.cluster]

    def expand(self, u: Array) -> Array:
        """``Z @ u``."""
        x = np.zeros(self.size)
        x[self.members] = self._entries * (u if self.cluster is None else u[self.cluster])
        return x

    def reduce(self, x: Array) -> Array:
        """``Z.T @ x``."""
        part = self._entries * x[self.members]
        return part if self.cluster is None else np.bincount(self.cluster, part).astype(float, copy=False)

    def mean(self, values: Values) -> Values:
        """The mean of the values in each cluster, signs aside."""
        if uniform(values) or self.cluster is None:
            return take(values, self.members)
        return np.bincount(self.cluster, values[self.members]) / self.counts

    @cached_property
    def matrix(self) -> Matrix:
        """``Z`` as a sparse matrix."""
        entries = spread(self._entries, len(self.members))
        return sp.csr_array((entries, (self.members, self.labels)), shape=(self.size, self.width))

    def merge(self, columns: Matrix) -> Matrix:
        """``A @ Z``, given the members' columns of ``A``."""
        if self.cluster is None:
            return scale_columns(columns, self.sign)
        return columns @ selection(self.cluster, self.width, self._entries)

    def restrict(self, operator: Operator) -> Operator:
        """``operator @ Z``."""
        if isinstance(operator, Select):
            column, entry = np.zeros(self.size, np.intp), np.zeros(self.size)
            column[self.members], entry[self.members] = self.labels, self._entries
            return operator.after(Select(column, self.width, entry))
        whole = len(self.members) == self.size and bool((np.diff(self.members) > 0).all())
        if self.selects_entries:
            return operator if whole else restrict(operator, self.members)
        if not operator.explicit:
            return operator.after(Transposed(wrap(self.matrix.T)))
        if isinstance(operator, Dense) and operator.cost >= _LEAST_COMPILED:
            factors = spread(self._entries, len(self.members))
            return Dense(merged_columns(operator.array, self.members, self.labels, factors, self.width))
        if 2 * len(self.members) < self.size:
            return wrap(self.merge(operator.columns(self.members)))
        full = operator.matrix()
        return wrap(full @ (self.matrix.toarray() if is_dense(full) and self.width <= len(full) else self.matrix))

    def project(self, u: Array) -> Array:
        """Remove the components along the normals."""
        return u if self.normals is None else u - self.normals @ (self.normals.T @ u)

    def apply_curvature(self, u: Array) -> Array:
        """``W @ u``."""
        if self.flats is not None:
            u = u - self.flats @ (self.flats.T @ u)
        return by_row(self.curvature, u) * u

    def resolve(self, u: Array, shift: Values) -> Array:
        """``(W + diag(shift))**-1 @ u`` on the subspace. The shift is constant on each flat and normal."""
        u = self.project(u)
        if self.flats is None:
            return u / by_row(self.curvature + shift, u)
        along = self.flats @ (self.flats.T @ u)
        return (u - along) / by_row(self.curvature + shift, u) + along / by_row(shift, u)

    def jacobian(self, v: Array, step: Values) -> Array:
        """The derivative of the prox, ``Z (I + step W)**-1 Z.T``, times ``v``."""
        shift = 1.0 / self.mean(step)
        return self.expand(self.resolve(shift * self.reduce(v), shift))

    def without(self, fixed: Array) -> Face:
        """The face with the entries of a mask fixed. The mask is constant on clusters, and off the flats."""
        keep = ~fixed[self.members]
        kept = np.flatnonzero(np.bincount(self.labels[keep], minlength=self.width))
        cluster = None if self.cluster is None else np.searchsorted(kept, self.cluster[keep])
        flats, normals = (None if m is None else sp.csr_array(m)[kept] for m in (self.flats, self.normals))
        return Face(
            self.size, self.members[keep], cluster, take(self.sign, keep), take(self.curvature, kept), flats, normals
        )

    def uncurved(self) -> Face:
        return replace(self, curvature=0.0, flats=None)

    def basis(self) -> Matrix:
        """A sparse basis of the subspace, which is orthonormal if there are no normals."""
        if self.normals is None:
            return self.matrix
        size = abs(self.normals).tocsc()
        pivots = np.asarray(size.argmax(axis=0)).ravel()
        heads = selection(pivots, self.width)
        elimination = heads.T @ scale_rows(self.normals.T, 1.0 / (heads @ self.normals).diagonal())
        tangent = diagonal_matrix(np.ones(self.width)) - elimination
        return self.matrix @ tangent.tocsc()[:, np.setdiff1d(np.arange(self.width), pivots)]

    def curvature_rows(self) -> FaceRows:
        """The positive curvature and the normals, in the coordinates of ``Z``."""
        curvature = spread(self.curvature, self.width)
        curved, count = np.flatnonzero(curvature > 0), self.width - self.dim
        matrix = selection(curved, self.width)
        if self.normals is not None:
            matrix = stack_rows([matrix, self.normals.T])
        slack = _on_rows([m for m in (self.flats, self.normals) if m is not None], curved, len(curved) + count)
        return FaceRows(matrix, slack, np.concatenate([1.0 / curvature[curved], np.zeros(count)]))

    def rows(self) -> FaceRows:
        """The subspace and its curvature, in the coordinates of the entries."""
        alone = np.zeros(self.size, bool)
        alone[self.members] = self.cluster is None or self.counts[self.cluster] == 1
        held = np.flatnonzero(~alone)
        matrix, ties = selection(held, self.size), _on_rows([] if self.cluster is None else [self.matrix], held)
        if self.normals is None and is_constant(self.curvature, 0.0):
            return FaceRows(matrix, ties, np.zeros(len(held)))
        curved = self.curvature_rows()
        spreading = selection(self.members, self.size, self.sign) if self.cluster is None else self.matrix.T
        return FaceRows(
            stack_rows([matrix, curved.matrix @ spreading]),
            stack_rows([ties, curved.slack], diagonally=True),
            np.concatenate([np.zeros(len(held)), curved.inverse_weight]),
        )


def _on_rows(matrices: list[Matrix], index: Array, height: int | None = None) -> Matrix:
    """Some rows of the matrices side by side, without empty columns, and with empty rows added up to a height."""
    rows, columns, entries, width = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)], 0
    for matrix in (own.tocsr() for own in matrices):
        position = np.full(matrix.shape[0], -1)
        position[index] = np.arange(len(index))
        placed = position[entry_rows(matrix)]
        kept = (placed >= 0) & (matrix.data != 0)
        is_used = np.bincount(matrix.indices[kept]) > 0
        rows.append(placed[kept])
        columns.append(width + np.cumsum(is_used)[matrix.indices[kept]] - 1)
        entries.append(matrix.data[kept])
        width += int(is_used.sum())
    order = np.argsort(every := np.concatenate(rows), kind="stable")
    starts = np.searchsorted(every[order], np.arange((height or len(index)) + 1))
    return sp.csr_array(
        (np.concatenate(entries)[order], np.concatenate(columns)[order], starts), (len(starts) - 1, width)
    )


def join(size: int, parts: list[tuple[Array, Face]]) -> Face:
    """The face of a vector whose blocks, at the given indices, have the given faces."""
    faces = [face for _, face in parts]
    starts = np.cumsum([0] + [face.width for face in faces])

    def diagonally(matrices: list[Matrix | None]) -> Matrix | None:
        if all(matrix is None for matrix in matrices):
            return None
        filled = [sp.csr_array((f.width, 0) if m is None else m) for f, m in zip(faces, matrices)]
        return stack_rows(filled, diagonally=True)

    def joined(values: list[Values], sizes: list[int], usual: float) -> Values:
        if all(is_constant(value, usual) for value in values):
            return usual
        return np.concatenate([spread(value, count) for value, count in zip(values, sizes)])

    clustered = any(face.cluster is not None for face in faces)
    return Face(
        size,
        np.concatenate([index[face.members] for index, face in parts]),
        np.concatenate([start + face.labels for start, face in zip(starts, faces)]) if clustered else None,
        joined([face.sign for face in faces], [len(face.members) for face in faces], 1.0),
        joined([face.curvature for face in faces], [face.width for face in faces], 0.0),
        diagonally([face.flats for face in faces]),
        diagonally([face.normals for face in faces]),
    )
