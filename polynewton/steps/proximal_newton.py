"""Damped proximal Newton steps: minimise a quadratic model of the smooth part plus the penalty, then search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from polynewton.arrays import EPS, Array, largest
from polynewton.operators.matrices import dense
from polynewton.penalties.base import Proximable
from polynewton.program.equilibration import metric
from polynewton.smooth.function import Point
from polynewton.steps.lagged_gram import LaggedGram
from polynewton.steps.linesearch import backtracking_search, has_finite_slopes, shrinking
from polynewton.steps.polish import face_newton
from polynewton.steps.quadratic.model import Quadratic, Schedule
from polynewton.steps.quadratic.subproblem import minimise, prefers_gram
from polynewton.steps.snapping import snap_rounding
from polynewton.systems.columnwise import with_shared_gram
from polynewton.systems.hessian import Hessian

_SUFFICIENT_DECREASE = 0.1
"""Armijo's constant: the share of the decrease predicted by the linear model that a step must achieve."""
_MOST_HALVINGS = 60
"""After so many, the step is below the rounding of its own start."""
_VALUE_ROUNDING = 16 * EPS
"""The relative error of a difference of two objective values."""
_SNAP_REDUCTION = 1e-2
"""Only a model that is solved better than this has errors small enough to be taken for rounding."""
_TINY_MOVE, _CLEAR_GAIN = 1e-10, 0.1
"""A relative move this short, which leaves more than this share of the error, may have been spoilt by snapping."""
_UNDERSHOOT = 0.58
"""A whole step gains 1/2 of the predicted decrease on a quadratic, and 1 - 1/e on an exponential, where it is short."""
_CLEAR_OF_NOISE = 1e6
"""That share is trusted only if the decrease is this many times its rounding error."""
_MOST_DOUBLINGS = 8
"""Enough to follow an exponential tail down by a hundred orders of magnitude."""

_FIRST_DAMPING = 1e-2
"""Small, since most losses need no damping; a step that is cut short raises it."""
_DAMPING_DECAY, _SQUARED_BELOW = 0.1, 1e-3
"""A whole step lowers the damping by this factor. A small damping is squared, which keeps the quadratic rate."""
_LEAST_DAMPING, _LEAST_RAISED_DAMPING, _LARGEST_DAMPING = 1e-14, 1e-5, 10.0
"""The damping keeps a flat Hessian regular, rises from where it has an effect, and stops before it swamps the loss."""


@dataclass
class ProximalNewton:
    """The state that carries over from one step to the next."""

    solve: Callable[[Quadratic, float, Schedule], Array] = minimise
    damping: float = _FIRST_DAMPING
    schedule: Schedule = field(default_factory=Schedule)
    gram: LaggedGram | None = None
    """If given, the dense Hessian of a non-quadratic loss may be inexact."""
    hessian_is_exact: bool = True
    """False if the latest model had an inexact Hessian, or one that is known by its products alone."""

    def model(self, point: Point, penalty: Proximable) -> Quadratic:
        hessian = point.hessian if point.function.quadratic else point.damped(self.damping)
        if not prefers_gram(hessian, penalty.has_coordinate_update, point.function.quadratic):
            hessian, self.hessian_is_exact = with_shared_gram(hessian), False
        elif self.gram is None or point.function.quadratic:
            hessian, self.hessian_is_exact = Hessian.of(dense(hessian.matrix)), True
        else:
            hessian = Hessian.of(self.gram.matrix(hessian))
            self.hessian_is_exact = self.gram.is_exact
        return Quadratic(hessian, point.gradient, point.x, penalty, metric(hessian, point))

    def step(self, point: Point, model: Quadratic, reduction: float) -> Point:
        """The next point, after the model's error has been cut by the factor ``reduction``; the same if stuck."""
        x, penalty = point.x, model.penalty
        target = self.solve(model, reduction * model.first_error, self.schedule)
        if reduction < _SNAP_REDUCTION or point.function.quadratic:
            target = snap_rounding(target, penalty, model.root_metric, x)
        if not (target != x).any():  # What is left is the rounding of the prox, which a step on the face removes.
            target = face_newton(point, penalty)
            if not (target != x).any():
                return point
        elif point.function.quadratic and largest(target - x) <= _TINY_MOVE * largest(x):
            target = _past_snapping(point, model, target)
        return self._search(point, penalty, target)

    def _search(self, point: Point, penalty: Proximable, target: Array) -> Point:
        """Armijo's search towards the target, with an allowance for the rounding of the values."""
        function, move, penalty_value = point.function, target - point.x, penalty.value(point.x)
        noise = _VALUE_ROUNDING * (sum(map(abs, point.values)) + abs(penalty_value))
        predicted = float(point.gradient @ move) + penalty.value(target) - penalty_value
        if not np.isfinite(predicted):
            return point
        change = 0.0

        def trial_at(size: float) -> Point:
            return function.at(target if size == 1 else penalty.project(point.x + size * move))

        def accepts(trial: Point, size: float) -> bool:
            nonlocal change, noise
            change = trial.value + penalty.value(trial.x) - point.value - penalty_value
            required = _SUFFICIENT_DECREASE * size * predicted
            if size == 1 and not change <= required + noise:
                noise += point.value_noise()  # This bound costs a product, so it waits until it could matter.
            return change <= required + noise and has_finite_slopes(trial)

        found = backtracking_search(trial_at, accepts, shrinking(_MOST_HALVINGS))
        if self.gram and (found is None or found.rejections):
            self.gram.distrust_samples()
        if found is None:
            return point
        self._adapt_damping(found.rejections)
        undershot = found.size == 1 and change < _UNDERSHOOT * predicted < -_CLEAR_OF_NOISE * noise
        return _extend(found.trial, move, penalty) if undershot and not function.quadratic else found.trial

    def trust_whole_steps(self, error: float) -> None:
        """Undamped steps have reached this relative error. Near the solution, more damping would only cost a step."""
        if error < _SQUARED_BELOW:
            self.damping = max(min(self.damping, error**2), _LEAST_DAMPING)

    def _adapt_damping(self, halvings: int) -> None:
        if halvings == 0:
            lowered = self.damping**2 if self.damping < _SQUARED_BELOW else _DAMPING_DECAY * self.damping
            self.damping = max(lowered, _LEAST_DAMPING)
        else:
            self.damping = min(max(self.damping, _LEAST_RAISED_DAMPING) * 2.0**halvings, _LARGEST_DAMPING)


def _past_snapping(point: Point, model: Quadratic, target: Array) -> Array:
    """At an exact fit every entry wants to move by rounding, and snapping undoes that. A step on the face does not."""

    def error_at(x: Array) -> float:
        return model.error(x, model.gradient_at(x))

    if (error := error_at(target)) < _CLEAR_GAIN * model.first_error:
        return target
    on_face = face_newton(point, model.penalty)
    return on_face if error_at(on_face) < error else target


def _extend(point: Point, move: Array, penalty: Proximable) -> Point:
    """Go on along the face while the objective falls. On an exponential tail a Newton step gains only a factor e."""
    face = penalty.face(point.x, move)
    move, value = face.expand(face.project(face.reduce(move))), point.value + penalty.value(point.x)
    for doublings in range(_MOST_DOUBLINGS):
        trial = point.function.at(penalty.project(point.x + 2.0**doublings * move))
        trial_value = trial.value + penalty.value(trial.x)
        if not trial_value < value:
            break
        point, value = trial, trial_value
    return point
