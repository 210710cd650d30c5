"""The null space of a sparse matrix, for showing a subspace to the user. No solver needs it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Matrix
from polynewton.operators.matrices import row_norms, scale_rows, selection
from polynewton.runtime import cached_property
from polynewton.systems.kkt.system import KktSystem

_LARGEST_DENSE = 1500
"""Up to this many columns a singular value decomposition is affordable; beyond it, random vectors are projected."""
_ROUNDING, _RANK_TOLERANCE = 1e-14, 1e-11
"""An entry of a unit row below the first is zero, and so is a singular value below the second share of the largest."""
_OVERSAMPLING, _SAMPLED_DIRECTION = 8, 1e-5
"""This many more vectors than the least dimension are projected. A true direction of theirs is far above the second."""


class NullSpace:
    """Rows that fix an entry or tie two are resolved exactly, into clusters; linear algebra does the rest."""

    def __init__(self, rows: Matrix) -> None:
        from scipy.sparse.csgraph import connected_components

        rows = _nonempty(rows)
        counts, first, size = np.diff(rows.indptr), rows.indptr[:-1], rows.shape[1]
        ties = np.flatnonzero(counts == 2)
        ties = ties[rows.data[first[ties]] == -rows.data[first[ties] + 1]]
        graph = sp.csr_array(
            (np.ones(len(ties)), (rows.indices[first[ties]], rows.indices[first[ties] + 1])), (size, size)
        )
        count, labels = connected_components(graph, directed=False)
        free = np.setdiff1d(np.arange(count), labels[rows.indices[first[counts == 1]]])
        self.clusters = selection(labels, count, 1.0 / np.sqrt(np.bincount(labels))[labels]).tocsc()[:, free]
        rest = np.setdiff1d(np.flatnonzero(counts > 1), ties)
        self.rest = _nonempty(scale_rows(rows[rest], 1.0 / row_norms(rows[rest])) @ self.clusters, _ROUNDING)

    @cached_property
    def _is_echelon(self) -> bool:
        """Whether the rows start in distinct columns, which makes them independent."""
        return len(np.unique(self.rest.indices[self.rest.indptr[:-1]])) == self.rest.shape[0]

    @property
    def dim(self) -> int:
        return self.rest.shape[1] - self.rest.shape[0] if self._is_echelon else self.basis.shape[1]

    @cached_property
    def basis(self) -> Matrix:
        """Orthonormal columns; sparse if clusters explain all the rows."""
        height, width = self.rest.shape
        if height == 0:
            return self.clusters
        rows = scale_rows(self.rest, 1.0 / row_norms(self.rest))
        if width <= _LARGEST_DENSE:
            _, values, vectors = np.linalg.svd(np.linalg.qr(rows.toarray(), mode="r"))
            rank = height if self._is_echelon else int((values > _RANK_TOLERANCE * values[0]).sum())
            return self.clusters @ vectors[rank:].T
        project = KktSystem(sp.eye_array(width, format="csr"), rows).factor(np.zeros(height), 1.0, _ROUNDING)
        rng, samples = np.random.default_rng(0), np.zeros((0, width))
        while True:  # Project random vectors until they stop adding directions.
            count = max(width - height + _OVERSAMPLING, 2 * len(samples), _OVERSAMPLING) - len(samples)
            samples = np.vstack(
                [samples, *(project(rng.standard_normal(width), np.zeros(height))[0] for _ in range(count))]
            )
            _, values, vectors = np.linalg.svd(samples, full_matrices=False)
            dim = width - height if self._is_echelon else int((values > _SAMPLED_DIRECTION).sum())
            if dim < len(samples):
                return self.clusters @ vectors[:dim].T


def _nonempty(rows: Matrix, noise: float = 0.0) -> Matrix:
    """A copy without the entries up to ``noise`` in size, and without the rows that are then empty."""
    rows = sp.csr_array(rows, copy=True)
    rows.sum_duplicates()
    rows.data[np.abs(rows.data) <= noise] = 0.0
    rows.eliminate_zeros()
    return rows[np.flatnonzero(np.diff(rows.indptr))]
