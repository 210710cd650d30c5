"""Damped proximal Newton steps: minimise a quadratic model of the smooth part plus the penalty, then search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from polynewton.arrays import EPS, Array
from polynewton.operators.matrices import dense
from polynewton.penalties.base import Proximable
from polynewton.program.equilibration import metric
from polynewton.smooth.function import Point
from polynewton.steps.polish import face_newton
from polynewton.steps.quadratic.model import Quadratic, Schedule
from polynewton.steps.quadratic.subproblem import minimise, prefers_gram
from polynewton.steps.snapping import snap_rounding
from polynewton.systems.hessian import Hessian


@dataclass
class ProximalNewton:
    """The state that carries over from one step to the next."""

    solve: Callable[[Quadratic, float, Schedule], Array] = minimise
    damping: float = 1e-2
    schedule: Schedule = field(default_factory=Schedule)

    def model(self, point: Point, penalty: Proximable) -> Quadratic:
        hessian = point.hessian if point.function.quadratic else point.damped(self.damping)
        if prefers_gram(hessian):
            hessian = Hessian.of(dense(hessian.matrix))
        return Quadratic(hessian, point.gradient, point.x, penalty, metric(hessian, point))

    def step(self, point: Point, model: Quadratic, reduction: float) -> Point:
        """The next point, after the model's error has been cut by the factor ``reduction``; the same if stuck."""
        x, penalty, function = point.x, model.penalty, point.function
        target = self.solve(model, reduction * model.first_error, self.schedule)
        if reduction < 1e-2 or function.quadratic:
            target = snap_rounding(target, penalty, model.root, x)
        if not (target != x).any():  # What is left is the rounding of the prox, which a step on the face removes.
            target = face_newton(point, penalty)
            if not (target != x).any():
                return point
        trial, own = function.at(target), penalty.value(x)
        noise = 16 * EPS * (sum(map(abs, point.values)) + abs(own))
        promised = float(model.gradient @ (target - x)) + penalty.value(target) - own
        for halvings in range(60 if np.isfinite(promised) else 0):
            size = 0.5**halvings
            change = trial.value + penalty.value(trial.x) - point.value - own
            if halvings == 0 and not change <= 0.1 * promised + noise:
                noise += point.value_noise()
            if change <= 0.1 * size * promised + noise:
                if all(np.isfinite(force.slope.sum()) for force in trial.gradient_parts):
                    self._adapt(halvings)
                    undershot = halvings == 0 and change < 0.58 * promised < -1e6 * noise and not function.quadratic
                    return _extend(trial, target - x, penalty) if undershot else trial
            trial = function.at(penalty.project(x + 0.5 * size * (target - x)))
        return point

    def _adapt(self, halvings: int) -> None:
        if halvings == 0:
            self.damping = self.damping**2 if self.damping < 1e-3 else 0.1 * self.damping
        else:
            self.damping = min(max(self.damping, 1e-5) * 2.0**halvings, 10.0)
        self.damping = max(self.damping, 1e-14)


def _extend(point: Point, move: Array, penalty: Proximable) -> Point:
    """Go on along the face while the objective falls. On an exponential tail a Newton step gains only a factor e."""
    face = penalty.face(point.x, move)
    move, value = face.expand(face.project(face.reduce(move))), point.value + penalty.value(point.x)
    for doublings in range(8):
        trial = point.function.at(penalty.project(point.x + 2.0**doublings * move))
        if not (lower := trial.value + penalty.value(trial.x)) < value:
            break
        point, value = trial, lower
    return point
