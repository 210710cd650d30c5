"""Folds variables that are minimised above sums of squares or Euclidean norms back into the objective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, collapse, spread, take
from polynewton.operators import Operator, scaled, widen
from polynewton.operators.stored import as_select
from polynewton.penalties.cones import Cones
from polynewton.penalties.groups import GroupNorm, group_norms
from polynewton.penalties.separable import Separable
from polynewton.presolve.base import PointAndDuals, Reduction, counted, row_slices
from polynewton.presolve.quadratic_constraints import OffersSquares
from polynewton.presolve.structure import peel_scale, reads, take_rows
from polynewton.presolve.substitution import Substitution, can_substitute
from polynewton.presolve.variables import linear_cost, read_nonlinearly, variables_of
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise


class CurvedEpigraphs(Reduction):
    """For each label, ``gain*x[column] + offset`` lies above the norm, or the squared norm, of some rows."""

    name = "curved epigraphs"

    def __init__(self, program: Program, number: int, heads: Coupled, tails: Coupled, labels: Array) -> None:
        select, count = as_select(heads.operator), heads.operator.shape[0]
        assert select is not None
        self._gain, self._offset, self._labels = select.scale, spread(heads.offset, count), labels
        self._prices = linear_cost(program)[select.index] / select.scale
        self._substitution, self._rows = Substitution(program.size, select.index), row_slices(program)[number]
        self._is_squared, self._tails = program.coupled[number].curve is not None, self._substitution.term(tails)
        reduced = self._substitution.apply(_without(program, number))
        reduced = replace(reduced, constant=reduced.constant - float(self._prices @ self._offset))
        if self._is_squared:
            scale, operator = peel_scale(self._tails.operator)
            loss = Elementwise(len(labels), Square(), collapse(self._prices[labels]), scale, tails.offset)
            reduced = replace(
                reduced, smooth=SmoothSum(reduced.size, [SmoothTerm(loss, operator), *reduced.smooth.terms])
            )
        else:
            norms = replace(self._tails, penalty=GroupNorm(labels, self._prices))
            reduced = replace(reduced, coupled=[*reduced.coupled[:number], norms, *reduced.coupled[number:]])
        self.original, self.reduced = program, reduced
        self.sentence = f"Folded {counted(count, 'variable')} above norms or sums of squares into the objective."

    @staticmethod
    def applies(program: Program) -> bool:
        return any(isinstance(t.penalty, Cones) or isinstance(t.curve, OffersSquares) for t in program.coupled)

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        for number, term in enumerate(program.coupled):
            is_cone, penalty = isinstance(term.penalty, Cones), term.penalty
            if not (is_cone or isinstance(term.curve, OffersSquares)) or not can_substitute(_without(program, number)):
                continue
            if isinstance(penalty, Cones):
                heads, tails = (_part(term, rows) for rows in np.split(np.arange(penalty.size), [penalty.count]))
                if _are_epigraph_variables(program, number, heads.operator, [tails.operator]):
                    return cls(program, number, heads, tails, penalty.labels)
                continue
            assert isinstance(term.curve, OffersSquares) and isinstance(penalty, Separable)
            heads = Coupled(penalty, scaled(term.operator, -1.0), penalty.upper - term.offset)
            inputs = [widen(own, program.size) for own in term.curve.inputs]
            if np.isfinite(heads.offset).all() and _are_epigraph_variables(program, number, heads.operator, inputs):
                if squares := term.curve.squares():
                    operator = widen(squares.operator, program.size)
                    tails = Coupled(Separable(len(squares.labels)), operator, squares.offset)
                    return cls(program, number, heads, tails, squares.labels)
        return None

    def recover_point(self, x: Array) -> Array:
        full = self._substitution.expand(x)
        norms = group_norms(self._labels, self._tails.argument(x), len(self._prices))
        full[self._substitution.removed] = ((norms**2 if self._is_squared else norms) - self._offset) / self._gain + 0.0
        return full

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """The multiplier of each constraint is the price of its variable."""
        prices = self._prices * (not pair.is_farkas) * (1.0 if self._is_squared else -1.0)
        return pair.at(self.recover_point(pair.x), np.insert(pair.y, self._rows.start, prices))

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        heads = self._rows.start + np.arange(len(self._prices))
        return pair.at(pair.x[self._substitution.kept], np.delete(pair.y, heads))


def _without(program: Program, number: int) -> Program:
    return replace(program, coupled=program.coupled[:number] + program.coupled[number + 1 :])


def _part(term: Coupled, rows: Array) -> Coupled:
    return Coupled(Separable(len(rows)), take_rows(term.operator, rows), take(term.offset, rows))


def _are_epigraph_variables(program: Program, number: int, heads: Operator, tails: list[Operator]) -> bool:
    """Whether each head is a free variable of its own, read only by a cost that minimises the head."""
    variables, cost = variables_of(program), linear_cost(program)
    eligible = (cost != 0) & variables.only_bounded & ~variables.is_bounded
    if not eligible.any() or not (select := as_select(heads)) or not select.distinct or heads.shape[0] >= program.size:
        return False
    if not (eligible[select.index] & (cost[select.index] * select.scale > 0)).all():
        return False
    others = tails + [term.operator for term in _without(program, number).coupled]
    return not any(read[select.index].any() for read in (read_nonlinearly(program), *map(reads, others)))
