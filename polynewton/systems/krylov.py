"""Conjugate gradients, and the refinement of an approximate solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, dot, length
from polynewton.runtime import checkpoint

Action = Callable[[Array], Array]

_PLATEAU, _PLATEAU_GAIN = 3, 0.7
"""Refinement ends when this many steps have not cut the residual to that share. It can rest briefly, and then drop."""
_WORTH_KEEPING = 0.9
"""A solution replaces an earlier, more regularised one only if it cuts the residual to this share."""
_DEPENDENT = 1e-9
"""A new direction whose image is this small a share of the residual adds nothing but rounding."""
LOW_RANK_SHARE = 0.1
"""A term of low rank counts by this share in a diagonal preconditioner. In full it would scatter the many equal
eigenvalues of the rest: see Hsia, Chiang and Lin, "Preconditioned conjugate gradient methods in truncated Newton
frameworks for large-scale linear classification"."""


@dataclass(frozen=True)
class Krylov:
    """Where conjugate gradients stopped."""

    solution: Array
    iterations: int
    negative_curvature: Array | None = None
    """The search direction of nonpositive curvature that ended the iteration, if one did."""


def conjugate_gradients(
    apply: Action,
    rhs: Array,
    tolerance: float,
    limit: int,
    precondition: Action = lambda residual: residual,
    radius: float = np.inf,
) -> Krylov:
    """Solve a symmetric system until the residual's norm is at most ``tolerance``.

    It also stops on nonpositive curvature, and at the first iterate that is longer than ``radius``.
    SciPy's version offers neither.
    """
    solution, residual = np.zeros_like(rhs), rhs
    direction, previous = np.zeros_like(rhs), 1.0
    for iteration in range(limit):
        checkpoint()
        if length(residual) <= tolerance or (radius < np.inf and length(solution) > radius):
            return Krylov(solution, iteration)
        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        direction = preconditioned + (energy / previous) * direction
        image = apply(direction)
        curvature = dot(direction, image)
        if not (curvature > 0 and energy > 0):
            return Krylov(solution, iteration, direction)
        solution = solution + (energy / curvature) * direction
        residual, previous = residual - (energy / curvature) * image, energy
    return Krylov(solution, limit)


def refine(apply: Action, approximate: Action, rhs: Array, tolerance: float, limit: int) -> tuple[Array, float, int]:
    """Improve ``approximate(rhs)`` by generalised conjugate residuals; also give the relative residual and the steps.

    Unlike plain iterative refinement, this recovers in a few steps from a factorisation that is badly wrong in
    a few directions, as a regularised one is. It stops once steps no longer help, so that on an inconsistent
    singular system the solution stays regularised.
    """
    scale = length(rhs)
    solution = approximate(rhs)
    residual = rhs - apply(solution)
    errors = [length(residual)]
    best = solution, errors[0]
    directions: list[tuple[Array, Array]] = []
    for _ in range(limit):
        is_resting = len(errors) > _PLATEAU and not errors[-1] < _PLATEAU_GAIN * errors[-1 - _PLATEAU]
        if is_resting or not errors[-1] > tolerance * scale:
            break
        checkpoint()
        direction = approximate(residual)
        image = apply(direction)
        for old_direction, old_image in directions:
            overlap = dot(image, old_image)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        size = length(image)
        if not size > _DEPENDENT * errors[-1]:
            break
        directions.append((direction / size, image / size))
        share = dot(residual, image) / size**2
        solution, residual = solution + share * direction, residual - share * image
        errors.append(length(residual))
        if errors[-1] < _WORTH_KEEPING * best[1]:
            best = solution, errors[-1]
    return best[0], (best[1] / scale if scale else 0.0), len(directions)
