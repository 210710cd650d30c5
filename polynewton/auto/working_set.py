"""Proximal Newton steps on a working set: the support, and the entries that most want to join it.

Where one pass over a very wide matrix costs more than solving on the support, a larger set stands between the
two, and is solved by the same scheme.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, largest
from polynewton.auto.small_logistic import approach
from polynewton.operators.gathered import Gatherer, Slots
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.runtime import cached_property
from polynewton.smooth.function import Point, SmoothSum
from polynewton.steps.proximal_newton import ProximalNewton
from polynewton.steps.quadratic.subproblem import prefers_gram

_LEAST_GROWTH = 100
_MOST_INNER_STEPS = 12
_FORESIGHT = 1.05
_ROUGHNESS = 0.04
_ROUGH_ERROR = 1e-6
"""Coordinate descent alone is not trusted with smaller errors."""
_GRAM_PACE = 10
"""How many more multiplications a second a matrix product does than a pass over memory."""
_CHEAP_PASS = 5e5
_COSTLY_PASS = 1e7
"""From this many multiplications on, a pass is worth saving by an intermediate set."""
_INTERMEDIATE_SHARE = 25
_LARGEST_INTERMEDIATE = 5000
_MOST_PROBED_ENTRIES = 1e7
"""A matrix-free operator gives the columns of a working set by products, up to this many entries."""


@dataclass
class _Round:
    """A point, and how far it is from optimal."""

    point: Point
    penalty: Proximable
    unfinished: bool = False
    """Whether the objective still falls, and the working set or the quadratic model is still changing."""

    def __post_init__(self) -> None:
        excess = self.penalty.subgradient_residual(self.point.x, -self.point.gradient)
        self.violation = np.abs(excess, out=excess)
        self.worst = self.violation.max()
        self.error = self.worst / (max(largest(self.point.gradient), self.worst) + TINY)

    @cached_property
    def value(self) -> float:
        return self.point.value + self.penalty.value(self.point.x)


def applies(start: Iterate) -> bool:
    return start.program.convex and not start.program.coupled


def until_stalled(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """The stage of `auto`. It gives up when it is stuck, or runs away along a ray."""
    reach, least, stalls = 0.0, np.array([np.inf, np.inf]), 0
    for iterate in itertools.islice(working_set(start, tol), 1000):
        yield iterate
        reach = reach or largest(iterate.x)
        if iterate.estimate is None:
            levels = np.array([iterate.certificate.residual, iterate.certificate.scale])
            stalls, least = (0, np.minimum(least, levels)) if (levels < 0.5 * least).any() else (stalls + 1, least)
        if largest(iterate.x) > 1e15 * reach:
            return "the point ran away"
        if stalls > 40:
            break
    return "it could make no more progress"


def working_set(start: Iterate, tol: float) -> Iterator[Iterate]:
    program = start.program
    for own in _rounds(start.point, program.penalty, ProximalNewton(), 1e-3 * tol):
        estimate = own.error if own.unfinished and own.error > max(1e-6, 100 * tol) else None
        iterate = Iterate(program, own.point, estimate=estimate, polished=True)
        vars(iterate)["objective"] = own.value + program.constant
        del own
        yield iterate


def _rounds(point: Point, penalty: Proximable, newton: ProximalNewton, accuracy: float) -> Iterator[_Round]:
    function, size = point.function, len(point.x)
    steps = _MOST_INNER_STEPS if sum(term.operator.cost for term in function.terms) > _CHEAP_PASS else 2
    slots, gatherers = Slots(size), [Gatherer(term.operator) for term in function.terms]
    own, stalls = _Round(point, penalty), 0
    while stalls < 4:
        support = int(np.count_nonzero(point.x))
        count, nested = _growth(function, support)
        index, rough = _choose(own, count, support) if count < size else (None, False)
        if index is None:
            # A long solve comes up for air, so that a limit or an interrupt finds a recent point.
            point = _descend(newton, own, max(accuracy, 1e-3 * own.error * _is_slow(point)), 1)
        elif len(index):
            slots.assign(index)
            operators = [gatherer.restrict(slots) for gatherer in gatherers]
            inner = _Round(point.restricted(slots.order, operators), penalty.restrict(slots.order))
            goal = max(accuracy, _ROUGHNESS * own.error * rough)
            solved = _solve_nested(newton, inner, goal) if nested else _descend(newton, inner, goal, steps)
            point = point.extended(slots.order, solved)
        value, worst = own.value, own.worst
        del own  # On a very wide matrix its vectors are a good part of the memory in use.
        own = _Round(point, penalty)
        fell = own.value < value - 1e-13 * abs(own.value)
        changing = index is not None and (rough or own.worst > largest(own.violation[index]))
        curving = not function.quadratic and 1e-6 < (value - own.value) / (abs(own.value) + TINY) < 0.5
        own.unfinished = fell and (changing or curving)
        yield own
        stalls = 0 if fell or own.worst < 0.5 * worst else stalls + 1


def _choose(own: _Round, count: int, support: int) -> tuple[Array | None, bool]:
    """The working set, or None for all entries; and whether it will change so much that a rough solve is enough."""
    point, violation = own.point, own.violation
    violators = int(np.count_nonzero(violation > 0))
    if violators < count + support:  # There is room for entries that are about to violate, which saves a round.
        violation = own.penalty.subgradient_residual(point.x, -_FORESIGHT * point.gradient)
        np.abs(violation, out=violation)
    index = own.penalty.select(point.x, violation, count)
    if len(index) > 0.8 * len(point.x) or not _can_gather(point.function, len(index)):
        return None, False
    return index, violators > len(index) or (violators > 1.2 * support + 5 and len(index) > 300)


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
    cost, height = sum(operator.cost for operator in operators), max((o.shape[0] for o in operators), default=0)
    count = max(min(_LEAST_GROWTH, height // 2 + 10), support)
    if size <= 1.5 * max(count, _LEAST_GROWTH) or cost <= len(operators) * size:
        return size, False
    if not all(operator.has_gram for operator in operators):
        return count, False
    share = size // _INTERMEDIATE_SHARE
    if cost < 0.1 * size * height:  # Sparse columns need no Gram matrix.
        return max(count, share), False
    # Adding columns to the Gram matrix should cost about as much as the pass that picked them.
    count = min(count, max(_LEAST_GROWTH, support // 4, _GRAM_PACE * size // (support + 1)))
    share = min(share, max(_LARGEST_INTERMEDIATE, 6 * count))
    nested = cost > _COSTLY_PASS and share > 5 * count and all(operator.explicit for operator in operators)
    return (share if nested else count), nested


def _solve_nested(newton: ProximalNewton, own: _Round, goal: float) -> Point:
    for following in itertools.islice(_rounds(own.point, own.penalty, newton, goal), 30):
        if following.error <= (goal if goal > 1e-8 else 10 * goal):
            break
    return following.point


def _descend(newton: ProximalNewton, own: _Round, goal: float, limit: int) -> Point:
    """Newton steps until the violation, relative to the gradient, is at most the goal."""
    penalty = own.penalty
    if own.error > _ROUGH_ERROR:
        closer = approach(own.point, penalty, 0.1 * max(goal, _ROUGH_ERROR) / own.error)
        if closer is not own.point and (own := _Round(closer, penalty)).error <= goal:
            return closer
    point = own.point
    if not own.error:
        return point
    for steps in range(1, limit + 1):
        reduction = min(goal / own.error, 0.1)
        if not point.function.quadratic:
            reduction = max(reduction, min(own.error, 0.03))
        point = newton.step(own.point, newton.model(own.point, penalty), reduction)
        if point is own.point or point.function.quadratic or steps == limit:
            break
        if (own := _Round(point, penalty)).error <= goal:
            break
    return point
