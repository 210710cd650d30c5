"""Newton steps on the support of a quadratic with one kink and a box on each entry.

The support changes by one entry a step, so its Cholesky factor is updated and never computed anew. A tiny
multiple of the diagonal keeps the factor regular: on a dependent support the step then runs along the null
space until an entry reaches its kink and leaves. Each member of the support keeps to one linear piece of its penalty.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import EPS, Array, largest, length
from polynewton.compiling import vectorised
from polynewton.penalties.separable import Separable
from polynewton.runtime import checkpoint
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, LOWER, RIGHT, UPPER
from polynewton.steps.quadratic.model import Quadratic
from polynewton.steps.quadratic.triangular import append_column, back_substitute, delete_column, forward_substitute

_LEAST_RIDGE = 1e-12
_RIDGES = _LEAST_RIDGE * 100.0 ** np.arange(8)
"""Multiples of the diagonal, from just above rounding. The first with which the support can be factored is kept."""
_STEPS_PER_ENTRY, _EXTRA_STEPS = 30, 100
"""An entry seldom enters and leaves more than a few times, so more steps than these mean cycling."""
_WORK_PER_CALL = 4e8
"""After about this many multiplications the compiled loop returns, so that a time limit or an interrupt is seen."""
_REFINED_SHARE = 0.01
"""An entry joins only when the support's residual is below this share of its violation, which is then no artefact."""
_MOST_REFINEMENTS = 2
"""A residual that so many more steps on the same support do not remove is rounding."""

_FLOOR, _CEILING, _SLOPE, _SYNCED, _ROOT_METRIC, _RESIDUAL, _STEP = range(7)
"""The rows of ``work``. By entry: the ends and the slope of its piece, its value when the gradient was last updated,
and the root of its metric. By position in the support: the Newton system's right-hand side and its solution."""


def pivot(gram: Array, model: Quadratic[Separable], table: Array, x: Array, gradient: Array, goal: float) -> Array:
    """Minimise from ``x``, until no violation exceeds ``goal`` in the units of the metric."""
    return ActiveSet(len(x)).minimise(gram, model.metric, model.penalty, table, x, gradient, goal)


class ActiveSet:
    """A support with its Cholesky factor, which serves the next solve if that starts on the same support."""

    def __init__(self, capacity: int) -> None:
        self.members, self.factor = np.empty(capacity, np.intp), np.empty((capacity, capacity))
        self.count, self.ridge = -1, 0.0

    def forget(self) -> None:
        """To be called when the Gram matrix has changed, other than by growing."""
        self.count = -1

    def minimise(
        self, gram: Array, metric: Array, penalty: Separable, table: Array, x: Array, gradient: Array, goal: float
    ) -> Array:
        """As `pivot`. The Gram matrix may have room beyond the entries of ``x``."""
        size, x, gradient, work = len(x), x.copy(), gradient.copy(), np.empty((_STEP + 1, len(x)))
        is_free = _find_pieces(table, x, metric, work)
        support = np.flatnonzero(is_free)
        is_kept = self.count == len(support) and is_free[self.members[: self.count]].all()
        if not is_kept and not self._factorise(gram, metric, support):
            return x
        steps_left, done = _STEPS_PER_ENTRY * size + _EXTRA_STEPS, False
        rounding = EPS * length(work[_ROOT_METRIC] * x * is_free)
        if goal <= rounding and largest(penalty.subgradient_residual(x, -gradient) / work[_ROOT_METRIC]) <= rounding:
            steps_left = _EXTRA_STEPS  # The steps may be too short to change x, and would then cycle.
        while steps_left > 0 and not done:
            checkpoint()
            limit = min(steps_left, 1 + int(_WORK_PER_CALL / size**2))
            self.count, steps, done = _pivot(
                gram, table, x, gradient, work, self.factor, self.members, self.count, limit, goal, self.ridge
            )
            steps_left -= steps
        return x

    def _factorise(self, gram: Array, metric: Array, support: Array) -> bool:
        """Put the support's Cholesky factor in the corner of ``factor``. Returns whether any ridge is enough."""
        count, block = len(support), gram.take(support, 0).take(support, 1)
        self.forget()
        for ridge in _RIDGES:
            np.fill_diagonal(block, gram.diagonal()[support] + ridge * metric[support])
            try:
                self.factor[:count, :count] = np.linalg.cholesky(block, upper=True)
            except np.linalg.LinAlgError:
                continue
            self.members[:count], self.count, self.ridge = support, count, float(ridge)
            return True
        return False


@vectorised
def pivot_from_kernel(gram: Array, metric: Array, table: Array, x: Array, gradient: Array, goal: float) -> None:
    """`pivot` for another kernel, on a small matrix. It moves ``x`` in place, and spoils the gradient."""
    size, count = len(x), 0
    work, factor, members = np.empty((_STEP + 1, size)), np.empty((size, size)), np.empty(size, np.intp)
    is_free = _find_pieces(table, x, metric, work)
    for j in range(size):
        if is_free[j]:
            _admit(gram, work, factor, members, count, j, _LEAST_RIDGE)
            count += 1
    _pivot(gram, table, x, gradient, work, factor, members, count, size + _EXTRA_STEPS, goal, _LEAST_RIDGE)


@vectorised
def _admit(gram: Array, work: Array, factor: Array, members: Array, count: int, entrant: int, ridge: float) -> None:
    """Add an entry to the support and its factor."""
    column, members[count] = work[_STEP], entrant
    for a in range(count):
        column[a] = gram[entrant, members[a]]
    forward_substitute(factor, count, column)
    append_column(factor, count, column, gram[entrant, entrant], ridge * work[_ROOT_METRIC, entrant] ** 2)


