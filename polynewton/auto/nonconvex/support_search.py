"""A local search for entrywise nonconvex models: Newton steps and exchanges of entries, on a working set."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, Values
from polynewton.auto.nonconvex.exchange import Exchange, lone_moves
from polynewton.operators import identity
from polynewton.operators.matrices import dense
from polynewton.operators.stored import wrap
from polynewton.program.equilibration import metric
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown, checkpoint
from polynewton.smooth.function import Point, SmoothSum, SmoothTerm
from polynewton.smooth.losses import Linear, QuadraticForm
from polynewton.steps.envelope import damped_hessian
from polynewton.steps.gssn_descent import GssnParameters, descend
from polynewton.steps.linesearch import MILD_DAMPING
from polynewton.steps.quadratic.subproblem import prefers_gram
from polynewton.steps.stall import Stall

_LEAST_GROWTH = 150
"""A working set takes in at least this many entries, so that exchanges have a choice."""
_MOST_ROUNDS, _MOST_MOVES, _MOST_STEPS = 40, 200, 300
"""Limits on working sets, on moves within one, and on Newton steps after a move. Gains beyond them are slight."""
_LARGEST_GRAM = 1500
"""A larger dense Gram matrix costs more to form and factor than it saves."""
_EXCHANGE_BUDGET = 3e10
"""The multiplications that one search may spend on ranking exchanges."""
_LEAST_GAIN = 1e-10
"""A move must gain this share of the objective's scale, so that rounding cannot make the search cycle."""
_FLAT = 1e-12
"""A Newton step that gains less than this share makes no progress; it is well below the gain of a move."""
_COLD_PATIENCE, _WARM_PATIENCE = 2, 1
"""The flat steps that end a descent. A first descent gets one more, since it must still find its step."""


def curvatures(point: Point) -> Array:
    """A positive curvature for each entry."""
    return metric(damped_hessian(point, MILD_DAMPING), point)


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
        """The support, and the entries that are closest to entering it or violate optimality most."""
        program, penalty = self.program, self.program.penalty
        count = max(_LEAST_GROWTH, penalty.face(point.x, -point.gradient).width)
        operators = [term.operator for term in program.smooth.terms]
        cheap = all(operator.cost <= program.size for operator in operators)
        if program.size <= 2 * count or penalty.convex or cheap or not all(operator.has_gram for operator in operators):
            return np.arange(program.size)
        thresholds = penalty.entry_gradient(curvature)
        violation = np.abs(penalty.subgradient_residual(point.x, -point.gradient))
        priority = np.where(thresholds > 0, np.abs(point.gradient) / (thresholds + TINY), violation)
        return penalty.select(point.x, priority, count)

    def _restricted(self, point: Point, index: Array) -> Iterate:
        penalty = self.program.penalty
        if len(index) < self.program.size:
            point, penalty = point.function.restrict(index, point.x).at(point.x[index]), penalty.restrict(index)
        if point.function.quadratic and len(index) <= _LARGEST_GRAM and prefers_gram(point.hessian):
            point = _as_gram(point)
        return Iterate(Program(point.function, penalty), point)

    def _improve(self, start: Iterate, curvature: Array, scale: float) -> Iterate:
        """Descend, take the first move that lowers the objective, and repeat until there is none."""
        program, least = start.program, _LEAST_GAIN * scale
        current = self._descend(start, None, scale)
        for _ in range(_MOST_MOVES):
            if not program.smooth.quadratic:
                curvature = curvatures(current.point)
            for x in itertools.chain(
                self._exchanges(current, least), lone_moves(current.point, program.penalty, curvature, least)
            ):
                checkpoint()
                trial = Iterate(program, program.smooth.at(x))
                if trial.objective < current.objective - least:
                    current = self._descend(trial, current.step, scale)
                    break
            else:
                break
        return current

    def _exchanges(self, current: Iterate, least: float) -> Iterator[Array]:
        point, penalty, size = current.point, current.program.penalty, current.program.size
        quadratic = point.function.quadratic
        if size > _LARGEST_GRAM or self.budget <= 0 or (quadratic and not point.function.convex):
            return
        hessian = damped_hessian(point, MILD_DAMPING)
        width = penalty.face(point.x, -point.gradient).width
        if width and hessian.explicit:
            ranking_cost, gram_cost = 4.0 * width**2 * size, 0.0 if quadratic else 0.5 * hessian.cost * size
            self.budget -= ranking_cost + gram_cost
            with contextlib.suppress(Breakdown):
                yield from Exchange(point, penalty, dense(hessian.matrix)).proposals(least)

    def _descend(self, start: Iterate, step: Values | None, scale: float) -> Iterate:
        """Descend until the objective is flat. Without the step of an earlier descent, the start may be far off."""
        current, stall = start, Stall(_COLD_PATIENCE if step is None else _WARM_PATIENCE)
        with contextlib.suppress(Breakdown):
            for following in itertools.islice(descend(start, GssnParameters(damping=step is None), step), _MOST_STEPS):
                stall.record(following.objective < current.objective - _FLAT * scale)
                current, self.steps = following, self.steps + 1
                if stall.reached:
                    break
        return current
