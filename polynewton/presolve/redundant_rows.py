"""Removes constraints that cannot be violated."""

from __future__ import annotations

import numpy as np

from polynewton.presolve.base import Reduction, counted
from polynewton.presolve.rows import RowRemoval, activity_range, has_linear_constraints, rows_of
from polynewton.program.program import Program


class RedundantRows(RowRemoval):
    name = "redundant rows"
    applies = staticmethod(has_linear_constraints)

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        table, (least, greatest, least_error, greatest_error) = rows_of(program), program.remembered(activity_range)
        holds = (least >= table.lower - least_error) & (greatest <= table.upper + greatest_error)
        if not len(rows := np.flatnonzero(table.complete & holds)):
            return None
        reduction = cls(program, rows)
        reduction.sentence = f"Removed {counted(len(rows), 'row')} that the bounds imply, empty ones included."
        return reduction
