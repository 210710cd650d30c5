"""A program on some of its rows and columns.

The other columns are held at their kinks or bounds. The other rows are replaced by the linear pieces that their duals
are the slopes of; for an inequality that piece is zero. If the solution leaves those rows on their pieces, and those
columns' subgradients in their sets, it solves the whole program.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, largest, take
from polynewton.operators import Select, identity
from polynewton.operators.stored import restrict, wrap
from polynewton.operators.submatrix import submatrix
from polynewton.penalties.separable import Kink, Separable
from polynewton.program.iterate import Iterate
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Linear

_ROUNDING = 1e-14
"""A dual below this share of its term's largest is zero. As a slope it would only mislead the scaling."""
_ELASTIC_MARGIN = 4.0
"""An elastic constraint's slope is this multiple of the largest dual, so it grows while the constraint is violated."""


class Restriction:
    """``rows`` has a mask for each coupled term, and ``columns`` is one for the variables.

    Without some columns, constraints may have no solution. If ``is_elastic``, they become penalties that are steeper
    than their duals, and a violated one then draws in the columns that would mend it.
    """

    def __init__(self, at: Iterate, rows: list[Array], columns: Array, is_elastic: bool) -> None:
        self.at, self.rows, self.columns = at, [np.flatnonzero(mask) for mask in rows], np.flatnonzero(columns)
        whole, index, held = at.program, self.columns, np.where(columns, 0.0, at.x)
        slope, coupled = np.zeros(whole.size), []
        steepest = max(map(largest, at.duals))
        for term, mask, kept, dual in zip(whole.coupled, rows, self.rows, at.duals):
            if (fixed := np.where(mask | (np.abs(dual) <= _ROUNDING * largest(dual)), 0.0, dual)).any():
                slope += term.operator.adjoint(fixed)
            if len(kept):
                part = _restricted(term, kept, index, held)
                coupled.append(_elastic(part, _ELASTIC_MARGIN * steepest) if is_elastic else part)
        terms = whole.smooth.restrict(index, at.x).terms
        if slope.any():
            terms = [*terms, SmoothTerm(Linear(slope[index]), identity(len(index)))]
        penalty = whole.penalty if columns.all() else whole.penalty.restrict(index)
        self.program = Program(SmoothSum(len(index), terms), penalty, coupled)

    def start(self, with_duals: bool) -> Iterate:
        duals = [dual[kept] for dual, kept in zip(self.at.duals, self.rows) if len(kept)]
        return Iterate.at(self.program, self.at.x[self.columns], duals if with_duals else None)

    def extend(self, inner: Iterate) -> Iterate:
        """The point of the whole program."""
        whole, x, duals = self.at.program, self.at.x.copy(), [dual.copy() for dual in self.at.duals]
        x[self.columns], found = inner.x, iter(inner.certificate.duals)
        for dual, kept in zip(duals, self.rows):
            if len(kept):
                dual[kept] = next(found)
        return Iterate(whole, whole.smooth.at(x), duals, has_exact_face=not inner.by_gap, by_gap=inner.by_gap)


def _restricted(term: Coupled, rows: Array, columns: Array, held: Array) -> Coupled:
    if isinstance(term.operator, Select):
        operator = Select(rows, term.penalty.size).after(restrict(term.operator, columns))
    else:
        operator = wrap(submatrix(term.operator, rows, columns))
    offset = term.argument(held)[rows] if held.any() else take(term.offset, rows)
    return Coupled(term.penalty if len(rows) == term.penalty.size else term.penalty.restrict(rows), operator, offset)


def _elastic(term: Coupled, slope: float) -> Coupled:
    if not (slope and term.penalty.entrywise and term.penalty.constrained):
        return term
    parts = term.penalty.unboxed()
    if not parts.penalty.is_zero:
        return term
    lower, upper = parts.lower, parts.upper
    has_lower, has_upper, is_pinned = np.isfinite(lower), np.isfinite(upper), np.equal(lower, upper)
    below = Kink(-slope * has_lower, slope * is_pinned, np.where(has_lower, lower, 0.0))
    above = Kink(0.0, slope * (has_upper & ~is_pinned), np.where(has_upper, upper, 0.0))
    return replace(
        term, penalty=Separable(term.penalty.size, tuple(k for k in (below, above) if np.any(k.left < k.right)))
    )
