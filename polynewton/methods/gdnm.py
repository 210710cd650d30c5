"""The generalized damped Newton method, and its regularised form.

These are Algorithms 3.2 and 5.10 of Khanh, Mordukhovich, Phat and Tran, "Generalized damped Newton algorithms in
nonsmooth optimization via second-order subdifferentials".
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from polynewton import options
from polynewton.arrays import TINY, Array, Values, length, spread
from polynewton.errors import ModelError
from polynewton.methods.base import Method, needs_convex
from polynewton.methods.coupled_prox.adapter import needs_faces, taking_coupled_terms
from polynewton.operators.matrices import dense
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.envelope import ENVELOPE_PATIENCE, envelope, face_residual, rounding, safe_step, variable_weights
from polynewton.steps.linesearch import ProxStep, backtracking_search, prox_step
from polynewton.steps.quadratic.subproblem import prefers_gram
from polynewton.steps.stall import Stall
from polynewton.systems import factors
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian
from polynewton.systems.reduced import newton_direction

Trial = TypeVar("Trial")

_LARGEST_CHECKED = 600
"""Up to this size a factorisation decides whether the quadratic is definite; beyond it, a count of rows."""
_DEFINITE = 1e-14
"""A relative eigenvalue below this is zero up to rounding."""
_SHORTEST_STEP = 1e-40
"""A nearly singular Hessian gives a huge direction, so the search goes on far below rounding."""
_STEP_SHARE = 0.9
"""The step as a share of one over the Hessian's norm; the envelope is strongly convex only below one."""
_FORCING_SHARE, _LEAST_FORCING, _MOST_FORCING = 1e-2, 1e-12, 1e-3
"""The paper solves exactly, so an iterative solve is accurate from the start, and stops short of rounding."""
_BOOST_DECAY, _BOOST_POWER, _MOST_BOOST = 0.5, 0.5, 1e4
"""As in Levenberg and Marquardt's method, a whole step lowers the regularisation, and a cut one raises it by this
power of the cut. The cap keeps it a bounded multiple of the gradient's norm, as the superlinear rate needs."""


@dataclass
class _DampedNewton:
    """What the two algorithms share: the direction and Armijo's rule."""

    sigma: float
    beta: float
    regularization: float
    weights: Values
    adaptive: bool
    boost: float = 1.0
    """The factor by which short steps have raised the regularisation."""

    def direction(self, hessian: Hessian, face: Face, gradient: Array, reach: Array, forcing: float) -> Array:
        """The Newton direction, regularised by a multiple of the gradient's norm.

        That norm is divided by the norm of ``reach``, a typical size of the point, so that it is a curvature.
        """
        root = np.sqrt(self.weights)
        curvature = length(gradient / root) / (length(root * reach) + TINY)
        shift = self.boost * self.regularization * curvature * self.weights
        return newton_direction(hessian, face, -gradient, shift if self.regularization else 0.0, forcing)

    def search(
        self, attempt: Callable[[float], Trial], merit: Callable[[Trial], float], level: float, slope: float
    ) -> Trial | None:
        """Armijo's rule: the first of the steps ``1, beta, beta**2, ...`` that lowers the merit enough."""
        powers = (self.beta**power for power in itertools.count())
        found = backtracking_search(
            attempt,
            lambda trial, size: merit(trial) <= level + self.sigma * size * slope,
            itertools.takewhile(lambda size: size > _SHORTEST_STEP, powers),
        )
        if self.adaptive and found:
            change = _BOOST_DECAY if found.size == 1 else found.size**-_BOOST_POWER
            self.boost = min(max(change * self.boost, 1.0), _MOST_BOOST)
        return found.trial if found else None


def _forcing(error: float, first: float) -> float:
    """The relative accuracy of an iterative solve, which vanishes with the gradient."""
    return min(max(_FORCING_SHARE * error / (first + TINY), _LEAST_FORCING), _MOST_FORCING)


def _smooth(start: Iterate, newton: _DampedNewton, step: Values) -> Iterator[Iterate]:
    """Algorithm 3.2. The step serves only to give a length to a start at zero."""
    program, point, stall = start.program, start.point, Stall(ENVELOPE_PATIENCE)
    face, first = Face(program.size, np.arange(program.size)), length(point.gradient)
    while not stall.record_descent(point.value, error := length(point.gradient)):
        reach = np.abs(point.x) + np.abs(step * point.gradient)
        direction = newton.direction(point.hessian, face, point.gradient, reach, _forcing(error, first))
        if not -np.inf < point.gradient @ direction < 0:
            direction = -step * point.gradient
        slope = float(point.gradient @ direction)
        found = newton.search(
            lambda size: program.smooth.at(point.x + size * direction),  # noqa: B023
            lambda trial: trial.value,
            point.value + rounding(point, program.penalty, -slope),
            slope,
        )
        if found is None:
            return
        point = found
        yield Iterate(program, point)


