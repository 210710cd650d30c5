"""Accelerated proximal gradient steps, for large programs with an exact prox whose operators give only products.

See Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", and, for the
restarts, O'Donoghue and Candes, "Adaptive restart for accelerated gradient schemes". The smooth part is quadratic, so
its gradient at the extrapolated point follows from those at the iterates, and a step costs two products.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from polynewton.arrays import TINY, Array, dot, largest
from polynewton.auto.forecast import Forecast
from polynewton.program.certificate import LOOSE_TOLERANCE
from polynewton.program.iterate import Iterate
from polynewton.runtime import checkpoint, count_inner_iterations
from polynewton.smooth.function import Point
from polynewton.steps.momentum import nesterov_weight

_LARGE = 2000
"""With fewer variables, products cost less than the calls around them, and Newton steps make fewer calls."""
_NEWTON_STEPS = 1500
"""About how many pairs of products a solve by Newton steps and conjugate gradients takes."""
_LENGTHENING, _SHORTENING = 1.03, 0.9
"""The step grows by the first factor. If it overshoots, it is cut to the second share of what the curvature allows."""
_RUN = 10
"""The steps between estimates of the error."""
_RECHECK = 0.3
"""A certificate costs products, so after one fails the estimate must fall to this share before the next."""
_TIGHTEST = 1e-7
"""Below this error the face is known, and Newton steps finish exactly."""


def applies(start: Iterate) -> bool:
    program = start.program
    is_matrix_free = not all(term.operator.has_gram for term in program.smooth.terms)
    is_plain = program.convex and program.smooth.quadratic and not (program.coupled or program.penalty.opaque)
    return is_matrix_free and is_plain and program.size >= _LARGE and not program.penalty.is_zero


def accelerated_gradient(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    program, forecast, goal = start.program, Forecast(_NEWTON_STEPS), max(tol, _TIGHTEST)
    steps, threshold = _Steps(start), goal
    while not forecast.is_hopeless:
        error = steps.advance(_RUN)
        count_inner_iterations(_RUN)
        forecast.record(_RUN, error / goal)
        iterate = Iterate(program, steps.point, provisional_error=max(error, 2 * tol))
        if error <= threshold and tol < LOOSE_TOLERANCE:
            yield iterate
            return "it is close enough for Newton steps"
        if error <= threshold:
            iterate, threshold = replace(iterate, provisional_error=None, by_gap=True), _RECHECK * error
        yield iterate
        if not error > 0:
            break
    return "Newton steps promise to be cheaper"


class _Steps:
    def __init__(self, start: Iterate) -> None:
        self.penalty, self.point, self.previous = start.program.penalty, start.point, start.point
        gradient, self.count = start.point.gradient, 0
        curvature = dot(gradient, start.point.hessian.apply(gradient))
        self.step = float(dot(gradient, gradient) / curvature) if curvature > 0 else 1.0

    def advance(self, count: int) -> float:
        """Take some steps. Returns the violation of optimality at the last point, relative to the gradient."""
        for _ in range(count):
            checkpoint()
            self._step()
        point = self.point
        violation = largest(self.penalty.subgradient_residual(point.x, -point.gradient))
        return float(violation / (max(largest(point.gradient), violation) + TINY))

    def _step(self) -> None:
        point, momentum = self.point, nesterov_weight(self.count)
        ahead = _extrapolated(point.x, self.previous.x, momentum)
        gradient = _extrapolated(point.gradient, self.previous.gradient, momentum)
        new: Point = point.function.at(self.penalty.prox(ahead - self.step * gradient, self.step))
        move = new.x - ahead
        squared, curvature = dot(move, move), dot(move, new.gradient - gradient)
        if self.step * curvature > squared:
            self.step = float(_SHORTENING * squared / curvature)
            return
        self.count = 0 if dot(move, new.x - point.x) < 0 else self.count + 1
        self.previous, self.point, self.step = point, new, _LENGTHENING * self.step


def _extrapolated(new: Array, old: Array, momentum: float) -> Array:
    result = np.subtract(new, old)
    result *= momentum
    result += new
    return result
