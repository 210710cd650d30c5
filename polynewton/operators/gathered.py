"""The columns of a working set, and their Gram matrix, kept from one round to the next."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Matrix, Values, by_row, everywhere
from polynewton.operators.base import Operator, Select
from polynewton.operators.matrices import gram, is_dense
from polynewton.operators.stored import Dense, restrict, wrap

_REBUILD_SHARE = 0.5
"""When more than this share of the columns is new, starting afresh is cheaper than an update."""
_CAPACITY_GROWTH = 1.25
"""The store of columns grows by this factor beyond the need, so that it is seldom copied."""


class Slots:
    """An order for successive working sets in which most entries keep their place."""

    def __init__(self, size: int) -> None:
        self.order = np.zeros(0, np.intp)
        self.changed = self.order
        self._marked = np.zeros(size, bool)

    def assign(self, index: Array) -> None:
        marked, order = self._marked, np.empty(len(index), np.intp)
        old = self.order[: len(index)]
        marked[index] = True
        kept = np.zeros(len(index), bool)
        kept[: len(old)] = marked[old]
        order[: len(old)] = old
        marked[old] = False
        self.changed = np.flatnonzero(~kept)
        order[self.changed] = index[marked[index]]
        marked[index] = False
        self.order = order


class Gatherer:
    """Restricts one operator to the slots, fetching only the columns that are new."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self._columns: Array | None = None
        self._gram = np.empty((0, 0))
        self._weights: Values = None
        self._stale = np.zeros(0, bool)

    def restrict(self, slots: Slots) -> Operator:
        count, changed = len(slots.order), slots.changed
        if (own := self.operator.restricted(slots.order)) is not None:
            return own
        if isinstance(self.operator, Select) or (self.operator.has_gram and not self.operator.explicit):
            return restrict(self.operator, slots.order)
        if self._columns is None or len(changed) > _REBUILD_SHARE * count:
            columns = self.operator.columns(slots.order)
            self._columns, self._stale = columns if is_dense(columns) else None, np.ones(count, bool)
            return _Gathered(columns, self) if is_dense(columns) else wrap(columns)
        if count > self._columns.shape[1]:
            grown = np.empty((len(self._columns), int(_CAPACITY_GROWTH * count)), order="F")
            grown[:, : self._columns.shape[1]] = self._columns
            self._columns = grown
        if len(changed):
            fresh = self.operator.columns(slots.order[changed])
            self._columns[:, changed] = fresh if is_dense(fresh) else fresh.toarray()
        self._stale = np.append(self._stale, np.ones(count, bool))[:count]
        self._stale[changed] = True
        return _Gathered(self._columns[:, :count], self)

    def gram(self, columns: Array, weights: Values) -> Array:
        stale, count = self._stale.nonzero()[0], columns.shape[1]
        if len(stale) > _REBUILD_SHARE * count or self._weights is None or not everywhere(weights == self._weights):
            self._gram = gram(columns, weights)
        elif len(stale) or len(self._gram) != count:
            old, shared = self._gram, min(count, len(self._gram))
            self._gram = np.empty((count, count))
            self._gram[:shared, :shared] = old[:shared, :shared]
            fresh = Dense(columns).columns(stale)
            fresh *= by_row(weights, fresh)
            block = columns.T @ fresh
            self._gram[:, stale], self._gram[stale] = block, block.T
        self._weights, self._stale[:] = weights, False
        return self._gram


class _Gathered(Dense):
    """Valid until its gatherer's next restriction."""

    def __init__(self, array: Array, gatherer: Gatherer) -> None:
        super().__init__(array)
        self.gatherer = gatherer

    def apply(self, x: Array) -> Array:
        return self.array @ x

    def gram(self, weights: Values) -> Matrix:
        return self.gatherer.gram(self.array, weights)
