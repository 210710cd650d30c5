"""The polish: Newton steps on the face of a nearly optimal point, which make its zeros and ties exact."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polynewton.arrays import TINY, Array, Values, largest
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.runtime import Breakdown
from polynewton.smooth.function import Point
from polynewton.steps.coupled_newton import LastSystem, coupled_newton_steps
from polynewton.steps.snapping import snap_coupled, snap_rounding
from polynewton.systems.factors import unit_scale
from polynewton.systems.lower_bounds import gains_at_most
from polynewton.systems.reduced import ReducedSystem

_MOST_STEPS = 3
"""On the right face Newton's method converges quadratically, so more steps would mean that the face is wrong."""
_MOST_CAUCHY_STEPS = 20
"""Each gradient step rounds differently, and so is another chance to pass the certificate."""
_CONVERGED = 1e-14
"""A residual at the level of rounding."""
_SOLVE_ROUNDING, _CLEAR_GAIN = 1e-12, 0.1
"""With coupled terms, steps on the right face end at this residual, or once they leave more than this share of it."""
_CLEAR_DECREASE = 1e-9
"""A step that lowers the objective by this share of its terms is kept, whatever its residual."""
_LEVEL = 1e-12
"""A snapped point may raise the objective by this share of its terms, which is rounding."""
_NEAR_KINK, _NEAR_KINK_BUDGET = 1e-6, 1e-3
"""An entry this close to a kink, relative to the largest, is tried on it. Among many entries some come close by
chance, so the distance is also at most the budget divided by their number."""
_GUESSED_DISTANCES = (1e-9, 1e-7, 1e-5)
"""Ever bolder guesses at how far from its kink an entry was left, relative to its own size or the largest."""
_NEARLY_EXACT = 1e-9
"""Below this error, removing a point's noise can be enough to certify it."""
_NOISE_MULTIPLES = (100.0, 10.0, 0.0)
"""Guesses at the size of that noise, relative to the error."""
_TIGHTEST_SOLVE, _LOOSEST_SOLVE = 1e-12, 1e-6
"""Within these limits, a Newton system is solved just well enough to take the residual to rounding."""
_ROUGH_SOLVE = 1e-3
"""A promised decrease needs only its first digits."""


class Polish:
    """Each action returns the best point that it finds, which may be the one that it was given."""

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.steps = 0
        """The Newton steps taken so far."""
        self._last = LastSystem()

    def until_certified(self, iterate: Iterate) -> Iterate:
        """Everything that may turn a point that is close into one that is certified."""
        if iterate.program.coupled:
            return next((trial for trial in self._coupled_guesses(iterate) if trial.passes(self.tol)), iterate)
        iterate = self.refine(iterate)
        for share in _GUESSED_DISTANCES:
            for sizes in (np.abs(iterate.x), largest(iterate.x)):
                if not iterate.passes(self.tol):
                    iterate = self._onto_kinks(iterate, share * sizes)
        return iterate

    def refine(self, iterate: Iterate) -> Iterate:
        """A few Newton steps on the point's own face."""
        best, coupled, is_curved = iterate, bool(iterate.program.coupled), not iterate.program.polyhedral
        for trial in self._newton_steps(iterate):
            residual = trial.certificate.residual
            has_gained = residual < _CLEAR_GAIN * best.certificate.residual
            lower = not coupled and trial.objective < best.objective - _CLEAR_DECREASE * best.certificate.scale
            if lower or residual <= max(best.certificate.residual, _CONVERGED):
                best = trial
            elif not coupled:  # Only steps with coupled terms can change the face, and so recover.
                break
            if best is not iterate and best.certificate.residual <= _CONVERGED:
                break
            # On polyhedral rows, a step that gains nothing may still lead to the exact face.
            is_exact, is_stuck = trial.certificate.exact, trial.passes(self.tol) and not has_gained
            if coupled and ((is_exact and residual <= _SOLVE_ROUNDING) or (is_stuck and (is_exact or is_curved))):
                break
        if not coupled and iterate.passes(self.tol) and not best.passes(self.tol):
            return next((trial for trial in _cauchy_steps(best) if trial.passes(self.tol)), best)
        return best

    @staticmethod
    def has_near_kinks(iterate: Iterate) -> bool:
        return _snapped(iterate, _near(iterate)) is not None

    def onto_near_kinks(self, iterate: Iterate) -> Iterate:
        """Where strict complementarity fails, a method may approach an entry's kink from the smooth side."""
        return self._onto_kinks(iterate, _near(iterate))

    def _onto_kinks(self, iterate: Iterate, radius: Values) -> Iterate:
        """Put entries within ``radius`` of a kink onto it and refine from there, unless the point gets worse."""
        if (point := _snapped(iterate, radius)) is None:
            return iterate
        trial, certificate = self.refine(replace(iterate, point=point)), iterate.certificate
        level = trial.objective <= iterate.objective + _LEVEL * certificate.scale
        return trial if level and trial.certificate.residual <= max(certificate.residual, _CONVERGED) else iterate

    def _coupled_guesses(self, iterate: Iterate) -> Iterator[Iterate]:
        if iterate.has_exact_face:  # The method has taken the Newton step itself, and only rounding errors remain.
            yield snap_coupled(iterate, iterate)
        yield from self._newton_steps(iterate)
        if iterate.error < _NEARLY_EXACT:
            for multiple in _NOISE_MULTIPLES:
                snapped = snap_coupled(iterate, iterate, noise=max(multiple * iterate.error, _CONVERGED))
                yield replace(snapped, is_polished=True)

    def _newton_steps(self, iterate: Iterate) -> Iterator[Iterate]:
        coupled = iterate.program.coupled
        with contextlib.suppress(Breakdown):
            for trial in coupled_newton_steps(iterate, last=self._last) if coupled else _face_steps(iterate):
                self.steps += 1
                yield trial


