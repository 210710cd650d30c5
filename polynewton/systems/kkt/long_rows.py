"""Sets long rows apart, and takes them into a solve through their dense Schur complement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, Matrix
from polynewton.operators.matrices import blocks, dense, gram
from polynewton.runtime import checkpoint
from polynewton.systems import factors
from polynewton.systems.kkt.backend import Backend, KktMatrix, Solve
from polynewton.systems.patterns import RowSubset

DENSE_SHARE = 0.03
"""From this share of nonzeros on, BLAS on a dense copy is faster than sparse arithmetic."""
_LEAST_BLOCK_LENGTH = 1 << 13
"""Short rows count as this long, so that at most 64 are solved together and the temporaries stay in the cache."""


class SplitRows:
    """The short rows of matrices with one pattern, and the long ones, which are dense if that is faster."""

    def __init__(self, rows: Matrix, is_long: Array) -> None:
        self.short, self.long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        self._subsets = RowSubset(rows, self.short), RowSubset(rows, self.long)
        self._last: tuple[Matrix, Matrix, Matrix] = (None, None, None)

    def of(self, rows: Matrix) -> tuple[Matrix, Matrix]:
        if rows is not self._last[0]:
            short, long = (subset.of(rows) for subset in self._subsets)
            self._last = rows, short, long.toarray() if long.nnz >= DENSE_SHARE * np.prod(long.shape) else long
        return self._last[1:]


class DiagonalBackend(Backend):
    """A diagonal quadratic without rows."""

    regularisation = 1e-11

    def factor(self, matrix: KktMatrix) -> Solve:
        diagonal = matrix.quadratic.diagonal() + matrix.added
        return lambda top, bottom: ((top.T / diagonal).T, bottom)


class SchurBackend(Backend):
    """Another back end takes the quadratic and the short rows. Its solve must accept matrices."""

    def __init__(self, split: SplitRows, inner: Backend) -> None:
        self._split, self._inner = split, inner
        self.regularisation = max(inner.regularisation, DiagonalBackend.regularisation)

    def factor(self, matrix: KktMatrix) -> Solve:
        split = self._split
        short, long = split.of(matrix.rows)
        inner = self._inner.factor(replace(matrix, rows=short, inverse_weight=matrix.inverse_weight[split.short]))
        complement = self._complement(long, inner)
        complement.flat[:: len(complement) + 1] += matrix.inverse_weight[split.long]
        inverse = factors.cholesky(complement)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            y, own = np.empty(len(bottom)), bottom[split.short]
            y[split.long] = multipliers = inverse(long @ inner(top, own)[0] - bottom[split.long])
            x, y[split.short] = inner(top - long.T @ multipliers, own)
            return x, y

        return solve

    def _complement(self, long: Matrix, inner: Solve) -> Array:
        (height, width), others = long.shape, len(self._split.short)
        if isinstance(self._inner, DiagonalBackend):
            return dense(gram(long.T, inner(np.ones(width), np.zeros(0))[0]))
        complement = np.empty((height, height))
        for block in blocks(height, max((width + others) // 4, _LEAST_BLOCK_LENGTH)):
            checkpoint()
            columns = dense(long[block]).T
            solved = inner(columns, np.broadcast_to(0.0, (others, columns.shape[1])))[0]
            complement[block.start :, block] = long[block.start :] @ solved
            complement[block, block.stop :] = complement[block.stop :, block].T
        return complement