@vectorised
def _find_pieces(table: Array, x: Array, metric: Array, work: Array) -> Array:
    """Fill in ``work`` by entry. Returns which entries are inside a linear piece of their penalty."""
    is_free = np.empty(len(x), np.bool_)
    for j in range(len(x)):
        _choose_piece(table, work, j, x[j], True)
        is_free[j] = work[_FLOOR, j] < x[j] < work[_CEILING, j]
        work[_SYNCED, j], work[_ROOT_METRIC, j] = x[j], metric[j] ** 0.5
    return is_free


@vectorised
def _pivot(
    gram: Array,
    table: Array,
    x: Array,
    gradient: Array,
    work: Array,
    factor: Array,
    members: Array,
    count: int,
    limit: int,
    goal: float,
    ridge: float,
) -> tuple[int, int, bool]:
    """About ``limit`` steps, in place. Returns the support's size, the steps taken, and whether ``x`` is optimal."""
    steps, refinements, step = 0, 0, work[_STEP]
    while steps < limit:
        support_error = _update_residual(gram, x, gradient, work, members, count)
        entrant, violation, upward = _worst_violator(table, x, gradient, work, members, count, goal)
        if support_error > _REFINED_SHARE * violation and refinements < _MOST_REFINEMENTS:
            refinements += 1
        elif entrant < 0:
            return count, steps, True
        else:
            _choose_piece(table, work, entrant, x[entrant], upward)
            _admit(gram, work, factor, members, count, entrant, ridge)
            work[_RESIDUAL, count] = -gradient[entrant] - work[_SLOPE, entrant]
            count, refinements = count + 1, 0
        while count > 0:  # Newton steps, until one is not blocked.
            steps += 1
            for a in range(count):
                step[a] = work[_RESIDUAL, a]
            forward_substitute(factor, count, step)
            back_substitute(factor, count, step)
            blocker = _advance(x, work, members, count)
            if blocker < 0:
                break
            delete_column(factor, count, blocker)
            count -= 1
            for a in range(blocker, count):
                members[a], work[_RESIDUAL, a] = members[a + 1], work[_RESIDUAL, a + 1]
    return count, steps, False


@vectorised
def _update_residual(gram: Array, x: Array, gradient: Array, work: Array, members: Array, count: int) -> float:
    """Bring the gradient and the support's residual up to date. Returns the largest residual in the metric."""
    for j in range(len(x)):
        change = x[j] - work[_SYNCED, j]
        if change != 0.0:
            work[_SYNCED, j] = x[j]
            for i in range(len(x)):
                gradient[i] += change * gram[j, i]
    error = 0.0
    for a in range(count):
        j = members[a]
        work[_RESIDUAL, a] = -gradient[j] - work[_SLOPE, j]
        error = max(error, abs(work[_RESIDUAL, a]) / work[_ROOT_METRIC, j])
    return error


@vectorised
def _worst_violator(
    table: Array, x: Array, gradient: Array, work: Array, members: Array, count: int, goal: float
) -> tuple[int, float, bool]:
    """The entry off the support with the steepest descent, its rate in the metric, and whether it would rise.

    The entry is -1 if no rate exceeds ``goal``. The row of the step is overwritten.
    """
    is_member = work[_STEP]
    for j in range(len(x)):
        is_member[j] = 0.0
    for a in range(count):
        is_member[members[a]] = 1.0
    entrant, worst, upward = -1, goal, False
    for j in range(len(x)):
        if is_member[j] == 0.0:
            root = work[_ROOT_METRIC, j]
            up = -gradient[j] - (table[RIGHT, j] if x[j] >= table[KNOT, j] else table[LEFT, j])
            down = gradient[j] + (table[LEFT, j] if x[j] <= table[KNOT, j] else table[RIGHT, j])
            if up > worst * root and x[j] < table[UPPER, j]:
                entrant, worst, upward = j, up / root, True
            if down > worst * root and x[j] > table[LOWER, j]:
                entrant, worst, upward = j, down / root, False
    return entrant, worst, upward


@vectorised
def _choose_piece(table: Array, work: Array, j: int, entry: float, upward: bool) -> None:
    """Record the slope and the ends of the linear piece into which entry ``j`` moves."""
    knot, kinked = table[KNOT, j], table[LEFT, j] < table[RIGHT, j]
    above = entry > knot or (entry == knot and upward)
    work[_SLOPE, j] = table[RIGHT if above else LEFT, j]
    work[_FLOOR, j] = max(table[LOWER, j], knot) if kinked and above else table[LOWER, j]
    work[_CEILING, j] = min(table[UPPER, j], knot) if kinked and not above else table[UPPER, j]


@vectorised
def _advance(x: Array, work: Array, members: Array, count: int) -> int:
    """Take the step until a member reaches the end of its piece. Returns that one's position, or -1 if none does."""
    share, blocker, blocking_end = 1.0, -1, 0.0
    for a in range(count - 1, -1, -1):
        j, step = members[a], work[_STEP, a]
        end = work[_CEILING if step > 0 else _FLOOR, j]
        if abs(end - x[j]) < share * abs(step):
            share, blocker, blocking_end = abs((end - x[j]) / step), a, end
    for a in range(count):
        j = members[a]
        x[j] = min(max(x[j] + share * work[_STEP, a], work[_FLOOR, j]), work[_CEILING, j])
        work[_RESIDUAL, a] *= 1.0 - share
    if blocker >= 0:
        x[members[blocker]] = blocking_end
    return blocker
