"""Finds out whether a dense positive semidefinite matrix is a diagonal plus one of low rank."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.operators.matrices import blocks
from polynewton.systems.factors import unit_scale

_SMALLEST = 100
"""A smaller matrix is factorised as fast as it is analysed."""
_FIRST_SAMPLE, _LARGEST_SAMPLE = 24, 256
"""The sides of the sampled blocks. They double, so that the search costs little beside one Cholesky factorisation."""
_OVERSAMPLING = 4
"""A block shows the rank only if it has this many more rows than that."""
_RANK_GAP = 1e-12
"""Singular values below this share of the largest are rounding."""
_EXACT = 2e-13
"""The largest error allowed in an entry, with the diagonal scaled to one. Fifty factors leave a fifth of it."""


def diagonal_and_factor(matrix: Array) -> tuple[Array, Array] | None:
    """``d >= 0`` and a wide ``F`` with ``matrix == diag(d) + F.T @ F`` to rounding, if there are such."""
    size = len(matrix)
    if size < _SMALLEST:
        return None
    scale, order = unit_scale(matrix.diagonal()), np.random.default_rng(0).permutation(size)
    limit, side = min(size // 4, _LARGEST_SAMPLE), _FIRST_SAMPLE
    while True:
        if (found := _from_samples(matrix, scale, order[: 4 * side].reshape(4, side))) or side == limit:
            return found
        side = min(2 * side, limit)


def _from_samples(matrix: Array, scale: Array, samples: Array) -> tuple[Array, Array] | None:
    """A block off the diagonal belongs to the low-rank part ``L`` alone, and determines it if it has its rank.

    For disjoint sets ``I`` and ``J``, ``L[i, i] = P[i, J] @ pinv(P[I, J]) @ P[I, i]`` at every ``i`` outside them. A
    second pair of sets gives the entries in the first.
    """
    estimates, rank = [], 0
    for rows, columns in (samples[:2], samples[2:]):
        left, values, right = np.linalg.svd(matrix[np.ix_(rows, columns)] * scale[rows, None] * scale[columns])
        rank = int((values > _RANK_GAP * values[0]).sum())
        if not 0 < rank <= len(rows) - _OVERSAMPLING:
            return None
        first = (right[:rank] * scale[columns]) @ matrix[columns]
        second = (left[:, :rank].T * scale[rows]) @ matrix[rows]
        estimates.append((first * second / values[:rank, None]).sum(axis=0))
    estimates[0][samples[:2].ravel()] = estimates[1][samples[:2].ravel()]
    diagonal = matrix.diagonal() - estimates[0]

    def low_rank_times(vectors: Array) -> Array:
        scaled = scale[:, None] * vectors
        return scale[:, None] * (matrix @ scaled - diagonal[:, None] * scaled)

    probes = np.random.default_rng(0).standard_normal((len(matrix), rank + _OVERSAMPLING))
    basis = np.linalg.qr(low_rank_times(probes))[0]
    values, vectors = np.linalg.eigh(basis.T @ low_rank_times(basis))
    factor = (basis @ vectors[:, -rank:] * np.sqrt(np.maximum(values[-rank:], 0.0))).T / scale
    diagonal = matrix.diagonal() - (factor**2).sum(axis=0)
    diagonal = np.where(diagonal * scale**2 > _EXACT, diagonal, 0.0)
    return (diagonal, factor) if _is_exact(matrix, scale, diagonal, factor) else None


def _is_exact(matrix: Array, scale: Array, diagonal: Array, factor: Array) -> bool:
    for rows in blocks(*matrix.shape):
        error = factor[:, rows].T @ factor - matrix[rows]
        own = np.arange(len(error))
        error[own, rows.start + own] += diagonal[rows]
        if not ((np.abs(error) * scale).max(axis=1) * scale[rows]).max() <= _EXACT:
            return False
    return True
