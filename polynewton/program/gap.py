"""The duality gap that a certificate reports. It is computed only when it is asked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, dot
from polynewton.program.pairing import Pair
from polynewton.program.program import Program
from polynewton.smooth.function import Point

_NO_NORM = 1e100
"""A larger dual norm is infinite, or a finite number over a zero weight."""


@dataclass(frozen=True)
class KnownGap:
    """A gap that was carried over from a reformulation."""

    value: float

    def gap(self) -> float:
        return self.value


@dataclass(frozen=True, eq=False)
class DualBound:
    """What is needed to compute the gap. ``error`` is the absolute subgradient residual at the entries ``index``."""

    program: Program
    point: Point
    subgradient: Array
    pairs: list[Pair]
    error: Array
    index: Array
    feasible: bool
    """Whether the multipliers satisfy the dual constraints up to rounding."""
    own_gap: float
    """The share of the smooth part and the penalty."""

    def gap(self) -> float | None:
        """The duality gap at the point's own multipliers, shrunk to be dual feasible if they are not."""
        x, penalty = self.point.x, self.program.penalty
        if self.feasible or any(pair.by_gap for pair in self.pairs):
            errors = dot(self.error, np.abs(x[self.index]))
            return float(errors + self.own_gap + sum(pair.gap for pair in self.pairs))
        dual_norm = np.inf if self.pairs else penalty.polar(self.subgradient)
        if not dual_norm < _NO_NORM:
            return None
        shrink = 1.0 / max(dual_norm, 1.0)
        gap = penalty.value(x) - shrink * dot(self.subgradient, x)
        if shrink < 1:
            gap += sum(t.loss.scaled_gap(u, shrink) for t, u in zip(self.program.smooth.terms, self.point.arguments))
        return max(float(gap), 0.0) if np.isfinite(gap) else None
