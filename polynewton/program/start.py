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
        and iterate.point.value < 1e200
        and all(np.isfinite(force.slope).all() for force in iterate.point.gradient_parts)
        and all(np.isfinite(term.argument(x)).all() for term in program.coupled if term.curve)
    )


def _candidates(program: Program, x: Array, solve: Subsolver) -> Iterator[Array]:
    ones = np.ones(program.size)
    yield np.zeros(program.size)
    yield ones
    if program.domains:
        for margin in 10.0 ** np.arange(0, -13, -3):
            yield _deep_inside(program, margin, solve)
    for size in 10.0 ** np.array([-1, 1, -2, 2, -4, 4, -8, 8]):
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
    return solve(Iterate.at(margins), 1e-4).best.x


def _descend_along_ray(start: Iterate) -> Iterate:
    """Rescale a made-up point while that lowers the objective, since its size was arbitrary."""
    program = start.program
    if program.coupled:
        return start
    for factor in (4.0, 0.25):
        for _ in range(20):
            trial = Iterate(program, program.smooth.at(program.penalty.project(factor * start.x)))
            if not (_is_inside(program, trial) and trial.objective < start.objective):
                break
            start = trial
    return start
