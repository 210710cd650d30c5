"""The stage for one coupled term that is a Euclidean norm, a ball or an equality: a few solves with its square.

For a ``softness`` s, replace the term ``h(r)`` by ``norm2(r)**2 / (2*s)``. That program has no coupled term, and its
solution solves the original one, with the dual ``r/s``, if ``norm2(r) == radius + weight*s``. On the face of a solution
``r`` is affine in s if the rest is polyhedral, and nearly so otherwise. So the next s is the root of a quadratic,
and an equality is the limit as s goes to zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import TINY, Array, Values, largest, length
from polynewton.auto.costs import LEAST_ENTRIES
from polynewton.auto.working_set import until_stalled
from polynewton.program.iterate import Iterate
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import Point, SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise
from polynewton.steps.stall import Stall
from polynewton.systems.reduced import ReducedSystem

_MOST_ROUNDS, _PATIENCE = 30, 8
"""The softness converges quadratically once it is near, and moves by large factors until then."""
_MOST_INNER_ROUNDS = 30
"""A working set grows geometrically, so a solve that takes more rounds is in trouble."""
_INNER_TOLERANCE = 1e-4
"""The inner solves only have to find the face, since a Newton step on it follows."""
_FIRST_SHARE = 0.1
"""The first softness, as a share of the one at which the start stops being optimal."""
_MOST_CHANGE = 10.0
"""The softness changes by at most this factor a round, so that each solve starts near its solution."""
_MOST_FALL = 1e-9
"""Once the softness has fallen to this share of the first, the constraint is probably infeasible."""
_EXACT = 1e-11
"""A relative error, or an entry's distance from its kink, that is rounding."""
_NEAR = 1e-7
"""From this error on, a point goes to the polish if the rounds stop improving it."""
_LEAST_EQUALITIES = 20
"""Fewer equalities than these leave the squares without curvature, and are cheap for a factorisation."""


@dataclass(frozen=True)
class _Condition:
    """The softness s is right if ``norm2(argument - centre) == radius + weight*s``."""

    weight: float = 0.0
    radius: float = 0.0
    centre: Values = 0.0

    def root(self, base: Array, rate: Array) -> float:
        """The right softness if the residual is ``base + s*rate``. It is zero or infinite if there is none."""
        if not (self.weight or self.radius):
            return 0.0
        a, b, c = rate @ rate - self.weight**2, base @ rate, base @ base - self.radius**2
        if self.weight:
            return float(c / (np.sqrt(b * b - a * c) - b + TINY)) if a < 0 else np.inf
        if b * b < a * c or (c >= 0 and b >= 0):
            return 0.0
        return float((np.sqrt(b * b - a * c) - b) / a) if a > 0 else np.inf


def _condition(term: Coupled) -> _Condition | None:
    if (euclidean := term.penalty.euclidean()) is not None:
        return _Condition(*euclidean)
    if term.penalty.entrywise and term.penalty.size >= _LEAST_EQUALITIES:
        lower, upper = term.penalty.box()
        return _Condition(centre=lower) if np.all(lower == upper) and not term.penalty.unboxed().knots else None
    return None


def applies(start: Iterate) -> bool:
    program = start.program
    if len(program.coupled) != 1 or not program.convex or program.domains or program.penalty.opaque:
        return False
    term = program.coupled[0]
    if term.curve or term.operator.cost < LEAST_ENTRIES or not (condition := _condition(term)):
        return False
    if condition.weight or condition.radius:
        return True
    # The limit is reached at a positive softness only if a norm makes the solution sparse.
    return not program.smooth.terms and bool(program.penalty.polar(np.zeros(program.size)) == 0)


