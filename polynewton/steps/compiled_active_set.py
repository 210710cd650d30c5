"""The primal-dual active set method for a small piecewise linear-quadratic program, as one compiled loop.

The program is ``x @ hessian @ x / 2 + cost @ x`` plus a piecewise linear function of each entry of
``rows @ x + offset`` and of ``x``. Arrays over entries have those of the rows first, and then those of ``x``.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import TINY, Array
from polynewton.compiling import compiled, vectorised
from polynewton.penalties.separable import Separable

_REGULARISATION = 1e-14
"""Keeps the step bounded when the active rows are dependent."""
_LOWER, _UPPER, _FIRST_SLOPE = 0, 1, 2
"""Columns of the table of pieces. Knots and further slopes follow in turn."""


def table_of_pieces(penalties: list[Separable]) -> Array:
    """A row for each entry: its bounds, its first slope, and then each knot with the slope after it."""
    most = max(len(penalty.kinks) for penalty in penalties)
    table, start = np.full((sum(penalty.size for penalty in penalties), _FIRST_SLOPE + 1 + 2 * most), np.inf), 0
    for penalty in penalties:
        own, (knots, slopes) = table[start : start + penalty.size].T, penalty.pieces
        own[_LOWER], own[_UPPER], own[_FIRST_SLOPE] = penalty.lower, penalty.upper, slopes[0]
        for layer, (knot, slope) in enumerate(zip(knots, slopes[1:])):
            own[_FIRST_SLOPE + 1 + 2 * layer], own[_FIRST_SLOPE + 2 + 2 * layer] = knot, slope
        start += penalty.size
    return table


@compiled
def follow(
    hessian: Array, cost: Array, rows: Array, offset: Array, table: Array, x: Array, y: Array, held: Array, limit: int
) -> bool:
    """Take Newton steps on ``x`` and ``y`` in place, and say whether the active set, ``held``, came to repeat.

    ``pieces`` has the place of each held entry, and the slope of each other one.
    """
    count, steps = len(y), _prox_steps(rows, x, y)
    pieces, values, duals = np.full(len(table), np.nan), np.empty(len(table)), np.empty(len(table))
    misses = np.empty(len(table))
    for _ in range(limit):
        _evaluate(hessian, cost, rows, offset, x, y, values, duals)
        repeats = True
        for i in range(len(table)):
            is_held, piece = _piece(table[i], values[i] + steps[i] * duals[i], steps[i])
            repeats = repeats and is_held == held[i] and piece == pieces[i]
            held[i], pieces[i] = is_held, piece
        if repeats:
            return True
        for i in range(count):
            y[i] = y[i] if held[i] else pieces[i]
        for j in range(len(x)):
            x[j] = pieces[count + j] if held[count + j] else x[j]
        _evaluate(hessian, cost, rows, offset, x, y, values, duals)
        for i in range(len(table)):  # What the step must make up for, in the entries that are its unknowns.
            misses[i] = pieces[i] - values[i] if i < count else duals[i] - pieces[i]
        if not _newton_step(hessian, rows, steps, held, misses, x, y):
            break
    return False


@compiled
def _prox_steps(rows: Array, x: Array, y: Array) -> Array:
    """For each entry, the ratio of its primal size to its dual size."""
    steps, primal, dual = np.full(len(y) + len(x), 1.0), 0.0, 0.0
    for i in range(len(y)):
        steps[i] = _dot(rows[i], rows[i]) + TINY
        dual = max(dual, abs(y[i]) * np.sqrt(steps[i]))
    for j in range(len(x)):
        primal = max(primal, abs(x[j]))
    for i in range(len(steps)):
        steps[i] *= (primal if primal else 1.0) / (dual if dual else 1.0)
    return steps


@compiled
def _evaluate(
    hessian: Array, cost: Array, rows: Array, offset: Array, x: Array, y: Array, values: Array, duals: Array
) -> None:
    """Fill in each entry's value and multiplier. That of a variable is minus the gradient of the rest."""
    count = len(y)
    for j in range(len(x)):
        values[count + j], duals[count + j] = x[j], -cost[j] - _dot(hessian[j], x)
    for i in range(count):
        values[i], duals[i] = offset[i] + _dot(rows[i], x), y[i]
        _subtract(duals[count:], y[i], rows[i])


@compiled
def _piece(entry: Array, v: float, step: float) -> tuple[bool, float]:
    """Where the prox takes ``v``: to a bound or a kink, with its place, or into a piece, with its slope."""
    near = v - step * entry[_FIRST_SLOPE]
    for k in range(_FIRST_SLOPE + 1, len(entry), 2):
        near = max(min(near, entry[k]), v - step * entry[k + 1])
    near = min(max(near, entry[_LOWER]), entry[_UPPER])
    left = right = entry[_FIRST_SLOPE]
    for k in range(_FIRST_SLOPE + 1, len(entry), 2):
        left, right = entry[k + 1] if near > entry[k] else left, entry[k + 1] if near >= entry[k] else right
    is_held = left < right or near == entry[_LOWER] or near == entry[_UPPER]
    return is_held, near if is_held else left


@compiled
def _newton_step(hessian: Array, rows: Array, steps: Array, held: Array, misses: Array, x: Array, y: Array) -> bool:
    """Solve the KKT system of the free variables and the held rows, unless it is singular."""
    count, unknowns, width, size = len(y), np.empty(len(held), np.intp), 0, 0
    for j in range(len(x)):
        if not held[count + j]:
            unknowns[size], size, width = j, size + 1, width + 1
    for i in range(count):
        if held[i]:
            unknowns[size], size = i, size + 1
    system = np.zeros((size, size + 1))
    for a in range(size):
        own = unknowns[a]
        for b in range(width):
            system[a, b] = system[b, a] = hessian[own, unknowns[b]] if a < width else rows[own, unknowns[b]]
        system[a, a] += _REGULARISATION * (1.0 / steps[count + own] if a < width else -steps[own])
        system[a, size] = misses[count + own if a < width else own]
    solution = np.empty(size)
    if not _eliminate(system, solution):
        return False
    for a in range(size):
        (x if a < width else y)[unknowns[a]] += solution[a]
    return True


@compiled
def _eliminate(system: Array, solution: Array) -> bool:
    """Gaussian elimination with row pivots, with the right-hand side as the last column.

    Unlike LAPACK it skips zeros, which most entries are in the systems of control.
    """
    size = len(solution)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(system[i, k]) > abs(system[best, k]) else best
        if not abs(system[best, k]) > 0:
            return False
        for j in range(k, size + 1 if best != k else k):
            system[k, j], system[best, j] = system[best, j], system[k, j]
        for i in range(k + 1, size):
            if system[i, k] != 0:
                _subtract(system[i, k + 1 :], system[i, k] / system[k, k], system[k, k + 1 :])
    for k in range(size - 1, -1, -1):
        solution[k] = (system[k, size] - _dot(system[k, k + 1 : size], solution[k + 1 :])) / system[k, k]
    return True


@vectorised
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@vectorised
def _subtract(target: Array, factor: float, source: Array) -> None:
    for j in range(len(target)):
        target[j] -= factor * source[j]
