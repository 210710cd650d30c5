"""The dual of a program with an entropy of every entry, linear constraints, and squares or entropies of a few rows.

Beside the rows, the slope of the objective is ``cost + weights * log(x)``. So multipliers of the rows give the point in
closed form, with all its digits however small an entry is, and the dual is smooth in them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, dot, is_constant, largest, spread
from polynewton.operators import Operator, Select
from polynewton.operators.stored import wrap
from polynewton.operators.submatrix import stacked, submatrix
from polynewton.penalties.separable import Separable
from polynewton.program.minorant import is_linear
from polynewton.program.program import Coupled, Program
from polynewton.program.residual_scales import floored_sums
from polynewton.runtime import cached_property
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Entropy

_MOST_EXPONENT = 450.0
"""Logarithms are kept within this size, so that an entry and its curvature can both be multiplied without overflow."""


@dataclass(frozen=True, eq=False)
class EntropyDual:
    """The rows are those of the constraints, ``lower <= rows @ x <= upper``, and then those of the losses.

    A loss's row ``u`` has the slope ``slopes + curvatures * u``, or the same in ``log(u)`` if it ``is_entropy``.
    """

    program: Program
    cost: Array
    weights: Array
    rows: Operator
    lower: Array
    upper: Array
    slopes: Array
    curvatures: Array
    is_entropy: Array


def entropy_dual(program: Program) -> EntropyDual | None:
    """The dual, if the program has this form with fewer rows than variables."""
    terms = program.smooth.terms
    own = [term for term in terms if is_linear(term) or (_is_entropy(term) and _reads_entries(term.operator))]
    losses = [term for term in terms if term not in own]
    if all(map(is_linear, own)) or not program.convex or not all(map(_is_linear_box, program.terms)):
        return None
    if not all((_is_entropy(term) or _is_square(term)) and term.operator.explicit for term in losses):
        return None
    operators = [term.operator for term in program.coupled] + [term.operator for term in losses]
    if not 0 < sum(operator.shape[0] for operator in operators) < program.size:
        return None
    ones = SmoothSum(program.size, own).at(np.ones(program.size))
    lower, upper = np.hstack([np.zeros((2, 0)), *map(_bounds, program.coupled)])
    slopes, curvatures, is_entropy = np.hstack([np.zeros((3, 0)), *map(_derivatives, losses)])
    if not ((ones.hessian.diagonal > 0).all() and (curvatures > 0).all()):
        return None
    rows, weights = wrap(stacked([submatrix(operator) for operator in operators])), ones.hessian.diagonal
    return EntropyDual(program, ones.gradient, weights, rows, lower, upper, slopes, curvatures, is_entropy > 0)


def _is_entropy(term: SmoothTerm) -> bool:
    """Whether the term is an entropy of positive multiples of its rows."""
    loss = term.loss.as_elementwise()
    if loss is None or not (isinstance(loss.kernel, Entropy) and np.all(loss.scale > 0)):
        return False
    return is_constant(loss.offset, 0.0) and is_constant(term.shift, 0.0)


def _is_square(term: SmoothTerm) -> bool:
    return term.loss.quadratic and term.loss.as_elementwise() is not None


def _reads_entries(operator: Operator) -> bool:
    return isinstance(operator, Select) and bool(np.all(operator.scale > 0))


def _is_linear_box(term: Coupled) -> bool:
    is_box = isinstance(term.penalty, Separable) and term.penalty.is_indicator
    return is_box and term.explicit and not term.curve


def _bounds(term: Coupled) -> Array:
    return np.array([spread(bound - term.offset, term.penalty.size) for bound in term.penalty.box()])


def _derivatives(term: SmoothTerm) -> Array:
    """The slope and the curvature of an entropy at one, or of a square at zero; and which of the two it is."""
    size, is_entropy = term.loss.size, float(_is_entropy(term))
    u = np.full(size, is_entropy) + term.shift
    slope, curvature = term.loss.gradient_parts(u)[0].slope, term.loss.hessian(u)[0].core
    return np.array([spread(part, size) for part in (slope, curvature, is_entropy)])


def _exponential(logarithm: Array) -> Array:
    return np.exp(np.clip(logarithm, -_MOST_EXPONENT, _MOST_EXPONENT))


class DualPoint:
    """Multipliers, and the point that minimises their Lagrangian. The cost and the losses count by a ``share``.

    Attributes
    ----------
    logarithm : array
        That of ``x`` before its bounds. `moved` hands it on, since a new one would have the rounding of large terms.
    sensitivity, inverse_weight : array
        The rates at which ``x`` and the values that the rows should have follow their multipliers.
    gradient : array
        That of the dual, which is by how much the rows miss those values.
    """

    def __init__(self, dual: EntropyDual, y: Array, share: float, logarithm: Array | None = None) -> None:
        self.dual, self.share, self.y, count = dual, share, y, len(dual.lower)
        y[:count] = np.where(np.isfinite(np.where(y[:count] > 0, dual.upper, dual.lower)), y[:count], 0.0)
        self.logarithm = -(share * dual.cost + dual.rows.adjoint(y)) / dual.weights if logarithm is None else logarithm
        self.x = dual.program.penalty.project(free := _exponential(self.logarithm))
        self.sensitivity = np.where(self.x == free, free / dual.weights, 0.0)
        u, multipliers = dual.rows.apply(self.x), y[:count]
        nearest = np.clip(u[:count], dual.lower, dual.upper)
        bounds = np.where(multipliers > 0, dual.upper, np.where(multipliers < 0, dual.lower, nearest))
        level = (y[count:] / share - dual.slopes) / dual.curvatures
        fitted = np.where(dual.is_entropy, _exponential(level), level)
        fitted_rates = np.where(dual.is_entropy, fitted, 1.0) / (share * dual.curvatures)
        self.inverse_weight = np.append(np.zeros(count), fitted_rates)
        conjugate_of_losses = dot(dual.curvatures, np.where(dual.is_entropy, fitted, level**2 / 2))
        self._conjugate = dot(multipliers, bounds) + share * conjugate_of_losses
        self.gradient = u - (targets := np.append(bounds, fitted))
        sizes = floored_sums(dual.rows.magnitude, self.x)
        self.error = largest(self.gradient / (sizes + np.abs(targets) + TINY))

    @cached_property
    def value(self) -> float:
        """That of the dual, up to a constant."""
        return dot(self.dual.weights * self.x, np.log(self.x) - 1.0 - self.logarithm) - self._conjugate

    @cached_property
    def is_signed(self) -> Array:
        """The mask of the inequalities, whose multipliers stop at zero."""
        return np.append(self.dual.lower < self.dual.upper, np.zeros(len(self.dual.slopes), bool))

    def moved(self, change: Array) -> DualPoint:
        dual, side = self.dual, np.sign(np.where(self.y != 0, self.y, self.gradient))
        change = np.where(self.is_signed & (side * (self.y + change) <= 0), -self.y, change)
        return DualPoint(dual, self.y + change, self.share, self.logarithm - dual.rows.adjoint(change) / dual.weights)