def solve_by_squares(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """One iterate for each softness."""
    program, term = start.program, start.program.coupled[0]
    condition = _condition(term)
    assert condition is not None
    x, stall, best = start.x, Stall(_PATIENCE, 0.5), None
    softness = first = _first_softness(start, condition)
    low, high = 0.0, np.inf
    for _ in range(_MOST_ROUNDS):
        if not softness > _MOST_FALL * first:
            break
        point, is_solved = _solve_squares(program, condition, softness, x)
        if not is_solved:
            return "a solve with the square did not converge"
        path = _Tangent(program, condition, point, softness)
        root = condition.root(path.base, path.rate)
        iterate = path.iterate_at(root)
        best = iterate if best is None or iterate.error < best.error else best
        yield replace(iterate, estimate=None, polished=True) if iterate.error <= max(_EXACT, 0.01 * tol) else iterate
        if stall.record_error(iterate.error) and best.error < 1e-2 or (stall.idle and best.error < _NEAR):
            break
        is_too_soft = (length(path.residual) > condition.radius + condition.weight * softness) != (condition.weight > 0)
        low, high = (low, softness) if is_too_soft else (softness, high)
        following = float(np.clip(root, softness / _MOST_CHANGE, softness * _MOST_CHANGE))
        if not low <= following <= high and abs(following - softness) > _INNER_TOLERANCE * softness:
            following = np.sqrt(low * high) if 0 < low < high < np.inf else softness * 2.0 ** (-1 if is_too_soft else 1)
        x, softness = path.warm_start(following), following
    if best is not None and best.error < _NEAR:
        yield replace(best, wants_polish=True)
    return "the right weight of the square was not found"


def _first_softness(start: Iterate, condition: _Condition) -> float:
    program, term = start.program, start.program.coupled[0]
    residual = term.argument(start.x) - condition.centre
    if start.duals[0].any() and length(residual) > _NEAR * length(term.operator.apply(start.x)):
        return length(residual) / length(start.duals[0])
    if start.x.any() and not program.smooth.terms and program.penalty.polar(np.zeros(program.size)) == 0:
        residual = term.argument(np.zeros(program.size)) - condition.centre
    if condition.weight:
        return 0.3 * length(residual) / condition.weight
    if not residual.any():
        residual = term.operator.apply(start.point.gradient)
        residual = residual * (condition.radius / (length(residual) + TINY))
    gradient = term.operator.adjoint(residual)
    slopes = np.abs(start.point.gradient) + program.penalty.steepness()
    if 0 < (threshold := program.penalty.polar(gradient)) < 1e100 and not program.smooth.terms:
        return _FIRST_SHARE * threshold
    return _FIRST_SHARE * largest(gradient) / largest(slopes) if slopes.any() else 1.0


def _solve_squares(program: Program, condition: _Condition, softness: float, x: Array) -> tuple[Point, bool]:
    term = program.coupled[0]
    square = Elementwise(term.penalty.size, Square(), 0.5 / softness, offset=term.offset - condition.centre)
    smooth = SmoothSum(program.size, [*program.smooth.terms, SmoothTerm(square, term.operator)])
    start = Iterate.at(Program(smooth, program.penalty), x)
    for iterate in itertools.islice(until_stalled(start, _INNER_TOLERANCE), _MOST_INNER_ROUNDS):
        if not np.isfinite(iterate.objective):
            break
        if iterate.estimate is None:
            z = -iterate.point.gradient
            violation = largest(program.penalty.subgradient_residual(iterate.x, z))
            if violation <= _INNER_TOLERANCE * largest(z) or iterate.passes(_INNER_TOLERANCE):
                return iterate.point, True
    return start.point, False


class _Tangent:
    """The solution as an affine function of the softness, on the face of one solution."""

    def __init__(self, program: Program, condition: _Condition, point: Point, softness: float) -> None:
        self.program, self.condition, self.softness, self.solution = program, condition, softness, point.x
        term, penalty, z = program.coupled[0], program.penalty, -point.gradient
        face = penalty.face(point.x, z)
        self.x, self.velocity = point.x, np.zeros(program.size)
        self.residual = term.argument(self.x) - condition.centre
        if face.width:
            system, columns = ReducedSystem(point.hessian, face), face.restrict(term.operator)
            correction = system.solve(face.reduce(penalty.subgradient_residual(point.x, z)))
            self.x, self.residual = point.x + face.expand(correction), self.residual + columns.apply(correction)
            self.velocity = face.expand(system.solve(columns.adjoint(self.residual) / softness**2))
        self.rate = term.operator.apply(self.velocity)
        self.base = self.residual - softness * self.rate
        self.size = length(term.operator.apply(self.x)) + length(self.residual)

    def _x_at(self, softness: float) -> Array:
        x = self.x + (softness - self.softness) * self.velocity
        return self.program.penalty.project(self.program.penalty.snap(x, _EXACT * largest(x)))

    def warm_start(self, softness: float) -> Array:
        """The predicted solution, except that entries stop at zero."""
        x = self._x_at(softness)
        return np.where(x * self.solution < 0, 0.0, x)

    def iterate_at(self, softness: float) -> Iterate:
        """The predicted solution with its dual, and an estimate of their error."""
        program, term, condition = self.program, self.program.coupled[0], self.condition
        is_limit = softness < _NEAR * self.softness and length(self.base) <= _NEAR * self.size
        if is_limit and not condition.radius:
            softness, dual = 0.0, self.rate
        elif softness == np.inf and condition.radius:
            softness, dual = self.softness, np.zeros(len(self.rate))
        else:
            softness = softness if 0 < softness < np.inf else self.softness
            dual = self.base / softness + self.rate
        point = program.smooth.at(self._x_at(softness))
        if not np.isfinite(point.value):
            point = program.smooth.at(self.solution)
        multiplier_term = term.operator.adjoint(dual)
        violation = largest(program.penalty.subgradient_residual(point.x, -point.gradient - multiplier_term))
        excess = length(term.argument(point.x) - condition.centre) - condition.radius - condition.weight * softness
        excess = abs(excess) if dual.any() else excess
        stationarity = violation / (largest(point.gradient) + largest(multiplier_term) + violation + TINY)
        return Iterate(program, point, [dual], estimate=max(stationarity, excess / (self.size + TINY)))
