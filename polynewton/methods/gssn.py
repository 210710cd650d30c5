"""The globalized semismooth* Newton method.

These are Algorithms 1 and 3 and the damping of section 6.2 in Gfrerer, "On a globally convergent semismooth* Newton
method in nonsmooth nonconvex optimization". The paper's absolute lengths are taken relative to that of the point.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from polynewton import options
from polynewton.arrays import length
from polynewton.methods.base import Method
from polynewton.methods.coupled_prox.adapter import needs_faces, taking_coupled_terms
from polynewton.program.iterate import Iterate
from polynewton.steps.envelope import FULL_DAMPING
from polynewton.steps.gssn_descent import GssnParameters, descend
from polynewton.steps.linesearch import first_step, prox_step
from polynewton.steps.stall import Stall
from polynewton.steps.trust_region import Region
from polynewton.systems.reduced import ReducedSystem

_MOST_RESTARTS, _RESTART_PATIENCE = 10, 3
"""The paper's tables show at most eleven passes. A few restarts in a row without a lower minimum end them early."""
_LONG_STEP = 1000.0
"""A step this many times the safe one reaches a face that the local minimum does not see."""
_FIT_ACCURACY, _FIT_PRODUCTS, _FIT_SHARE = 0.1, 30, 0.25
"""The fit on that face is rough and only partly taken, since it merely has to leave the basin."""
_FIT_RADIUS, _NONCONVEX_SHARE = 10.0, 0.1
"""The radius of the fit in lengths of the point, and the share of it that negative curvature may use."""


def local_descent(iterates: Iterator[Iterate], start: Iterate, tol: float) -> Generator[Iterate, None, Iterate]:
    """Pass iterates on as not final, and return the first that is certified, or else the last."""
    last = start
    for last in iterates:
        yield replace(last, provisional_error=last.provisional_error or last.certificate.residual)
        if last.provisional_error is None and last.certificate.residual <= tol:
            break
    return last


def _restart_point(local: Iterate) -> Iterate:
    """Steps 4 and 5 of Algorithm 3: a quarter of a rough fit on the face that a much longer step reaches."""
    program, point = local.program, local.point
    step = first_step(point) if local.step is None else np.min(local.step)
    far = prox_step(point, program.penalty, _LONG_STEP * step)
    face = program.penalty.face(far.point.x, far.subgradient).uncurved()
    gradient = face.project(face.reduce(point.gradient))
    if not gradient.any():
        return local
    hessian = point.hessian if program.smooth.convex else point.damped(FULL_DAMPING)
    radius = _FIT_RADIUS * (length(point.x) + length(far.move))
    region = Region(ReducedSystem(hessian, face), gradient, 1.0, radius, _NONCONVEX_SHARE * radius)
    change = region.truncated(_FIT_ACCURACY, _FIT_PRODUCTS)
    moved = program.smooth.at(program.penalty.project(point.x + _FIT_SHARE * face.expand(change)))
    return Iterate(program, moved) if np.isfinite(moved.value) else local


def _with_restarts(start: Iterate, tol: float, parameters: GssnParameters, step: float | None) -> Iterator[Iterate]:
    """Algorithm 3: descend again from a point beyond each local minimum, and keep the best."""
    best = local = yield from local_descent(descend(start, parameters, step), start, tol)
    stall = Stall(_RESTART_PATIENCE)
    for restart in range(_MOST_RESTARTS):
        previous, origin = local, _restart_point(local)
        local = yield from local_descent(descend(origin, parameters, local.step), origin, tol)
        margin = tol * best.certificate.scale
        improved = local.certificate.residual <= tol and local.objective < best.objective - margin
        best = local if improved else best
        repeated = restart > 0 and abs(local.objective - previous.objective) <= margin
        if stall.record(improved) or repeated:
            break
    yield best


def gssn(
    start: Iterate,
    tol: float,
    *,
    direction: str = "cg",
    damping: bool = True,
    restarts: bool = False,
    step: float | None = None,
    alpha: float = 0.8,
    beta: float = 0.2,
    sigma: float = 0.1,
    min_radius: float = 1e-3,
    max_radius: float = 1e5,
    rescale: bool = True,
) -> Iterator[Iterate]:
    parameters = GssnParameters(
        options.positive("alpha", alpha, 1.0),
        options.positive("beta", beta, 1.0),
        options.positive("sigma", sigma, 1.0),
        options.positive("min_radius", min_radius, options.positive("max_radius", max_radius)),
        max_radius,
        options.one_of("direction", direction, ("cg", "exact", "auto")),
        damping,
        rescale and step is None,
    )
    step = None if step is None else options.positive("step", step)
    if restarts and not start.program.convex:
        return _with_restarts(start, tol, parameters, step)
    return descend(start, parameters, step)


METHODS = [Method("gssn", taking_coupled_terms(gssn), needs_faces, 20_000)]
