"""The stage for a dense quadratic with a box, one kink an entry and one equality, such as a kernel machine's dual.

Pairs of entries move within a working set, whose block of the matrix stays in the cache. A Newton step on the entries
that are off their bounds and kinks ends each round, and is exact once those are the right ones.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import TINY, Array, largest
from polynewton.operators import Operator
from polynewton.operators.matrices import dense
from polynewton.operators.stored import Dense
from polynewton.penalties.separable import Separable
from polynewton.program.certificate import LOOSE_TOLERANCE
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import checkpoint
from polynewton.steps.pairwise import add_rows, descend_in_pairs, principal_block
from polynewton.steps.quadratic.coordinate import KNOT, LOWER, UPPER, table_of, with_one_kink
from polynewton.steps.stall import Stall
from polynewton.systems.chooser import LARGEST_DENSE, dense_cost
from polynewton.systems.factors import cholesky

_LEAST_ORDER = 300
"""A smaller matrix is factored in less time than a few rounds take."""
_LEAST_ENTRANTS = 256
"""A round takes in this many entries from their bounds, or half as many as are off them if that is more."""
_ROUND_REDUCTION, _MOST_STEPS_PER_ENTRY = 0.1, 20
"""A round ends when it has cut the violation to this share, or after so many steps for each entry of its set."""
_STEP_COST = 30.0
"""For each entry of the set, a step takes as long as this many multiplications in a matrix product."""
_BUDGET = 15
"""The stage gives up after the time of so many factorisations of the whole matrix, which other methods need."""
_NEWTON_ERROR = 3e-2
"""Above this error so many entries are about to change their pieces that a Newton step is wasted."""
_EXACT = 1e-12
"""A violation this small, relative to the gradient's terms, is rounding."""
_PATIENCE = 10
"""So many rounds in a row that lower neither the objective nor the violation end the stage."""


