"""Proximal Newton steps on a working set: the support, and the entries that violate optimality most.

Where one pass over a very wide matrix costs more than solving on the support, a larger set stands between the
two, and is solved by the same scheme.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, largest
from polynewton.auto.working_set_size import choose, growth
from polynewton.operators.gathered import Gatherer, Slots
from polynewton.penalties.base import Proximable
from polynewton.program.certificate import LOOSE_TOLERANCE
from polynewton.program.iterate import Iterate
from polynewton.runtime import cached_property
from polynewton.smooth.function import Point
from polynewton.steps.compiled_newton import compiled_steps
from polynewton.steps.lagged_gram import LaggedGram
from polynewton.steps.linesearch import has_finite_slopes
from polynewton.steps.proximal_newton import ProximalNewton
from polynewton.steps.quadratic.subproblem import prefers_gram
from polynewton.steps.stall import Stall

_MOST_ROUNDS, _MOST_NESTED_ROUNDS = 1000, 30
"""The support grows geometrically, so more rounds than these, in all or on an intermediate set, mean cycling."""
_ROUND_PATIENCE = 4
"""So many rounds in a row that lower neither the objective nor the violation end the scheme."""
_CERTIFICATE_PATIENCE = 40
"""So many final points in a row without a better certificate end the stage, even if the objective still creeps."""
_CLEAR_FALL = 0.5
"""A violation, a residual or its scale makes progress if it falls by this factor."""
_VALUE_ROUNDING = 1e-13
"""A smaller relative fall of the objective may be rounding."""
_SLIGHT_FALL, _STEEP_FALL = 1e-6, 0.5
"""Between these relative falls, Newton steps are under way. A steeper one may lead to zero, and needs a certificate."""
_RUNAWAY = 1e15
"""A point that has grown by this factor has lost all the digits of the first one."""

_ACCURACY_MARGIN = 1e-3
"""Solves aim this far below the tolerance, since the certificate scales each entry's error by itself."""
_LOOSE_MARGIN, _TIGHTENING = 0.5, 0.03
"""A loose tolerance is first aimed at with this margin. Each point that the driver refuses cuts it by the factor."""
_EXACT_PASSES, _EXACT_ERROR = 10, 1e-11
"""Even then, a quadratic is solved to this error if its factor costs no more than so many passes over the data."""
_INEXACT_FALL = 100.0
"""With an inexact Hessian, a point is not final while a round lowers the objective by this multiple of tol**2."""
_FAR_ERROR, _FAR_FACTOR = 1e-6, 100
"""A point whose error is above this, and above this multiple of the tolerance, is not worth a certificate."""
_ROUGH_REDUCTION = 0.04
"""The cut of the error on a working set that is about to change."""
_SLOW_REDUCTION = 1e-3
"""A long iterative solve returns after this cut, so that a limit or an interrupt finds a recent point."""
_LARGEST_QUICK_SOLVE = 1000
"""With up to this many variables, even an iterative solve is short."""
_NESTED_FINAL_GOAL, _NESTED_SLACK = 1e-8, 10
"""Near rounding, an intermediate set accepts a multiple of its goal, which its inner solves may just miss."""

_CHEAP_PASS = 5e5
"""With fewer multiplications, a pass over all the entries costs less than a Newton step on the working set."""
_MOST_STEPS, _MOST_STEPS_IF_CHEAP = 12, 2
"""The Newton steps of a round. Where a pass is cheap, it pays to renew the working set often."""
_LEAST_COMPILED_ERROR = 1e-7
"""The compiled steps are judged by the objective, whose fall is lost in rounding at smaller errors."""
_COMPILED_MARGIN = 0.1
"""They measure the error in another norm, so they aim below the goal."""
_LOOSEST_REDUCTION, _FORCING_CAP = 0.1, 0.03
"""Each model gains a digit at least. A non-quadratic loss's is solved to the smaller of the error and the cap."""


class _Candidate:
    """A point, and how far it is from optimal."""

    def __init__(self, point: Point, penalty: Proximable) -> None:
        self.point, self.penalty = point, penalty
        residual = penalty.subgradient_residual(point.x, -point.gradient)
        self.violation = np.abs(residual, out=residual)
        self.worst = self.violation.max()
        self.error = self.worst / (max(largest(point.gradient), self.worst) + TINY)
        self.provisional = False
        """Whether the objective still falls, and the working set or the quadratic model is still changing."""

    @cached_property
    def value(self) -> float:
        return self.point.value + self.penalty.value(self.point.x)


def applies(start: Iterate) -> bool:
    """A start on the edge of a domain, where bounds may pin it, has no Newton step."""
    return start.program.convex and not start.program.coupled and has_finite_slopes(start.point)


