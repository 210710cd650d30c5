"""The linear constraints of a program as one sparse matrix, and programs with fewer of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, add_up, collapse, take
from polynewton.operators import Operator
from polynewton.operators.stacked import stack
from polynewton.penalties.separable import Separable, box
from polynewton.presolve.base import (
    NEGLIGIBLE,
    PointAndDuals,
    Reduction,
    best_of_each,
    row_count,
    row_slices,
    scattered,
)
from polynewton.presolve.structure import is_opaque, reads, simplest, summands, take_rows
from polynewton.presolve.variables import variables_of
from polynewton.program.program import Coupled, Program
from polynewton.runtime import cached_property


def is_linear_constraint(term: Coupled) -> bool:
    """Whether the term is nothing but bounds on linear rows."""
    penalty = term.penalty
    return isinstance(penalty, Separable) and penalty.is_indicator and term.curve is None


def has_linear_constraints(program: Program) -> bool:
    return any(map(is_linear_constraint, program.coupled))


@dataclass(frozen=True, eq=False)
class Rows:
    """``lower <= matrix @ x <= upper``, with a row for each dual. Rows of other terms are empty."""

    matrix: Matrix
    lower: Array
    upper: Array
    sizes: Array
    """The size of the constants that were added up to each row's bounds."""
    complete: Array
    """The mask of the rows whose entries are all in the matrix. An opaque summand is left out of it."""
    hidden: Array
    """The mask of the variables that the coupled terms read in ways that the matrix does not show."""

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.matrix.indptr)

    @cached_property
    def owner(self) -> Array:
        """The row of each stored entry."""
        return np.repeat(np.arange(len(self.lower)), self.lengths)

    @cached_property
    def column_counts(self) -> Array:
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1])

    def sum_by_row(self, values: Array) -> Array:
        return np.bincount(self.owner, values, len(self.lower))


def rows_of(program: Program) -> Rows:
    return program.remembered(_read_rows)


def _read_rows(program: Program) -> Rows:
    count, blocks = row_count(program), []
    lower, upper, offset = np.full(count, -np.inf), np.full(count, np.inf), np.zeros(count)
    complete, hidden = np.zeros(count, bool), np.zeros(program.size, bool)
    for term, rows in zip(program.coupled, row_slices(program)):
        readable, opaque = [], [term.operator, *(term.curve.inputs if term.curve else ())]
        if isinstance(term.penalty, Separable) and is_linear_constraint(term):
            parts = summands(term.operator) if is_opaque(term.operator) else [term.operator]
            readable, opaque = [p.sparse() for p in parts if not is_opaque(p)], [p for p in parts if is_opaque(p)]
            lower[rows], upper[rows], offset[rows] = term.penalty.lower, term.penalty.upper, term.offset
            complete[rows] = not opaque
        for operator in opaque:
            hidden[: operator.shape[1]] |= reads(operator)
        blocks.append(add_up(readable).tocsr() if readable else sp.csr_array((term.penalty.size, program.size)))
    matrix = sp.vstack(blocks, format="csr") if len(blocks) > 1 else blocks[0].copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    ends = np.abs([lower, upper])
    sizes = np.abs(offset) + np.where(np.isfinite(ends), ends, np.inf).min(axis=0)
    lower, upper = (
        np.where(np.abs(end - offset) <= NEGLIGIBLE * np.abs(offset), 0.0, end - offset) for end in (lower, upper)
    )
    return Rows(matrix, lower, upper, np.where(np.isfinite(sizes), sizes, 0.0), complete, hidden)


def select_rows(program: Program, rows: Array) -> Operator:
    """The operator of some rows of `PointAndDuals.y`, which are in increasing order."""
    table = rows_of(program)
    if table.complete[rows].all():
        return simplest(table.matrix[rows])
    parts = []
    for term, place in zip(program.coupled, row_slices(program)):
        if len(own := rows[(rows >= place.start) & (rows < place.stop)]):
            parts.append(take_rows(term.operator, own - place.start))
    return stack(parts)