def _composite(start: Iterate, newton: _DampedNewton, step: Values) -> Iterator[Iterate]:
    """Algorithm 5.10, in the variable ``x = Q u + c``.

    There ``psi`` is the forward-backward envelope up to a factor and a constant, so ``Q`` is never formed. The
    inclusion (5.62) becomes the proximal gradient move plus a Newton step on the face of its end.
    """
    program, penalty, stall = start.program, start.program.penalty, Stall(ENVELOPE_PATIENCE)
    hessian = start.point.hessian
    hessian = Hessian.of(dense(hessian.matrix)) if prefers_gram(hessian) else hessian
    current, first = prox_step(start.point, penalty, step), 0.0
    while not stall.record_descent(level := envelope(current, penalty), current.energy):
        if current.energy > rounding(current.point, penalty, np.inf) and current.curvature_share() >= 1:
            # The step came from an estimate of the Hessian's norm, which has proved too low.
            current, stall = prox_step(current.origin, penalty, 0.5 * current.step), Stall(ENVELOPE_PATIENCE)
            continue
        end, origin = current.point, current.origin
        gradient = end.gradient + current.subgradient
        first = first or length(gradient)
        face, reach = penalty.face(end.x, current.subgradient), np.abs(end.x) + np.abs(current.move)
        residual = face_residual(current, penalty)
        direction = current.move + newton.direction(hessian, face, residual, reach, _forcing(length(gradient), first))
        slope = min(float(gradient @ direction), 0.0)
        found: ProxStep | None = newton.search(
            lambda size: prox_step(program.smooth.at(origin.x + size * direction), penalty, current.step),  # noqa: B023
            lambda trial: envelope(trial, penalty),
            level + rounding(end, penalty, -slope),
            slope,
        )
        current = found or prox_step(end, penalty, current.step)
        yield Iterate(program, current.point)


def _run(
    start: Iterate, sigma: float, beta: float, step: float | None, rescale: bool, regularization: float, adaptive: bool
) -> Iterator[Iterate]:
    weights = variable_weights(start.point, start.program.penalty, rescale and step is None)
    newton = _DampedNewton(
        options.positive("sigma", sigma, 0.5), options.positive("beta", beta, 1.0), regularization, weights, adaptive
    )
    limit = safe_step(start.point, weights)
    if start.program.penalty.is_zero:
        return _smooth(start, newton, limit if step is None else options.positive("step", step))
    if step is not None and (product := options.positive("step", step) * start.point.hessian.norm()) >= 1:
        raise ModelError(f"step must be below one over the norm of the Hessian, about {step / product:.3g}.")
    return _composite(start, newton, step or _STEP_SHARE * limit)


def gdnm(
    start: Iterate,
    tol: float,
    *,
    sigma: float = 0.1,
    beta: float = 0.5,
    step: float | None = None,
    rescale: bool = True,
) -> Iterator[Iterate]:
    return _run(start, sigma, beta, step, rescale, 0.0, False)


def grnm(
    start: Iterate,
    tol: float,
    *,
    regularization: float = 0.1,
    adaptive: bool = True,
    sigma: float = 0.1,
    beta: float = 0.5,
    step: float | None = None,
    rescale: bool = True,
) -> Iterator[Iterate]:
    return _run(start, sigma, beta, step, rescale, options.positive("regularization", regularization), adaptive)


def _is_singular(program: Program) -> bool:
    """Whether the quadratic, with the ridge that the penalty took from it, is known to have a null space."""
    hessian = program.smooth.at(np.zeros(program.size)).hessian.shifted(program.ridge)
    rank_bound = sum(term.outer.shape[0] for term in hessian.terms if not term.is_diagonal)
    diagonal = sum(spread(term.diagonal(), program.size) for term in hessian.terms if term.is_diagonal)
    if rank_bound < np.count_nonzero(diagonal == 0):
        return True
    return hessian.explicit and program.size <= _LARGEST_CHECKED and not factors.exceeds(hessian.matrix, _DEFINITE)


def _grnm_obstacle(program: Program) -> str | None:
    if obstacle := needs_faces(program):
        return obstacle
    if program.smooth.quadratic:
        return needs_convex(program)
    is_smooth = program.penalty.is_zero and not program.coupled
    return None if is_smooth else "beside a nonsmooth term it needs the smooth part to be quadratic"


def _gdnm_obstacle(program: Program) -> str | None:
    obstacle = _grnm_obstacle(program)
    if obstacle is None and program.smooth.quadratic and _is_singular(program):
        return "it needs a positive definite quadratic, and this one is singular (grnm allows that)"
    return obstacle


METHODS = [
    Method("gdnm", taking_coupled_terms(gdnm), _gdnm_obstacle, 10_000),
    Method("grnm", taking_coupled_terms(grnm), _grnm_obstacle, 10_000),
]
