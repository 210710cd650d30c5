"""Newton's method on the dual of an entropy under linear constraints: calibration, raking, entropic transport.

If the smooth part is linear plus an entropy of every entry, its slope is ``cost + weights * log(x)``. So multipliers
give the point in closed form, with all its digits however small an entry is, and the dual is smooth in them. Where the
cost outweighs the entropy, it is brought in by stages.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, dot, is_constant, largest, spread
from polynewton.operators import Operator, Select
from polynewton.operators.stored import transpose, wrap
from polynewton.operators.submatrix import stacked, submatrix
from polynewton.penalties.separable import Separable
from polynewton.presolve.pipeline import is_reduced
from polynewton.program.iterate import Iterate
from polynewton.program.minorant import is_linear
from polynewton.program.program import Program
from polynewton.runtime import cached_property, checkpoint, count_inner_iterations
from polynewton.smooth.function import SmoothTerm, floored
from polynewton.smooth.kernels import Entropy
from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.reduced import newton_direction

_MOST_EXPONENT = 450.0
"""Logarithms are kept within this size, so that an entry and its curvature can both be multiplied without overflow."""
_FIRST_RANGE, _STAGE_GROWTH = 4.0, 3.0
"""The first share of the cost spreads the logarithms by this much, and each later share is this many times larger."""
_ROUGH, _CONVERGED, _NEAR_ROUNDING = 1e-2, 1e-14, 1e-12
"""The relative violation that ends an early stage, and the last one; below the third, any slow step ends it."""
_FLOOR = 1e-3
"""As in the certificate, a size is at least this share of the largest, so that a row can force entries to zero."""
_MOST_STEPS = 60
"""A stage that needs more has no solution inside the domain, or rows that keep changing sides."""
_MOST_RISE = 8.0
"""No logarithm rises by more in a step, since the Newton model of an exponential holds only nearby."""
_SHIFT, _SOLVE_TOLERANCE = 1e-2, 1e-3
"""The share of the violation by which the Newton system is shifted, and the relative residual of its solve."""
_MOST_HALVINGS, _DECREASE, _CLEAR_GAIN = 30, 1e-4, 0.5
"""A step must gain this share of what it promises or, since rounding may hide that, leave this share of the error."""


def applies(start: Iterate) -> bool:
    program = start.program
    if not (program.coupled and program.convex) or program.smooth.quadratic or is_reduced(program):
        return False
    if not all(is_linear(term) or _is_entropy(term) for term in program.smooth.terms):
        return False
    is_linear_box = all(_is_box(term.penalty) and term.explicit and not term.curve for term in program.terms)
    is_shorter = sum(term.penalty.size for term in program.coupled) < program.size
    return is_linear_box and is_shorter and bool(program.smooth.at(np.ones(program.size)).hessian.diagonal.min() > 0)


def _is_entropy(term: SmoothTerm) -> bool:
    loss = term.loss.as_elementwise()
    if loss is None or not (isinstance(loss.kernel, Entropy) and isinstance(term.operator, Select)):
        return False
    is_positive = np.all(loss.scale * term.operator.scale > 0)
    return bool(is_positive) and is_constant(loss.offset, 0.0) and is_constant(term.shift, 0.0)


def _is_box(penalty: object) -> bool:
    return isinstance(penalty, Separable) and not penalty.kinks and penalty.polyhedral


def ascend(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """Only the solution is reported, since the points on the way are infeasible and of no use to a later stage."""
    program, dual = start.program, _Dual.of(start.program)
    is_warm = any(y.any() for y in start.duals)
    at = _DualPoint(dual, np.concatenate(start.duals), 1.0)
    if not (is_warm and (at := _solved(at, _CONVERGED)).error <= _NEAR_ROUNDING):
        at = _by_stages(dual)
    if at.share < 1 or at.error > _NEAR_ROUNDING:
        return "the constraints may leave no room inside the domain"
    duals = np.split(at.y, np.cumsum([term.penalty.size for term in program.coupled])[:-1])
    yield Iterate(program, program.smooth.at(at.x), duals, has_exact_face=True)
    return "its point is not certified"


@dataclass(frozen=True)
class _Dual:
    """The rows are ``lower <= rows @ x <= upper``."""

    program: Program
    cost: Array
    weights: Array
    rows: Operator
    lower: Array
    upper: Array

    @classmethod
    def of(cls, program: Program) -> _Dual:
        ones, terms = program.smooth.at(np.ones(program.size)), program.coupled
        rows = wrap(stacked([submatrix(term.operator) for term in terms]))
        lower, upper = (
            np.concatenate([spread(term.penalty.box()[side] - term.offset, term.penalty.size) for term in terms])
            for side in (0, 1)
        )
        return cls(program, ones.gradient, ones.hessian.diagonal, rows, lower, upper)


class _DualPoint:
    """Multipliers for a share of the cost, and the point that minimises their Lagrangian."""

    def __init__(self, dual: _Dual, y: Array, share: float, logarithm: Array | None = None) -> None:
        """The logarithm is a difference of large terms. Steps hand theirs on, so that it is not rounded anew."""
        y = np.where(np.isfinite(np.where(y > 0, dual.upper, dual.lower)), y, 0.0)
        self.dual, self.share, self.y = dual, share, y
        self.logarithm = -(share * dual.cost + dual.rows.adjoint(y)) / dual.weights if logarithm is None else logarithm
        free = np.exp(np.clip(self.logarithm, -_MOST_EXPONENT, _MOST_EXPONENT))
        self.x = dual.program.penalty.project(free)
        self.mobility = np.where(self.x == free, free / dual.weights, 0.0)
        u = dual.rows.apply(self.x)
        self.target = np.where(y > 0, dual.upper, np.where(y < 0, dual.lower, np.clip(u, dual.lower, dual.upper)))
        self.gradient = u - self.target
        sizes = np.minimum(floored(dual.rows.magnitude(self.x), _FLOOR), dual.rows.magnitude(floored(self.x, _FLOOR)))
        self.error = largest(self.gradient / (sizes + np.abs(self.target) + TINY))

    @cached_property
    def value(self) -> float:
        return dot(self.dual.weights * self.x, np.log(self.x) - 1.0 - self.logarithm) - dot(self.y, self.target)

    def direction(self) -> Array:
        """The Newton step for the rows that are violated or have a multiplier."""
        dual = self.dual
        active = Face(len(self.y), np.flatnonzero((self.y != 0) | (self.gradient != 0) | (dual.lower == dual.upper)))
        hessian = Hessian(len(self.y), [WeightedGram(transpose(dual.rows), self.mobility)])
        shift = _SHIFT * self.error * transpose(dual.rows).column_squares(self.x / dual.weights) + TINY
        return newton_direction(hessian, active, self.gradient, shift, _SOLVE_TOLERANCE)

    def moved(self, change: Array) -> _DualPoint:
        """The multiplier of an inequality stops at zero."""
        dual, side = self.dual, np.sign(np.where(self.y != 0, self.y, self.gradient))
        change = np.where((side * (self.y + change) > 0) | (dual.lower == dual.upper), change, -self.y)
        return _DualPoint(dual, self.y + change, self.share, self.logarithm - dual.rows.adjoint(change) / dual.weights)


def _by_stages(dual: _Dual) -> _DualPoint:
    """The multipliers tend to be linear in the share of the cost, so each stage starts on the line of the last two."""
    share = min(_FIRST_RANGE / (largest(dual.cost / dual.weights) + TINY), 1.0)
    at = before = _DualPoint(dual, np.zeros(len(dual.lower)), share)
    if share < 1:
        before = _solved(_DualPoint(dual, at.y, 0.0), _ROUGH)
        at = _solved(_DualPoint(dual, before.y, share), _ROUGH)
    while at.share < 1 and at.error <= _ROUGH:
        share = min(_STAGE_GROWTH * at.share, 1.0)
        y = at.y + (at.y - before.y) * (share - at.share) / (at.share - before.share)
        before, at = at, _solved(_DualPoint(dual, y, share), _ROUGH)
    return _solved(at, _CONVERGED) if at.share == 1 else at


def _solved(at: _DualPoint, goal: float) -> _DualPoint:
    """The point after Newton steps towards a relative violation."""
    for _ in range(_MOST_STEPS):
        checkpoint()
        if not at.error > goal or (following := _newton_step(at)) is None:
            break
        count_inner_iterations(1)
        if at.error < _NEAR_ROUNDING and not following.error < _CLEAR_GAIN * at.error:
            break
        at = following
    return at


def _newton_step(at: _DualPoint) -> _DualPoint | None:
    direction = at.direction()
    rise = -at.dual.rows.adjoint(direction) / at.dual.weights
    room = np.maximum(np.log(at.x.max()) - at.logarithm, _MOST_RISE)  # A tiny entry may rise to the largest.
    direction /= np.max(rise / room, where=at.x < at.dual.program.penalty.box()[1], initial=1.0)

    def accepts(trial: _DualPoint, size: float) -> bool:
        promised = dot(at.gradient, trial.y - at.y)
        is_higher = promised > 0 and trial.value >= at.value + _DECREASE * promised
        return is_higher or (at.error < _ROUGH and trial.error < _CLEAR_GAIN * at.error)

    found = backtracking_search(lambda size: at.moved(size * direction), accepts, shrinking(_MOST_HALVINGS))
    return found.trial if found else None
