"""The convex models of a program whose nonconvex terms are coupled: weighted l1 norms of their rows.

An infinite weight pins a row at zero. Rows that read single variables join the separable penalty.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import Array, collapse, everywhere, spread, take
from polynewton.operators import Operator, Select, identity
from polynewton.operators.stored import wrap
from polynewton.operators.structured import Differences
from polynewton.penalties.separable import Kink, Separable
from polynewton.program.diagnosis import diagnose
from polynewton.program.iterate import Iterate, Subsolver, Verdict
from polynewton.program.program import Coupled, Program
from polynewton.program.sparse_rows import pinned_l1
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise

_LOOSEST_TOL, _MATRIX_FREE_TOL = 1e-8, 1e-11
"""Whatever the user's tolerance, the models are solved so closely that pinned rows are zero to rounding."""


@dataclass(frozen=True)
class Solution:
    """The minimiser of a convex model, as a point of the nonconvex program."""

    iterate: Iterate
    rows: Array
    """The arguments of all the nonconvex terms."""
    duals: Array
    """Their multipliers."""
    is_feasible: bool
    """Whether it keeps the limits on the nonzeros, as the solution of a relaxation need not."""

    @property
    def objective(self) -> float:
        return self.iterate.objective if self.is_feasible else np.inf


class Majorants:
    def __init__(self, program: Program, tol: float, solve: Subsolver) -> None:
        assert isinstance(program.penalty, Separable)
        self.program, self.base, self._solve = program, program.penalty, solve
        self.convex = [term for term in program.coupled if term.penalty.convex]
        self.terms = program.coupled[len(self.convex) :]
        """The nonconvex terms, which the canonical form puts last."""
        ends = np.cumsum([term.penalty.size for term in self.terms]).tolist()
        self.places = [slice(end - term.penalty.size, end) for term, end in zip(self.terms, ends)]
        self.tol = min(tol, _LOOSEST_TOL if all(term.explicit for term in self.terms) else _MATRIX_FREE_TOL)
        self.variable, self.gain = np.full(ends[-1], -1), np.ones(ends[-1])
        """For a row that reads one variable: which, and with what factor. The others have -1 and 1."""
        self.offset = np.concatenate([spread(term.offset, term.penalty.size) for term in self.terms])
        for term, place in zip(self.terms, self.places):
            if isinstance(select := term.operator, Select) and select.distinct and everywhere(select.scale != 0):
                self.variable[place], self.gain[place] = select.index, select.scale
        self.solves = 0
        self.verdict: Verdict | None = None
        """The proof that the latest model has no solution, if there is one."""

    def rows(self, x: Array) -> Array:
        return np.concatenate([term.argument(x) for term in self.terms])

    def weights(self, rows: Array) -> Array:
        """The l1 weights of the model that lies above the program, and touches it where the rows have these values."""
        return np.concatenate([term.penalty.majorant_weights(rows[at]) for term, at in zip(self.terms, self.places)])

    def values(self, index: Array, rows: Array) -> Array:
        """The penalty of each of some rows, if it had the given value."""
        values = np.zeros(len(index))
        for term, place in zip(self.terms, self.places):
            own = np.flatnonzero((index >= place.start) & (index < place.stop))
            values[own] = term.penalty.restrict(index[own] - place.start).values(rows[own])
        return values

    def spare_nonzeros(self, rows: Array) -> Array:
        """For each row, how many more nonzeros its term allows."""
        spare = [term.penalty.spare_nonzeros(rows[place]) for term, place in zip(self.terms, self.places)]
        return np.repeat(np.array(spare, float), [term.penalty.size for term in self.terms])

    def minimise(self, weights: Array, start: Iterate) -> Solution | None:
        """The solution of the model with these weights, unless it has none."""
        self.solves, self.verdict = self.solves + 1, None
        penalty, coupled, kept = self.base, list(self.convex), []
        for term, place in zip(self.terms, self.places):
            if self.variable[place.start] >= 0:
                penalty = self._merged(penalty, weights[place], place)
            elif len(index := np.flatnonzero(weights[place])):
                own = pinned_l1(weights[place][index])
                coupled.append(Coupled(own, _rows_of(term.operator, index), take(term.offset, index)))
                kept.append(place.start + index)
        if not everywhere(penalty.lower <= penalty.upper):
            return None
        model = replace(self.program, penalty=penalty, coupled=coupled)
        guess = np.concatenate(start.duals[len(self.convex) :])
        duals = [*start.duals[: len(self.convex)], *(guess[index] for index in kept)]
        is_linear = not start.point.hessian.terms and model.polyhedral  # Its old vertex says little of the new one.
        first = Iterate.at(model, start.x, None if is_linear else duals)
        if is_linear and not coupled:  # Without coupled terms, no stage proves that a model is unbounded.
            self.verdict = diagnose(first, False, self._solve)
        elif coupled and not model.convex:  # Nor does one prove it infeasible, if its loss is not convex.
            self.verdict = self._solve(_projection(first), self.tol).verdict
        if self.verdict:
            return None
        outcome = self._solve(first, self.tol)
        self.verdict = outcome.verdict
        return self._recover(outcome.best, weights, kept) if outcome.certified else None

    def _merged(self, penalty: Separable, weights: Array, place: slice) -> Separable:
        index, gain, pinned = self.variable[place], self.gain[place], np.isinf(weights)
        slopes, centres = np.zeros((2, penalty.size))
        slopes[index], centres[index] = np.where(pinned, 0.0, weights * np.abs(gain)), -self.offset[place] / gain + 0.0
        if slopes.any():
            penalty = replace(penalty, kinks=(*penalty.kinks, Kink(-slopes, slopes, collapse(centres))))
        if len(held := index[pinned]):
            lower, upper = (np.array(spread(bound, penalty.size)) for bound in penalty.box())
            lower[held], upper[held] = np.maximum(lower[held], centres[held]), np.minimum(upper[held], centres[held])
            penalty = replace(penalty, lower=lower, upper=upper)
        return penalty

    def _recover(self, found: Iterate, weights: Array, kept: list[Array]) -> Solution:
        rows, duals, certificate = self.rows(found.x), np.zeros(len(weights)), found.certificate
        for index, own in zip(kept, certificate.duals[len(self.convex) :]):
            duals[index] = own
        x = found.x if certificate.subgradient_point is None else certificate.subgradient_point
        left_over, merged = certificate.subgradient.copy(), [at for at in self.places if self.variable[at.start] >= 0]
        passes = min(len(merged), 2)  # A second pass reconciles terms that share their variables.
        for place in merged * passes:
            index, gain = self.variable[place], self.gain[place]
            wanted = duals[place] + self.base.subgradient_residual(x, left_over)[index] / gain
            allowed = wanted - pinned_l1(weights[place]).subgradient_residual(rows[place], wanted)
            left_over[index] -= gain * (allowed - duals[place])
            duals[place] = allowed
        every = [*certificate.duals[: len(self.convex)], *(duals[place] for place in self.places)]
        iterate = Iterate(
            self.program, found.point, every, has_exact_face=True, by_gap=found.by_gap, tangents=found.tangents
        )
        return Solution(iterate, rows, duals, bool(self.spare_nonzeros(rows).min() >= 0))


def _projection(start: Iterate) -> Iterate:
    """The start of a convex program with the same constraints: the squared distance in place of the loss."""
    size = start.program.size
    distance = SmoothTerm(Elementwise(size, Square(), offset=-start.x), identity(size))
    return Iterate.at(replace(start.program, smooth=SmoothSum(size, [distance]), domains=[]), start.x, start.duals)


def _rows_of(operator: Operator, index: Array) -> Operator:
    """Some rows of an operator. Those of a graph stay a graph."""
    if len(index) == operator.shape[0]:
        return operator
    select = Select(index, operator.shape[0])
    if isinstance(operator, Differences):
        heads, tails = select.after(operator.heads), select.after(operator.tails)
        if isinstance(heads, Select) and isinstance(tails, Select):
            return Differences(heads, tails)
    return wrap(operator.matrix()[index]) if operator.explicit else select.after(operator)
