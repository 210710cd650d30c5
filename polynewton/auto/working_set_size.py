"""How large a working set is, and which entries it holds. Costs are counted in multiplications."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.operators.columnwise import Columnwise
from polynewton.penalties.base import Proximable
from polynewton.smooth.function import Point, SmoothSum

_LEAST_GROWTH = 100
"""Fewer new entries than this do not repay the overhead of a round."""
_EXTRA_ENTRIES = 10
"""A support seldom outnumbers the rows, so a first set has half as many entries as rows, and these few more."""
_LEAST_SHRINKAGE = 1.5
"""A working set is used only if all the entries outnumber its growth by this factor."""
_LARGEST_SHARE = 0.8
"""A set with a larger share of the entries saves less than gathering its columns costs."""
_SPARSE_DENSITY = 0.1
"""Columns that are sparser than this are used as they are, without a Gram matrix."""
_GRAM_PACE = 10
"""How many more multiplications a second a matrix product does than a pass over memory."""
_LEAST_SUPPORT_GROWTH = 0.25
"""The set may always grow by this share of the support, so that the number of rounds is logarithmic."""
_COSTLY_PASS = 1e7
"""From this cost on, a pass is worth saving by an intermediate set."""
_INTERMEDIATE_SHRINKAGE = 25
"""A pass over an intermediate set is this many times cheaper than one over all the entries."""
_LARGEST_INTERMEDIATE = 5000
"""This bounds the memory for the copy of its columns, unless the inner sets need more."""
_LEAST_NESTING = 5
"""An intermediate set must be over this many times the growth of its inner sets, or it has little to choose from."""
_MOST_PROBED_ENTRIES, _MOST_PROBED_SHARE = 1e7, 0.25
"""A matrix-free operator gives each column by a product, which pays only for a small matrix of few columns."""
_FORESIGHT = 1.05
"""An entry that would violate if the gradient grew by this factor is likely to do so in the next round."""
_CROWDED_FACTOR, _CROWDED_MARGIN = 1.2, 5
"""With this many times more violators than the support has entries, and a few more, the support will change much."""
_LARGEST_CHEAP_SET = 300
"""On a set up to this size, an accurate solve costs little more than a rough one."""
_LARGEST_CHEAP_SPARSE_SET = 1000
"""The same for the Gram matrix of sparse columns."""
_TALL = 20
"""With this many rows a column, gathering a part of a cheap set costs as much as the Gram matrix of all."""


def growth(function: SmoothSum, support: int) -> tuple[int, bool]:
    """How many violators to add to a support of this size, and whether they need a working set of their own."""
    size, operators = function.size, [term.operator for term in function.terms]
    cost = sum(operator.cost for operator in operators)
    height = max((operator.shape[0] for operator in operators), default=0)
    if products := [operator for operator in operators if isinstance(operator, Columnwise)]:
        return _matrix_growth(products[0], size, support), False
    count = max(min(_LEAST_GROWTH, height // 2 + _EXTRA_ENTRIES), support)
    if size <= _LEAST_SHRINKAGE * max(count, _LEAST_GROWTH) or cost <= len(operators) * size:
        return size, False
    if not all(operator.has_gram for operator in operators):
        return count, False
    is_sparse = cost < _SPARSE_DENSITY * size * height
    if size <= (_LARGEST_CHEAP_SPARSE_SET if is_sparse else _LARGEST_CHEAP_SET) and height >= _TALL * size:
        return size, False
    intermediate = size // _INTERMEDIATE_SHRINKAGE
    if is_sparse:
        return max(count, intermediate), False
    # Adding columns to the Gram matrix should cost about as much as the pass that picked them.
    affordable = _GRAM_PACE * size // (support + 1)
    if function.quadratic:
        count = min(count, max(_LEAST_GROWTH, int(_LEAST_SUPPORT_GROWTH * support), affordable))
    intermediate = min(intermediate, max(_LARGEST_INTERMEDIATE, (_LEAST_NESTING + 1) * count))
    worth_nesting = cost > _COSTLY_PASS and intermediate > _LEAST_NESTING * count
    if worth_nesting and all(operator.explicit for operator in operators):
        return intermediate, True
    return count, False


def _matrix_growth(product: Columnwise, size: int, support: int) -> int:
    """A matrix product saves work only by whole columns of the design, so the set grows by as many of those."""
    height, features = product.design.shape
    if features <= _LARGEST_CHEAP_SET:
        return size
    least = features // _INTERMEDIATE_SHRINKAGE if product.design.stored_sparse else 0
    return max(product.count * max(least, min(_LEAST_GROWTH, height // 2 + _EXTRA_ENTRIES)), support)


def choose(point: Point, penalty: Proximable, violation: Array, count: int, support: int) -> tuple[Array | None, bool]:
    """The working set, or None for all entries; and whether it will change so much that a rough solve is enough."""
    violators = int(np.count_nonzero(violation > 0))
    if violators < count + support:  # Entries that are about to violate fit in too, which saves a round.
        violation = penalty.subgradient_residual(point.x, -_FORESIGHT * point.gradient)
        np.abs(violation, out=violation)
    index = penalty.select(point.x, violation, count)
    if len(index) > _LARGEST_SHARE * len(point.x) or not _can_gather(point.function, len(index)):
        return None, False
    crowded = violators > _CROWDED_FACTOR * support + _CROWDED_MARGIN
    return index, violators > len(index) or (crowded and len(index) > _LARGEST_CHEAP_SET)


def _can_gather(function: SmoothSum, count: int) -> bool:
    height = sum(term.operator.shape[0] for term in function.terms if not term.operator.has_gram)
    return not height or count <= min(_MOST_PROBED_SHARE * function.size, _MOST_PROBED_ENTRIES / height)
