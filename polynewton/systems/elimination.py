"""The symmetric eliminations of a saddle-point system, chosen by the pattern of its rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values
from polynewton.operators.matrices import (
    dense,
    diagonal_matrix,
    gram,
    is_dense,
    scale_columns,
    scale_rows,
    with_entries,
)
from polynewton.runtime import Breakdown, cached_property
from polynewton.systems import factors
from polynewton.systems.krylov import Action

Solve = Callable[[Array, Array], tuple[Array, Array]]

_LARGEST_DENSE = 5000


class TooLarge(Breakdown):
    """No factorisation is affordable."""


class Elimination:
    """Folds rows of one entry into the diagonal, and picks a factorisation for the other rows."""

    def __init__(self, quadratic: Matrix, rows: Matrix, ldl: factors.SparseLdl) -> None:
        self.quadratic, self.ldl = quadratic, ldl
        self.width = width = rows.shape[1]
        counts = np.diff(rows.indptr)
        self.diagonal = quadratic.diagonal()
        self.is_diagonal = not is_dense(quadratic) and quadratic.count_nonzero() == np.count_nonzero(self.diagonal)
        long = counts >= max(16, width // 25)
        crowded = long.sum() > 8 and counts[long].sum() > 0.03 * long.sum() * width
        if not crowded and not is_dense(quadratic) and _fills_in(rows):
            long, crowded = counts > 1, True
            if min(width, long.sum()) > _LARGEST_DENSE:
                raise TooLarge("The factors would be dense.")
        long_count = int(long.sum())
        primal_cost = width**2 * (long_count + width / 3) if width <= _LARGEST_DENSE else np.inf
        dual_cost = long_count**2 * (width + long_count / 3) if long_count <= _LARGEST_DENSE else np.inf
        self.primal = is_dense(quadratic) or (crowded and primal_cost <= min(2 * dual_cost, 1e13))
        if not (self.primal or (crowded and dual_cost < np.inf)):
            long[:] = False
        self.single_index = np.flatnonzero(counts <= 1)
        self.long_index = np.flatnonzero(long)
        self.short_index = np.flatnonzero((counts > 1) & ~long)
        self.single = rows[self.single_index]
        self.single_squares = self.single.power(2).T
        self.long = rows[self.long_index]
        if self.long.nnz > 0.03 * len(self.long_index) * width or not (self.primal or self.is_diagonal):
            self.long = self.long.toarray()
        self.short = rows if len(self.short_index) == len(counts) else rows[self.short_index]
        self.band = None if self.primal else self._order_into_band()
        self.only_short = not self.primal and self.short is rows
        self._bands: tuple[Array, Array] | None = None

    def _order_into_band(self) -> int | None:
        """Sort the short rows by position, and return the bandwidth of their Gram matrix if it is narrow."""
        if not self.is_diagonal or not len(self.short_index):
            return None
        if not (self.diagonal + self.single_squares.sum(axis=1)).all():
            return None
        first = np.minimum.reduceat(self.short.indices, self.short.indptr[:-1])
        if (np.diff(first) < 0).any():
            order = np.argsort(first, kind="stable")
            self.short, self.short_index = self.short[order], self.short_index[order]
        columns = self.short.tocsc()
        filled = np.flatnonzero(np.diff(columns.indptr))
        band = int((columns.indices[columns.indptr[filled + 1] - 1] - columns.indices[columns.indptr[filled]]).max())
        return band if band <= 24 else None

    def factor(self, inverse_weight: Array, unit: float, growth: float) -> Solve:
        level = growth * (1e-14 if self.band is not None else 1e-11 if self.primal else 1e-9)
        inverse_weight = inverse_weight + level * unit
        if self.only_short:
            return self._short_rows(0.0, level / unit, inverse_weight)
        single, short, long = (inverse_weight[i] for i in (self.single_index, self.short_index, self.long_index))
        added = self.single_squares @ (1.0 / single)
        if self.primal:
            solve = self._condensed(added + level / unit, short, long)
        else:
            solve = self._bordered(self._short_rows(added, level / unit, short), long)
        others, spreading = np.concatenate([self.short_index, self.long_index]), self.single.T

        def inverse(top: Array, bottom: Array) -> tuple[Array, Array]:
            folded, duals = bottom[self.single_index] / single, np.empty(len(bottom))
            x, duals[others] = solve(top + spreading @ folded, bottom[others])
            duals[self.single_index] = (self.single @ x) / single - folded
            return x, duals

        return inverse

    def _condensed(self, added: Array, short: Array, long: Array) -> Solve:
        """Eliminate all rows, which leaves a dense matrix in the variables."""
        matrix = dense(gram(self.long, 1.0 / long) + self.quadratic)
        if len(short):
            matrix += dense(gram(self.short, 1.0 / short))
        matrix.flat[:: self.width + 1] += added
        inverse, count = factors.cholesky(matrix), len(short)
        stiffness = 1.0 / np.concatenate([short, long])

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            pull = stiffness * bottom
            x = inverse(top + self.short.T @ pull[:count] + self.long.T @ pull[count:])
            return x, stiffness * np.concatenate([self.short @ x, self.long @ x]) - pull

        return solve

    def _short_rows(self, added: Values, shift: float, inverse_weight: Array) -> Solve:
        """Solve with the short rows alone."""
        rows, transposed = self.short, self.short.T
        diagonal = self.diagonal + added
        diagonal = np.where(diagonal > shift, diagonal, shift)
        if self.is_diagonal and not len(inverse_weight):
            return lambda top, bottom: (top / diagonal, bottom)
        if self.band is None and self._condenses:
            matrix = sp.triu(self.quadratic + rows.T @ scale_rows(rows, 1.0 / inverse_weight))
            condensed = self.ldl.factor((matrix + diagonal_matrix(added + shift + 1e-15 * matrix.diagonal())).tocsc())

            def substitute(top: Array, bottom: Array) -> tuple[Array, Array]:
                x = condensed(top + transposed @ (bottom / inverse_weight))
                return x, (rows @ x - bottom) / inverse_weight

            return substitute
        if self.band is None:
            upper = self._upper.copy()
            upper.data[upper.indptr[1:] - 1] = np.concatenate([self.diagonal + added + shift, -inverse_weight])
            return in_two_parts(self.ldl.factor(upper))
        if self._bands is None or not np.array_equal(self._bands[0], diagonal):
            self._bands = (diagonal, factors.lower_bands(scale_columns(rows, 1.0 / diagonal) @ transposed, self.band))
        bands = self._bands[1].copy(order="F")
        bands[0] += inverse_weight
        banded = factors.banded_cholesky(bands)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            y = banded(rows @ (top / diagonal) - bottom)
            return (top - transposed @ y) / diagonal, y

        return solve

    @cached_property
    def _condenses(self) -> bool:
        """Whether to eliminate the short rows first, because the ordering could pivot on a zero of the diagonal."""
        counts = np.diff(self.short.indptr)
        bare = (self.diagonal + self.single_squares.sum(axis=1)) == 0
        return bool(bare.any()) and float(counts @ counts.astype(float)) <= 12 * self.short.nnz

    @cached_property
    def _upper(self) -> Matrix:
        """The upper triangle for the short rows, whose diagonal ends each column."""
        corner = sp.triu(self.quadratic, 1) + diagonal_matrix(np.ones(self.width))
        ones = diagonal_matrix(np.ones(self.short.shape[0]))
        upper = sp.block_array([[corner, self.short.T], [None, ones]], format="csc")
        upper.sort_indices()
        return upper

    def _bordered(self, inner: Solve, inverse_weight: Array) -> Solve:
        """Add the long rows to a solve with the short ones, through their dense Schur complement."""
        if not len(inverse_weight):
            return inner
        count = len(self.short_index)
        if self.is_diagonal and not count:
            complement = dense(gram(self.long.T, inner(np.ones(self.width), np.zeros(0))[0]))
        else:
            complement = np.array([self.long @ inner(row, np.zeros(count))[0] for row in dense(self.long)])
        complement.flat[:: len(inverse_weight) + 1] += inverse_weight
        inverse = factors.cholesky(complement)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            long_duals = inverse(self.long @ inner(top, bottom[:count])[0] - bottom[count:])
            x, short_duals = inner(top - self.long.T @ long_duals, bottom[:count])
            return x, np.concatenate([short_duals, long_duals])

        return solve


def in_two_parts(inverse: Action) -> Solve:
    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        solution = inverse(np.concatenate([top, bottom]))
        return solution[: len(top)], solution[len(top) :]

    return solve


def _fills_in(rows: Matrix) -> bool:
    """Whether a sparse factor would be nearly dense, as it is for scattered rows and is not for meshes.

    The sign is that a breadth-first search meets a large share of the columns at once. The few long rows and
    columns are left out, since an ordering puts them last.
    """
    height, width = rows.shape
    if min(height, width) < 500 or rows.nnz < 4 * min(height, width):
        return False
    long = np.sqrt(rows.nnz)
    pattern = with_entries(rows, np.ones(rows.nnz, np.float32))
    usual_rows, usual_columns = np.diff(rows.indptr) < long, np.bincount(rows.indices, minlength=width) < long
    front = np.zeros(width, bool)
    front[rows.indices[rows.nnz // 2 :][:50]] = True
    seen = front.copy()
    for _ in range(6):
        front = (pattern.T @ ((pattern @ (front & usual_columns) > 0) & usual_rows) > 0) & ~seen
        seen |= front
        if front.sum() > max(0.25 * width, 400):
            return True
    return False
