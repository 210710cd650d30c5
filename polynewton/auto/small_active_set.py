"""Newton steps from a warm start on a small piecewise linear-quadratic program, in dense arithmetic.

These are the steps of `steps.coupled_newton` (the primal-dual active set method), without the equilibration and the
sparse matrices that take nearly all of their time on a model that is solved again and again with new data.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator
from typing import cast

import numpy as np

from polynewton.arrays import Array
from polynewton.operators.matrices import dense
from polynewton.penalties.base import Proximable
from polynewton.penalties.separable import Separable
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.compiled_active_set import follow, table_of_pieces
from polynewton.steps.snapping import snap_point
from polynewton.systems.hessian import Hessian

_LARGEST = 300
"""The most variables and rows together, up to which a dense LU takes less time than setting up a sparse one."""
_MOST_STEPS = 30
"""A step costs a small share of an interior point iteration here, so it is worth following the active set for long."""


def applies(start: Iterate) -> bool:
    program = start.program
    if program.size + sum(map(len, start.duals)) > _LARGEST or not any(y.any() for y in start.duals):
        return False
    if not (program.convex and program.has_constant_derivatives and program.polyhedral):
        return False
    is_stored = all(term.explicit for term in program.coupled) and start.point.hessian.explicit
    return is_stored and all(isinstance(penalty, Separable) for penalty in _penalties(program))


def follow_active_set(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """Step until the active set repeats. Only a certified point is worth reporting."""
    program, x, y = start.program, start.x.copy(), np.concatenate(start.duals)
    hessian, table = _matrix(start.point.hessian), table_of_pieces(cast("list[Separable]", _penalties(program)))
    rows = np.concatenate([dense(term.operator.matrix()) for term in program.coupled])
    offset, held, places = np.empty(len(y)), np.zeros(len(table), bool), _places(start.duals)
    for term, own in zip(program.coupled, places):
        offset[own] = term.offset
    cost = start.point.gradient - hessian @ x
    if follow(hessian, cost, np.ascontiguousarray(rows), offset, table, x, y, held, _MOST_STEPS):
        point = program.smooth.at(snap_point(program, x, start.x, held[len(y) :]))
        if (iterate := Iterate(program, point, [y[own] for own in places], has_exact_face=True)).passes(tol):
            yield iterate
    return "the active set kept changing"


def _penalties(program: Program) -> list[Proximable]:
    return [*(term.penalty for term in program.coupled), program.penalty]


def _places(duals: list[Array]) -> list[slice]:
    ends = itertools.accumulate(map(len, duals))
    return [slice(end - len(own), end) for own, end in zip(duals, ends)]


def _matrix(hessian: Hessian) -> Array:
    if all(term.is_diagonal for term in hessian.terms):
        return np.diag(hessian.diagonal)
    return np.array(dense(hessian.matrix), order="C")
