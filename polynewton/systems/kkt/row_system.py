"""The Newton system of a Hessian on the subspaces of several terms, each given as rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix
from polynewton.operators.matrices import row_norms, scale_columns, scale_rows, stack_rows, with_entries
from polynewton.systems.face import FaceRows
from polynewton.systems.hessian import Hessian
from polynewton.systems.kkt.backend import Solve
from polynewton.systems.kkt.hessian_system import HessianSystem
from polynewton.systems.patterns import entry_rows

_FULL = 0.2
"""Two factors with this share of nonzeros multiply much faster as dense arrays."""
_CANCELLED = 1e-14
"""A row that cancels to this share of its terms is zero. Scaled to unit length, its rounding would be a constraint."""


def _product(left: Matrix, right: Matrix) -> Matrix:
    """``left @ right``, with zeros for the rows that cancel to rounding."""
    if left.nnz <= left.shape[0]:
        return left @ right
    is_full = all(factor.nnz > _FULL * factor.shape[0] * factor.shape[1] for factor in (left, right))
    product = sp.csr_array(left.toarray() @ right.toarray() if is_full else left @ right)
    is_real = row_norms(product) > _CANCELLED * (with_entries(left, np.abs(left.data)) @ row_norms(right.tocsr()))
    return product if is_real.all() else scale_rows(product, 1.0 * is_real)


class RowSystem:
    """Minimises ``d'Hd/2 - rhs'd`` plus, for each block, the quadratic of its `FaceRows` in ``matrix @ d + offset``."""

    def __init__(
        self, hessian: Hessian, scale: Array, blocks: list[tuple[FaceRows, Matrix]], previous: RowSystem | None = None
    ) -> None:
        """Each block has its rows, and the sparse matrix that they apply to."""
        self.scale, self.blocks = scale, blocks
        products = [_product(rows.matrix, matrix) for rows, matrix in blocks if rows.matrix.shape[0]]
        own = scale_columns(stack_rows(products or [sp.csr_array((0, len(scale)))]), scale)
        norms = row_norms(own)
        if any(rows.slack.shape[1] for rows, _ in blocks):
            slack = stack_rows([rows.slack for rows, _ in blocks], diagonally=True)
            sums = np.bincount(slack.indices, np.abs(slack.data) * norms[entry_rows(slack)], slack.shape[1])
            sizes = sums / (np.bincount(slack.indices, slack.data**2, slack.shape[1]) + TINY)  # Those of their rows.
            own = sp.hstack([own, scale_columns(slack, -np.where(sizes > 0, sizes, 1.0))], format="csr")
            norms = row_norms(own)
        self.norms = np.where(norms > 0, norms, 1.0)
        self.inverse_weight = np.concatenate([np.zeros(0), *(rows.inverse_weight for rows, _ in blocks)])
        self.system: HessianSystem = HessianSystem(
            hessian, scale, scale_rows(own, 1.0 / self.norms), previous.system if previous else None
        )
        self._solve: Solve | None = None

    def factor(self, unit: float, tolerance: float, is_consistent: bool) -> None:
        """See `KktSystem.factor`."""
        self._solve = self.system.factor(self.inverse_weight / self.norms**2, unit, tolerance, is_consistent)

    def solve(self, rhs: Array, offsets: list[Array]) -> tuple[Array, list[Array]]:
        """The minimiser, and for each block the gradient of its quadratic there."""
        assert self._solve is not None
        top = np.zeros(self.system.width)
        top[: len(rhs)] = self.scale * rhs
        bottom = np.concatenate([np.zeros(0), *(-(rows.matrix @ own) for (rows, _), own in zip(self.blocks, offsets))])
        step, multipliers = self._solve(top, bottom / self.norms)
        parts = np.split(multipliers / self.norms, np.cumsum([len(rows.inverse_weight) for rows, _ in self.blocks]))
        return self.scale * step[: len(rhs)], [rows.matrix.T @ part for (rows, _), part in zip(self.blocks, parts)]