def until_stalled(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """The stage of `auto`. It gives up when it is stuck, or runs away along a ray."""
    first_size, least_levels, stall = 0.0, np.full(2, np.inf), Stall(_CERTIFICATE_PATIENCE)
    for iterate in itertools.islice(working_set(start, tol, prefers_speed=tol >= LOOSE_TOLERANCE), _MOST_ROUNDS):
        yield iterate
        first_size = first_size or largest(iterate.x)
        if largest(iterate.x) > _RUNAWAY * first_size:
            return "the point ran away"
        if iterate.provisional_error is None:
            levels = np.array([iterate.certificate.residual, iterate.certificate.scale])
            progressed = bool((levels < _CLEAR_FALL * least_levels).any())
            if progressed:
                least_levels = np.minimum(least_levels, levels)
            if stall.record(progressed):
                break
    return "it could make no more progress"


def working_set(start: Iterate, tol: float, prefers_speed: bool = False) -> Iterator[Iterate]:
    """One iterate a round. If it ``prefers_speed`` and passes are costly, it first aims only at the tolerance."""
    program, far = start.program, max(_FAR_ERROR, _FAR_FACTOR * tol)
    prefers_speed = prefers_speed and _pass_cost(start.point) > _CHEAP_PASS
    aim = _Aim((_LOOSE_MARGIN if prefers_speed else _ACCURACY_MARGIN) * tol, _INEXACT_FALL * tol**2, prefers_speed)
    for current in _rounds(start.point, program.penalty, ProximalNewton(gram=LaggedGram()), aim):
        is_far = current.provisional and current.error > (aim.error if prefers_speed else far)
        estimate = current.error if is_far else None
        iterate = Iterate(program, current.point, provisional_error=estimate, has_exact_face=True)
        del current  # See `_rounds`.
        yield iterate
        if estimate is None:
            aim.error = max(_ACCURACY_MARGIN * tol, _TIGHTENING * aim.error)


@dataclass
class _Aim:
    """When the rounds should offer a point as final."""

    error: float
    inexact_fall: float = _SLIGHT_FALL
    """Newton steps that converge only linearly are under way while the objective falls by this share."""
    prefers_speed: bool = False


def _pass_cost(point: Point) -> float:
    return sum(term.operator.cost for term in point.function.terms)


def _rounds(point: Point, penalty: Proximable, newton: ProximalNewton, aim: _Aim) -> Iterator[_Candidate]:
    """Each round chooses a working set, solves on it, and measures the violation of all the entries."""
    function, size = point.function, len(point.x)
    most_steps = _MOST_STEPS if _pass_cost(point) > _CHEAP_PASS else _MOST_STEPS_IF_CHEAP
    slots, gatherers = Slots(size), [Gatherer(term.operator) for term in function.terms]
    current, stall = _Candidate(point, penalty), Stall(_ROUND_PATIENCE)
    while not stall.reached:
        support, accuracy = int(np.count_nonzero(point.x)), aim.error
        count, nested = growth(function, support)
        index, rough = choose(point, penalty, current.violation, count, support) if count < size else (None, False)
        if aim.prefers_speed and function.quadratic:
            width = size if index is None else len(index)
            accuracy = min(accuracy, _EXACT_ERROR) if width**3 <= _EXACT_PASSES * _pass_cost(point) else accuracy
        if index is None:
            goal = max(accuracy, _SLOW_REDUCTION * current.error) if _is_slow(point) else accuracy
            point = _descend(newton, current, goal, 1)
        elif len(index):
            slots.assign(index)
            operators = [gatherer.restrict(slots) for gatherer in gatherers]
            inner = _Candidate(point.restricted(slots.order, operators), penalty.restrict(slots.order))
            goal = max(accuracy, _ROUGH_REDUCTION * current.error) if rough else accuracy
            is_swept = rough and len(index) > _LARGEST_QUICK_SOLVE and any(part.stored_sparse for part in operators)
            steps = 1 if is_swept else most_steps  # A pass costs no more than a few of a step's sweeps.
            solved = _solve_nested(newton, inner, goal) if nested else _descend(newton, inner, goal, steps)
            point = point.extended(slots.order, solved)
        previous_value, previous_worst = current.value, current.worst
        del current  # On a very wide matrix its vectors are a good part of the memory in use.
        current = _Candidate(point, penalty)
        relative_fall = (previous_value - current.value) / (abs(current.value) + TINY)
        fell = relative_fall > _VALUE_ROUNDING
        set_changing = index is not None and (rough or current.worst > largest(current.violation[index]))
        slight_fall = _SLIGHT_FALL if newton.hessian_is_exact else aim.inexact_fall
        model_changing = not function.quadratic and slight_fall < relative_fall < _STEEP_FALL
        current.provisional = fell and (set_changing or model_changing)
        yield current
        stall.record(fell or current.worst < _CLEAR_FALL * previous_worst)


def _is_slow(point: Point) -> bool:
    """Whether a step on all the variables is a long iterative solve."""
    if len(point.x) <= _LARGEST_QUICK_SOLVE or prefers_gram(point.hessian):
        return False
    return not all(term.is_diagonal for term in point.hessian.terms)


def _solve_nested(newton: ProximalNewton, start: _Candidate, goal: float) -> Point:
    """Solve on an intermediate set, by rounds on working sets within it."""
    enough = goal if goal > _NESTED_FINAL_GOAL else _NESTED_SLACK * goal
    for current in itertools.islice(_rounds(start.point, start.penalty, newton, _Aim(goal)), _MOST_NESTED_ROUNDS):
        if current.error <= enough:
            break
    return current.point


def _descend(newton: ProximalNewton, current: _Candidate, goal: float, most_steps: int) -> Point:
    """Newton steps until the violation, relative to the gradient, is at most the goal."""
    point, penalty, quadratic = current.point, current.penalty, current.point.function.quadratic
    if current.error > _LEAST_COMPILED_ERROR:
        point = compiled_steps(point, penalty, _COMPILED_MARGIN * goal / current.error)
        if point is not current.point:
            current = _Candidate(point, penalty)
            if current.error <= goal:
                return point
            newton.trust_whole_steps(current.error)
    if not current.error:
        return point
    for steps in range(1, most_steps + 1):
        reduction = min(goal / current.error, _LOOSEST_REDUCTION)
        if not quadratic:
            reduction = max(reduction, min(current.error, _FORCING_CAP))
        point = newton.step(current.point, newton.model(current.point, penalty), reduction)
        if point is current.point or quadratic or steps == most_steps:
            break
        current = _Candidate(point, penalty)
        if current.error <= goal:
            break
    return point
