"""Sequential minimal optimisation of a dense quadratic with one kink and a box on each entry, and one equality.

The pairs are chosen as by Fan, Chen and Lin, "Working set selection using second order information for training
support vector machines". Each entry has a share ``normal[i] * x[i]`` of the equality, and a step passes some from one
entry to another. A price is the objective's derivative by a share.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import TINY, Array
from polynewton.compiling import compiled, vectorised
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, LOWER, RIGHT, UPPER

_LEAST_CURVATURE = 1e-12
"""A pair of equal columns has no curvature, and gets this share of their diagonal so that its step is finite."""
_ALL_BUT_SIGN, _PLACE = (1 << 63) - 1, (1 << 20) - 1
"""Masks of the bits of a float. The last twenty are given up for its place, since no dense matrix has more rows."""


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
def _argmax(values: Array) -> int:
    """The place of the largest value, to ten digits. Unlike a search among floats, one among integers is vectorised."""
    bits, best = values.view(np.int64), -_ALL_BUT_SIGN
    for k in range(len(bits)):
        ordered = bits[k] ^ ((bits[k] >> 63) & _ALL_BUT_SIGN)
        best = max(best, (ordered & ~_PLACE) | k)
    return best & _PLACE


@compiled
def descend_in_pairs(
    gram: Array, table: Array, normal: Array, x: Array, gradient: Array, goal: float, most_steps: int
) -> int:
    """Steps in place, until no share can be sold for ``goal`` more than another can be bought. Returns their number.

    The gradient should be that of the Lagrangian, so that the prices that matter are near zero.
    """
    size, inverse, steps = len(x), 1.0 / normal, 0
    buying, selling = np.empty(size), np.empty(size)  # The penalty's part of the prices.
    diagonal, merit = np.empty(size), np.empty(size)
    for k in range(size):
        buying[k] = _piece(table, k, x[k], normal[k] > 0)[0] * inverse[k]
        selling[k] = _piece(table, k, x[k], normal[k] < 0)[0] * inverse[k]
        diagonal[k] = gram[k, k] * inverse[k] ** 2
    while steps < most_steps:
        for k in range(size):
            merit[k] = -(gradient[k] * inverse[k] + buying[k])
        i = _argmax(merit)
        cheapest, row, own, own_inverse, violators = -merit[i], gram[i], diagonal[i], inverse[i], 0
        if cheapest == np.inf:
            break
        for k in range(size):
            profit, both = gradient[k] * inverse[k] + selling[k] - cheapest, own + diagonal[k]
            curvature = abs(both - 2.0 * own_inverse * row[k] * inverse[k]) + _LEAST_CURVATURE * both + TINY
            merit[k] = profit * abs(profit) / curvature
            violators += profit > goal
        if not violators:
            break
        j = _argmax(merit)
        end_i, end_j = _piece(table, i, x[i], normal[i] > 0)[1], _piece(table, j, x[j], normal[j] < 0)[1]
        room_i, room_j = (end_i - x[i]) * normal[i], (x[j] - end_j) * normal[j]
        amount = min(merit[j] / (gradient[j] * inverse[j] + selling[j] - cheapest), room_i, room_j)
        move_i, move_j, other = amount * inverse[i], -amount * inverse[j], gram[j]
        x[i] = end_i if amount == room_i else x[i] + move_i
        x[j] = end_j if amount == room_j else x[j] + move_j
        for k in range(size):
            gradient[k] += move_i * row[k] + move_j * other[k]
        for k in (i, j):
            buying[k] = _piece(table, k, x[k], normal[k] > 0)[0] * inverse[k]
            selling[k] = _piece(table, k, x[k], normal[k] < 0)[0] * inverse[k]
        steps += 1
    return steps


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
