"""The KKT system ``[[P, B'], [B, -diag(E)]]`` of models with coupled terms."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.compiling import vectorised
from polynewton.operators.matrices import is_dense
from polynewton.runtime import Breakdown
from polynewton.systems.chooser import choose_backend, pivoted_backend
from polynewton.systems.kkt.backend import Backend, KktMatrix, Solve
from polynewton.systems.krylov import refine
from polynewton.systems.patterns import RowSubset, entry_rows, same_pattern
from polynewton.systems.regularisation import least_shift

_MOST_REGULARISATION = 1e-4
"""Refinement cannot remove a larger shift."""
_INCONSISTENT_REGULARISATION = 1e-11
"""The least shift for a system that may be inconsistent, which keeps its answer bounded."""
_SINGLE_ROW_REGULARISATION = 1e-14
"""A row of one entry only adds to the diagonal, so even an equality needs next to no shift."""
_OWN_DIAGONAL_SHARE = 1e-3
"""A variable with curvature or a bound of its own needs only this share of the shift, which would slow it down."""
_STABILISE_BELOW, _STABILISATION_STEP = 5e-8, 10.0
"""While pivots are lost and solves fail, the shift is raised by the step until it passes the first number."""
_MOST_REFINEMENTS = 20
_FAILED_ERROR, _FAILED_MULTIPLE = 1e-6, 100.0
"""A refined solve has failed if its relative residual is above this, and this many times its tolerance."""
_TRUSTED_SHARE = 0.1
"""A factor whose first solve is within this share of the tolerance unrefined is not checked again."""


class KktSystem:
    """Solves for many ``E`` with one positive semidefinite ``P`` and one sparse ``B``, both equilibrated.

    Rows of one entry are folded into the diagonal. The rest is regularised to be quasi-definite and factored by the
    back end that suits it, and the solution is refined against the true matrix. If that falls short, a pivoted
    factorisation takes over. A previous system with the same patterns lends its back end.
    """

    def __init__(self, quadratic: Matrix, rows: Matrix, previous: KktSystem | None = None) -> None:
        quadratic = quadratic if is_dense(quadratic) or quadratic.format == "csr" else sp.csr_array(quadratic)
        self.quadratic, self.rows = quadratic, rows
        self.height, self.width = rows.shape
        self.diagonal = quadratic.diagonal()
        if previous and same_pattern(rows, previous.rows) and same_pattern(quadratic, previous.quadratic):
            self._layout: _Layout = previous._layout
        else:
            self._layout = _Layout(quadratic, self.diagonal, rows)

    @property
    def is_costly(self) -> bool:
        return self._layout.backend.is_costly

    def factor(self, inverse_weight: Array, unit: float, tolerance: float = 1e-10, is_consistent: bool = True) -> Solve:
        """The function that solves with ``E = diag(inverse_weight)``.

        ``unit`` is the ratio of typical primal to dual values, which balances the regularisation. A system that
        is not known to be consistent keeps enough regularisation to give a bounded answer, and is never pivoted. An
        infinite tolerance skips the refinement.
        """
        width, is_trusted, inverse = self.width, False, self._factor(inverse_weight, unit, is_consistent)
        if tolerance == np.inf:
            return inverse
        # The symmetric scaling that brings the entries of the matrix down to about one.
        weights = 1.0 / np.sqrt(np.concatenate([1.0 / unit + np.abs(self.diagonal), unit + inverse_weight]))

        def apply(v: Array) -> Array:
            product = np.empty(len(v))
            product[:width] = self.diagonal * v[:width] if self._layout.is_diagonal else self.quadratic @ v[:width]
            _finish_product(*self._layout.pattern, self.rows.data, inverse_weight, weights, v, product)
            return product

        def approximate(weighted: Array) -> Array:
            rhs = weighted / weights
            return np.concatenate(inverse(rhs[:width], rhs[width:]))

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            nonlocal inverse, is_trusted
            if is_trusted:
                return inverse(top, bottom)
            rhs = weights * np.concatenate([top, bottom])
            solution, error, steps = refine(apply, approximate, rhs, tolerance, _MOST_REFINEMENTS)
            has_failed = not error <= max(_FAILED_ERROR, _FAILED_MULTIPLE * tolerance)
            if has_failed and (
                self._layout.stabilise() or is_consistent and self._layout.pivot(self.quadratic, self.rows)
            ):
                inverse = self._factor(inverse_weight, unit, is_consistent)
                solution, error, steps = refine(apply, approximate, rhs, tolerance, _MOST_REFINEMENTS)
            is_trusted = steps == 0 and 0 < error <= _TRUSTED_SHARE * tolerance
            return solution[:width], solution[width:]

        return solve

    def _factor(self, inverse_weight: Array, unit: float, is_consistent: bool) -> Solve:
        layout, width = self._layout, self.width
        single, others, columns = layout.single, layout.others.index, layout.single_columns
        least = 0.0 if is_consistent else _INCONSISTENT_REGULARISATION
        entries = layout.single_entries(self.rows)
        own = inverse_weight[single]
        weights = 1.0 / np.where(own > 0, own, max(least, _SINGLE_ROW_REGULARISATION) * unit)
        folded = np.bincount(columns, weights * entries**2, width)
        rows, rest, diagonal = layout.others.of(self.rows), inverse_weight[others], self.diagonal + folded

        def factorise(shift: float) -> Solve:
            floor = np.where(diagonal > 0, _OWN_DIAGONAL_SHARE, 1.0) * (shift / unit)
            added = folded + np.maximum(floor - np.maximum(diagonal, 0.0), 0.0)
            return layout.backend.factor(KktMatrix(self.quadratic, added, rows, rest + shift * unit, unit))

        if not 0 < unit < np.inf:
            raise Breakdown("The KKT matrix is not finite.")
        inner = least_shift(factorise, max(layout.shift, least), _MOST_REGULARISATION)
        if not len(single):
            return inner

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            y, own = np.empty(len(bottom)), bottom[single]
            x, y[others] = inner(top + np.bincount(columns, entries * weights * own, width), bottom[others])
            y[single] = weights * (entries * x[columns] - own)
            return x, y

        return solve


class _Layout:
    """What the patterns of the matrices decide: which rows are folded, and the back end for the others."""

    def __init__(self, quadratic: Matrix, diagonal: Array, rows: Matrix) -> None:
        counts, self.pattern = np.diff(rows.indptr), (rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32))
        self.is_diagonal = not is_dense(quadratic) and np.array_equal(quadratic.indices, entry_rows(quadratic))
        self.single = np.flatnonzero(counts <= 1)
        self._filled = np.flatnonzero(counts[self.single])
        self._positions = rows.indptr[self.single[self._filled]]
        self.single_columns = np.zeros(len(self.single), np.intp)
        self.single_columns[self._filled] = rows.indices[self._positions]
        self.others = RowSubset(rows, np.flatnonzero(counts > 1))
        has_diagonal = diagonal != 0
        has_diagonal[rows.indices[self._positions]] = True
        self.backend: Backend = choose_backend(quadratic, self.others.of(rows), has_diagonal)
        self.shift = self.backend.regularisation

    def single_entries(self, rows: Matrix) -> Array:
        """The entry of each folded row; zero if it is empty."""
        entries = np.zeros(len(self.single))
        entries[self._filled] = rows.data[self._positions]
        return entries

    def stabilise(self) -> bool:
        """Raise the regularisation if that is what the last factorisation lacked."""
        if not (self.backend.lost_pivots and self.shift < _STABILISE_BELOW):
            return False
        self.shift *= _STABILISATION_STEP
        return True

    def pivot(self, quadratic: Matrix, rows: Matrix) -> bool:
        """Change to a pivoted factorisation, if one is affordable."""
        pivoted = pivoted_backend(quadratic, self.others.of(rows), self.backend)
        if pivoted is not None:
            self.backend, self.shift = pivoted, pivoted.regularisation
        return pivoted is not None


@vectorised
def _finish_product(
    starts: Array, columns: Array, entries: Array, inverse_weight: Array, weights: Array, v: Array, product: Array
) -> None:
    """The weighted product of the KKT matrix with ``v``, given that of ``P``. One pass serves ``B`` and ``B'``."""
    width = len(v) - len(inverse_weight)
    y, bottom = v[width:], product[width:]
    for row in range(len(y)):
        total, multiplier = 0.0, y[row]
        for p in range(starts[row], starts[row + 1]):
            total += entries[p] * v[columns[p]]
            product[columns[p]] += entries[p] * multiplier
        bottom[row] = total - inverse_weight[row] * multiplier
    for i in range(len(v)):
        product[i] *= weights[i]
