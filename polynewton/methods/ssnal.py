"""SSNAL, the semismooth Newton augmented Lagrangian method.

With an exact prox it works on the dual, of the model itself if that is quadratic and else of its successive
quadratic models. A generalised lasso of moderate size goes the same way, by the prox of its coupled terms. Other
coupled terms get multipliers of their own, in `augmented_lagrangian`.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

from polynewton import options
from polynewton.arrays import Array
from polynewton.methods.base import Method, needs_convex
from polynewton.methods.coupled_prox.adapter import taking_coupled_terms
from polynewton.methods.coupled_prox.box_dual import box_dual
from polynewton.program.equilibration import metric
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown
from polynewton.steps.augmented_lagrangian import augmented_lagrangian
from polynewton.steps.proximal_newton import ProximalNewton
from polynewton.steps.quadratic.model import Quadratic, Schedule, ssnal_points

_MOST_FORCING = 1e-3
"""Each model's error is cut by this factor, or by the residual once that is less, for a quadratic rate."""
_MOST_FIRST_PENALTY = 1e3
"""A new model inherits the penalty parameter up to this; a larger one would make its first subproblem hard."""
_MOST_UPDATES = 100
"""A model that is not solved after this many updates of the multiplier is better replaced by the next."""
_LARGEST_LASSO = 1500
"""Up to this many variables, the dense basis of a coupled term's subspace is cheap."""


def ssnal(start: Iterate, tol: float, *, penalty: float = 10.0) -> Iterator[Iterate]:
    penalty, last = options.positive("penalty", penalty), start
    if not start.program.coupled:
        yield from _on_dual(start, tol, penalty=penalty)
        return
    if _is_generalised_lasso(start):
        with contextlib.suppress(Breakdown):
            for last in _on_dual(start, tol, penalty=penalty):
                yield last
    yield from augmented_lagrangian(last, tol, penalty)


def _is_generalised_lasso(start: Iterate) -> bool:
    """Whether a convex quadratic that mixes the variables stands beside kinks on rows, so that a prox is cheap."""
    program = start.program
    if not (program.convex and program.smooth.quadratic) or program.size > _LARGEST_LASSO:
        return False
    hessian = start.point.hessian
    if all(term.is_diagonal for term in hessian.terms) or not hessian.diagonal.all():
        return False
    return not any(term.penalty.constrained for term in program.coupled) and box_dual(program.terms) is not None


@taking_coupled_terms
def _on_dual(start: Iterate, tol: float, *, penalty: float) -> Iterator[Iterate]:
    program, point, schedule = start.program, start.point, Schedule(penalty)
    if program.smooth.quadratic:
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
