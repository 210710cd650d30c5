"""What the reductions of hand-written epigraphs share: variables that are minimised above inequalities.

A *floor* of such a variable is a lower bound on it that one row gives, as an affine function of the other variables.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array
from polynewton.operators import Operator
from polynewton.presolve.rows import has_linear_constraints, rows_of, select_rows
from polynewton.presolve.structure import scaled_rest
from polynewton.presolve.substitution import can_substitute
from polynewton.presolve.variables import linear_cost, read_nonlinearly, variables_of
from polynewton.program.program import Program


@dataclass(frozen=True)
class EpigraphRows:
    """Rows that say ``sign*x[column] >= gain*(the row's other terms) + offset``, in increasing order.

    The sign is that of the variable's cost. No other row reads the variable, and no row serves two of them.
    """

    rows: Array
    columns: Array
    gain: Array
    offset: Array

    def part(self, index: Array) -> EpigraphRows:
        return EpigraphRows(self.rows[index], self.columns[index], self.gain[index], self.offset[index])

    def operator(self, program: Program, embedding: Operator) -> Operator:
        """The linear part of the floors, in the variables that are embedded."""
        return scaled_rest(select_rows(program, self.rows), embedding, self.gain)


def may_have_floors(program: Program) -> bool:
    return has_linear_constraints(program) and can_substitute(program)


def own_floor(program: Program, columns: Array, sign: Array) -> Array:
    """What the variables' bounds keep ``sign*x`` above."""
    variables = variables_of(program)
    return np.where(sign > 0, variables.lower[columns], -variables.upper[columns])


def find_floors(program: Program) -> EpigraphRows | None:
    """The rows of the variables that have a linear cost, and that nothing but floors keeps from lowering it."""
    table, variables, cost = rows_of(program), variables_of(program), linear_cost(program)
    has_no_ceiling = np.isinf(np.where(cost > 0, variables.upper, variables.lower))
    eligible = (cost != 0) & has_no_ceiling & variables.only_bounded & ~table.hidden
    if not eligible.any():
        return None
    columns, owner = table.matrix.indices, table.owner
    slope = np.sign(cost)[columns] * table.matrix.data
    is_floor = np.isinf(np.where(slope > 0, table.upper[owner], table.lower[owner]))
    bound = np.where(slope > 0, table.lower[owner], table.upper[owner])
    eligible[columns[~is_floor | np.isinf(bound)]] = False
    eligible &= ~read_nonlinearly(program)
    # In a row with several, the variable in the fewest rows is the slack.
    rank = np.where(eligible[columns], table.column_counts[columns] * float(program.size) + columns, np.inf)
    least = np.full(len(table.lower), np.inf)
    np.minimum.at(least, owner, rank)
    eligible[columns[rank > least[owner]]] = False
    entries = np.flatnonzero(eligible[columns])
    if not len(entries):
        return None
    return EpigraphRows(owner[entries], columns[entries], -1.0 / slope[entries], bound[entries] / slope[entries] + 0.0)
