"""The effective subspace of a sum of coupled terms for a subgradient ``z``.

It is parallel to the set of points that have ``z`` as a subgradient, the minimisers of ``g(x) - z @ x``.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.errors import ModelError
from polynewton.methods.coupled_prox.adapter import needs_faces
from polynewton.methods.coupled_prox.penalty import CoupledPenalty
from polynewton.systems.face import Face

_MOST_PROX_STEPS, _STEP_GROWTH = 20, 10.0
"""Proximal steps that grow this fast reach a point of any sensible scale within so many."""
_SUBGRADIENT_TOLERANCE = 1e-10
"""The relative distance at which a given vector counts as a subgradient; it allows for the user's rounding."""
_PROBE_SHARES = (1e-2, 1e-4, 1e-6, 1e-8)
"""Random moves, as shares of the prox's own, so that the prox all but projects them onto the minimisers. A long one
may be blocked by kinks that the point has only just left."""


def coupled_effective_face(penalty: CoupledPenalty, z: Array) -> Face:
    """The preimage of the terms' effective subspaces, less the directions in which no minimiser lies.

    The two differ if the active rows are dependent, which is why Proposition 4.3 intersects with the range of ``K``.
    So for polyhedral terms the point is moved into the relative interior of the minimisers, whose face is the answer:
    if there is a direction to go in, a random move or its opposite has a part along it.
    """
    if obstacle := needs_faces(penalty.program):
        raise ModelError(f"The effective subspace is out of reach: {obstacle}.")
    x, step = _minimiser(penalty, z, np.zeros(penalty.size), 1.0 / (largest(z) or 1.0))
    duals = penalty.duals(x)
    widest = penalty.face_for(x, z, duals, effective=True)
    if not penalty.polyhedral:
        return widest
    face, rng = penalty.face_for(x, z, duals), np.random.default_rng(0)
    shares = iter(_PROBE_SHARES)
    while face.dim < widest.dim and (share := next(shares, None)):
        move = share * step * (largest(z) or 1.0) * widest.expand(rng.standard_normal(widest.width))
        centre = (x + _minimiser(penalty, z, x + move, step)[0] + _minimiser(penalty, z, x - move, step)[0]) / 3
        if (wider := penalty.face_for(centre, z, duals)).dim > face.dim:
            x, face, shares = centre, wider, iter(_PROBE_SHARES)
    return face


def _minimiser(penalty: CoupledPenalty, z: Array, x: Array, step: float) -> tuple[Array, float]:
    """A point that has the subgradient, by proximal steps from ``x``, and the last step."""
    for _ in range(_MOST_PROX_STEPS):
        x, previous = penalty.prox(x + step * z, step), x
        if largest(x - previous) <= _SUBGRADIENT_TOLERANCE * step * (largest(z) or 1.0):
            return x, step
        step *= _STEP_GROWTH
    raise ModelError("z is not a subgradient of the nonsmooth terms at any point, so it has no effective subspace.")
