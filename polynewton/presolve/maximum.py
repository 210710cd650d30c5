"""Folds a variable that is minimised above all the constraints back into the maximum that it spells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array
from polynewton.penalties.sorted_sum import SortedSum
from polynewton.presolve.base import PointAndDuals, Reduction, counted, row_count, scattered
from polynewton.presolve.epigraphs import EpigraphRows, find_floors, may_have_floors, own_floor
from polynewton.presolve.rows import keep_rows
from polynewton.presolve.substitution import Substitution
from polynewton.presolve.variables import linear_cost
from polynewton.program.program import Coupled, Program


class Maximum(Reduction):
    """Only a variable in every coupled row is folded. Beside other rows the solver would just write it out again."""

    name = "maximum"
    applies = staticmethod(may_have_floors)

    def __init__(self, program: Program, floors: EpigraphRows) -> None:
        count, cost = len(floors.rows), linear_cost(program)[floors.columns[0]]
        self._floors, self._sign = floors, np.sign(cost)
        self._substitution = Substitution(program.size, floors.columns[:1])
        penalty = SortedSum(scattered(np.abs([cost]), np.zeros(1, np.intp), count), "maximum")
        self._term = Coupled(penalty, floors.operator(program, self._substitution.embedding), floors.offset)
        reduced = self._substitution.apply(keep_rows(program, np.zeros(count, bool)))
        self.original, self.reduced = program, replace(reduced, coupled=[self._term])
        self.sentence = f"Folded a variable above {counted(count, 'row')} into their maximum."

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        floors = program.remembered(find_floors)
        if not floors or program.size == 1 or not 1 < len(floors.rows) == row_count(program) or np.ptp(floors.columns):
            return None
        column = floors.columns[:1]
        is_free = np.isinf(own_floor(program, column, np.sign(linear_cost(program)[column]))).all()
        return cls(program, floors) if is_free else None

    def recover_point(self, x: Array) -> Array:
        full = self._substitution.expand(x)
        full[self._substitution.removed] = self._sign * self._term.argument(x).max()
        return full

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(self.recover_point(pair.x), pair.y * self._floors.gain)

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(pair.x[self._substitution.kept], pair.y / self._floors.gain)