def _near(iterate: Iterate) -> float:
    return min(_NEAR_KINK, _NEAR_KINK_BUDGET / iterate.program.size) * largest(iterate.x)


def _snapped(iterate: Iterate, radius: Values) -> Point | None:
    """The point with entries moved onto kinks within the radius; None if that changes nothing or leaves the domain."""
    program = iterate.program
    x = program.penalty.project(program.penalty.snap(iterate.x, radius))
    if np.array_equal(x, iterate.x):
        return None
    point = program.smooth.at(x)
    return point if np.isfinite(point.value) else None


def _face_steps(iterate: Iterate) -> Iterator[Iterate]:
    program = iterate.program
    for _ in range(_MOST_STEPS):
        tolerance = float(np.clip(_CONVERGED / (10 * iterate.error + TINY), _TIGHTEST_SOLVE, _LOOSEST_SOLVE))
        point = program.smooth.at(face_newton(iterate.point, program.penalty, careful=True, tolerance=tolerance))
        if not np.isfinite(point.value):
            return
        iterate = replace(iterate, point=point, provisional_error=None, wants_polish=False)
        yield iterate


def _cauchy_steps(iterate: Iterate) -> Iterator[Iterate]:
    """Scaled gradient steps along the face.

    Rounding a Newton point leaves an error along the stiffest direction, which can be large in the gradient although
    it is nothing in the objective. These steps spread its correction over all entries, so that their last bits can
    take it up.
    """
    program, penalty = iterate.program, iterate.program.penalty
    for _ in range(_MOST_CAUCHY_STEPS):
        point = iterate.point
        face = penalty.face(point.x, -point.gradient)
        system = ReducedSystem(point.hessian, face)
        rhs = face.reduce(penalty.subgradient_residual(point.x, -point.gradient))
        direction = face.project(rhs * unit_scale(system.diagonal) ** 2)
        if not (curvature := direction @ system.apply(direction)) > 0:
            return
        x = penalty.project(point.x + face.expand(direction * (direction @ rhs / curvature)))
        yield (iterate := replace(iterate, point=program.smooth.at(x)))


def face_newton(point: Point, penalty: Proximable, careful: bool = False, tolerance: float = _TIGHTEST_SOLVE) -> Array:
    """The point that one Newton step reaches along the face of ``point``."""
    x, z = point.x, -point.gradient
    face = penalty.face(x, z)
    if face.width == 0:
        return x
    system, rhs = ReducedSystem(point.hessian, face), face.reduce(penalty.subgradient_residual(x, z))
    target = x + face.expand(system.solve_carefully(rhs, tolerance) if careful else system.solve(rhs, tolerance))
    units = np.zeros(len(x))
    units[face.members] = np.sqrt(np.abs(system.hessian.diagonal))[face.labels]
    return snap_rounding(target, penalty, units, x)


def promised_decrease(iterate: Iterate, enough: float = 0.0) -> float:
    """What a Newton step would gain if it could also move the entries that press against their kinks.

    If a cheap bound shows that to be at most ``enough``, that is returned without a solve.
    """
    x, z, penalty = iterate.x, iterate.certificate.subgradient, iterate.program.penalty
    face = penalty.effective_face(x, z)
    rhs = face.reduce(penalty.subgradient_residual(x, z))
    if not rhs.any():
        return 0.0
    if enough and gains_at_most(iterate.point.hessian, face, rhs, enough):
        return enough
    try:
        system = ReducedSystem(iterate.point.hessian, face)
        steps = system.solve(rhs, _ROUGH_SOLVE), system.solve_carefully(rhs, _ROUGH_SOLVE)
    except Breakdown:
        return 0.0
    return 0.5 * max(float(rhs @ step) for step in steps)
