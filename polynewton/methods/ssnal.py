"""SSNAL, the semismooth Newton augmented Lagrangian method.

With an exact prox it works on the dual, of the model itself if that is quadratic and else of its successive
quadratic models. Coupled terms get multipliers of their own, in `augmented_lagrangian`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from polynewton import options
from polynewton.arrays import Array
from polynewton.methods.base import Method, needs_convex
from polynewton.program.equilibration import metric
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.augmented_lagrangian import augmented_lagrangian
from polynewton.steps.proximal_newton import ProximalNewton
from polynewton.steps.quadratic.model import Quadratic, Schedule, ssnal_points

_MOST_FORCING = 1e-3
"""Each model's error is cut by this factor, or by the residual once that is less, for a quadratic rate."""
_MOST_FIRST_PENALTY = 1e3
"""A new model inherits the penalty parameter up to this; a larger one would make its first subproblem hard."""
_MOST_UPDATES = 100
"""A model that is not solved after this many updates of the multiplier is better replaced by the next."""


def ssnal(start: Iterate, tol: float, *, penalty: float = 10.0) -> Iterator[Iterate]:
    program, point, schedule = start.program, start.point, Schedule(options.positive("penalty", penalty))
    if program.coupled:
        yield from augmented_lagrangian(start, tol, schedule.penalty)
    elif program.smooth.quadratic:
        model = Quadratic(point.hessian, point.gradient, point.x, program.penalty, metric(point.hessian, point))
        for x, _ in ssnal_points(model, point.x, schedule):
            yield Iterate(program, program.smooth.at(x))
    else:
        newton, previous, forcing = ProximalNewton(_solve_model, schedule=schedule), None, _MOST_FORCING
        while point is not previous:
            point, previous = newton.step(point, newton.model(point, program.penalty), forcing), point
            iterate = Iterate(program, point)
            yield iterate
            forcing = min(iterate.certificate.residual, _MOST_FORCING)


def _solve_model(model: Quadratic, goal: float, schedule: Schedule) -> Array:
    """The best point of SSNAL on one quadratic model, which stops at the error ``goal``."""
    schedule.penalty = min(schedule.penalty, _MOST_FIRST_PENALTY)
    best, least = model.origin, model.first_error
    for x, slope in itertools.islice(ssnal_points(model, model.origin, schedule), _MOST_UPDATES):
        if (error := model.error(x, slope)) < least or best is model.origin:
            best, least = x, error
        if error <= max(goal, model.noise(x)):
            break
    return best


def _obstacle(program: Program) -> str | None:
    return None if program.coupled and not program.has_nonconvex_coupling else needs_convex(program)


METHODS = [Method("ssnal", ssnal, _obstacle, 500)]
