"""Coupled terms that are nonconvex because they reward rows for being zero."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, is_constant
from polynewton.operators import Select
from polynewton.penalties.separable import Kink, Separable
from polynewton.program.program import Coupled
from polynewton.program.residual_scales import argument_sizes

_ZERO = 2e-11
"""A row this small beside the numbers that it adds up is zero. The certificate holds an equality to half of this."""


class SparseRows(Coupled):
    """``penalty(operator @ x + offset)`` for l0, lq, MCP, SCAD or a limit on the nonzeros."""

    def argument(self, x: Array) -> Array:
        """The rows, with zeros in place of rounding errors. A variable itself is zero only if it is exactly so."""
        u = super().argument(x)
        if isinstance(self.operator, Select) and is_constant(self.offset, 0.0):
            return u
        return np.where(np.abs(u) <= _ZERO * argument_sizes(self, self.operator, x, u), 0.0, u)

    def majorant(self, x: Array, dual: Array) -> Coupled:
        weights = self.penalty.majorant_weights(self.argument(x), dual)
        return Coupled(pinned_l1(weights), self.operator, self.offset)


def pinned_l1(weights: Array) -> Separable:
    """A weighted l1 norm, in which an infinite weight holds its entry at zero."""
    pinned = np.isinf(weights)
    finite, reach = np.where(pinned, 0.0, weights), np.where(pinned, 0.0, np.inf) if pinned.any() else np.inf
    return Separable(len(weights), (Kink(-finite, finite),) if finite.any() else (), 0.0 - reach, reach)
