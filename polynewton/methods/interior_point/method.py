"""The interior point method: when to try for the exact solution, and when to give up."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from polynewton.methods.base import Method, needs_convex
from polynewton.methods.interior_point.central_path import DIVERGING, CentralPath
from polynewton.methods.interior_point.newton import Newton
from polynewton.methods.interior_point.start import first_state
from polynewton.methods.interior_point.state import Residuals
from polynewton.methods.interior_point.termination import project_onto_face
from polynewton.program.equilibration import equilibration_at
from polynewton.program.infeasibility import prove_infeasible
from polynewton.program.iterate import Iterate
from polynewton.program.lifted import Lifted
from polynewton.program.program import Program
from polynewton.runtime import Breakdown
from polynewton.steps.coupled_newton import has_stored_coupling
from polynewton.steps.stall import Stall

_MOST_ITERATIONS = 250
"""For one path, so that both fit in the method's default limit."""
_PROJECTION_ERROR, _PROJECTION_GAIN = 1e-6, 10.0
"""The projection onto the face is tried below this error, and again whenever that has fallen by this factor."""
_POLISH_ERROR, _POLISH_GAIN = 1e-10, 1e3
"""The same for the shared polish. Each of its steps costs a few iterations, and from this error one is often enough."""
_SLOW, _SLOW_PATIENCE, _POLISH_ERROR_IF_SLOW = 0.5, 2, 1e-8
"""An iteration is slow if it leaves more than this share of the error. After so many in a row, all below the third
number, the polish is tried early."""
_RESTORING_ERROR = 1e-9
"""Below this error the residuals are so small that a step which removes them stays inside non-polyhedral cones."""
_RESTORING_PATIENCE = 3
"""After so many slow steps towards feasibility in a row, the model is taken to have no interior, and they stop."""
_ERROR_TIMES_ROWS = 1e-4
"""Among many rows some are nearly degenerate, so the face shows only once the error is below this over their number."""
_COLLAPSING = 0.1
"""While each iteration cuts the error to this share, another one is cheaper than an attempt that may fail."""
_ROUNDING, _NEAR_ROUNDING = 1e-15, 1e-12
"""Below the first error a path ends. Below the second, it is not started again."""
_RESTART_SCALE = 1e3
"""A second path starts with slacks and multipliers that are this many times larger."""
_PATIENCE, _PATIENCE_NEAR, _NEAR, _PROGRESS = 30, 5, 1e-7, 0.9
"""A path ends after so many iterations in a row of which none cuts the least error by a tenth; fewer when near."""
_WORTH_POLISHING = 1e-3
"""The best point of a path that stalled is polished if its error is below this."""
_GROWING, _DIVERGED = 2.0, 1e30
"""Growth by the first factor is progress towards a proof that there is no solution. At the second, the path ends."""
_RAY_GROWTH = 1e14
"""A point that has grown by this factor is a ray up to rounding."""


