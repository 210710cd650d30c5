"""Removes equalities that are combinations of others, where a small dense factorisation finds them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from polynewton.arrays import Array, Matrix, normals
from polynewton.operators.matrices import dense, gram, row_norms, scale_columns, scale_rows
from polynewton.presolve.base import NEGLIGIBLE, PointAndDuals, Reduction, counted
from polynewton.presolve.rows import RowRemoval, Rows, has_linear_constraints, rows_of
from polynewton.program.program import Program

_PEELING_ROUNDS = 20
"""A row with a variable of its own is independent. Setting such rows aside frees others, this many times over."""
_WORK_PER_ENTRY, _FREE_WORK = 3_000, 3e7
"""The cube of the number of rows may be this multiple of the nonzeros, plus this much: about one Newton step."""
_LEAST_PIVOT = 1e-11
"""A unit row whose squared distance from the span of others is below this is tested for lying in it."""
_MOST_WEIGHT = 1e3
"""A combination with larger weights would magnify the errors of the rows that are kept."""


class DependentRows(RowRemoval):
    name = "dependent rows"
    applies = staticmethod(has_linear_constraints)

    def __init__(self, program: Program, dependent: Array, basis: Array, weights: Array) -> None:
        super().__init__(program, dependent)
        self._basis, self._weights = basis, weights
        self.sentence = f"Removed {counted(len(dependent), 'row')} that other equalities imply."

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        table = rows_of(program)
        rows = _entangled_equalities(table)
        if len(rows) < 3 or float(len(rows)) ** 3 > _WORK_PER_ENTRY * table.matrix.nnz + _FREE_WORK:
            return None
        matrix = table.matrix[rows]
        matrix = scale_rows(matrix, 1.0 / (first_norms := row_norms(matrix)))
        column_norms = np.sqrt(np.bincount(matrix.indices, matrix.data**2, program.size))
        matrix = scale_columns(matrix, 1.0 / np.where(column_norms > 0, column_norms, 1.0))
        matrix = scale_rows(matrix, 1.0 / (second_norms := row_norms(matrix)))
        if not (found := _combinations(matrix)):
            return None
        (dependent, basis, weights), norms = found, first_norms * second_norms
        values, sizes = table.lower[rows] / norms, table.sizes[rows] / norms
        rounding = NEGLIGIBLE * (sizes[dependent] + sizes[basis] @ np.abs(weights))
        consistent = np.abs(values[dependent] - values[basis] @ weights) <= rounding
        if not consistent.any():
            return None
        weights = weights * norms[dependent] / norms[basis, None]
        return cls(program, rows[dependent[consistent]], rows[basis], weights[:, consistent])

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        y = pair.y.copy()
        y[self._basis] += self._weights @ y[self.dropped]
        return super().forward(pair.at(pair.x, y))


def _entangled_equalities(table: Rows) -> Array:
    """The equalities that are left when those with a variable of their own are set aside."""
    left, columns = table.complete & (table.lower == table.upper) & (table.lengths > 0), table.matrix.indices
    owner, columns = table.owner[left[table.owner]], columns[left[table.owner]]
    for _ in range(_PEELING_ROUNDS):
        if not (alone := np.bincount(columns)[columns] == 1).any():
            break
        left[owner[alone]] = False
        owner, columns = owner[left[owner]], columns[left[owner]]
    return np.flatnonzero(left)


def _combinations(matrix: Matrix) -> tuple[Array, Array, Array] | None:
    """Unit rows that are combinations of a basis to rounding, that basis, and a column of weights for each row."""
    products = dense(gram(matrix.T, 1.0))
    factor, order, rank, _ = dpstrf(products, tol=_LEAST_PIVOT)
    if rank == len(products):
        return None
    basis, dependent = order[:rank] - 1, order[rank:] - 1
    weights = cho_solve((factor[:rank, :rank], False), products[np.ix_(basis, dependent)])
    weights[np.abs(weights) <= NEGLIGIBLE] = 0.0
    images = matrix @ np.column_stack([normals(matrix.shape[1], seed) for seed in range(2)])
    errors, total = np.abs(images[dependent] - weights.T @ images[basis]).max(axis=1), np.abs(weights).sum(axis=0)
    exact = (errors <= NEGLIGIBLE * (1.0 + total)) & (total <= _MOST_WEIGHT)
    return dependent[exact], basis, weights[:, exact]
