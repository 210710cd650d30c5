"""The stage for piecewise linear losses beside a ridge: coordinate ascent on the Fenchel dual.

If the rest of the objective is separable and strongly convex, the dual is smooth on a box, and one pass over a
row updates its dual. A few variables, such as an intercept, may lack the curvature.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from typing import cast

import numpy as np

from polynewton.arrays import EPS, TINY, Array, collapse, length, spread
from polynewton.auto.costs import LEAST_ENTRIES, interior_point_cost, is_data
from polynewton.operators.matrices import is_dense, scale_columns
from polynewton.operators.stored import wrap
from polynewton.operators.submatrix import stacked, submatrix
from polynewton.penalties.separable import Separable
from polynewton.program.certificate import LOOSE_TOLERANCE
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import checkpoint
from polynewton.steps.dual_ascent import DualAscent, Losses
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, RIGHT, table_of, with_one_kink
from polynewton.steps.stall import Stall

_MOST_FREE_SHARE = 0.1
"""Each variable without curvature ties all the duals together, so only this share of them may be so."""
_FREE_WEIGHT = 0.1
"""Their proximal term is such that they add this share to the rows' squared lengths, and hardly shorten the steps."""
_ROUND_REDUCTION = 0.1
"""A round cuts the largest violation to this share, before the rows that dropped out are looked at again."""
_ROUND_SWEEPS = 8
"""The most work of a round, in sweeps of all the rows, or else the work so far if that is more."""
_MOST_ROUND_WORK = 2e8
"""After about this many multiplications a round ends, so that a time limit or an interrupt is seen."""
_SWEEP_PACE = 40.0
"""A multiplication in a sweep takes as long as this many in a dense matrix product."""
_BUDGET_SHARE, _FAR_BUDGET_SHARE = 0.3, 0.15
"""The stage may use this share of the time that a factorisation would need for the rows that are still in doubt,
and only the second while it is not near the solution."""
_NEAR = 0.1
"""Below this error the duality gap is worth measuring, and the rows at their kinks are about the final ones."""
_REPORTED_GAIN = 1e-2
"""An iterate costs a pass over the data, so one is reported only when the error has fallen by this factor."""
_PATIENCE = 12
"""Rounds grow longer, so after this many without a lower error the ascent has reached its limit."""
_EXACT = 1e-12
"""Rows that miss their kinks by this share of the arguments' size are on them."""


def applies(start: Iterate) -> bool:
    program = start.program
    if not program.coupled or not program.convex or program.domains or not program.smooth.quadratic:
        return False
    for term in program.coupled:
        loss = term.penalty
        if term.curve or not term.explicit or not isinstance(loss, Separable):
            return False
        if loss.constrained or not loss.polyhedral or not loss.kinks:
            return False
    entries = sum(term.operator.cost for term in program.coupled if is_data(term.operator))
    if entries < LEAST_ENTRIES or not with_one_kink(program.penalty):
        return False
    if not all(part.is_diagonal for part in start.point.hessian.terms):
        return False
    return bool(np.count_nonzero(_curvature(start) <= 0) <= _MOST_FREE_SHARE * program.size)


def _curvature(start: Iterate) -> Array:
    return start.point.hessian.diagonal + cast(Separable, start.program.penalty).ridge


