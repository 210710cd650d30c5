"""Puts the operator of a loss into the form whose products, columns and Gram matrix are cheapest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, take, uniform
from polynewton.canonical.pieces import KNOWN_LOSS, LossPiece
from polynewton.operators import Operator, Product, Select, Sum
from polynewton.operators.columnwise import columnwise
from polynewton.operators.joined import joined, summands
from polynewton.operators.structured import Along

_LEAST_JOINED_COST = 2e4
"""A smaller matrix is copied beside its intercept in less time than it takes to avoid that."""


def recognise_design(piece: LossPiece) -> None:
    """Change the piece, if it is a loss of ``A @ X``, of ``X @ A``, or of a matrix beside an intercept."""
    operator = piece.operator
    if not isinstance(operator, Sum | Product | Along):
        return
    if product := columnwise(operator):
        piece.operator = product
    elif not _transpose(piece) and operator.cost >= _LEAST_JOINED_COST:
        piece.operator = joined(operator)


def _transpose(piece: LossPiece) -> bool:
    """Write an elementwise loss of ``X @ A`` as one of its transpose, if it is one."""
    counts = [part.count for _, part, _ in summands(piece.operator) if isinstance(part, Along) and part.axis == 1]
    loss = piece.loss.as_elementwise()
    if not counts or loss is None or piece.rule != KNOWN_LOSS:  # Other kernels hold data for each entry.
        return False
    order = _transposition(loss.size, counts[0])
    if (product := columnwise(reordered(piece.operator, order))) is None:
        return False
    data = {name: take(getattr(loss, name), order) for name in ("weights", "scale", "offset", "tilt")}
    piece.loss, piece.operator = replace(loss, **data), product
    return True


def _transposition(size: int, rows: int) -> Array:
    """The flat positions of a matrix with so many rows, in the order of its transpose."""
    return np.arange(size).reshape(rows, -1).T.ravel()


def reordered(operator: Operator, order: Array) -> Operator:
    """The operator with its rows in this order. A transposition is moved inside a matrix product."""
    height, width = operator.shape
    if np.array_equal(order, np.arange(height)):
        return operator
    if isinstance(operator, Sum):
        return operators.add([reordered(term, order) for term in operator.terms])
    if isinstance(operator, Product):
        left, right = operator.left, operator.right
        if isinstance(left, Select) and uniform(left.scale):
            return operators.scaled(reordered(right, left.index[order]), left.scale)
        if isinstance(right, Select):
            return reordered(left, order).after(right)
    if isinstance(operator, Along) and operator.axis == 1:
        if np.array_equal(order, _transposition(height, operator.count)):
            return Along(operator.operator, 0, operator.count).after(
                Select(_transposition(width, operator.count), width)
            )
    return Select(order, height).after(operator)
