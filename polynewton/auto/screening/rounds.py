"""The stage: when screening is likely to pay, where it starts, and its rounds."""

from __future__ import annotations

import itertools
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from polynewton.auto.costs import LEAST_ENTRIES, gram_cost, interior_point_cost, is_data
from polynewton.auto.screening.overlap import overlapping_term
from polynewton.auto.screening.working_sets import Margins, WorkingSets
from polynewton.operators import Operator, Select
from polynewton.program.iterate import Iterate, Subsolver
from polynewton.program.program import Program
from polynewton.runtime import count_inner_iterations
from polynewton.steps import graph_projection
from polynewton.systems.chooser import LARGEST_DENSE, dense_cost

_ASPECT, _SPARSE_ASPECT = 5, 15
"""A vertex has no more active rows than variables, nor free variables than rows. Screening needs the first ratio
between them, or the second if the rows are short and a factorisation is cheap."""
_LEAST_COST = 3e9
"""A cheaper solve takes no longer than the fixed costs of a rough solution and two rounds."""
_BUDGET_SHARE = 1.0
"""The rounds together may cost this share of the whole program's solve."""
_MOST_ROUND_SHARE = 0.5
"""A round that would cost more than this share of it is not begun."""
_ROUGH_SHARE = 0.2
"""The rough solution may cost this share of it."""
_PRODUCT_PACE, _ROUGH_PER_ROW, _ROUGH_OVERHEAD = 12.0, 300.0, 2e6
"""In an iteration of ADMM: the cost of a multiplication in a product, of each row or variable, and of the calls."""
_ROUGH_ERROR = 3e-3
"""At this relative residual a rough solution ranks the rows and columns well enough."""
_EXACT_TOLERANCE = 1e-8
"""At this tolerance a solve ends with exact zeros, and not by its duality gap."""
_USABLE_ERROR = 0.1
"""The point of an earlier stage serves as the rough solution if its worst relative error is below this."""
_MOST_FAILURES = 2
"""A restricted program may be unbounded or infeasible. The sets are doubled so many times before the stage ends."""
_LEAST_PERIODS, _MOST_PERIODS = 3, 30
"""A rough solution that cannot afford the first number of periods is not tried. After the second it gains little."""


def _cost(program: Program) -> float:
    """The cost of the interior point method, which treats the rows of a smooth loss much as it does coupled ones."""
    operators = [term.operator for term in program.coupled] + _design(program)
    rows = sum(operator.shape[0] for operator in operators)
    return interior_point_cost(rows, program.size, sum(operator.cost for operator in operators))


def _design(program: Program) -> list[Operator]:
    return [term.operator for term in program.smooth.terms if not isinstance(term.operator, Select)]


def _rough_periods(start: Iterate) -> int:
    """How many periods of ADMM the budget allows, after its factorisation."""
    program = start.program
    rows, entries = sum(t.penalty.size for t in program.coupled), sum(t.operator.cost for t in program.coupled)
    order = min(rows, program.size)
    if order > LARGEST_DENSE or not graph_projection.fits(start):
        return 0
    setup = dense_cost(order) + gram_cost(rows, program.size, entries)
    iteration = _PRODUCT_PACE * (2 * entries + order**2) + _ROUGH_PER_ROW * (rows + program.size) + _ROUGH_OVERHEAD
    periods = int((_ROUGH_SHARE * _cost(program) - setup) / (graph_projection.PERIOD * iteration))
    return min(periods, _MOST_PERIODS) if periods >= _LEAST_PERIODS else 0


def applies(start: Iterate) -> bool:
    program = start.program
    if not (program.coupled and program.convex) or program.domains or program.assumed or program.penalty.opaque:
        return False
    if any(term.curve or not term.explicit or not term.penalty.liftable for term in program.coupled):
        return False
    if _cost(program) < _LEAST_COST:
        return False
    if overlapping_term(program) is not None:
        return any(operator.cost >= LEAST_ENTRIES for operator in _design(program))
    rows = sum(term.penalty.size for term in program.coupled)
    has_data = any(map(is_data, [*(term.operator for term in program.coupled), *_design(program)]))
    aspect = _ASPECT if has_data else _SPARSE_ASPECT
    screened = sum(term.penalty.size for term in program.coupled if term.penalty.screens_rows)
    if screened >= aspect * program.size:
        return True
    rest = Iterate.at(program).x
    can_be_held = program.penalty.dual_slack(rest, np.zeros(program.size)) > -np.inf
    if 2 * np.count_nonzero(can_be_held) < program.size:
        return False
    is_sparsifying = bool(np.any(program.penalty.steepness()))
    if not graph_projection.fits(start):
        return is_sparsifying and program.size >= aspect * rows
    return program.size >= aspect * rows or (is_sparsifying and has_data)


def solve_screened(start: Iterate, tol: float, solve: Subsolver) -> Generator[Iterate, None, str]:
    """One iterate for the rough solution, unless the start has duals, and one a round."""
    reason, periods = "a rough solution would cost too much", _rough_periods(start)
    if any(dual.any() for dual in start.duals) and (start.provisional_error or 0.0) <= _USABLE_ERROR:
        reason = yield from _rounds(start, tol, solve, screens_rows=True)
    elif not graph_projection.fits(start) or overlapping_term(start.program) is not None:
        is_constraints = all(term.penalty.unboxed().penalty.is_zero for term in start.program.coupled)
        return (yield from _rounds(start, tol, solve, screens_rows=is_constraints))
    if periods and overlapping_term(start.program) is None:
        for rough in itertools.islice(graph_projection.rough_solutions(Iterate.at(start.program)), periods):
            count_inner_iterations(graph_projection.PERIOD)
            if not rough.error > _ROUGH_ERROR:
                break
        if np.isfinite(rough.error):
            reason = yield from _rounds(rough, tol, solve, screens_rows=True)
    return reason


def _rounds(start: Iterate, tol: float, solve: Subsolver, screens_rows: bool) -> Generator[Iterate, None, str]:
    margins = Margins(start)
    sets, whole_cost, spent = WorkingSets(margins, screens_rows), _cost(start.program), 0.0
    is_warm, failures = start.provisional_error is None, 0
    strict_tol = min(tol, _EXACT_TOLERANCE)
    inner_tol = tol if margins.overlapping is None else strict_tol  # Groups are priced by their exact zeros.
    while True:
        restriction = sets.restriction(margins)
        cost = _cost(restriction.program)
        spent += cost
        if cost > _MOST_ROUND_SHARE * whole_cost or spent > _BUDGET_SHARE * whole_cost:
            return "too many rows and columns matter"
        outcome, is_warm = solve(restriction.start(is_warm), inner_tol, may_give_up=True), False
        if not outcome.certified:
            failures += 1
            if failures > _MOST_FAILURES or sets.inherits(outcome.verdict):
                return "a restricted program had no solution"
            sets.double(margins)
            continue
        margins = Margins(restriction.extend(outcome.best))
        if not (violation := sets.violation(margins)):
            yield margins.iterate
            if inner_tol == strict_tol:
                return "the restricted solution was not certified"
            inner_tol, spent = strict_tol, spent - cost  # Its gap was measured against other terms.
            continue
        yield replace(margins.iterate, provisional_error=violation)
        sets.admit_violators(margins)