def ascend(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """Rounds of sweeps. The stage hands over once a factorisation on the rows near their kinks would cost less."""
    program = start.program
    ascent, scale = _scaled(start)
    ends = np.cumsum([term.penalty.size for term in program.coupled])[:-1]
    stall = Stall(_PATIENCE)
    losses, rows, violation = ascent.losses, np.arange(len(ascent.offset)), np.inf
    constants, reported = np.abs(ascent.offset).mean() + np.abs(losses.knots).mean(), np.inf
    while True:
        checkpoint()
        most_work = min(max(_ROUND_SWEEPS * ascent.sweep_work, ascent.work // 2), _MOST_ROUND_WORK)
        ascent.ascend(rows, _ROUND_REDUCTION * violation, most_work)
        u, y = ascent.matrix @ ascent.x + ascent.offset, ascent.y
        slack = losses.slack(u, y)
        drift = length(ascent.x[ascent.free] - ascent.centre) * np.sqrt(ascent.squares.mean())
        violation = max(-slack.min(), drift, 0.0)
        estimate = min(violation / (np.abs(u).mean() + constants + TINY), 1.0)
        rows = np.flatnonzero(slack <= violation)
        point = program.smooth.at(program.penalty.project(_unscaled(program, ascent.x, scale)))
        iterate = Iterate(program, point, np.split(y, ends), provisional_error=estimate)
        if estimate <= _EXACT:
            yield replace(iterate, provisional_error=None, has_exact_face=True)
            return "rounding errors remain"
        if tol >= LOOSE_TOLERANCE and estimate < _NEAR:
            terms = zip(program.coupled, np.split(u, ends))
            size = abs(point.value) + sum(abs(term.penalty.value(part)) for term, part in terms)
            if losses.gap(u, y) <= tol * size:
                iterate = replace(iterate, provisional_error=None, by_gap=True)
        in_doubt = len(rows) if estimate > _NEAR else min(len(rows), 2 * int(np.count_nonzero(slack <= 0)))
        cost = interior_point_cost(in_doubt, program.size, ascent.sweep_work * in_doubt / len(u))
        is_too_slow = _SWEEP_PACE * ascent.work > cost * (_FAR_BUDGET_SHARE if estimate > _NEAR else _BUDGET_SHARE)
        if iterate.by_gap or is_too_slow or estimate < _REPORTED_GAIN * reported or most_work == _MOST_ROUND_WORK:
            reported = estimate
            yield iterate
        if is_too_slow or stall.record_error(estimate):
            return "a factorisation is cheaper from here"


def _scaled(start: Iterate) -> tuple[DualAscent, Array]:
    """The ascent in variables of unit curvature, and the scale that turns those into the program's."""
    program, penalty = start.program, cast(Separable, start.program.penalty)
    matrix = stacked([submatrix(term.operator) for term in program.coupled])
    curvature = _curvature(start)
    free = np.flatnonzero(curvature <= 0)
    if len(free):
        squares = wrap(matrix).column_squares()
        others = squares[curvature > 0] @ (1.0 / curvature[curvature > 0])
        curvature[free] = np.where(squares[free] > 0, len(free) * squares[free] / (_FREE_WEIGHT * others + TINY), 1.0)
    scale = 1.0 / np.sqrt(curvature)
    table = None
    if penalty.kinks or penalty.constrained:
        table = table_of(penalty)
        table[[LEFT, RIGHT]] *= scale
        table[KNOT:] /= scale
    offset = np.concatenate([spread(term.offset, term.penalty.size) for term in program.coupled])
    target, losses = -scale * program.smooth.at(np.zeros(program.size)).gradient, _losses(program)
    matrix = np.multiply(matrix, scale, order="C") if is_dense(matrix) else scale_columns(matrix, collapse(scale))
    ascent = DualAscent(matrix, offset, losses, target, table, free)
    ascent.start(
        np.clip(np.concatenate(start.duals), losses.slopes[:, 0], losses.slopes[:, -1]), (start.x / scale)[free]
    )
    return ascent, scale


def _unscaled(program: Program, x: Array, scale: Array) -> Array:
    """Scaling there and back can move an entry off its kink by rounding."""
    x = scale * x
    return program.penalty.snap(x, 4 * EPS * np.abs(x))


def _losses(program: Program) -> Losses:
    """Terms with fewer knots than others repeat their last one."""
    pieces = [(cast(Separable, term.penalty).pieces, term.penalty.size) for term in program.coupled]
    count = max(len(knots) for (knots, _), _ in pieces)

    def table(parts: list[Array], width: int, size: int) -> Array:
        return np.column_stack([spread(parts[min(k, len(parts) - 1)], size) for k in range(width)]).astype(float)

    knots = np.vstack([table(own, count, size) for (own, _), size in pieces])
    return Losses(knots, np.vstack([table(own, count + 1, size) for (_, own), size in pieces]))