def interior_point(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """Follow the central path of the homogeneous embedding; if that fails, the plain one from further inside.

    The method builds its own first point. Only a model that is not quadratic takes its variables from ``start``.
    """
    program, units = start.program, equilibration_at(start)
    x = np.zeros(program.size) if program.has_constant_derivatives else start.x
    newton = Newton(Lifted(program, x, units.scale))
    reason = ""
    for scale, is_embedded in ((1.0, newton.lifted.cone.degree > 0), (_RESTART_SCALE, False)):
        path = CentralPath(newton, units, first_state(newton, units, x, scale), is_embedded)
        least, reason = yield from _follow(path, tol)
        if least < _NEAR_ROUNDING:
            break
    return reason


def _follow(path: CentralPath, tol: float) -> Generator[Iterate, None, tuple[float, str]]:
    """The iterates of one path. Returns the least error, and why the path ended."""
    best, attempts, reason = path.at, _Attempts(path, tol), "it stalled"
    stall, most_growth = Stall(_PATIENCE, _PROGRESS), 1.0
    for _ in range(_MOST_ITERATIONS):
        previous_error = path.at.error
        try:
            path.advance()
        except Breakdown:
            reason = "a Newton system could not be solved"
            break
        at, iterate = path.at, _iterate(path.lifted, path.at)
        if at.dual_size > DIVERGING * path.first.dual_size:
            ray = path.cone.ray(at.state.y, at.state.z)
            iterate = replace(iterate, verdict=prove_infeasible(path.lifted, at.state.v, ray, path.units.widest))
        if at.primal_size > _RAY_GROWTH * path.first.primal_size and not iterate.verdict:
            yield replace(_iterate(path.lifted, best), ray=at.point.x)
            return best.error, "the point ran away"
        yield from attempts.after(iterate, previous_error)
        at = path.at
        best = at if at.error < best.error else best
        stall.patience = _PATIENCE if best.error > _NEAR else _PATIENCE_NEAR
        if path.growth > _GROWING * most_growth:
            most_growth, stall = path.growth, Stall(stall.patience, _PROGRESS)
        if stall.record_error(at.error) or at.error < _ROUNDING or path.growth > _DIVERGED:
            break
    if best.error < _WORTH_POLISHING and best.error < attempts.polished_at:
        yield replace(_iterate(path.lifted, best), wants_polish=True)
    return best.error, reason


class _Attempts:
    """Decides when a point is close enough to try for the exact solution."""

    def __init__(self, path: CentralPath, tol: float) -> None:
        self.path, self.tol, self.polished_at = path, tol, np.inf
        self._is_polyhedral = path.cone.rotation is None and path.cone.pairs > 0
        self._restoring, self._slow = Stall(_RESTORING_PATIENCE), Stall(_SLOW_PATIENCE)
        first = _PROJECTION_ERROR if self._is_polyhedral else _POLISH_ERROR
        self._threshold = min(first, _ERROR_TIMES_ROWS / max(path.cone.size, 1))

    def after(self, iterate: Iterate, previous_error: float) -> Iterator[Iterate]:
        """The iterate, and what may follow from it without another step along the path."""
        error = iterate.error
        if self._is_polyhedral:
            yield iterate
            if error < self._threshold:
                self._threshold = error / _PROJECTION_GAIN
                yield from self._projected()
            return
        if error < _RESTORING_ERROR and self.path.is_quadratic and not self._restoring.reached:
            iterate = self._restored(iterate)
        is_collapsing = _NEAR_ROUNDING < error < _COLLAPSING * previous_error
        is_slow = self._slow.record(not _SLOW * previous_error < error < _POLISH_ERROR_IF_SLOW)
        is_stuck = is_slow and (self.polished_at == np.inf or iterate.judged_by_gap.passes(self.tol))
        if is_stuck or (error < self._threshold and not is_collapsing):
            self._threshold, self.polished_at = error / _POLISH_GAIN, error
            iterate = replace(iterate, wants_polish=True)
        yield iterate

    def _restored(self, iterate: Iterate) -> Iterate:
        """The point with its residuals removed, if they keep it from being certified by its gap."""
        certificate, before = iterate.judged_by_gap.certificate, self.path.at.kkt_residual
        if max(certificate.stationarity, certificate.infeasibility) <= self.tol:
            return iterate
        with contextlib.suppress(Breakdown):
            self.path.restore_feasibility()
        self._restoring.record(self.path.at.kkt_residual < _SLOW * before)
        return _iterate(self.path.lifted, self.path.at)

    def _projected(self) -> Iterator[Iterate]:
        with contextlib.suppress(Breakdown):
            if projected := project_onto_face(self.path):
                yield replace(_iterate(self.path.lifted, projected), wants_polish=True, has_exact_face=True)


def _iterate(lifted: Lifted, at: Residuals) -> Iterate:
    """The state as a point of the program, within its penalty's domain."""
    program, x = lifted.program, lifted.program.penalty.project(at.point.x)
    point = at.point if x is at.point.x and lifted.smooth is program.smooth else program.smooth.at(x)
    return Iterate(program, point, lifted.duals(at.state.y), provisional_error=at.error)


def obstacle(program: Program) -> str | None:
    if not program.convex:
        return needs_convex(program)
    if not has_stored_coupling(program):
        return "it needs the entries of the coupled operators"
    if any(term.penalty.spectral and not term.penalty.liftable for term in program.terms):
        return "it takes spectral terms only of small matrices"
    if not all(term.penalty.liftable for term in program.terms):
        return "a sorted sum has too many distinct weights to write as rows"
    return None


METHODS = [Method("interior_point", interior_point, obstacle, 500, proves_infeasibility=True)]
