"""Sequential minimal optimisation of a dense quadratic with one kink and a box on each entry, and one equality.

The pairs are chosen as by Fan, Chen and Lin, "Working set selection using second order information for training
support vector machines". Each entry has a share ``normal[i] * x[i]`` of the equality, and a step passes some from one
entry to another. A price is the objective's derivative by a share.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.compiling import compiled, vectorised
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, LOWER, RIGHT, UPPER

_LEAST_CURVATURE = 1e-12
"""A pair of equal columns has no curvature, and gets this share of their diagonal so that its step is finite."""


@compiled
def _piece(table: Array, i: int, entry: float, upward: bool) -> tuple[float, float]:
    """The slope of the piece into which an entry would move, infinite at a bound, and the far end of that piece."""
    knot, kinked = table[KNOT, i], table[LEFT, i] < table[RIGHT, i]
    if upward:
        slope = np.inf if entry >= table[UPPER, i] else table[RIGHT, i] if entry >= knot else table[LEFT, i]
        return slope, min(knot, table[UPPER, i]) if kinked and entry < knot else table[UPPER, i]
    slope = -np.inf if entry <= table[LOWER, i] else table[LEFT, i] if entry <= knot else table[RIGHT, i]
    return slope, max(knot, table[LOWER, i]) if kinked and entry > knot else table[LOWER, i]


@compiled
def descend_in_pairs(
    gram: Array, table: Array, normal: Array, x: Array, gradient: Array, goal: float, most_steps: int
) -> int:
    """Steps in place, until no share can be sold for ``goal`` more than another can be bought. Returns their number."""
    size, inverse = len(x), 1.0 / normal
    buying, selling, diagonal = np.empty(size), np.empty(size), np.empty(size)  # The penalty's part of the prices.
    for k in range(size):
        buying[k] = _piece(table, k, x[k], normal[k] > 0)[0] * inverse[k]
        selling[k] = _piece(table, k, x[k], normal[k] < 0)[0] * inverse[k]
        diagonal[k] = gram[k, k] * inverse[k] ** 2
    for step in range(most_steps):
        i, cheapest = -1, np.inf
        for k in range(size):
            price = gradient[k] * inverse[k] + buying[k]
            if price < cheapest:
                i, cheapest = k, price
        if i < 0:
            return step
        j, widest, most_gain, amount, row = -1, 0.0, 0.0, 0.0, gram[i]
        for k in range(size):
            profit = max(gradient[k] * inverse[k] + selling[k] - cheapest, 0.0)
            widest, both = max(widest, profit), diagonal[i] + diagonal[k]
            curvature = max(both - 2.0 * row[k] * inverse[i] * inverse[k], _LEAST_CURVATURE * both + 1e-300)
            if profit * profit > most_gain * curvature:
                j, most_gain, amount = k, profit * profit / curvature, profit / curvature
        if widest <= goal or j < 0:
            return step
        end_i, end_j = _piece(table, i, x[i], normal[i] > 0)[1], _piece(table, j, x[j], normal[j] < 0)[1]
        room_i, room_j = (end_i - x[i]) * normal[i], (x[j] - end_j) * normal[j]
        amount = min(amount, room_i, room_j)
        move_i, move_j, other = amount * inverse[i], -amount * inverse[j], gram[j]
        x[i] = end_i if amount == room_i else x[i] + move_i
        x[j] = end_j if amount == room_j else x[j] + move_j
        for k in range(size):
            gradient[k] += move_i * row[k] + move_j * other[k]
        for k in (i, j):
            buying[k] = _piece(table, k, x[k], normal[k] > 0)[0] * inverse[k]
            selling[k] = _piece(table, k, x[k], normal[k] < 0)[0] * inverse[k]
    return most_steps


@vectorised
def add_rows(gram: Array, index: Array, weights: Array, total: Array) -> None:
    """Add ``weights @ gram[index]`` in place, without gathering the rows."""
    for a in range(len(index)):
        row, weight = gram[index[a]], weights[a]
        if weight != 0.0:
            for k in range(len(total)):
                total[k] += weight * row[k]


@compiled
def principal_block(gram: Array, index: Array) -> Array:
    """``gram[index][:, index]``, without the rows in between."""
    block = np.empty((len(index), len(index)))
    for a in range(len(index)):
        row = gram[index[a]]
        for b in range(len(index)):
            block[a, b] = row[index[b]]
    return block
