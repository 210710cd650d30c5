"""SSNAL, the semismooth Newton augmented Lagrangian method.

With an exact prox it works on the dual, of the model itself if that is quadratic and else of its successive
quadratic models. Coupled terms get multipliers of their own, in `augmented_lagrangian`.
"""

from __future__ import annotations

from collections.abc import Iterator

from polynewton.arrays import Array
from polynewton.methods import options
from polynewton.methods.augmented_lagrangian import augmented_lagrangian
from polynewton.methods.iterate import Iterate, Method, needs_convex
from polynewton.methods.program import Program
from polynewton.methods.proximal_newton import ProximalNewton
from polynewton.methods.quadratic import Quadratic, Schedule, ssnal_points
from polynewton.methods.scaling import metric


def ssnal(start: Iterate, tol: float, *, penalty: float = 10.0) -> Iterator[Iterate]:
    program, point, schedule = start.program, start.point, Schedule(options.positive("penalty", penalty))
    if program.coupled:
        yield from augmented_lagrangian(start, tol, schedule.penalty)
    elif program.smooth.quadratic:
        model = Quadratic(point.hessian, point.gradient, point.x, program.penalty, metric(point.hessian, point))
        for x, _ in ssnal_points(model, point.x, schedule):
            yield Iterate(program, program.smooth.at(x))
    else:
        newton, previous = ProximalNewton(_solve_model, schedule=schedule), None
        while point is not previous:
            point, previous = newton.step(point, newton.model(point, program.penalty), 1e-3), point
            yield Iterate(program, point)


def _solve_model(model: Quadratic, goal: float, schedule: Schedule) -> Array:
    schedule.penalty = min(schedule.penalty, 1e4)
    for _, (x, slope) in zip(range(100), ssnal_points(model, model.origin, schedule)):
        if model.error(x, slope) <= max(goal, model.noise(x)):
            break
    return x


def _obstacle(program: Program) -> str | None:
    return None if program.coupled else needs_convex(program)


METHODS = [Method("ssnal", ssnal, _obstacle, 500)]
