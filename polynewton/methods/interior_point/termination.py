"""The last step on polyhedral rows: project the point onto the face that it is heading for.

See Mehrotra and Ye, "Finding an interior point in the optimal face of linear programs". The projection is of least
norm in the metric of the iterate. So on a degenerate face, where Newton's equations do not determine the point or the
multipliers, both stay near the interior point and keep their signs.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array
from polynewton.cones.intervals import Intervals
from polynewton.methods.interior_point.central_path import CentralPath
from polynewton.methods.interior_point.state import Residuals, State

_WEIGHT_SPREAD = 1e4
"""The weights of the metric are moved this factor towards their limits, so that each solve gains that much."""
_MOST_SOLVES, _SLOW_GAIN = 8, 0.3
"""The projection is repeated with one factor, while that cuts the residuals to this share."""
_CONVERGED, _ON_FACE = 2e-16, 1e-11
"""Relative residuals at which the projection is complete, and above which the face was not the right one."""
_MOST_GUESSES = 3
"""Each guess of the face costs a factorisation, as a step along the path does."""
_WRONG_SHARE, _WRONG_COUNT = 0.02, 3
"""If at most this share or this number of the pairs come out with the wrong sign, they change sides for a new guess."""
_SIGN_NOISE = 1e-14
"""A slack that is negative by less than this share of the point's size is zero but for rounding."""
_TOLERANCE = 1e-10
"""The accuracy of each KKT solve; the next solve removes what it leaves."""


def project_onto_face(path: CentralPath) -> Residuals | None:
    """The projected point, if it keeps all signs. The cones must be intervals and equalities."""
    state, previous, cone = path.at.state, path.previous, path.cone.cones[0]
    if not isinstance(cone, Intervals):
        return None
    # Tapia's indicator: of each pair, the one that is falling faster goes to zero.
    is_tight = state.s * previous.z < state.z * previous.s
    for _ in range(_MOST_GUESSES):
        both = cone.two_sided
        at_both_ends = ~is_tight[:both] & ~is_tight[cone.size :]  # A multiplier can only be at the nearer one.
        is_tight[:both] |= at_both_ends & (state.z[:both] > state.z[cone.size :])
        is_tight[cone.size :] |= at_both_ends & ~is_tight[:both]
        at = _project(path, cone, is_tight)
        if not at.kkt_residual <= _ON_FACE:
            return None
        is_wrong = (at.state.s < -_SIGN_NOISE * at.primal_size) | (at.state.z < -_SIGN_NOISE * at.dual_size)
        if not is_wrong.any():
            return at
        if is_wrong.sum() > max(_WRONG_SHARE * len(is_wrong), _WRONG_COUNT):
            break
        is_tight ^= is_wrong
    return None


def _project(path: CentralPath, cone: Intervals, is_tight: Array) -> Residuals:
    def on_face(state: State) -> Residuals:
        y, s, z = cone.onto_face(state.y[: cone.size], state.s, state.z, is_tight)
        return Residuals(path.lifted, path.units, State(state.v, np.concatenate([y, state.y[cone.size :]]), s, z))

    state, unit = path.at.state, path.at.unit
    ratios = state.s / state.z
    ratios = np.where(is_tight, np.minimum(ratios, unit) / _WEIGHT_SPREAD, np.maximum(ratios, unit) * _WEIGHT_SPREAD)
    solve = path.newton.factor(path.at, path.cone.scaling(ratios * state.z, state.z), _TOLERANCE, is_consistent=False)
    at, no_target = on_face(state), np.zeros(len(is_tight))
    for _ in range(_MOST_SOLVES):
        following = on_face(at.state.moved(solve(at, 1.0, no_target), 1.0))
        is_slow = not following.kkt_residual < _SLOW_GAIN * at.kkt_residual
        at = following if following.kkt_residual < at.kkt_residual else at
        if is_slow or at.kkt_residual <= _CONVERGED:
            break
    return at
