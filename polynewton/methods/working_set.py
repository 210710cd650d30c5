"""Proximal Newton steps on a working set: the support, and the entries that most want to join it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import TINY, Array, largest
from polynewton.methods.iterate import Iterate
from polynewton.methods.program import Program
from polynewton.methods.proximal_newton import ProximalNewton
from polynewton.penalties.base import Proximable
from polynewton.smooth.function import Point

_LEAST_GROWTH = 100
_MOST_INNER_STEPS = 12


def working_set(start: Iterate, tol: float) -> Iterator[Iterate]:
    program, point, penalty = start.program, start.point, start.program.penalty
    newton, stalls, objective = ProximalNewton(), 0, start.objective
    violation = np.abs(penalty.excess(point.x, -point.gradient))
    count, index, outside = _LEAST_GROWTH, np.zeros(0, np.intp), 1.0
    while stalls < 4:
        index = _choose(program, point.x, violation, count)
        whole = len(index) == program.size
        if len(index):
            inner = point if whole else program.smooth.restrict(index, point.x).at(point.x[index])
            if not whole:
                vars(inner).update(arguments=point.arguments, gradient=point.gradient[index])
            last = whole or int(np.count_nonzero(violation)) <= len(index)
            inner = _descend(
                newton, inner, penalty if whole else penalty.restrict(index), last, 1 if whole else _MOST_INNER_STEPS
            )
            if whole:
                point = inner
            else:
                x = point.x.copy()
                x[index] = inner.x
                point = program.smooth.at(x)
        before, violation = largest(violation), np.abs(penalty.excess(point.x, -point.gradient))
        iterate = Iterate(program, point, exact=True)
        fell = iterate.objective < objective - 1e-13 * abs(objective)
        outside = largest(violation) / (largest(point.gradient) + TINY)
        if fell and outside > max(1e-4, 100 * tol) and not (whole and program.smooth.quadratic):
            vars(iterate)["estimate"] = min(outside, 1.0) if _has_left_out(violation, index) else None
        yield iterate
        stalls = 0 if fell or largest(violation) < 0.5 * before else stalls + 1
        objective = iterate.objective
        count = max(_LEAST_GROWTH, int(np.count_nonzero(point.x[index])))


def _has_left_out(violation: Array, index: Array) -> bool:
    return largest(violation) > largest(violation[index])


def _choose(program: Program, x: Array, violation: Array, count: int) -> Array:
    if program.size <= 1.5 * count or not all(term.operator.has_gram for term in program.smooth.terms):
        return np.arange(program.size)
    if all(term.operator.cost <= program.size for term in program.smooth.terms):
        return np.arange(program.size)
    index = program.penalty.select(x, violation, count)
    return np.arange(program.size) if len(index) > 0.8 * program.size else index


def _descend(newton: ProximalNewton, point: Point, penalty: Proximable, last: bool, limit: int) -> Point:
    """Newton steps on the restricted problem: to full accuracy if it may be the last, else roughly."""
    if point.function.quadratic:
        return newton.step(point, newton.model(point, penalty), 0.0 if last else 1e-2)
    first = None
    for _ in range(limit):
        error = largest(penalty.excess(point.x, -point.gradient))
        first = error if first is None else first
        if error <= (1e-14 * largest(point.gradient) if last else 3e-2 * first):
            break
        forcing = min(max(error / (largest(point.gradient) + TINY), 1e-8), 1e-2)
        point, previous = newton.step(point, newton.model(point, penalty), forcing), point
        if point is previous:
            break
    return point
