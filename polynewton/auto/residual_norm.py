"""The stage for one coupled term that is a Euclidean norm, a ball or an equality: a few solves with its square.

For a ``softness`` s, replace the term ``h(r)`` by ``norm2(r)**2 / (2*s)``. That program has no coupled term, and its
solution solves the original one, with the dual ``r/s``, if ``norm2(r) == radius + weight*s``. On the face of a solution
``r`` is affine in s if the rest is polyhedral, and nearly so otherwise. So the next s is the root of a quadratic,
and an equality is the limit as s goes to zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from polynewton.arrays import TINY, largest, length, spread
from polynewton.auto import conic
from polynewton.auto.costs import LEAST_ENTRIES, is_data
from polynewton.auto.working_set import until_stalled
from polynewton.operators import Select
from polynewton.penalties.base import Proximable
from polynewton.program.certificate import LOOSE_TOLERANCE
from polynewton.program.iterate import Iterate
from polynewton.program.program import Coupled, Program
from polynewton.runtime import count_inner_iterations
from polynewton.smooth.function import Point
from polynewton.steps.softened_norm import Condition, Tangent, softened
from polynewton.steps.stall import Stall

_MOST_ROUNDS, _PATIENCE = 30, 8
"""The softness converges quadratically once it is near, and moves by large factors until then."""
_CLEAR_FALL = 0.5
"""A round makes progress if it cuts the error by this factor, and its tolerance falls at least as fast."""
_MOST_INNER_ROUNDS = 20
"""A working set grows geometrically, so a solve that takes more rounds is in trouble."""
_INNER_TOLERANCE = 1e-4
"""The inner solves only have to find the face, since a Newton step on it follows."""
_ROUGH_TOLERANCE = 0.05
"""While the softness changes by large factors, they need not even find that."""
_FIRST_SHARE = 0.1
"""The first softness, as a share of the one at which the start stops being optimal."""
_FIRST_NORM_SHARE = 0.3
"""For a norm: the first guess at the final residual, as a share of the start's."""
_MOST_CHANGE = 10.0
"""The softness changes by at most this factor a round, so that each solve starts near its solution."""
_SHARE_OF_BOUND = 0.7
"""If a ball has no root on the face, the softness stays this near its upper bound, since a smaller one has a larger
support and a slower solve. The share is squared at each use, so that an infeasible ball takes few more rounds."""
_MOST_FALL = 1e-9
"""Once the softness has fallen to this share of the first, the constraint is probably infeasible."""
_LEAST_RISES = 2
"""After the softness has risen by that factor so many times in a row, a ball is tried as inactive."""
_EXACT = 1e-11
"""A relative error that is rounding."""
_CLOSE = 1e-2
"""Above this error the face still changes, so the error says little about progress."""
_NEAR = 1e-7
"""From this error on, a point goes to the polish if the rounds stop improving it."""
_ROW_COST = 10
"""For the interior point method, a row of a cone costs as much as this many entries."""
_LEAST_EQUALITIES = 20
"""Fewer equalities than these leave the squares without curvature, and are cheap for a factorisation."""


def _condition(term: Coupled) -> Condition | None:
    if (euclidean := term.penalty.euclidean()) is not None:
        return Condition(*euclidean)
    if term.penalty.entrywise and term.penalty.size >= _LEAST_EQUALITIES:
        lower, upper = term.penalty.box()
        return Condition(centre=lower) if np.all(lower == upper) and not term.penalty.unboxed().knots else None
    return None


def comes_before_cones(start: Iterate) -> bool:
    """Whether it applies to a program that the conic form would otherwise take before presolve."""
    return applies(start) and conic.comes_first(start)


def comes_after_presolve(start: Iterate) -> bool:
    return applies(start) and not conic.comes_first(start)


def applies(start: Iterate) -> bool:
    program = start.program
    if len(program.coupled) != 1 or not program.convex or program.domains or program.penalty.opaque:
        return False
    term = program.coupled[0]
    if (
        term.curve
        or term.operator.cost + _ROW_COST * term.penalty.size < LEAST_ENTRIES
        or not (condition := _condition(term))
    ):
        return False
    operators = [term.operator, *(own.operator for own in program.smooth.terms)]
    if not all(isinstance(own, Select) or is_data(own) or not own.explicit for own in operators):
        return False
    if condition.weight or condition.radius:
        # With more variables than rows and no kinks, the squares are nearly singular on a large face.
        return term.penalty.size >= program.size or not term.explicit or bool(np.any(program.penalty.steepness()))
    # The limit is reached at a positive softness only if a norm makes the solution sparse.
    return not program.smooth.terms and _is_norm(program)


