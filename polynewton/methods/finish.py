"""Newton steps on the effective subspace, which make a nearly optimal point exact."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, Values, largest
from polynewton.linear.reduced import ReducedSystem
from polynewton.methods.coupled.composite import composite_steps
from polynewton.methods.iterate import Iterate
from polynewton.methods.scaling import Units
from polynewton.penalties.base import Proximable
from polynewton.runtime import Breakdown
from polynewton.smooth.function import Point

SNAP = 1e-13
"""Entries this close to a kink, relative to their natural size, are taken to be on it."""


def face_newton(point: Point, penalty: Proximable, careful: bool = False) -> Array:
    """The point that one Newton step reaches along the face of ``point``."""
    x, z = point.x, -point.gradient
    face = penalty.face(x, z)
    if face.width == 0:
        return x
    system, rhs = ReducedSystem(point.hessian, face), face.reduce(penalty.excess(x, z))
    target = x + face.expand(system.solve_carefully(rhs) if careful else system.solve(rhs))
    units = np.zeros(len(x))
    units[face.members] = np.sqrt(np.abs(system.hessian.diagonal))[face.labels]
    return settle(target, penalty, units, x)


def promised_decrease(iterate: Iterate) -> float:
    """What a Newton step would gain if it could also move the entries that press against their kinks."""
    x, z, penalty = iterate.x, iterate.certificate.subgradient, iterate.program.penalty
    face = penalty.effective_face(x, z)
    rhs = face.reduce(penalty.excess(x, z))
    if not rhs.any():
        return 0.0
    try:
        system = ReducedSystem(iterate.point.hessian, face)
        return 0.5 * max(float(rhs @ system.solve(rhs, 1e-3)), float(rhs @ system.solve_carefully(rhs, 1e-3)))
    except Breakdown:
        return 0.0


def settle(x: Array, penalty: Proximable, units: Array, origin: Array) -> Array:
    """Move entries that are only rounding errors onto their kinks, or to zero. ``units * x`` has one scale."""
    x = np.where(np.abs(x) < SNAP * np.abs(origin), 0.0, x)
    radius = SNAP * largest(units * x) / np.where(units > 0, units, np.inf)
    return penalty.project(penalty.snap(x, np.minimum(radius, 1e3 * SNAP * largest(x))))


def sharpen(iterate: Iterate, radius: Values) -> Iterate:
    """Put entries within ``radius`` of a kink onto it and finish from there, unless the point gets worse.

    Where strict complementarity fails, a method may approach such an entry from the smooth side.
    """
    program = iterate.program
    x = program.penalty.project(program.penalty.snap(iterate.x, radius))
    if np.array_equal(x, iterate.x) or not np.isfinite((point := program.smooth.at(x)).value):
        return iterate
    trial = finish(replace(iterate, point=point))
    level = trial.objective <= iterate.objective + 1e-12 * iterate.certificate.scale
    return trial if level and trial.certificate.residual <= max(iterate.certificate.residual, 1e-14) else iterate


def rescue(iterate: Iterate, tol: float) -> Iterate:
    """A last try at the point where a method gave up: guess its face, ever more boldly, and finish on it."""
    iterate = finish(iterate)
    for share in (1e-9, 1e-7, 1e-5):
        for sizes in (np.abs(iterate.x), largest(iterate.x)):
            if iterate.certificate.residual > tol:
                iterate = sharpen(iterate, share * sizes)
    return iterate


def finish(iterate: Iterate) -> Iterate:
    """The best point that a few Newton steps reach; the iterate itself if they do not help."""
    best = iterate
    try:
        for trial in (
            composite_steps(iterate, Units(iterate.program, iterate.x)) if iterate.program.coupled else _steps(iterate)
        ):
            noise = 1e-14 * best.certificate.scale
            lower = not iterate.program.coupled and trial.objective < best.objective - 1e5 * noise
            if lower or trial.certificate.residual <= max(best.certificate.residual, 1e-14):
                best = trial
            if (
                best.certificate.residual <= 1e-14
                and best is not iterate
                or (best is not trial and not iterate.program.coupled)
            ):
                break
    except Breakdown:
        pass
    return best


def _steps(iterate: Iterate) -> Iterator[Iterate]:
    program = iterate.program
    for _ in range(3):
        iterate = replace(
            iterate, point=program.smooth.at(face_newton(iterate.point, program.penalty, careful=True)), estimate=None
        )
        if not np.isfinite(iterate.point.value):
            return
        yield iterate
