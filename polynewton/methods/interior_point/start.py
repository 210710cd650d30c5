"""The first point of the interior point method."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.cones.intervals import Intervals
from polynewton.cones.zero import Zero
from polynewton.methods.interior_point.newton import Newton
from polynewton.methods.interior_point.state import Residuals, State
from polynewton.program.equilibration import Equilibration, typical

_FAR = 1e6
"""An inequality this many times further away than the data's scale stands for no bound, and is not fitted."""
_LARGEST_INVERSE_WEIGHT = _FAR**5
"""Stands for infinity on such a row, so that the KKT matrix stays finite."""
_EQUALITY_WEIGHT = 1e6
"""How much more than other rows the equalities weigh in the least-squares point."""
_FIT_TOLERANCE = 1e-6
"""The least-squares point is only a start, so its solve may be rough."""
_LEAST_MULTIPLIER = 1e-2
"""Where the fit needs no multipliers, they start at this share of the gradient."""
_LEAST_MARGIN = 0.1
"""The slacks start at least this share of the variables' size inside their cones."""


def first_state(newton: Newton, units: Equilibration, x: Array, scale: float = 1.0) -> State:
    """A central point around a least-squares fit of the rows, or around ``x`` if the functions are not quadratic.

    ``scale`` enlarges the slacks and the multipliers.
    """
    lifted, cone = newton.lifted, newton.lifted.cone
    v = np.concatenate([x / lifted.scale, np.zeros(lifted.width - lifted.size)])
    widths = np.concatenate([np.zeros(0), *(own.half_widths for own in cone.cones if isinstance(own, Intervals))])
    slope = typical(widths)
    unit = 1.0 / units.curvature if units.curvature else units.primal_scale / units.dual_scale
    at = Residuals(lifted, units, State(v, np.zeros(cone.size), np.zeros(cone.pairs), np.zeros(cone.pairs)))
    multiplier = max(largest(at.gradient), slope or units.dual_scale)
    if lifted.smooth.quadratic and not lifted.has_nonlinear_rows:
        move, y = _least_squares(newton, at, units, unit if units.curvature else units.widest / multiplier)
        v, multiplier = v + move, max(largest(y), _LEAST_MULTIPLIER * multiplier)
    u = lifted.values(v)
    margin = scale * max(cone.distance(u), _LEAST_MARGIN * largest(v), _LEAST_MARGIN * units.primal_scale)
    multiplier = scale * (multiplier or margin / unit)
    has_constraints = cone.degree > 2 * len(widths)
    return State(v, *cone.start(u, margin, margin * max(slope, multiplier * has_constraints)))


def _least_squares(newton: Newton, at: Residuals, units: Equilibration, unit: float) -> tuple[Array, Array]:
    """The move that minimises the objective plus the squares of the rows over ``2*unit``, and their multipliers."""
    cone = newton.lifted.cone
    inverse_weight, u = np.full(cone.size, unit), at.values.copy()
    for own, rows, _ in cone:
        if isinstance(own, Zero):
            inverse_weight[rows] = unit / _EQUALITY_WEIGHT + own.inverse_weight
        elif isinstance(own, Intervals):
            bounds = np.arange(rows.start + own.two_sided, rows.stop)
            far = bounds[u[bounds] < -_FAR * units.widest]
            inverse_weight[far], u[far] = np.inf, 0.0
    return newton.fit(at, np.minimum(inverse_weight, unit * _LARGEST_INVERSE_WEIGHT), -u, unit, _FIT_TOLERANCE)
