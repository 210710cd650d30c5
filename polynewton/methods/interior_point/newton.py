"""The Newton directions of the interior point method: the cones' scalings joined with a KKT system."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polynewton.arrays import Array, Matrix
from polynewton.cones.base import Scaling
from polynewton.methods.interior_point.state import Residuals, State
from polynewton.operators.matrices import diagonal_matrix, row_norms, scale_rows, stack_rows, with_entries
from polynewton.program.lifted import Lifted
from polynewton.systems.hessian import Hessian
from polynewton.systems.kkt.backend import Solve
from polynewton.systems.kkt.hessian_system import HessianSystem
from polynewton.systems.patterns import FixedProduct, same_pattern

Direction = Callable[[Residuals, float, Array], State]
"""From residuals, the share of them to remove and the cones' target, to the Newton direction."""

DAMPING = 1e-3
"""While the point is infeasible, a loss gets this multiple of its damping, for where its curvature vanishes."""
_SHORTEST_ROW = 1e-8
"""A smooth constraint's gradient can vanish, and is not scaled up beyond this."""


class Newton:
    """Keeps the analysis of the KKT system from one iteration to the next."""

    def __init__(self, lifted: Lifted) -> None:
        self.lifted = lifted
        self.balance = 1.0
        """Above one, the variables get less of the regularisation and the rows more."""
        self._system: HessianSystem | None = None
        self._rows: Matrix = None
        self._hessian: Hessian | None = None
        self._product: FixedProduct | None = None
        self._transposed: Matrix = lifted.cone.rotation and lifted.cone.rotation.pattern.T
        self._padded: tuple[Matrix, Matrix] = (None, None)

    @property
    def is_costly(self) -> bool:
        """Whether a factorisation costs so much more than a solve that further correctors pay."""
        return self._system is not None and self._system.kkt.is_costly

    def fit(
        self, at: Residuals, inverse_weight: Array, wanted: Array, unit: float, tolerance: float
    ) -> tuple[Array, Array]:
        """The move and multipliers that trade the objective against changing the rows as wanted, with these weights.

        The rows of a rotated cone must share their weight, so that the rotation at its centre leaves it alone.
        """
        cone = self.lifted.cone
        if cone.rotation is None:
            return self._solver(at, at.rows, inverse_weight, unit, tolerance, False)(-at.gradient, wanted)
        _, s, z = cone.start(np.zeros(cone.size), 1.0, 1.0)
        rotation = with_entries(cone.rotation.pattern, cone.scaling(s, z).rotation_entries)
        weights, extra = inverse_weight[rotation.indices[rotation.indptr[:-1]]], np.zeros(cone.rotation.extra)
        solve = self._solver(at, self._rotated(rotation, at.rows), weights, unit, tolerance, False)
        move, rotated_y = solve(np.concatenate([-at.gradient, extra]), rotation @ np.concatenate([wanted, extra]))
        return move[: self.lifted.width], rotated_y

    def factor(self, at: Residuals, scaling: Scaling, tolerance: float, is_consistent: bool = True) -> Direction:
        cone, rows = self.lifted.cone, at.rows
        if cone.rotation is not None:
            rotation = with_entries(cone.rotation.pattern, scaling.rotation_entries)
            back, rows = with_entries(self._transposed, scaling.rotation_entries), self._rotated(rotation, rows)
        solve = self._solver(at, rows, scaling.inverse_weight, self.balance * at.unit, tolerance, is_consistent)

        def direction(residuals: Residuals, share: float, target: Array) -> State:
            top, bottom = -share * residuals.dual, scaling.shift(target) - share * residuals.primal
            if cone.rotation is None:
                dv, dy = solve(top, bottom)
                return State(dv, dy, *scaling.changes(target, dy, dy))
            extra = np.zeros(cone.rotation.extra)
            both, rotated_y = solve(np.concatenate([top, extra]), rotation @ np.concatenate([bottom, extra]))
            dv, moved = both[: len(top)], at.rows @ both[: len(top)]
            # The solve's error goes to the primal residual along stiff rows, and to the products along soft ones.
            error = scaling.inverse_weight * rotated_y - rotation @ np.concatenate([moved - bottom, both[len(top) :]])
            du = moved + share * residuals.primal + (back @ (error * (scaling.inverse_weight < at.unit)))[: cone.size]
            dy = (back @ rotated_y)[: cone.size]
            return State(dv, dy, *scaling.changes(target, dy, du))

        return direction

    def _solver(
        self, at: Residuals, rows: Matrix, inverse_weight: Array, unit: float, tolerance: float, is_consistent: bool
    ) -> Solve:
        """The solve with the Hessian of the Lagrangian and these rows."""
        lifted, hessian = self.lifted, self._hessian_at(at)
        if lifted.has_nonlinear_rows:  # The length of a smooth constraint's gradient changes from point to point.
            norms = np.maximum(row_norms(rows), _SHORTEST_ROW)
            rows, inverse_weight = scale_rows(rows, 1.0 / norms), inverse_weight / norms**2
        if self._system is None or rows is not self._rows or hessian is not self._hessian:
            self._system = HessianSystem(hessian, lifted.scale, rows, self._system)
            self._rows, self._hessian = rows, hessian
        solve = self._system.factor(inverse_weight, unit, tolerance, is_consistent)
        if not lifted.has_nonlinear_rows:
            return solve

        def unscaled(top: Array, bottom: Array) -> tuple[Array, Array]:
            dv, dy = solve(top, bottom / norms)
            return dv, dy / norms

        return unscaled

    def _hessian_at(self, at: Residuals) -> Hessian:
        lifted = self.lifted
        if self._hessian is not None and lifted.smooth.quadratic and not lifted.has_nonlinear_rows:
            return self._hessian
        hessian = at.point.damped(DAMPING * min(at.kkt_residual, 1.0))
        if not lifted.has_nonlinear_rows:
            return hessian
        return lifted.program.lagrangian_hessian(hessian, at.point.x, lifted.duals(at.state.y))

    def _rotated(self, rotation: Matrix, rows: Matrix) -> Matrix:
        """``[R @ rows, S]``, for the rotation ``[R, S]``."""
        if rows is not self._padded[0]:
            extra = rotation.shape[1] - rows.shape[0]
            self._padded = rows, stack_rows([rows, diagonal_matrix(np.ones(extra))], diagonally=True) if extra else rows
        padded = self._padded[1]
        if self._product is None or not same_pattern(padded, self._product.right):
            self._product = FixedProduct(rotation, padded)
        return self._product.of(rotation.data, padded.data)
