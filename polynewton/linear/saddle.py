"""The saddle-point system ``[[P, B'], [B, -diag(E)]]`` of models with coupled terms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.linear import factors
from polynewton.linear.krylov import Action, refine
from polynewton.linear.matrices import (
    dense,
    diagonal_matrix,
    gram,
    is_dense,
    scale_columns,
    scale_rows,
    stored,
    with_entries,
)
from polynewton.runtime import Breakdown, cached_property, checkpoint

Solve = Callable[[Array, Array], tuple[Array, Array]]

_TINY_SYSTEM = 160
_LARGEST_DENSE = 5000


class TooLarge(Breakdown):
    """No factorisation is affordable."""


class SaddleSystem:
    """Solves for many ``E`` with one positive semidefinite ``P`` and one sparse ``B``.

    Both are expected to be equilibrated. The matrix is regularised to be quasi-definite, factored by the
    elimination that suits ``B``, and the solution refined against the true matrix. If that falls short, a
    pivoted factorisation takes over.
    """

    def __init__(self, quadratic: Matrix, rows: Matrix, previous: SaddleSystem | None = None) -> None:
        self.quadratic, self.rows, self.transposed = quadratic, rows, rows.T
        self.height, self.width = rows.shape
        self.diagonal = quadratic.diagonal()
        self._ldl: factors.SparseLdl = previous._ldl if previous else factors.SparseLdl()
        self._pivoting: bool = self.height + self.width <= _TINY_SYSTEM or bool(previous and previous._pivoting)

    def factor(self, compliance: Array, unit: float, tolerance: float = 1e-10, exact: bool = True) -> Solve:
        """The function that solves with ``E = diag(compliance)``.

        ``unit`` is the ratio of typical primal to dual values, which balances the regularisation. Without
        ``exact`` the system may be inconsistent, and keeps enough regularisation to give a bounded answer.
        """
        width = self.width
        weights = self._weights(compliance, unit)
        inverse = self._factor(compliance, unit, exact)

        def apply(v: Array) -> Array:
            x, y = v[:width], v[width:]
            return weights * np.concatenate([self.quadratic @ x + self.transposed @ y, self.rows @ x - compliance * y])

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            nonlocal inverse
            rhs = weights * np.concatenate([top, bottom])
            solution, error = refine(apply, lambda r: inverse(r / weights), rhs, tolerance, 8)
            if exact and not error <= max(1e-6, 100 * tolerance) and not self._pivoting and self._can_pivot:
                self._pivoting = True
                inverse = self._factor(compliance, unit, exact)
                return solve(top, bottom)
            return solution[:width], solution[width:]

        return solve

    def _weights(self, compliance: Array, unit: float) -> Array:
        """The symmetric scaling that brings the entries of the matrix down to about one."""
        return 1.0 / np.sqrt(np.concatenate([1.0 / unit + np.abs(self.diagonal), unit + compliance]))

    def _factor(self, compliance: Array, unit: float, exact: bool) -> Action:
        for growth in (1.0, 1e3, 1e6):
            checkpoint()
            try:
                if self._pivoting:
                    level = growth * (1e-14 if exact else 1e-11)
                    return self._pivoted(level / unit, compliance + level * unit, unit)
                return self._elimination.factor(compliance, unit, growth)
            except TooLarge:
                raise
            except Breakdown:
                continue
        raise Breakdown("The saddle-point system could not be factored.")

    @cached_property
    def _elimination(self) -> _Elimination:
        return _Elimination(self.quadratic, self.rows, self._ldl)

    @property
    def _can_pivot(self) -> bool:
        entries = self.rows.nnz + stored(self.quadratic)
        return self.height + self.width <= 2000 or entries <= 150_000 or self._elimination.band is not None

    def _pivoted(self, shift: float, compliance: Array, unit: float) -> Action:
        width, size = self.width, self.height + self.width
        if size <= _TINY_SYSTEM or (size <= 2000 and self.rows.nnz + stored(self.quadratic) > 0.02 * size**2):
            matrix = np.zeros((size, size))
            matrix[:width, :width] = dense(self.quadratic)
            matrix[width:, :width] = self.rows.toarray()
            matrix[:width, width:] = matrix[width:, :width].T
        else:
            matrix = sp.block_array([[sp.csr_array(self.quadratic), self.transposed], [self.rows, None]])
        scale = self._weights(compliance, unit)
        matrix = matrix + diagonal_matrix(np.concatenate([np.full(width, shift), -compliance]))
        inverse = factors.pivoted(scale_columns(scale_columns(matrix, scale).T, scale))
        return lambda rhs: scale * inverse(scale * rhs)


class _Elimination:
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

    def factor(self, compliance: Array, unit: float, growth: float) -> Action:
        level = growth * (1e-14 if self.band is not None else 1e-11 if self.primal else 1e-9)
        compliance = compliance + level * unit
        single, short, long = (compliance[i] for i in (self.single_index, self.short_index, self.long_index))
        added = self.single_squares @ (1.0 / single)
        if self.primal:
            solve = self._condensed(added + level / unit, short, long)
        else:
            solve = self._bordered(self._short_rows(added, level / unit, short), long)

        def inverse(rhs: Array) -> Array:
            top, bottom = rhs[: self.width], rhs[self.width :]
            folded = bottom[self.single_index] / single
            top = top + self.single.T @ folded
            x, y = solve(top, np.concatenate([bottom[self.short_index], bottom[self.long_index]]))
            result = np.empty_like(rhs)
            result[: self.width] = x
            duals = result[self.width :]
            duals[self.single_index] = (self.single @ x) / single - folded
            duals[self.short_index], duals[self.long_index] = y[: len(short)], y[len(short) :]
            return result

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

    def _short_rows(self, added: Array, shift: float, compliance: Array) -> Solve:
        """Solve with the short rows alone."""
        rows, transposed = self.short, self.short.T
        diagonal = self.diagonal + added
        diagonal = np.where(diagonal > shift, diagonal, shift)
        if self.is_diagonal and not len(compliance):
            return lambda top, bottom: (top / diagonal, bottom)
        if self.band is None and self._condenses:
            matrix = sp.triu(self.quadratic + rows.T @ scale_rows(rows, 1.0 / compliance))
            condensed = self.ldl.factor((matrix + diagonal_matrix(added + shift + 1e-15 * matrix.diagonal())).tocsc())

            def substitute(top: Array, bottom: Array) -> tuple[Array, Array]:
                x = condensed(top + transposed @ (bottom / compliance))
                return x, (rows @ x - bottom) / compliance

            return substitute
        if self.band is None:
            upper = self._upper.copy()
            upper.data[upper.indptr[1:] - 1] = np.concatenate([self.diagonal + added + shift, -compliance])
            inverse = self.ldl.factor(upper)
            return lambda top, bottom: tuple(np.split(inverse(np.concatenate([top, bottom])), [self.width]))  # type: ignore[return-value]
        if self._bands is None or not np.array_equal(self._bands[0], diagonal):
            self._bands = (diagonal, factors.lower_bands(scale_columns(rows, 1.0 / diagonal) @ transposed, self.band))
        bands = self._bands[1].copy(order="F")
        bands[0] += compliance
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

    def _bordered(self, inner: Solve, compliance: Array) -> Solve:
        """Add the long rows to a solve with the short ones, through their dense Schur complement."""
        if not len(compliance):
            return inner
        count = len(self.short_index)
        if self.is_diagonal and not count:
            complement = dense(gram(self.long.T, inner(np.ones(self.width), np.zeros(0))[0]))
        else:
            complement = np.array([self.long @ inner(row, np.zeros(count))[0] for row in dense(self.long)])
        complement.flat[:: len(compliance) + 1] += compliance
        inverse = factors.cholesky(complement)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            long_duals = inverse(self.long @ inner(top, bottom[:count])[0] - bottom[count:])
            x, short_duals = inner(top - self.long.T @ long_duals, bottom[:count])
            return x, np.concatenate([short_duals, long_duals])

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
