"""Substitutes variables that an equality defines. A variable's bounds and kinks move onto its definition."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, collapse, normals
from polynewton.operators import Select
from polynewton.presolve.base import (
    NEGLIGIBLE,
    ON_KINK,
    PointAndDuals,
    Reduction,
    best_of_each,
    counted,
    scattered,
    subgradient,
)
from polynewton.presolve.rows import Rows, has_linear_constraints, keep_rows, rows_of, select_rows
from polynewton.presolve.structure import reads, scaled_rest, take_rows
from polynewton.presolve.substitution import Substitution, can_substitute
from polynewton.presolve.variables import has_kink, nonlinear_operators, simplified, variables_of
from polynewton.program.program import Coupled, Program
from polynewton.smooth.losses import Elementwise, Linear

_LEAST_SHARE = 0.1
"""Removing a smaller share of the equalities saves less than it costs to rewrite every operator."""
_LEAST_PIVOT = 1e-3
"""A coefficient below this share of the largest in its row would magnify errors. One of size 1 is always taken."""


class DefinedVariables(Reduction):
    name = "defined variables"

    def __init__(self, program: Program, entries: Array) -> None:
        """``entries`` are the pivots, as positions in the matrix of `Rows`, in the order of their rows."""
        table = rows_of(program)
        rows, columns, self._pivots = table.owner[entries], table.matrix.indices[entries], table.matrix.data[entries]
        values, embedding = table.lower[rows] / self._pivots + 0.0, Substitution(program.size, columns).embedding
        self._definition = definition = scaled_rest(select_rows(program, rows), embedding, -1.0 / self._pivots)
        self._substitution = Substitution(program.size, columns, values, definition)
        self._own = own = variables_of(program).separable.restrict(columns)
        keep = np.ones(len(table.lower), bool)
        keep[rows] = False
        reduced = self._substitution.apply(keep_rows(program, keep))
        groups = [np.flatnonzero(has_kink(own)), np.flatnonzero(variables_of(program).is_bounded[columns])]
        moved = [
            Coupled(simplified(own.restrict(group)), take_rows(definition, group), collapse(values[group]))
            for group in groups
            if len(group)
        ]
        self.original, self.reduced = program, replace(reduced, coupled=[*reduced.coupled, *moved])
        self._rows, self._kept, self._moved = rows, np.flatnonzero(keep), np.concatenate(groups)
        self.sentence = f"Replaced {counted(len(rows), 'variable')} by the expression that an equality gives for each."

    @staticmethod
    def applies(program: Program) -> bool:
        return has_linear_constraints(program) and can_substitute(program)

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        table = rows_of(program)
        if not (table.lower == table.upper).any():
            return None
        entries = _pivots(program, table)
        is_worthwhile = len(entries) >= _LEAST_SHARE * np.count_nonzero(table.lower == table.upper)
        return cls(program, entries) if is_worthwhile and len(entries) < program.size else None

    def recover_point(self, x: Array) -> Array:
        full, columns = self._substitution.expand(x), self._substitution.removed
        sizes = self._definition.magnitude(np.abs(x)) + np.abs(self._substitution.values)
        defined = np.where(np.abs(full[columns]) <= NEGLIGIBLE * sizes, 0.0, full[columns])
        full[columns] = self._own.snap(defined, ON_KINK * sizes)
        return full

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """An equality's dual is what balances its variable's entry of the stationarity condition."""
        columns, kept = self._substitution.removed, len(self._kept)
        recovered = pair.at(self.recover_point(pair.x), scattered(pair.y[:kept], self._kept, kept + len(self._rows)))
        own = scattered(pair.y[kept:], self._moved, len(columns))
        recovered.y[self._rows] = (subgradient(self.original, recovered)[columns] - own) / self._pivots
        return recovered

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        columns = self._substitution.removed
        own = subgradient(self.original, pair)[columns]
        moved = own[self._moved] * pair.y.any()
        return pair.at(pair.x[self._substitution.kept], np.concatenate([pair.y[self._kept], moved]))


def _pivots(program: Program, table: Rows) -> Array:
    """At most one entry in each equality, whose variable can be substituted at no cost in sparsity.

    That holds in a row with two entries. It holds too for a variable that no other row reads, if each loss that
    reads it reads only such variables, since that loss then simply takes over the rows.
    """
    variables, columns, sizes = variables_of(program), table.matrix.indices, np.abs(table.matrix.data)
    is_equality = table.lower == table.upper
    largest = np.zeros(len(is_equality))
    np.maximum.at(largest, table.owner, sizes)
    is_stable = (sizes >= _LEAST_PIVOT * largest[table.owner]) | (sizes == 1)
    # A coupled term is a penalty or a constraint, so a variable with both a kink and a bound would need two.
    movable = variables.only_bounded | (variables.plain & ~variables.is_bounded & (variables.separable.ridge == 0))
    usable = is_equality[table.owner] & movable[columns] & is_stable
    in_pair = usable & (table.complete & (table.lengths == 2))[table.owner]
    private = (table.column_counts == 1) & ~table.hidden
    if not (in_pair.any() or (usable & private[columns]).any()):
        return np.zeros(0, np.intp)
    is_free = variables.only_bounded & ~variables.is_bounded
    # The weights rank pivots: a variable in no other row first, then a free one, a coefficient of 1, a large one.
    score = 8.0 * private[columns] + 4.0 * is_free[columns] + 2.0 * (sizes == 1) + sizes / largest[table.owner]
    losses = [reads(operator) for operator in nonlinear_operators(program)]
    frees_all_rows = (table.sum_by_row(usable & (private & is_free)[columns]) > 0).all()
    for term in program.smooth.terms:
        # A loss that mixes its entries multiplies the rows together, which only pays if no coupled term is left.
        is_simple = isinstance(term.operator, Select) and (isinstance(term.loss, Elementwise) or frees_all_rows)
        if not (is_simple or isinstance(term.loss, Linear)):
            private &= ~reads(term.operator)
    while True:
        candidates = np.flatnonzero(in_pair | (usable & private[columns]))
        entries = _independent(table, candidates[best_of_each(table.owner[candidates], score[candidates])])
        chosen, by_long_row = np.zeros((2, program.size), bool)
        chosen[columns[entries]] = by_long_row[columns[entries[~in_pair[entries]]]] = True
        mixed = [read for read in losses if (read & by_long_row).any() and (read & ~chosen).any()]
        if not mixed:
            return entries
        private &= ~np.logical_or.reduce(mixed)


def _independent(table: Rows, entries: Array) -> Array:
    """Those of the pivots whose rows hold no other pivot's variable. Clashes are decided by a random rank."""
    columns, rows = table.matrix.indices, table.owner[entries]
    rank = np.full(len(table.lower) + 1, np.inf)
    rank[rows] = normals(len(rows))
    entries = np.sort(entries[best_of_each(columns[entries], rank[rows])])
    is_chosen, definer = np.zeros(len(table.lower), bool), np.full(table.matrix.shape[1], -1)
    is_chosen[table.owner[entries]], definer[columns[entries]] = True, table.owner[entries]
    clashes = is_chosen[table.owner] & (definer[columns] >= 0) & (definer[columns] != table.owner)
    first, second = table.owner[clashes], definer[columns[clashes]]
    is_chosen[np.where(rank[first] < rank[second], first, second)] = False
    is_chosen[~table.complete & table.hidden[columns[entries]].any()] = False  # An opaque row may hold that pivot.
    return entries[is_chosen[table.owner[entries]]]
