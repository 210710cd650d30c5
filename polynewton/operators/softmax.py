"""The curvature of ``log_sum_exp`` on the rows of a matrix: one small block for each row."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.operators.base import Operator
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.matrices import dense, gram_blocks
from polynewton.runtime import cached_property, checkpoint


class SoftmaxCurvature(Operator):
    """Block ``i`` is ``weights[i] * (diag(p) - outer(p, p))``, where ``p = shares[i]`` adds up to one."""

    def __init__(self, shares: Array, weights: Array) -> None:
        self.shares, self.weights = shares, weights
        self.weighted = shares * weights[:, None]
        self.shape = (shares.size, shares.size)

    @property
    def cost(self) -> float:
        return 3.0 * self.shares.size

    def describe(self) -> str:
        return "softmax curvature"

    def apply(self, x: Array) -> Array:
        if x.ndim == 1:
            rows = x.reshape(self.shares.shape)
            centred = rows - np.einsum("ij,ij->i", rows, self.shares)[:, None]
            centred *= self.weighted
            return centred.ravel()
        rows = x.reshape(*self.shares.shape, -1)
        return (self.weighted[:, :, None] * (rows - self.shares[:, None, :] @ rows)).reshape(x.shape)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    @cached_property
    def diagonal(self) -> Array:
        return (self.weighted * (1.0 - self.shares)).ravel()

    def magnitude(self, x: Array) -> Array:
        """The blocks have a positive diagonal and no other positive entry."""
        return np.abs(2.0 * self.diagonal * x - self.apply(x))

    def matrix(self) -> Matrix:
        rows, count = self.shares.shape
        blocks = self.weighted[:, :, None] * (np.eye(count) - self.shares[:, None, :])
        return sp.bsr_array((blocks, np.arange(rows), np.arange(rows + 1)), shape=self.shape).tocsr()

    def columns(self, index: Array) -> Matrix:
        return self.matrix()[:, index]

    def mean_block(self) -> tuple[Array, Array]:
        """The trace of each block, and the sum of the blocks scaled to a unit trace."""
        traces = self.diagonal.reshape(self.shares.shape).sum(axis=1)
        total = np.diag(self.weighted.sum(axis=0)) - self.weighted.T @ self.shares
        return traces, total / (traces.sum() or 1.0)

    def between(self, outer: Columnwise) -> Array:
        """``outer.T @ self @ outer``. Each column's own block is formed apart, so that nothing cancels."""
        size, design = outer.shape[1], outer.design
        result = np.zeros((size, size))
        if design.stored_dense:
            features, columns = np.divmod(np.maximum(outer.slots, 0), outer.count)
            roots = np.sqrt(self.weights)[:, None] * self.shares
            for block in gram_blocks(design.shape[0], max(size, design.shape[1])):
                checkpoint()
                rows = np.arange(*block.indices(design.shape[0]))
                means = design.take_rows(rows).columns(features) * roots[block][:, columns]
                result -= means.T @ means
            result[outer.slots < 0] = result[:, outer.slots < 0] = 0.0
        else:
            for column, (entries, features) in enumerate(outer.by_column):
                for other, (others, other_features) in enumerate(outer.by_column[:column]):
                    checkpoint()
                    gram = design.gram(self.weighted[:, column] * self.shares[:, other])
                    crossed = -dense(gram[features][:, other_features])
                    result[np.ix_(entries, others)], result[np.ix_(others, entries)] = crossed, crossed.T
        for column, (entries, _) in enumerate(outer.by_column):
            if len(entries):
                result[np.ix_(entries, entries)] = dense(outer.column_gram(self.diagonal, column))
        return result
