"""The saddle-point system ``[[P, B'], [B, -diag(E)]]`` of models with coupled terms."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.operators.matrices import dense, diagonal_matrix, scale_columns, stored
from polynewton.runtime import Breakdown, cached_property, checkpoint
from polynewton.systems import factors
from polynewton.systems.elimination import Elimination, Solve, TooLarge, in_two_parts
from polynewton.systems.krylov import refine

_TINY_SYSTEM = 160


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

    def factor(self, inverse_weight: Array, unit: float, tolerance: float = 1e-10, exact: bool = True) -> Solve:
        """The function that solves with ``E = diag(compliance)``.

        ``unit`` is the ratio of typical primal to dual values, which balances the regularisation. Without
        ``exact`` the system may be inconsistent, and keeps enough regularisation to give a bounded answer. An
        infinite tolerance skips the refinement.
        """
        width, trusted, inverse = self.width, False, self._factor(inverse_weight, unit, exact)
        if tolerance == np.inf:
            return inverse
        weights = self._weights(inverse_weight, unit)

        def apply(v: Array) -> Array:
            x, y = v[:width], v[width:]
            return weights * np.concatenate(
                [self.quadratic @ x + self.transposed @ y, self.rows @ x - inverse_weight * y]
            )

        def approximate(weighted: Array) -> Array:
            rhs = weighted / weights
            return np.concatenate(inverse(rhs[:width], rhs[width:]))

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            nonlocal inverse, trusted
            if trusted:
                return inverse(top, bottom)
            rhs = weights * np.concatenate([top, bottom])
            solution, error, steps = refine(apply, approximate, rhs, tolerance, 8)
            if exact and not error <= max(1e-6, 100 * tolerance) and not self._pivoting and self._can_pivot:
                self._pivoting = True
                inverse = self._factor(inverse_weight, unit, exact)
                # Calling `solve` again would tie the factors into a cycle that outlives them.
                solution, error, steps = refine(apply, approximate, rhs, tolerance, 8)
            trusted = steps == 0 and 0 < error <= 0.01 * tolerance
            return solution[:width], solution[width:]

        return solve

    def _weights(self, inverse_weight: Array, unit: float) -> Array:
        """The symmetric scaling that brings the entries of the matrix down to about one."""
        return 1.0 / np.sqrt(np.concatenate([1.0 / unit + np.abs(self.diagonal), unit + inverse_weight]))

    def _factor(self, inverse_weight: Array, unit: float, exact: bool) -> Solve:
        for growth in (1.0, 1e3, 1e6):
            checkpoint()
            try:
                if self._pivoting:
                    level = growth * (1e-14 if exact else 1e-11)
                    return self._pivoted(level / unit, inverse_weight + level * unit, unit)
                return self._elimination.factor(inverse_weight, unit, growth)
            except TooLarge:
                raise
            except Breakdown:
                continue
        raise Breakdown("The saddle-point system could not be factored.")

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.quadratic, self.rows, self._ldl)

    @property
    def _can_pivot(self) -> bool:
        entries = self.rows.nnz + stored(self.quadratic)
        return self.height + self.width <= 2000 or entries <= 150_000 or self._elimination.band is not None

    def _pivoted(self, shift: float, inverse_weight: Array, unit: float) -> Solve:
        width, size = self.width, self.height + self.width
        if size <= _TINY_SYSTEM or (size <= 2000 and self.rows.nnz + stored(self.quadratic) > 0.02 * size**2):
            matrix = np.zeros((size, size))
            matrix[:width, :width] = dense(self.quadratic)
            matrix[width:, :width] = self.rows.toarray()
            matrix[:width, width:] = matrix[width:, :width].T
        else:
            matrix = sp.block_array([[sp.csr_array(self.quadratic), self.transposed], [self.rows, None]])
        scale = self._weights(inverse_weight, unit)
        matrix = matrix + diagonal_matrix(np.concatenate([np.full(width, shift), -inverse_weight]))
        inverse = factors.pivoted(scale_columns(scale_columns(matrix, scale).T, scale))
        return in_two_parts(lambda rhs: scale * inverse(scale * rhs))