def activity_range(program: Program) -> tuple[Array, Array, Array, Array]:
    """The least and greatest value of each row within the variables' bounds, and the rounding error of each."""
    rows, variables = rows_of(program), variables_of(program)
    entries, columns = rows.matrix.data, rows.matrix.indices
    at_lower, at_upper = entries * variables.lower[columns], entries * variables.upper[columns]
    ends = np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)
    errors = [NEGLIGIBLE * (rows.sum_by_row(np.where(np.isinf(end), 0.0, np.abs(end))) + rows.sizes) for end in ends]
    return rows.sum_by_row(ends[0]), rows.sum_by_row(ends[1]), errors[0], errors[1]


def keep_rows(program: Program, keep: Array, bounds: tuple[Array, Array] | None = None) -> Program:
    """The program with the rows of a mask. New ``bounds`` on the linear constraints are as in `Rows`."""
    terms = []
    for term, rows in zip(program.coupled, row_slices(program)):
        if bounds and is_linear_constraint(term):
            term = Coupled(box(term.penalty.size, *(collapse(end[rows]) for end in bounds)), term.operator)
        index = np.flatnonzero(keep[rows])
        if len(index) == term.penalty.size:
            terms.append(term)
        elif len(index):
            terms.append(
                Coupled(term.penalty.restrict(index), take_rows(term.operator, index), take(term.offset, index))
            )
    return replace(program, coupled=terms)


class RowRemoval(Reduction):
    """A reduction that keeps the variables, and drops rows. By default their duals are zero."""

    def __init__(self, program: Program, dropped: Array, bounds: tuple[Array, Array] | None = None) -> None:
        keep = np.ones(row_count(program), bool)
        keep[dropped] = False
        self.original, self.reduced = program, keep_rows(program, keep, bounds)
        self.kept, self.dropped, self.count = np.flatnonzero(keep), dropped, len(keep)

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(pair.x, scattered(pair.y, self.kept, self.count))

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(pair.x, pair.y[self.kept])


@dataclass(frozen=True)
class Intersection:
    """Rows that are multiples ``gain`` of one quantity for each label, and the tightest bounds on the quantities."""

    rows: Array
    labels: Array
    gain: Array
    lower: Array
    upper: Array
    setters: tuple[Array, Array]
    """The positions among the rows of those that set a lower bound, and of those that set an upper one."""

    @classmethod
    def of(cls, table: Rows, rows: Array, labels: Array, gain: Array, lower: Array, upper: Array) -> Intersection:
        """Tighten the given bounds. The rows of a label that contradict each other are left out."""
        ends = table.lower[rows] / gain + 0.0, table.upper[rows] / gain + 0.0
        own_lower, own_upper = np.minimum(*ends), np.maximum(*ends)
        low, high, rounding = lower.copy(), upper.copy(), np.zeros(len(lower))
        np.maximum.at(low, labels, own_lower)
        np.minimum.at(high, labels, own_upper)
        np.maximum.at(rounding, labels, NEGLIGIBLE * table.sizes[rows] / np.abs(gain))
        if not (consistent := (low <= high + rounding)[labels]).all():
            return cls.of(table, rows[consistent], labels[consistent], gain[consistent], lower, upper)
        highest, lowest = best_of_each(labels, own_lower), best_of_each(labels, -own_upper)
        setters = highest[(own_lower > lower[labels])[highest]], lowest[(own_upper < upper[labels])[lowest]]
        low = np.minimum(low, upper)  # Bounds that cross by rounding meet, within the bounds that were given.
        return cls(rows, labels, gain, low, np.maximum(high, low), setters)

    def share(self, y: Array, below: Array, above: Array) -> None:
        """Write the multipliers of the quantities' lower and upper bounds into the rows that set them."""
        y[self.rows] = 0.0
        for setters, multipliers in zip(self.setters, (below, above)):
            y[self.rows[setters]] += multipliers[self.labels[setters]] / self.gain[setters]
