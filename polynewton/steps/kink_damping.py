"""The damping of GSSN's Newton step near kinks, from section 6.2 of Gfrerer's paper (see `methods.gssn`)."""

from __future__ import annotations

import math

import numpy as np

from polynewton.arrays import TINY, Array, Values, largest, take
from polynewton.penalties.base import Proximable
from polynewton.steps.linesearch import ProxStep
from polynewton.systems.face import Face
from polynewton.systems.reduced import ReducedSystem

_OFFSET_FLOOR = 1e-4
"""This share of the largest offset is added to each, so that an entry almost at its kink does not set zeta alone."""
_LOW_RATIO, _HIGH_RATIO = 0.8, 1.2
"""Zeta is kept while the step takes the furthest entry about to its kink."""
_NEGLIGIBLE_RATIO = 0.01
"""A step below this share of the way to a kink counts as none."""
_NONCONVEX_GROWTH = 2.0
"""Along negative curvature only the damping bounds the step, so zeta grows by this factor."""
_LEAST_RATIO = 1e-12
"""A floor that keeps zeta positive."""


class KinkDamping:
    """A diagonal ``zeta / z**2`` that keeps each entry's step as short as its distance to its kink."""

    def __init__(self) -> None:
        self.zeta = 0.0
        self.offsets = np.zeros(0)

    def diagonal(self, trial: ProxStep, penalty: Proximable, face: Face) -> Values:
        offsets = penalty.kink_offsets(trial.point.x)
        self.offsets = face.mean(np.where(offsets == 0, np.inf, offsets))
        near = np.isfinite(self.offsets)
        if not near.any():
            return 0.0
        if not self.zeta:
            self.zeta = float(np.abs(self.offsets * face.reduce(trial.subgradient))[near].mean())
        return self.zeta / np.maximum(self.offsets**2, TINY)

    def adapt(self, system: ReducedSystem, u: Array, root: Values) -> None:
        """Change zeta by how the step ``u`` compares with the distances to the kinks, in the metric ``root**2``."""
        near = np.isfinite(self.offsets)
        if not near.any() or not u.any():
            return
        offsets, curvature = (root * self.offsets)[near], system.face.curvature
        ratios = (root * u)[near] / (offsets + _OFFSET_FLOOR * largest(offsets) * np.sign(offsets))
        # Where the penalty curves, its model is as poor far outwards as it is across the kink.
        ratio = float(np.where(take(curvature, near) < 0, np.abs(ratios), -ratios).max())
        curves_down = np.any(curvature < 0) and u @ (system.apply(u) - system.shift * u) <= 0
        if curves_down and ratio > _NEGLIGIBLE_RATIO:
            self.zeta *= _NONCONVEX_GROWTH
        elif not _LOW_RATIO <= ratio <= _HIGH_RATIO:
            self.zeta *= math.sqrt(max(ratio, _NEGLIGIBLE_RATIO * largest(ratios), _LEAST_RATIO))
