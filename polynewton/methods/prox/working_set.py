"""Proximal Newton steps on a working set: the support, and the entries that most want to join it.

Where one pass over a very wide matrix costs more than solving on the support, a larger set stands between the
two, and is solved by the same scheme.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, largest
from polynewton.linear.gathered import Gatherer, Slots
from polynewton.methods.iterate import Iterate
from polynewton.methods.prox.proximal_newton import ProximalNewton
from polynewton.methods.prox.subproblem import prefers_gram
from polynewton.penalties.base import Proximable
from polynewton.smooth.function import Point, SmoothSum

_LEAST_GROWTH = 100
_MOST_INNER_STEPS = 12
_CHEAP_PASS = 5e5
_COSTLY_PASS = 1e7
"""From this many multiplications on, a pass is worth saving by an intermediate set."""
_INTERMEDIATE_SHARE = 25
_MOST_PROBED_ENTRIES = 1e7
"""A matrix-free operator gives the columns of a working set by products, up to this many entries."""


@dataclass(frozen=True)
class _Round:
    point: Point
    value: float
    error: float
    """The largest violation, relative to the gradient."""
    unfinished: bool
    """Whether the objective still falls, and the worst violation lies outside the working set."""


def working_set(start: Iterate, tol: float) -> Iterator[Iterate]:
    program = start.program
    for own in _rounds(start.point, program.penalty, ProximalNewton(), 1e-3 * tol):
        estimate = min(own.error, 1.0) if own.unfinished and own.error > max(1e-6, 100 * tol) else None
        iterate = Iterate(program, own.point, estimate=estimate, exact=True)
        vars(iterate)["objective"] = own.value + program.constant
        yield iterate


def _rounds(point: Point, penalty: Proximable, newton: ProximalNewton, accuracy: float) -> Iterator[_Round]:
    function, size = point.function, len(point.x)
    steps = _MOST_INNER_STEPS if sum(term.operator.cost for term in function.terms) > _CHEAP_PASS else 2
    slots, gatherers = Slots(size), [Gatherer(term.operator) for term in function.terms]
    violation, value, stalls = np.abs(penalty.excess(point.x, -point.gradient)), point.value + penalty.value(point.x), 0
    while stalls < 4:
        support = int(np.count_nonzero(point.x))
        count, nested = _growth(function, support)
        index = penalty.select(point.x, violation, count) if count < size else None
        worst, violators = largest(violation), int(np.count_nonzero(violation))
        if index is None or len(index) > 0.8 * size or not _can_gather(function, len(index)):
            goal = accuracy
            if _is_slow(point):  # Come up for air, so that a limit or an interrupt finds a recent point.
                goal = max(goal, 1e-3 * _error(point, penalty))
            point, index = _descend(newton, point, penalty, goal, 1), None
        elif len(index):
            slots.assign(index)
            operators = [gatherer.restrict(slots) for gatherer in gatherers]
            inner, own = point.restricted(slots.order, operators), penalty.restrict(slots.order)
            # Solve roughly while the set keeps changing, since the work on the wrong set would be wasted.
            rough = violators > len(index) or (violators > 1.2 * support + 5 and len(index) > 300)
            goal = max(accuracy, 0.02 * worst / (largest(point.gradient) + TINY)) if rough else accuracy
            inner = _solve_nested(inner, own, newton, goal) if nested else _descend(newton, inner, own, goal, steps)
            point = point.extended(slots.order, inner)
        violation = np.abs(penalty.excess(point.x, -point.gradient))
        value, before, left = point.value + penalty.value(point.x), value, largest(violation)
        fell = value < before - 1e-13 * abs(value)
        outside = index is not None and (left > largest(violation[index]) or (len(index) > 0 and rough))
        yield _Round(point, value, left / (largest(point.gradient) + TINY), fell and outside)
        stalls = 0 if fell or left < 0.5 * worst else stalls + 1


def _is_slow(point: Point) -> bool:
    """Whether a step on all the variables is a long iterative solve."""
    return (
        len(point.x) > 1000 and not prefers_gram(point.hessian) and not all(t.is_diagonal for t in point.hessian.terms)
    )


def _can_gather(function: SmoothSum, count: int) -> bool:
    height = sum(term.operator.shape[0] for term in function.terms if not term.operator.has_gram)
    return not height or count <= min(function.size / 4, _MOST_PROBED_ENTRIES / height)


def _growth(function: SmoothSum, support: int) -> tuple[int, bool]:
    """How many violators to add, and whether that many need a working set of their own."""
    size, operators = function.size, [term.operator for term in function.terms]
    count, cost = max(_LEAST_GROWTH, support), sum(operator.cost for operator in operators)
    if size <= 1.5 * count or cost <= len(operators) * size:
        return size, False
    if not all(operator.has_gram for operator in operators):
        return count, False
    share = size // _INTERMEDIATE_SHARE
    if cost < 0.1 * size * max(operator.shape[0] for operator in operators):  # Sparse columns need no Gram matrix.
        return max(count, share), False
    nested = cost > _COSTLY_PASS and share > 5 * count and all(operator.explicit for operator in operators)
    return (share if nested else count), nested


def _solve_nested(point: Point, penalty: Proximable, newton: ProximalNewton, goal: float) -> Point:
    for _, own in zip(range(30), _rounds(point, penalty, newton, goal)):  # noqa: B007
        if own.error <= 10 * goal:
            break
    return own.point


def _descend(newton: ProximalNewton, point: Point, penalty: Proximable, goal: float, limit: int) -> Point:
    """Newton steps until the violation, relative to the gradient, is at most the goal."""
    for steps in range(limit):
        error = _error(point, penalty)
        if error <= goal and (steps or error == 0):
            break
        reduction = min(goal / error, 0.1)
        if point.function.quadratic:
            return newton.step(point, newton.model(point, penalty), reduction)
        point, previous = newton.step(point, newton.model(point, penalty), max(reduction, min(error, 0.03))), point
        if point is previous:
            break
    return point


def _error(point: Point, penalty: Proximable) -> float:
    excess: Array = penalty.excess(point.x, -point.gradient)
    return largest(excess) / (max(largest(point.gradient), largest(excess)) + TINY)
