"""Fixes the variables of a constraint that can only hold with each of them at a bound.

Such a row leaves the feasible set no interior, and its multiplier is unbounded. See Andersen and Andersen,
"Presolving in linear programming".
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.penalties.separable import box
from polynewton.presolve.base import PointAndDuals, Reduction, counted, subgradient
from polynewton.presolve.rows import RowRemoval, activity_range, has_linear_constraints, rows_of
from polynewton.presolve.variables import variables_of
from polynewton.program.program import Program


class ForcingRows(RowRemoval):
    name = "forcing rows"

    def __init__(self, program: Program, side: Array) -> None:
        """``side`` is 1 for a row that forces by its upper bound, -1 for one that does by its lower, and else 0."""
        super().__init__(program, np.flatnonzero(side))
        variables, self._side = variables_of(program), side[self.dropped]
        self._matrix = rows_of(program).matrix[self.dropped]
        to_lower, to_upper = _forced(program, side)
        lower = np.where(to_upper, variables.upper, variables.lower)
        upper = np.where(to_lower, variables.lower, variables.upper)
        self.reduced = variables.with_bounds(lower, upper).install(self.reduced)
        self.sentence = f"Fixed the variables of {counted(len(self.dropped), 'row')} that can only hold at the bounds."

    @staticmethod
    def applies(program: Program) -> bool:
        return has_linear_constraints(program) and program.penalty.constrained and not program.domains

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        table, variables = rows_of(program), variables_of(program)
        least, greatest, least_error, greatest_error = program.remembered(activity_range)
        by_upper = np.abs(least - table.upper) <= least_error
        by_lower = np.abs(greatest - table.lower) <= greatest_error
        side = np.where(by_upper, 1.0, -1.0 * by_lower) * (table.complete & (table.lengths > 0))
        if not side.any():
            return None
        to_lower, to_upper = _forced(program, side)
        contradicted = to_lower & to_upper & (variables.lower < variables.upper)
        side[table.sum_by_row(contradicted[table.matrix.indices]) > 0] = 0.0
        return cls(program, side) if side.any() else None

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """Each row gets the least multiplier that holds all its variables at their bounds."""
        separable, matrix = variables_of(self.original).separable, self._matrix
        own = box(separable.size, separable.lower, separable.upper) if pair.is_farkas else separable
        residual = own.subgradient_residual(pair.x, subgradient(self.reduced, pair))
        needed = np.repeat(self._side, np.diff(matrix.indptr)) * residual[matrix.indices] / matrix.data
        pair = super().recover(pair)
        pair.y[self.dropped] = self._side * np.maximum(np.maximum.reduceat(needed, matrix.indptr[:-1]), 0.0)
        return pair


def _forced(program: Program, side: Array) -> tuple[Array, Array]:
    """The masks of the variables that are forced to their lower and to their upper bounds."""
    table = rows_of(program)
    direction, masks = side[table.owner] * table.matrix.data, np.zeros((2, program.size), bool)
    masks[0, table.matrix.indices[direction > 0]] = masks[1, table.matrix.indices[direction < 0]] = True
    return masks[0], masks[1]
