"""A point of the interior point method, and its residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, dot, largest
from polynewton.program.equilibration import SIZE_FLOOR, Equilibration
from polynewton.program.lifted import Lifted

_GAP_FLOOR = 1e-3
"""The gap is measured against the objective's terms, plus this share of ``primal_size * dual_size``."""


@dataclass(frozen=True)
class State:
    """A point or a direction: the variables, the multipliers, the slacks and the dual slacks."""

    v: Array
    y: Array
    s: Array
    z: Array

    def moved(self, direction: State, size: float) -> State:
        pairs = (self.v, direction.v), (self.y, direction.y), (self.s, direction.s), (self.z, direction.z)
        return State(*(own + size * change for own, change in pairs))


class Residuals:
    """How far a state is from optimal."""

    def __init__(self, lifted: Lifted, units: Equilibration, state: State) -> None:
        self.state = state
        self.point = lifted.smooth.at(lifted.point(state.v))
        self.gradient = lifted.slope.copy()
        self.gradient[: lifted.size] += lifted.scale * self.point.gradient
        self.values, self.rows = lifted.values(state.v), lifted.rows(state.v)
        wanted = lifted.cone.values(state.y, state.s)
        self.primal = self.values - wanted
        self.dual = self.gradient + lifted.adjoint(self.rows, state.y)
        self.gap = float(dot(state.s, state.z))
        self.primal_size = max(largest(state.v), SIZE_FLOOR * units.primal_scale)
        self.dual_size = max(largest(self.gradient), largest(state.y), SIZE_FLOOR * units.dual_scale)
        self.primal_error = largest(self.primal / (self.primal_size + np.abs(self.values)))
        self.dual_error = largest(self.dual) / self.dual_size
        self.kkt_residual = max(self.primal_error, self.dual_error)
        terms = (
            sum(map(abs, self.point.values)) + abs(dot(lifted.slope, state.v)) + dot(np.abs(state.y), np.abs(wanted))
        )
        self.error = max(self.kkt_residual, self.gap / (terms + _GAP_FLOOR * self.primal_size * self.dual_size))

    @property
    def unit(self) -> float:
        """The ratio of typical primal to dual values."""
        return self.primal_size / self.dual_size

    def along(self, direction: State) -> float:
        """What the residuals contribute to the change of the duality gap along a direction."""
        return float(dot(direction.v, self.dual) - dot(direction.y, self.primal))
