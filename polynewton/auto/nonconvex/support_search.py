"""A local search for entrywise nonconvex models: Newton steps and exchanges of entries, on a working set."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, Values
from polynewton.auto.nonconvex.exchange import Exchange, lone_moves
from polynewton.methods.gssn import GssnParameters, descend
from polynewton.operators import identity
from polynewton.operators.matrices import dense
from polynewton.operators.stored import wrap
from polynewton.program.equilibration import metric
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown, checkpoint
from polynewton.smooth.function import Point, SmoothSum, SmoothTerm
from polynewton.smooth.losses import Linear, QuadraticForm
from polynewton.steps.entrywise import entry_gradients
from polynewton.steps.quadratic.subproblem import prefers_gram

_LEAST_GROWTH = 150
_MOST_ROUNDS = 40
_MOST_MOVES = 200
_MOST_STEPS = 300
_LARGEST_GRAM = 1500
_EXCHANGE_BUDGET = 3e10
"""The multiplications that one search may spend on ranking exchanges."""
_LEAST_GAIN = 1e-10


def curvatures(point: Point) -> Array:
    """A positive curvature for each entry."""
    return metric(point.hessian if point.function.quadratic else point.damped(0.1), point)


def _as_gram(point: Point) -> Point:
    """The same point of the same quadratic, with the Hessian stored as a dense matrix."""
    size, x = len(point.x), point.x
    gram = QuadraticForm(wrap(dense(point.hessian.matrix)), 0.5, -x, point.function.convex)
    terms = [SmoothTerm(gram, identity(size)), SmoothTerm(Linear(point.gradient), identity(size), -x)]
    return SmoothSum(size, terms).at(x)


@dataclass
class SupportSearch:
    program: Program
    curvature: Array
    """The curvatures at any point, which serve at every point if the smooth part is quadratic."""
    budget: float = _EXCHANGE_BUDGET
    steps: int = 0
    """The Newton steps taken so far."""

    def curvature_at(self, point: Point) -> Array:
        return self.curvature if self.program.smooth.quadratic else curvatures(point)

    def rounds(self, point: Point) -> Iterator[Iterate]:
        """The point after each working set, until one brings no gain. The last is stationary up to rounding."""
        program, current = self.program, Iterate(self.program, point)
        for _ in range(_MOST_ROUNDS):
            previous, point = current, current.point
            curvature = self.curvature_at(point)
            index = self._working_set(point, curvature)
            if not len(index):
                break
            scale = sum(map(abs, point.values)) + abs(program.penalty.value(point.x))
            x, inner = point.x.copy(), self._improve(self._restricted(point, index), curvature[index], scale)
            x[index] = inner.x
            # No single entry gains by moving, so a quadratic is fixed at the step of its stiffest one.
            exact = program.smooth.quadratic and point.hessian.explicit
            step = 1.0 / curvature.max() if exact or inner.step is None else float(np.min(inner.step))
            current = Iterate(program, program.smooth.at(x), step=step)
            yield current
            if not current.objective < previous.objective - _LEAST_GAIN * scale:
                break

    def _working_set(self, point: Point, curvature: Array) -> Array:
        """The support, and the entries that are closest to entering it or most want to."""
        program, penalty = self.program, self.program.penalty
        count = max(_LEAST_GROWTH, penalty.face(point.x, -point.gradient).width)
        operators = [term.operator for term in program.smooth.terms]
        cheap = all(operator.cost <= program.size for operator in operators)
        if program.size <= 2 * count or penalty.convex or cheap or not all(operator.has_gram for operator in operators):
            return np.arange(program.size)
        thresholds = entry_gradients(penalty, curvature)
        violation = np.abs(penalty.subgradient_residual(point.x, -point.gradient))
        return penalty.select(
            point.x, np.where(thresholds > 0, np.abs(point.gradient) / (thresholds + TINY), violation), count
        )

    def _restricted(self, point: Point, index: Array) -> Iterate:
        penalty = self.program.penalty
        if len(index) < self.program.size:
            point, penalty = point.function.restrict(index, point.x).at(point.x[index]), penalty.restrict(index)
        if point.function.quadratic and len(index) <= _LARGEST_GRAM and prefers_gram(point.hessian):
            point = _as_gram(point)
        return Iterate(Program(point.function, penalty), point)

    def _improve(self, start: Iterate, curvature: Array, scale: float) -> Iterate:
        program, least = start.program, _LEAST_GAIN * scale
        current = self._settle(start, None, scale)
        for _ in range(_MOST_MOVES):
            if not program.smooth.quadratic:
                curvature = curvatures(current.point)
            for x in itertools.chain(
                self._exchanges(current, least), lone_moves(current.point, program.penalty, curvature, least)
            ):
                checkpoint()
                trial = Iterate(program, program.smooth.at(x))
                if trial.objective < current.objective - least:
                    current = self._settle(trial, current.step, scale)
                    break
            else:
                break
        return current

    def _exchanges(self, current: Iterate, least: float) -> Iterator[Array]:
        point, penalty, size = current.point, current.program.penalty, current.program.size
        quadratic = point.function.quadratic
        if size > _LARGEST_GRAM or self.budget <= 0 or (quadratic and not point.function.convex):
            return
        hessian = point.hessian if quadratic else point.damped(0.1)
        width = penalty.face(point.x, -point.gradient).width
        if width and hessian.explicit:
            self.budget -= 4.0 * width**2 * size + (0.0 if quadratic else 0.5 * hessian.cost * size)
            with contextlib.suppress(Breakdown):
                yield from Exchange(point, penalty, dense(hessian.matrix)).proposals(least)

    def _settle(self, start: Iterate, step: Values | None, scale: float) -> Iterate:
        """Descend until the objective is flat. Without the step of an earlier descent, the start may be far off."""
        current, flat = start, 0
        with contextlib.suppress(Breakdown):
            for following in itertools.islice(descend(start, GssnParameters(damping=step is None), step), _MOST_STEPS):
                flat = flat + 1 if not following.objective < current.objective - 1e-12 * scale else 0
                current, self.steps = following, self.steps + 1
                if flat >= (2 if step is None else 1):
                    break
        return current