@dataclass(frozen=True)
class _Constraints:
    """``penalty(x)`` subject to ``normal @ x == level``."""

    penalty: Separable
    normal: Array
    level: float

    def prices(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The objective's derivative as each ``normal[i] * x[i]`` rises (buying), and as it falls (selling)."""
        left, right = ((gradient + slope) / self.normal for slope in self.penalty.subdifferential(x))
        return np.maximum(left, right), np.minimum(left, right)


def _constraints(program: Program) -> _Constraints | None:
    if not program.coupled:
        if not (parts := program.penalty.hyperplane()):
            return None
        penalty, normal, level = parts
    else:
        term, penalty = program.coupled[0], program.penalty
        if len(program.coupled) > 1 or term.penalty.size > 1 or term.curve or not term.penalty.entrywise:
            return None
        lower, upper = term.penalty.box()
        if np.any(lower != upper) or term.penalty.unboxed().knots:
            return None
        normal, level = term.operator.adjoint(np.ones(1)), float(np.sum(lower - term.offset))
    separable = with_one_kink(penalty)
    if separable is None or not normal.all() or not (separable.constrained or separable.kinks):
        return None
    return _Constraints(separable, normal, level)


def applies(start: Iterate) -> bool:
    program = start.program
    if program.size < _LEAST_ORDER or not (program.convex and program.smooth.quadratic) or program.domains:
        return False
    if _constraints(program) is None:
        return False
    hessian = start.point.hessian
    cores: list[Operator] = [term.core for term in hessian.terms if isinstance(term.core, Dense)]
    return hessian.explicit and any(core.shape[0] >= program.size for core in cores)


def descend(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """One iterate a round."""
    program, constraints = start.program, _constraints(start.program)
    assert constraints is not None
    if (x := _feasible(constraints, start.x)) is None:
        return "no feasible point was found"
    hessian = start.point.hessian
    gram = dense((hessian if constraints.penalty.polyhedral else hessian.shifted(constraints.penalty.ridge)).matrix)
    gram = gram.T if gram.flags.f_contiguous else np.ascontiguousarray(gram)
    constraints = _Constraints(replace(constraints.penalty, ridge=0.0), constraints.normal, constraints.level)
    table, normal = table_of(constraints.penalty), constraints.normal
    linear = program.smooth.at(np.zeros(program.size)).gradient
    gradient = linear.copy()
    add_rows(gram, np.arange(program.size), x, gradient)
    work, stall, yielded_at = 0.0, Stall(_PATIENCE), np.inf
    # `dense_cost` is infinite beyond the largest order, so there it is extrapolated by the cube.
    most_work = _BUDGET * dense_cost(min(program.size, LARGEST_DENSE)) * max(1.0, program.size / LARGEST_DENSE) ** 3
    while work < most_work:
        checkpoint()
        buying, selling = constraints.prices(x, gradient)
        violation = max(selling.max() - buying.min(), 0.0)
        error = violation / (largest(linear / normal) + largest((gradient - linear) / normal) + violation + TINY)
        value = 0.5 * x @ (gradient + linear) + constraints.penalty.value(x)
        is_stalled = stall.record_descent(value, error)
        is_free = buying == selling
        multiplier = np.median(buying[is_free]) if is_free.any() else _between(selling.max(), buying.min())
        if error <= _EXACT or is_stalled or error < _ROUND_REDUCTION * yielded_at:
            is_final = error <= _EXACT or (tol >= LOOSE_TOLERANCE and error <= tol)
            duals, yielded_at = [np.array([-multiplier])] * len(program.coupled), error
            point = program.smooth.at(program.penalty.project(x.copy()))
            yield Iterate(program, point, duals, provisional_error=None if is_final else error, has_exact_face=True)
        if error <= _EXACT or is_stalled:
            return "it could make no more progress"
        index = _working_set(buying, selling, is_free)
        block, inner, inner_gradient = principal_block(gram, index), x[index], (gradient - multiplier * normal)[index]
        inner_table, limit = np.ascontiguousarray(table[:, index]), _MOST_STEPS_PER_ENTRY * len(index)
        steps = descend_in_pairs(
            block, inner_table, normal[index], inner, inner_gradient, _ROUND_REDUCTION * violation, limit
        )
        work += _STEP_COST * len(index) * (steps + program.size / 4)
        if error < _NEWTON_ERROR or steps == limit:
            work += _newton_step(block, constraints.penalty.restrict(index), normal[index], inner, inner_gradient)
        add_rows(gram, index, inner - x[index], gradient)
        x[index] = inner
    return "a factorisation is cheaper from here"


def _between(low: float, high: float) -> float:
    finite = [end for end in (low, high) if np.isfinite(end)]
    return float(np.mean(finite)) if finite else 0.0


def _feasible(constraints: _Constraints, x: Array) -> Array | None:
    """Mend the equality by moving entries to their bounds in turn, which leaves few of them off their bounds."""
    normal, penalty = constraints.normal, constraints.penalty
    x = penalty.project(x).copy()
    shortfall = constraints.level - normal @ x
    if abs(shortfall) <= _EXACT * (np.abs(normal) @ np.abs(x)):
        return x
    ends = np.where(shortfall * normal > 0, penalty.upper, penalty.lower)
    capacity = np.cumsum(np.abs((ends - x) * normal))
    if capacity[-1] < abs(shortfall):
        return None
    last = int(np.searchsorted(capacity, abs(shortfall)))
    x[:last] = ends[:last]
    x[last] += (constraints.level - normal @ x) / normal[last]
    return penalty.project(x)


def _working_set(buying: Array, selling: Array, is_free: Array) -> Array:
    """The entries off their bounds, and the cheapest and dearest of the others."""
    chosen, count = is_free.copy(), max(_LEAST_ENTRANTS, int(is_free.sum()) // 2) // 2
    for prices in (buying, -selling):
        chosen[np.argsort(np.where(is_free, np.inf, prices))[:count]] = True
    return np.flatnonzero(chosen)


def _newton_step(gram: Array, penalty: Separable, normal: Array, x: Array, gradient: Array) -> float:
    """Move the entries that are off their bounds towards their minimum, as far as their pieces go. Returns the work."""
    left, right = penalty.subdifferential(x)
    free = np.flatnonzero(left == right)
    if len(free) < 2:
        return 0.0
    solve = cholesky(principal_block(gram, free))
    downhill, along_normal = solve(-(gradient + left)[free]), solve(normal[free])
    move = downhill - along_normal * (normal[free] @ downhill) / (normal[free] @ along_normal)
    move -= normal[free] * (normal[free] @ move) / (normal[free] @ normal[free])
    table, start = table_of(penalty)[:, free], x[free]
    ends = np.where(move > 0, table[UPPER], table[LOWER])
    if penalty.kinks:
        is_nearer = ((table[KNOT] - start) * move > 0) & (np.abs(table[KNOT] - start) < np.abs(ends - start))
        ends = np.where(is_nearer, table[KNOT], ends)
    reach = np.where(move != 0, np.abs(ends - start) / (np.abs(move) + TINY), np.inf)
    size = min(reach.min(), 1.0)
    if np.isfinite(move).all():
        x[free] = np.where(reach <= size, ends, start + size * move)
    return dense_cost(len(free))
