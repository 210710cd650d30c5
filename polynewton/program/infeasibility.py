"""Judges multipliers that claim to prove a program infeasible, by Farkas' lemma."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import ROUNDING, Array, dot, largest
from polynewton.program.iterate import Verdict
from polynewton.program.lifted import Lifted

INFEASIBLE = "no point satisfies the constraints: a combination of them, given in result.duals, is a contradiction"

_RADIUS = 1e10
"""The proof must exclude every point up to this many times the size that the data gives to the variables."""
_CLEAR = 1e-9
"""The contradiction must be this share of the constants that add up to it, so that it is not their rounding."""
_CLEAR_OF_SIZE = 1e-12
"""It must also be this share of the variables' size, for constants that are themselves rounding errors."""


def prove_infeasible(lifted: Lifted, v: Array, ray: Array, size: float) -> Verdict | None:
    """The verdict, if the rows ``B @ v + b`` combined by ``ray`` give ``0 @ v + (a positive number) <= 0``.

    ``ray`` comes from `Cone.ray`, so every feasible point makes that combination nonpositive. A smooth convex row is
    linearised at ``v``, which only enlarges the feasible set.
    """
    if not 0 < (length := largest(ray)) < np.inf:
        return None
    ray, offsets = ray / length, lifted.offsets(v)
    contradiction, sizes = dot(offsets, ray), np.abs(ray)
    constants, total = dot(np.abs(offsets), sizes), sizes.sum()
    if not contradiction > _CLEAR * constants + _CLEAR_OF_SIZE * size * total:
        return None
    rows = lifted.rows(v)
    remainder = np.maximum(np.abs(rows.T @ ray) - ROUNDING * (abs(rows).T @ sizes), 0.0).sum()
    if not remainder * _RADIUS * max(size, constants / total) < contradiction:
        return None
    return Verdict("infeasible", INFEASIBLE, lifted.duals(ray / contradiction, with_cost=False))
