"""Removes the rounding errors that would otherwise stand in the place of zeros, ties and active bounds."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Values, largest, spread
from polynewton.operators import Select
from polynewton.penalties.base import Proximable
from polynewton.penalties.separable import Separable
from polynewton.program.equilibration import equilibration_at
from polynewton.program.iterate import Iterate
from polynewton.program.program import Coupled, Program
from polynewton.systems.face import Face

_ROUNDING = 1e-13
"""Entries this close to a kink, relative to their natural size, are taken to be on it."""
_MOST_ROUNDING = 1e-10
"""The same relative to the largest entry, for entries that have next to no curvature to give them a size."""
_COUPLED_ROUNDING = 2e-14
"""The relative error that a refined solve of a KKT system leaves."""
_TIE_MULTIPLE = 5.0
"""Errors add up along a chain of ties, so ties are given this many times the noise."""


def snap_rounding(x: Array, penalty: Proximable, units: Array, origin: Array) -> Array:
    """Move entries that are only rounding errors onto their kinks, or to zero. ``units * x`` has one scale."""
    x = np.where(np.abs(x) < _ROUNDING * np.abs(origin), 0.0, x)
    radius = _ROUNDING * largest(units * x) / np.where(units > 0, units, np.inf)
    return penalty.project(penalty.snap(x, np.minimum(radius, _MOST_ROUNDING * largest(x))))


def snap_coupled(
    iterate: Iterate, origin: Iterate, face: Face | None = None, noise: float = _COUPLED_ROUNDING
) -> Iterate:
    """As `snap_rounding`, with coupled terms and for the duals too. The noise is relative to the iterate or origin."""
    program, units = iterate.program, equilibration_at(origin)
    radius = noise * max(units.primal(iterate.x), units.primal(origin.x)) * units.scale
    anchored = np.ones(program.size, bool)
    anchored[slice(None) if face is None else face.members] = False
    x = _snap(program, iterate.x, radius, anchored, noise)
    floor = noise * max(units.dual(iterate.point, iterate.duals), units.dual(origin.point, origin.duals))
    duals = [np.where(np.abs(y * rows) <= floor, 0.0, y) for y, rows in zip(iterate.duals, units.rows)]
    return Iterate(program, program.smooth.at(x), duals, has_exact_face=True)


def snap_point(program: Program, x: Array, origin: Array, is_fixed: Array, scale: Values = 1.0) -> Array:
    """As `snap_coupled` for the point alone, whose variables have this scale. The fixed entries are exact already."""
    radius = _COUPLED_ROUNDING * max(largest(x / scale), largest(origin / scale)) * spread(scale, len(x))
    return _snap(program, x, radius, is_fixed.copy(), _COUPLED_ROUNDING)


def _snap(program: Program, original: Array, radius: Array, anchored: Array, noise: float) -> Array:
    x = program.penalty.snap(np.where(np.abs(original) <= radius, 0.0, original), radius)
    for term in program.coupled:
        _anchor_single_entries(term, x, anchored, radius)
    x = _tie(x, anchored, _TIE_MULTIPLE * noise, radius)
    if program.floors is not None:  # Nothing may be rounded onto the edge of a domain.
        x = np.where(x > program.floors, x, original)
    return program.penalty.project(x)


def _anchor_single_entries(term: Coupled, x: Array, anchored: Array, radius: Array) -> None:
    """If the term reads single entries, put those near its kinks onto them, in place."""
    select = term.operator
    if not (isinstance(select, Select) and isinstance(term.penalty, Separable) and term.curve is None):
        return
    u, gain = term.argument(x), spread(select.scale, select.shape[0])
    reach = np.abs(gain) * radius[select.where]
    near = term.penalty.snap(u, reach)
    rows = np.flatnonzero(term.penalty.held(near) & (gain != 0) & (np.abs(near - u) <= reach))
    x[select.index[rows]] = (near - term.offset)[rows] / gain[rows] + 0.0
    anchored[select.index[rows]] = True


def _tie(x: Array, anchored: Array, tolerance: float, radius: Array) -> Array:
    """Give entries whose sizes agree up to rounding one size: that of an anchored entry if there is one."""
    order = np.argsort(np.abs(x))
    sizes = np.abs(x[order])
    reach = np.minimum(radius[order][1:], radius[order][:-1])
    starts = np.append(True, np.diff(sizes) > np.maximum(tolerance * sizes[1:], reach))
    runs = np.cumsum(starts) - 1
    middles = (np.flatnonzero(starts) + np.flatnonzero(np.append(starts[1:], True))) // 2
    common = sizes[middles]
    common[runs[anchored[order]]] = sizes[anchored[order]]
    tied = np.empty(len(x))
    tied[order] = common[runs]
    return np.where(anchored, x, np.copysign(tied, x) + 0.0)
