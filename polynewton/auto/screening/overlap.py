"""Columns that a norm of overlapping groups holds at zero.

A group that is zero may have any dual in its ball, and a variable may stay at zero if the duals of its groups can add
up to its gradient. So they are chosen to leave as little of the gradient as they can, and what is left is the
direction of steepest descent.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, is_constant, largest
from polynewton.operators import Select
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import checkpoint
from polynewton.steps.momentum import nesterov_weight

_MOST_STEPS, _PERIOD = 2000, 20
"""Groups that are strictly inside their balls converge at a linear rate. The test is made once a period."""
_ROUNDING = 1e-14
"""A remainder below this share of the gradient is none."""
_STALLED = 1e-2
"""A remainder that a period changes by less than this share will not vanish."""


def overlapping_term(program: Program) -> int | None:
    """The number of a coupled term that is a sum of Euclidean norms of plain entries, if there is one."""
    for number, term in enumerate(program.coupled):
        if isinstance(term.operator, Select) and is_constant(term.offset, 0.0) and term.penalty.is_group_norm:
            return number
    return None


def share_gradient(iterate: Iterate, number: int, z: Array) -> tuple[Iterate, Array]:
    """New duals for the zero groups, by accelerated projected gradient steps, and the subgradient ``z`` with them."""
    program, term, first = iterate.program, iterate.program.coupled[number], iterate.duals[number]
    select, u = term.operator, term.argument(iterate.x)
    is_zero = term.penalty.pool(np.abs(u)) == 0
    step = 1.0 / select.column_squares().max()
    y = ahead = first = np.where(is_zero, first, first - term.penalty.subgradient_residual(u, first))
    z = z + select.adjoint(iterate.duals[number])
    age, last = 0, np.inf
    for count in range(_MOST_STEPS):
        remainder = program.penalty.subgradient_residual(iterate.x, z - select.adjoint(ahead))
        trial = ahead + step * select.apply(remainder)
        trial = np.where(is_zero, trial - term.penalty.prox(trial, 1.0), first)
        age = 0 if (ahead - trial) @ (trial - y) > 0 else age + 1
        y, ahead = trial, trial + nesterov_weight(age) * (trial - y)
        if count % _PERIOD == 0:
            checkpoint()
            left = largest(select.apply(remainder)[is_zero])
            if left <= _ROUNDING * largest(z) or abs(left - last) <= _STALLED * left:
                break
            last = left
    duals = [y if own == number else dual for own, dual in enumerate(iterate.duals)]
    return replace(iterate, duals=duals), z - select.adjoint(y)
