"""Newton steps on the support of a quadratic with one kink and a box on each entry.

The support changes by one entry a step, so its Cholesky factor is updated and never computed anew. A tiny
multiple of the diagonal keeps the factor regular: on a dependent support the step then runs along the null
space until an entry reaches its kink and leaves.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.compiling import vectorised
from polynewton.penalties.separable import Separable
from polynewton.runtime import checkpoint
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, LOWER, RIGHT, UPPER
from polynewton.steps.quadratic.model import Quadratic

_RIDGE = 1e-12
_FLOOR, _CEILING, _RATE, _RESIDUAL, _STEP, _SYNCED, _ROOT = range(7)
_WORK_PER_CALL = 4e8


def pivot(gram: Array, model: Quadratic[Separable], table: Array, x: Array, slope: Array, goal: float) -> Array:
    """Minimise from ``x``, until no violation exceeds ``goal`` in the units of the metric."""
    size, x, slope = len(x), x.copy(), slope.copy()
    left, right = model.penalty.subdifferential(x)
    free = np.flatnonzero(left == right)
    kinked = table[LEFT] < table[RIGHT]
    work = np.empty((7, size))
    work[_FLOOR] = np.where(kinked & (x > table[KNOT]), np.maximum(table[KNOT], table[LOWER]), table[LOWER])
    work[_CEILING] = np.where(kinked & (x < table[KNOT]), np.minimum(table[KNOT], table[UPPER]), table[UPPER])
    work[_RATE], work[_SYNCED], work[_ROOT] = left, x, model.root
    members, factor = np.empty(size, np.intp), np.empty((size, size))
    members[: len(free)] = free
    block = gram.take(free, 0).take(free, 1)
    for ridge in _RIDGE * 100.0 ** np.arange(8):
        block.flat[:: len(free) + 1] = gram.diagonal()[free] + ridge * model.metric[free]
        try:
            factor[: len(free), : len(free)] = np.linalg.cholesky(block, upper=True)
            break
        except np.linalg.LinAlgError:
            continue
    else:
        return x
    count, budget = np.array([len(free), 0]), 30 * size + 100
    while count[1] < budget:
        checkpoint()
        limit = min(budget, count[1] + 1 + int(_WORK_PER_CALL / size**2))
        if _pivot(gram, table, x, slope, work, factor, members, count, limit, goal, ridge):
            break
    return x


@vectorised
def _pivot(
    gram: Array,
    table: Array,
    x: Array,
    slope: Array,
    work: Array,
    factor: Array,
    members: Array,
    count: Array,
    limit: int,
    goal: float,
    ridge: float,
) -> bool:
    size, s = len(x), count[0]
    floor, ceiling, rate, residual, step = (work[_FLOOR], work[_CEILING], work[_RATE], work[_RESIDUAL], work[_STEP])
    synced, root = work[_SYNCED], work[_ROOT]
    repeats = 0
    while count[1] < limit:
        # Bring the slope up to date, and find the worst violation on the support and off it.
        for j in range(size):
            change = x[j] - synced[j]
            if change != 0.0:
                synced[j] = x[j]
                for i in range(size):
                    slope[i] += change * gram[j, i]
            step[j] = 0.0
        inside = 0.0
        for a in range(s):
            residual[a] = -slope[members[a]] - rate[members[a]]
            inside = max(inside, abs(residual[a]) / root[members[a]])
            step[members[a]] = 1.0
        worst, chosen, side = goal, -1, 0.0
        for j in range(size):
            if step[j] == 0.0:
                up = -slope[j] - (table[RIGHT, j] if x[j] >= table[KNOT, j] else table[LEFT, j])
                down = slope[j] + (table[LEFT, j] if x[j] <= table[KNOT, j] else table[RIGHT, j])
                if up > worst * root[j] and x[j] < table[UPPER, j]:
                    worst, chosen, side = up / root[j], j, 1.0
                if down > worst * root[j] and x[j] > table[LOWER, j]:
                    worst, chosen, side = down / root[j], j, -1.0
        if inside > 0.01 * worst and repeats < 2:
            repeats += 1
        elif chosen < 0:
            count[0] = s
            return True
        else:
            j, repeats = chosen, 0
            above = x[j] > table[KNOT, j] or (x[j] == table[KNOT, j] and side > 0)
            rate[j], floor[j], ceiling[j] = (table[RIGHT if above else LEFT, j], table[LOWER, j], table[UPPER, j])
            if table[LEFT, j] < table[RIGHT, j]:
                floor[j] = max(floor[j], table[KNOT, j]) if above else floor[j]
                ceiling[j] = ceiling[j] if above else min(ceiling[j], table[KNOT, j])
            for a in range(s):
                step[a] = gram[j, members[a]]
            pivot = gram[j, j]
            for a in range(s):
                value = step[a] / factor[a, a]
                row, rest = factor[a, a + 1 : s], step[a + 1 : s]
                for b in range(len(row)):
                    rest[b] -= value * row[b]
                factor[a, s] = value
                pivot -= value * value
            factor[s, s] = np.sqrt(max(pivot, 0.0) + ridge * root[j] * root[j])
            members[s], residual[s] = j, -slope[j] - rate[j]
            s += 1
        # Newton steps, each cut short where an entry reaches the end of its piece, until one is whole.
        while s > 0:
            count[1] += 1
            for a in range(s):
                step[a] = residual[a]
            for a in range(s):
                value = step[a] = step[a] / factor[a, a]
                if value != 0.0:
                    row, rest = factor[a, a + 1 : s], step[a + 1 : s]
                    for b in range(len(row)):
                        rest[b] -= value * row[b]
            length, blocker = 1.0, -1
            for a in range(s - 1, -1, -1):
                value = step[a]
                row, rest = factor[a, a + 1 : s], step[a + 1 : s]
                for b in range(len(row)):
                    value -= row[b] * rest[b]
                step[a] = value = value / factor[a, a]
                room = (ceiling[members[a]] if value > 0 else floor[members[a]]) - x[members[a]]
                if abs(room) < length * abs(value):
                    length, blocker = abs(room / value), a
            for a in range(s):
                j = members[a]
                x[j] = min(max(x[j] + length * step[a], floor[j]), ceiling[j])
                residual[a] *= 1.0 - length
            if blocker < 0:
                break
            x[members[blocker]] = ceiling[members[blocker]] if step[blocker] > 0 else floor[members[blocker]]
            s -= 1
            for a in range(s + 1):
                row = factor[a, max(blocker, a - 1) : s + 1]
                for b in range(len(row) - 1):
                    row[b] = row[b + 1]
            for a in range(blocker, s):
                members[a], residual[a] = members[a + 1], residual[a + 1]
                row, rest = factor[a, a:s], factor[a + 1, a:s]
                radius = np.sqrt(row[0] * row[0] + rest[0] * rest[0])
                cosine, sine = row[0] / radius, rest[0] / radius
                for b in range(len(row)):
                    row[b], rest[b] = cosine * row[b] + sine * rest[b], cosine * rest[b] - sine * row[b]
    count[0] = s
    return False