def solve_by_squares(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """One iterate for each softness."""
    program, condition = start.program, _condition(start.program.coupled[0])
    assert condition is not None
    search = _Search(_first_softness(start, condition), is_ball=condition.radius > 0)
    point = softened(program, condition, search.softness).at(start.x)
    stall, best = Stall(_PATIENCE, _CLEAR_FALL), replace(start, provisional_error=1.0)
    for _ in range(_MOST_ROUNDS):
        if not search.softness > _MOST_FALL * search.first:
            break
        solution = _solve(point, program.penalty, search.tolerance)
        if solution is None:
            return "a solve with the square did not converge"
        tangent = Tangent(program, condition, solution, search.softness)
        root = condition.root(tangent.base, tangent.rate)
        search.update(root, tangent.mismatch)
        point = softened(program, condition, search.softness).at(tangent.warm_start(search.softness))
        point = point if np.isfinite(point.value) else point.function.at(solution.x)
        iterate = tangent.limit(root) or tangent.iterate(point, search.softness)
        best = iterate if iterate.error < best.error else best
        is_final = iterate.error <= _EXACT or (tol >= LOOSE_TOLERANCE and iterate.error <= _CLOSE * tol)
        yield (
            replace(iterate, provisional_error=None, has_exact_face=True, by_gap=iterate.error > _EXACT)
            if is_final
            else iterate
        )
        if (stall.record_error(iterate.error) and best.error < _CLOSE) or (stall.idle and best.error < _NEAR):
            break
    if best.error < _NEAR:
        yield replace(best, wants_polish=True)
    return "the right weight of the square was not found"


class _Search:
    """The softness, kept within a bracket and from large jumps."""

    def __init__(self, first: float, is_ball: bool) -> None:
        self.first = self.softness = self._before = first
        self.tolerance = _ROUGH_TOLERANCE
        """That of the solve at this softness."""
        self._low, self._high, self._rises = 0.0, np.inf, 0
        self._is_ball = self._may_be_inactive = is_ball
        self._share_of_bound = _SHARE_OF_BOUND

    def update(self, root: float, mismatch: float) -> None:
        """``mismatch`` is positive if the softness is too large."""
        old = self.softness
        if old == np.inf:
            self.tolerance = _INNER_TOLERANCE
            if mismatch > 0:
                self.softness, self._may_be_inactive = self._before * _MOST_CHANGE, False
            return
        if abs(mismatch) > _MOST_CHANGE * self.tolerance:  # Otherwise its sign may be the solve's error.
            self._low, self._high = (self._low, old) if mismatch > 0 else (old, self._high)
        new = float(np.clip(root, old / _MOST_CHANGE, old * _MOST_CHANGE))
        if self._is_ball and root < new and mismatch > 0:
            # The face has to grow. The residual falls at most in proportion to the softness, which bounds the root.
            bound = old * (1 - mismatch) / (1 + mismatch)
            if self._share_of_bound * bound > new:
                new, self._share_of_bound = self._share_of_bound * bound, self._share_of_bound**2
        if not self._low < new < self._high:
            new = float(np.sqrt(old * (self._low if new <= self._low else self._high)))
        self._rises = self._rises + 1 if new == old * _MOST_CHANGE else 0
        self.softness, self._before = np.inf if self._may_be_inactive and self._rises >= _LEAST_RISES else new, old
        change = abs(np.log(new / old))
        tightened = min(_ROUGH_TOLERANCE * min(change, 1.0) ** 2, _CLEAR_FALL * self.tolerance)
        self.tolerance = max(tightened, _INNER_TOLERANCE)


def _first_softness(start: Iterate, condition: Condition) -> float:
    program, term = start.program, start.program.coupled[0]
    residual = term.argument(start.x) - condition.centre
    if start.duals[0].any() and length(residual) > _NEAR * length(term.operator.apply(start.x)):
        return length(residual) / length(start.duals[0])
    if not program.smooth.terms and _is_norm(program):
        residual = term.argument(np.zeros(program.size)) - condition.centre
    if condition.radius and not residual.any():
        residual = term.operator.apply(start.point.gradient)
        residual = residual * (condition.radius / (length(residual) + TINY))
    gradient = term.operator.adjoint(residual)
    steepness = spread(program.penalty.steepness(), program.size)
    if steepness.any():  # As on a path of lassos, begin where the solution is sparse and the solve is easy.
        first = _FIRST_SHARE * largest(gradient[steepness > 0] / steepness[steepness > 0])
    else:
        first = _FIRST_SHARE * largest(gradient) / largest(start.point.gradient) if start.point.gradient.any() else 0.0
    if condition.weight:
        return max(first, _FIRST_NORM_SHARE * length(residual) / condition.weight)
    return first or 1.0


def _is_norm(program: Program) -> bool:
    return bool(program.penalty.polar(np.zeros(program.size)) == 0 and np.any(program.penalty.steepness()))


def _solve(point: Point, penalty: Proximable, tolerance: float) -> Point | None:
    """A solution of the softened program, as a rule without the cost of a certificate."""
    start = Iterate(Program(point.function, penalty), point)
    for iterate in itertools.islice(until_stalled(start, min(tolerance, _CLOSE)), _MOST_INNER_ROUNDS):
        count_inner_iterations(1)
        if not np.isfinite(iterate.objective):
            break
        z = -iterate.point.gradient
        if largest(penalty.subgradient_residual(iterate.x, z)) <= tolerance * largest(z) or iterate.passes(tolerance):
            return iterate.point
    return None
