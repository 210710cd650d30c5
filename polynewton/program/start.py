"""Finds a starting point inside the domain of the smooth functions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import Array, largest, signs
from polynewton.penalties.separable import Separable
from polynewton.program.iterate import Iterate, Subsolver
from polynewton.program.program import Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Elementwise
from polynewton.smooth.powers import PositivePower

_OVERFLOWING = 1e200
"""A larger value would overflow in the first step."""
_MARGINS = (1.0, 1e-3, 1e-6, 1e-9, 1e-12)
"""Ever thinner margins to keep from the edges of the domain, relative to their distance from the origin."""
_ROUGH = 1e-4
"""Any point inside will do, so the margins are sought only to this tolerance."""
_DISTANCES = (1e-1, 1e1, 1e-2, 1e2, 1e-4, 1e4, 1e-8, 1e8)
"""Where nothing is known of the domain, as with a user's function, points this far from the start are tried."""
_RESCALING, _MOST_RESCALINGS = 4.0, 20
"""A made-up point is multiplied or divided by this factor, at most this many times."""


def inside_domain(start: Iterate, solve: Subsolver) -> Iterate:
    """The start itself if the functions and their gradients are finite there, else the first such point found."""
    program = start.program
    if _is_inside(program, start):
        return start
    for x in _candidates(program, start.x, solve):
        candidate = Iterate(program, program.smooth.at(program.penalty.project(x)), start.duals)
        if _is_inside(program, candidate):
            return _descend_along_ray(candidate)
    return start


def _is_inside(program: Program, iterate: Iterate) -> bool:
    x = iterate.x
    return (
        program.is_inside(x)
        and iterate.point.value < _OVERFLOWING
        and all(np.isfinite(part.slope).all() for part in iterate.point.gradient_parts)
        and all(np.isfinite(term.argument(x)).all() for term in program.coupled if term.curve)
    )


def _candidates(program: Program, x: Array, solve: Subsolver) -> Iterator[Array]:
    ones = np.ones(program.size)
    yield np.zeros(program.size)
    yield ones
    if program.domains:
        for margin in _MARGINS:
            yield _deep_inside(program, margin, solve)
    for size in _DISTANCES:
        yield from (x + size * ones, x - size * ones, x + size * signs(program.size))


def _deep_inside(program: Program, margin: float, solve: Subsolver) -> Array:
    """The point that comes closest to keeping a margin from every edge of the domain."""
    terms = []
    for term in program.domains:
        slack = term.margin(np.zeros(program.size))
        loss = Elementwise(term.penalty.size, PositivePower(2.0), 1.0, -1.0, margin * (largest(slack) or 1.0) - slack)
        terms.append(SmoothTerm(loss, term.operator))
    constraints = [term for term in program.parts if term.penalty.constrained and term.penalty.convex]
    margins = Program(SmoothSum(program.size, terms), Separable(program.size), constraints)
    return solve(Iterate.at(margins), _ROUGH).best.x


def _descend_along_ray(start: Iterate) -> Iterate:
    """Rescale a made-up point while that lowers the objective, since its size was arbitrary."""
    program = start.program
    if program.coupled:
        return start
    for factor in (_RESCALING, 1.0 / _RESCALING):
        for _ in range(_MOST_RESCALINGS):
            trial = Iterate(program, program.smooth.at(program.penalty.project(factor * start.x)))
            if not (_is_inside(program, trial) and trial.objective < start.objective):
                break
            start = trial
    return start
