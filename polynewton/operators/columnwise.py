"""``A @ X`` for a matrix variable, kept as a matrix product on every working set and face."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Array, Matrix, Values, is_constant, uniform
from polynewton.operators.base import Operator, Select
from polynewton.operators.joined import joined, summands
from polynewton.operators.matrices import dense, is_dense
from polynewton.operators.stored import restrict
from polynewton.operators.structured import Along
from polynewton.runtime import cached_property, checkpoint

_LARGEST_DENSE_GRAM = 300
"""Up to this order the zeros between the blocks of a Gram matrix cost less than a sparse format."""
_LARGEST_GATHERED_SHARE = 0.8
"""A restriction that needs a larger share of the design's columns keeps them all, which saves a copy."""


class Columnwise(Operator):
    """``design @ X``, flattened by rows, where ``X`` has ``count`` columns.

    Entry ``i`` of the vector is the flat entry ``slots[i]`` of ``X``, or has no effect if that is -1. The slots are
    distinct, and the other entries of ``X`` are zero. A row of ``X`` is called a feature.
    """

    def __init__(self, design: Operator, count: int, slots: Array, spelling: Operator | None = None) -> None:
        self.design, self.count, self.slots, self.spelling = design, count, slots, spelling
        self.shape = (design.shape[0] * count, len(slots))
        self.explicit = design.explicit

    @property
    def cost(self) -> float:
        return self.design.cost * self.count

    @property
    def has_gram(self) -> bool:
        return self.design.has_gram

    def describe(self) -> str:
        return self.spelling.describe() if self.spelling else "matrix product"

    @cached_property
    def by_column(self) -> list[tuple[Array, Array]]:
        """For each column of ``X``, its entries in the vector and their features."""
        entry = np.full(self.design.shape[1] * self.count + 1, -1)
        entry[self.slots] = np.arange(len(self.slots))
        columns = entry[:-1].reshape(-1, self.count).T
        return [(column[column >= 0], np.flatnonzero(column >= 0)) for column in columns]

    @cached_property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.slots, np.arange(self.design.shape[1] * self.count))

    def unpack(self, x: Array) -> Array:
        """``X``. For several vectors, their matrices interleaved."""
        if not self._is_in_order:
            flat = np.zeros((self.design.shape[1] * self.count + 1, *x.shape[1:]))
            flat[self.slots] = x
            x = flat[:-1]
        return x.reshape(self.design.shape[1], -1)

    def pack(self, matrix: Array, trailing: tuple[int, ...] = ()) -> Array:
        """The adjoint of `unpack`."""
        flat = matrix.reshape(self.design.shape[1] * self.count, *trailing)
        return flat if self._is_in_order else np.concatenate([flat, np.zeros((1, *trailing))])[self.slots]

    def _forward(self, action: Callable[[Array], Array], x: Array) -> Array:
        return action(self.unpack(x)).reshape(self.shape[0], *x.shape[1:])

    def apply(self, x: Array) -> Array:
        return self._forward(self.design.apply, x)

    def adjoint(self, y: Array) -> Array:
        return self.pack(self.design.adjoint(y.reshape(self.design.shape[0], -1)), y.shape[1:])

    def magnitude(self, x: Array) -> Array:
        return self._forward(self.design.magnitude, x)

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        features = self.features_of(index)
        sizes = np.zeros((self.design.shape[1], y.size // self.design.shape[0]))
        if len(features):
            sizes[features] = self.design.adjoint_magnitude(y.reshape(self.design.shape[0], -1), features)
        return self.pack(sizes, y.shape[1:])[index]

    def shared_weights(self, weights: Values) -> Values | None:
        """The weight of each row of the design, if all columns have the same."""
        if uniform(weights):
            return weights
        table = weights.reshape(-1, self.count)
        return table[:, 0].copy() if np.ptp(table[0]) == 0 and (table == table[:, :1]).all() else None

    def column_squares(self, weights: Values = 1.0) -> Array:
        design = self.design
        if (shared := self.shared_weights(weights)) is not None:
            return self.pack(np.repeat(design.column_squares(shared), self.count))
        table = weights.reshape(-1, self.count)
        if design.stored_dense or design.stored_sparse:
            return self.pack(design.column_squares(table))
        return self.pack(np.column_stack([design.column_squares(column) for column in table.T]))

    def features_of(self, index: Array) -> Array:
        """The features that some entries belong to, in order."""
        slots = self.slots[index]
        return np.flatnonzero(np.bincount(slots[slots >= 0] // self.count, minlength=1))

    def narrowed(self, index: Array) -> tuple[Columnwise, Array | None]:
        """The operator on some entries, and the features that it keeps; None for all."""
        slots, features, total = self.slots[index], self.features_of(index), self.design.shape[1]
        if not 0 < len(features) <= _LARGEST_GATHERED_SHARE * total:
            return Columnwise(self.design, self.count, slots), None
        place = np.zeros(total, np.intp)
        place[features] = np.arange(len(features))
        moved = np.where(slots >= 0, place[slots // self.count] * self.count + slots % self.count, -1)
        return Columnwise(restrict(self.design, features), self.count, moved), features

    def restricted(self, index: Array) -> Operator:
        return self.narrowed(index)[0]

    def after(self, right: Operator) -> Operator:
        if not (isinstance(right, Select) and is_constant(right.scale, 1.0) and right.distinct):
            return super().after(right)
        if operators.is_identity(right):
            return self
        slots = np.full(right.shape[1], -1)
        slots[right.where] = self.slots
        return Columnwise(self.design, self.count, slots, self.spelling and self.spelling.after(right))

    def columns(self, index: Array) -> Matrix:
        slots = self.slots[index]
        if not self.explicit:
            return super().columns(index)
        columns = Along(self.design, 0, self.count).columns(np.maximum(slots, 0))
        return columns if (slots >= 0).all() else columns @ sp.diags_array(1.0 * (slots >= 0), format="csc")

    def column_gram(self, weights: Values, column: int) -> Matrix:
        """The Gram matrix of the entries of one column of ``X``."""
        own = weights if uniform(weights) else np.ascontiguousarray(weights[column :: self.count])
        return restrict(self.design, self.by_column[column][1]).gram(own)

    def gram(self, weights: Values) -> Matrix:
        shared = self.shared_weights(weights)
        common = None if shared is None else self.design.gram(shared)
        blocks, order = [sp.coo_array((0, 0))], [np.zeros(0, np.intp)]
        for column, (entries, features) in enumerate(self.by_column):
            checkpoint()
            if len(entries):
                blocks.append(self.column_gram(weights, column) if common is None else common[features][:, features])
                order.append(entries)
        if self.shape[1] <= _LARGEST_DENSE_GRAM and all(map(is_dense, blocks[1:])):
            result = np.zeros((self.shape[1],) * 2)
            for entries, block in zip(order, blocks):
                result[np.ix_(entries, entries)] = dense(block)
            return result
        stacked, place = sp.block_diag(blocks, format="coo"), np.concatenate(order)
        return sp.csr_array((stacked.data, (place[stacked.row], place[stacked.col])), shape=(self.shape[1],) * 2)


def columnwise(operator: Operator) -> Columnwise | None:
    """The operator as a `Columnwise`, if it is a sum of products ``A @ X`` and of rows that are broadcast."""
    parts = summands(operator)
    products = [middle for _, middle, _ in parts if isinstance(middle, Along)]
    if not products or (count := products[0].count) == 1:
        return None
    found = [_as_product(factor, middle, select, count) for factor, middle, select in parts]
    pieces = [piece for piece in found if piece]
    if len(pieces) < len(found):
        return None
    entries = np.concatenate([own for _, own in pieces])
    if np.bincount(entries).max() > 1:
        return None
    slots = np.full(operator.shape[1], -1)
    slots[entries] = np.arange(len(entries))
    ends = np.cumsum([design.shape[1] for design, _ in pieces]).tolist()
    placed = [part.after(Select(slice(end - part.shape[1], end), ends[-1])) for (part, _), end in zip(pieces, ends)]
    return Columnwise(joined(operators.add(placed)), count, slots, operator)


def _as_product(factor: float, middle: Operator, select: Select | None, count: int) -> tuple[Operator, Array] | None:
    """The design of a summand, and the entries of the vector that it multiplies."""
    if isinstance(middle, Along) and middle.axis == 0 and middle.count == count:
        design = middle.operator
        if design.explicit and not (design.stored_dense or design.stored_sparse):
            return None
        if select is None:
            return operators.scaled(design, factor), np.arange(middle.shape[1])
        return (operators.scaled(design, factor * select.scale), select.index) if uniform(select.scale) else None
    if isinstance(middle, Select) and uniform(middle.scale):
        table = middle.index.reshape(-1, count)
        if (table == table[0]).all():
            return Select(np.zeros(len(table), np.intp), 1, factor * middle.scale), table[0]
    return None
