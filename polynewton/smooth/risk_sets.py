"""The risk sets of survival data, and the linear map in which their covariances are sums of squares."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Matrix, Values, by_row, spread
from polynewton.compiling import compiled
from polynewton.operators import Operator, Product, Select, is_identity, matrices
from polynewton.operators.structured import Differences

_LARGEST_GRAM = 500
"""The Gram matrix is dense whatever the design, so for a sparse one with more columns products are cheaper."""
_DENSE_SHARE = 0.1
"""A design counts as dense if a product with it takes this share of the multiplications of a full matrix."""
_LARGEST_COPY = 20_000_000
"""The columns are made dense in blocks once all of them would have more entries."""


class RiskSets:
    """The samples from the latest to the earliest, with events last among ties, so that each risk set is a prefix.

    An event's denominator mixes two prefixes: that of all samples at risk, which ends at ``last``, and with the
    weight ``discount`` the one that ends at ``before``, without the events tied with it. Breslow's discount is zero.
    """

    def __init__(self, time: Array, event: Array, efron: bool) -> None:
        order = np.lexsort((event, -time))
        self.size, self.events = len(time), np.flatnonzero(event[order])
        self.order = order[: self.events[-1] + 1]  # Samples that were censored before any event are never at risk.
        _, first, self.tie, counts = np.unique(
            -time[self.order[self.events]], return_index=True, return_inverse=True, return_counts=True
        )
        self.first, self.last = self.events[first][self.tie], self.events[first + counts - 1][self.tie]
        self.before = np.maximum(self.first - 1, 0)
        self.discount = efron * (self.events - self.first) / counts[self.tie]

    def comparisons(self) -> Operator | None:
        """Differences that are all nonpositive exactly when each event has the largest entry of its risk set."""
        earlier = np.arange(len(self.order) - 1)
        following = self.events[np.searchsorted(self.events, earlier, side="right")]
        closing = (self.events == self.last) & (self.first < self.last)
        heads, tails = np.append(earlier, self.last[closing]), np.append(following, self.first[closing])
        ends = Select(self.order[heads], self.size), Select(self.order[tails], self.size)
        return Differences(*ends) if len(heads) else None


class Innovations(Operator):
    """Each entry, in order, minus the weighted mean of those before it; then the rows ``ties`` of these differences.

    By Welford's update, the weighted variance of any prefix is a sum of squares of the differences.
    ``shares`` is each entry's weight over that of the prefix which it ends.
    """

    def __init__(self, sets: RiskSets, shares: Array, ties: Matrix | None) -> None:
        self.order, self.shares, self.ties = sets.order, shares, ties
        self.shape = (len(shares) + (0 if ties is None else ties.shape[0]), sets.size)
        self.explicit = sets.size <= _LARGEST_GRAM

    @property
    def cost(self) -> float:
        return 2.0 * self.shape[0]

    def describe(self) -> str:
        return "deviations from the means of risk sets"

    def apply(self, x: Array) -> Array:
        columns = np.ascontiguousarray(x.reshape(len(x), -1), float)
        rows = np.empty((len(self.order), columns.shape[1]))
        _subtract_means(columns, self.order, self.shares, rows)
        rows = rows if self.ties is None else np.vstack([rows, self.ties @ rows])
        return rows.reshape(-1, *x.shape[1:])

    def adjoint(self, y: Array) -> Array:
        rows, count = y.reshape(len(y), -1), len(self.order)
        rows = rows if self.ties is None else rows[:count] + self.ties.T @ rows[count:]
        result = np.zeros((self.shape[1], rows.shape[1]))
        _subtract_means_adjoint(np.ascontiguousarray(rows, float), self.order, self.shares, result)
        return result.reshape(-1, *y.shape[1:])

    def times(self, matrix: Matrix) -> Matrix:
        return self.apply(matrices.dense(matrix))

    def column_squares(self, weights: Values = 1.0) -> Array:
        """An entry's own row stands for all, since its share in the later means is small."""
        squares = np.zeros(self.shape[1])
        squares[self.order] = spread(weights, self.shape[0])[: len(self.order)]
        squares[self.order[0]] = squares[self.order[:2]].max()  # The first entry is the whole of the first mean.
        return squares

    def after(self, right: Operator) -> Operator:
        return self if is_identity(right) else _OfDesign(self, right)


class _OfDesign(Product):
    """The innovations of a design's columns. They are dense even if the design is sparse."""

    def __init__(self, left: Innovations, right: Operator) -> None:
        super().__init__(left, right)
        self._is_dense = right.cost >= _DENSE_SHARE * right.shape[0] * right.shape[1]
        self.explicit = right.explicit and (self._is_dense or right.shape[1] <= _LARGEST_GRAM)

    def after(self, right: Operator) -> Operator:
        return self.left.after(self.right.after(right))

    def columns(self, index: Array) -> Matrix:
        return self.left.times(self.right.columns(index))

    def gram(self, weights: Values) -> Matrix:
        rows, width = self.shape
        if self._is_dense and rows * width <= _LARGEST_COPY:
            return matrices.gram(self.left.times(self.right.matrix()), weights)
        parts = (self.columns(np.arange(width)[block]) for block in matrices.blocks(width, rows))
        return np.hstack([self.adjoint(by_row(weights, part) * part) for part in parts])


@compiled
def _subtract_means(x: Array, order: Array, shares: Array, result: Array) -> None:
    means = np.zeros(x.shape[1])
    for i in range(len(order)):
        row, share = order[i], shares[i]
        for j in range(len(means)):
            result[i, j] = x[row, j] - means[j]
            means[j] += share * result[i, j]


@compiled
def _subtract_means_adjoint(y: Array, order: Array, shares: Array, result: Array) -> None:
    carried = np.zeros(y.shape[1])
    for i in range(len(order) - 1, -1, -1):
        row, share = order[i], shares[i]
        for j in range(len(carried)):
            result[row, j] = y[i, j] + share * carried[j]
            carried[j] -= result[row, j]
