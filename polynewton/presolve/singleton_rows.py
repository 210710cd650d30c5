"""Turns constraints on a single variable into bounds."""

from __future__ import annotations

import numpy as np

from polynewton.presolve.base import PointAndDuals, Reduction, counted, subgradient
from polynewton.presolve.rows import Intersection, RowRemoval, has_linear_constraints, rows_of
from polynewton.presolve.variables import variables_of
from polynewton.program.program import Program


class SingletonRows(RowRemoval):
    name = "singleton rows"
    applies = staticmethod(has_linear_constraints)

    def __init__(self, program: Program, bounds: Intersection) -> None:
        super().__init__(program, bounds.rows)
        variables, self._bounds = variables_of(program), bounds
        self.reduced = variables.with_bounds(bounds.lower, bounds.upper).install(self.reduced)
        lower, upper = (np.where(np.isfinite(end), end, 0.0) for end in (bounds.lower, bounds.upper))
        self._slopes = variables.separable.slopes(lower)[0], variables.separable.slopes(upper)[1]
        self.sentence = f"Turned {counted(len(bounds.rows), 'row')} with one entry into bounds."

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        table, variables = rows_of(program), variables_of(program)
        rows = np.flatnonzero(table.complete & (table.lengths == 1))
        rows = rows[variables.plain[table.matrix.indices[table.matrix.indptr[rows]]]]
        if not len(rows):
            return None
        first = table.matrix.indptr[rows]
        columns, gain = table.matrix.indices[first], table.matrix.data[first]
        bounds = Intersection.of(table, rows, columns, gain, variables.lower, variables.upper)
        return cls(program, bounds) if len(bounds.rows) else None

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """A bound's multiplier is the part of the subgradient that lies beyond the penalty's slope at that bound."""
        z, (least, greatest) = subgradient(self.reduced, pair), (0.0, 0.0) if pair.is_farkas else self._slopes
        pair = super().recover(pair)
        self._bounds.share(pair.y, np.minimum(z - least, 0.0), np.maximum(z - greatest, 0.0))
        return pair
