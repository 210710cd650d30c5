"""Folds a slack whose square is minimised above one row back into the squared hinge that it spells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, collapse, everywhere, is_constant, spread
from polynewton.operators import Select
from polynewton.presolve.base import NEGLIGIBLE, PointAndDuals, Reduction, counted, row_count, scattered
from polynewton.presolve.epigraphs import EpigraphRows, may_have_floors, own_floor
from polynewton.presolve.rows import keep_rows, rows_of
from polynewton.presolve.structure import peel_scale, reads
from polynewton.presolve.substitution import Substitution
from polynewton.presolve.variables import linear_cost, nonlinear_operators, variables_of
from polynewton.program.program import Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Elementwise
from polynewton.smooth.powers import PositivePower


def _is_plain_square(term: SmoothTerm) -> bool:
    loss, select = term.loss, term.operator
    if not (isinstance(loss, Elementwise) and loss.quadratic and isinstance(select, Select) and select.distinct):
        return False
    is_centred = all(is_constant(part, 0.0) for part in (loss.offset, loss.tilt, term.shift))
    return is_centred and everywhere(loss.weights * (loss.scale * select.scale) ** 2 > 0)


class SquaredSlacks(Reduction):
    name = "squared slacks"

    def __init__(self, program: Program, floors: EpigraphRows, sign: Array, weights: Array) -> None:
        self._floors, self._sign, self._weights = floors, sign, weights
        self._substitution = Substitution(program.size, floors.columns)
        scale, self._operator = peel_scale(floors.operator(program, self._substitution.embedding))
        self._loss = Elementwise(len(sign), PositivePower(2.0), collapse(weights), scale, collapse(floors.offset))
        keep = np.ones(row_count(program), bool)
        keep[floors.rows] = False
        reduced, self._kept = self._substitution.apply(keep_rows(program, keep)), np.flatnonzero(keep)
        smooth = SmoothSum(reduced.size, [SmoothTerm(self._loss, self._operator), *reduced.smooth.terms])
        self.original, self.reduced = program, replace(reduced, smooth=smooth)
        self.sentence = f"Folded {counted(len(sign), 'slack')} into squared hinges."

    @staticmethod
    def applies(program: Program) -> bool:
        return may_have_floors(program) and any(map(_is_plain_square, program.smooth.terms))

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        table, variables = rows_of(program), variables_of(program)
        is_one_sided = np.isinf(table.lower) != np.isinf(table.upper)
        private = (table.column_counts == 1) & ~table.hidden & variables.only_bounded & (linear_cost(program) == 0)
        usable = np.flatnonzero(is_one_sided[table.owner] & private[table.matrix.indices])
        if not len(usable):
            return None
        read_once = np.sum([reads(operator) for operator in nonlinear_operators(program)], axis=0) == 1
        for term in filter(_is_plain_square, program.smooth.terms):
            loss, select = term.loss, term.operator
            assert isinstance(loss, Elementwise) and isinstance(select, Select)
            weight = scattered(
                spread(loss.weights * (loss.scale * select.scale) ** 2, loss.size), select.index, program.size
            )
            entries = usable[((weight > 0) & read_once)[table.matrix.indices[usable]]]
            rows, columns, pivots = table.owner[entries], table.matrix.indices[entries], table.matrix.data[entries]
            if not len(np.unique(rows)) == len(rows) == loss.size < program.size:
                continue
            has_lower = np.isfinite(table.lower[rows])
            sign = np.sign(pivots) * (2.0 * has_lower - 1.0)
            bound = np.where(has_lower, table.lower[rows], table.upper[rows])
            if (own_floor(program, columns, sign) <= 0).all() and np.isinf(own_floor(program, columns, -sign)).all():
                floors = EpigraphRows(rows, columns, -sign / pivots, sign * bound / pivots + 0.0)
                return cls(program, floors, sign, weight[columns])
        return None

    def recover_point(self, x: Array) -> Array:
        full, floor = self._substitution.expand(x), self._loss.argument(self._operator.apply(x))
        sizes = np.abs(self._loss.scale) * self._operator.magnitude(np.abs(x)) + np.abs(self._loss.offset)
        full[self._floors.columns] = np.where(floor > NEGLIGIBLE * sizes, self._sign * floor, 0.0)
        return full

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        x, y = self.recover_point(pair.x), scattered(pair.y, self._kept, row_count(self.original))
        if not pair.is_farkas:
            y[self._floors.rows] = 2.0 * self._weights * np.abs(x[self._floors.columns]) * self._floors.gain
        return pair.at(x, y)

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(pair.x[self._substitution.kept], pair.y[self._kept])
