"""Douglas-Rachford splitting of a quadratic from terms that each have a prox, with Anderson acceleration.

See Fu, Zhang and Boyd, "Anderson accelerated Douglas-Rachford splitting". Each step takes one prox of each term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from polynewton.arrays import TINY, Array, collapse, length
from polynewton.operators import Select
from polynewton.program.equilibration import equilibration_at, row_sizes
from polynewton.program.iterate import Iterate
from polynewton.runtime import checkpoint
from polynewton.steps.spectral.accelerated import LazyIterate
from polynewton.steps.spectral.anderson import Anderson
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.reduced import ReducedSystem

_MEMORY = 10
"""The number of past steps that Anderson acceleration combines."""
_MOST_RISE = 2.0
"""An extrapolation that multiplies the residual by more is undone. A plain step never lengthens it."""
_FIRST_PERIOD, _PERIOD_GROWTH = 3.0, 1.2
"""The step is reviewed after this many iterations, and more rarely after each change, so that it converges."""
_QUICK = 0.65
"""While each iteration cuts the residual to this share, the step is left alone."""
_WORTH_CHANGING, _MOST_CHANGE = 2.0, 30.0
"""A new step costs the memory of the acceleration, so it must differ by the first factor; the second bounds it."""
_DAMPING, _REVERSAL = 0.7, 0.5
"""The imbalance is noisy, so the step moves by this power of it, and by the second of that if it turns back."""
_SOLVE_ACCURACY = 1e-6
"""A solve corrects the previous one, so its error shrinks with the moves."""
_POWER_STEPS = 8
"""The dual steps converge even if their curvature is underestimated by half."""
_POOLED = 1e-12
"""A metric that pooling changes by no more than this share is one that the prox can take."""


@dataclass(frozen=True)
class _Step:
    """The terms' arguments and multipliers are stacked, each divided or multiplied by the length of its rows."""

    x: Array
    nearest: Array
    multipliers: Array
    residual: Array


class _Splitting:
    """The penalty stays with the quadratic if their metric is diagonal, and is else split off as one more term.

    If only the quadratic's own metric suits the penalty's prox, the two are minimised against the multipliers alone.
    That is proximal gradient ascent on the dual (Tseng's alternating minimisation), whose step is fixed.
    """

    def __init__(self, start: Iterate) -> None:
        self.program = program = start.program
        self.hessian = start.point.hessian
        ones = np.ones(program.size)
        self.rows = [collapse(np.sqrt(t.penalty.pool(row_sizes(t.operator, ones) ** 2))) for t in program.terms]
        self.terms = program.coupled
        is_separable = all(part.is_diagonal for part in self.hessian.terms)
        self.is_diagonal = is_separable and all(isinstance(term.operator, Select) for term in self.terms)
        self.keeps_penalty = self.is_diagonal and self._is_metric(self._weights(), self.hessian.diagonal)
        needs_dual = program.penalty.spectral and not self.keeps_penalty
        self.is_dual = needs_dual and is_separable and self._is_metric(self.hessian.diagonal)
        self.keeps_penalty |= self.is_dual
        if not (self.keeps_penalty or program.penalty.is_zero):
            self.terms = program.terms
        self.ends = np.cumsum([term.penalty.size for term in self.terms])[:-1]
        self.weights = self._weights() if self.is_diagonal else ones

    def _weights(self) -> Array:
        squares = [t.operator.column_squares(1.0 / rows**2) for t, rows in zip(self.terms, self.rows)]
        return np.sum(squares, axis=0)

    def _is_metric(self, *parts: Array) -> bool:
        is_pooled = all(np.allclose(self.program.penalty.pool(part), part, _POOLED, 0.0) for part in parts)
        return is_pooled and bool(np.all(np.sum(parts, axis=0) > 0))

    def set_step(self, step: float) -> None:
        self.step = step
        if self.keeps_penalty:
            metric = self.hessian.diagonal + (0.0 if self.is_dual else self.weights / step)
            self._own_step = collapse(self.program.penalty.pool(1.0 / metric))
        elif not self.is_diagonal:
            every = Face(self.program.size, np.arange(self.program.size))
            self._system = ReducedSystem(self.hessian.plus(self._grams(step)), every)

    def _grams(self, step: float) -> list[WeightedGram]:
        return [WeightedGram(term.operator, 1.0 / (step * rows**2)) for term, rows in zip(self.terms, self.rows)]

    def dual_curvature(self) -> float:
        """The greatest curvature of the dual function, which is the least step that is safe for it."""
        grams = Hessian(self.program.size, self._grams(1.0))
        return grams.norm(self.hessian.diagonal**-0.5, _POWER_STEPS) or 1.0

    def _each(self, stacked: Array) -> Iterator[tuple]:
        return zip(self.terms, self.rows, np.split(stacked, self.ends))

    def arguments(self, x: Array) -> Array:
        return np.concatenate([term.argument(x) / rows for term, rows in zip(self.terms, self.rows)])

    def stacked_duals(self, start: Iterate) -> Array:
        duals = list(start.duals)
        if len(self.terms) > len(duals):
            z = -sum((term.operator.adjoint(y) for term, y in zip(self.terms, duals)), start.point.gradient)
            duals.append(z * any(y.any() for y in duals))
        return np.concatenate([y * rows for y, rows in zip(duals, self.rows)])

    def take(self, v: Array, x: Array) -> _Step:
        """The prox of each term at ``v``, and the minimiser of the rest near the reflection. ``x`` is a guess at it."""
        proxes = [term.penalty.prox(own * rows, self.step * rows**2) / rows for term, rows, own in self._each(v)]
        nearest = np.concatenate(proxes)
        multipliers = (v - nearest) / self.step
        slopes = multipliers if self.is_dual else multipliers + (self.arguments(x) - nearest) / self.step
        parts = (term.operator.adjoint(own / rows) for term, rows, own in self._each(slopes))
        gradient = sum(parts, self.program.smooth.at(x).gradient)
        if self.keeps_penalty:
            x = self.program.penalty.prox(x - self._own_step * gradient, self._own_step)
        elif self.is_diagonal:
            x = x - gradient / (self.hessian.diagonal + self.weights / self.step + TINY)
        else:
            x = x - self._system.solve(gradient, _SOLVE_ACCURACY)
        return _Step(x, nearest, multipliers, self.arguments(x) - nearest)

    def iterate(self, step: _Step) -> Iterate:
        program = self.program
        x = step.nearest[-program.size :] if len(self.terms) > len(program.coupled) else step.x
        duals = [own / rows for _, rows, own in self._each(step.multipliers)]
        return Iterate(program, program.smooth.at(x), duals[: len(program.coupled)], has_exact_face=True)


def splitting_steps(start: Iterate) -> Iterator[LazyIterate]:
    splitting = _Splitting(start)
    arguments, multipliers = splitting.arguments(start.x), splitting.stacked_duals(start)
    splitting.set_step(splitting.dual_curvature() if splitting.is_dual else _first_step(start, arguments, multipliers))
    v = arguments + splitting.step * multipliers
    anderson, period, age = Anderson(len(v), _MEMORY), np.inf if splitting.is_dual else _FIRST_PERIOD, 0
    reviewed = latest = splitting.take(v, start.x)
    last_factor = 1.0
    while True:
        checkpoint()
        size = length(latest.residual)
        if not np.isfinite(size):
            return
        primal, dual = length(latest.nearest), splitting.step * length(latest.multipliers)
        yield size / (min(primal, dual) or max(primal, dual) or 1.0), partial(splitting.iterate, latest)
        if (age := age + 1) > period:
            is_slow = size > _QUICK**age * length(reviewed.residual)
            factor, reviewed, age = _imbalance(latest, reviewed, splitting.step), latest, 0
            factor = factor**_REVERSAL if (factor - 1.0) * (last_factor - 1.0) < 0 else factor
            if is_slow and max(factor, 1.0 / factor) > _WORTH_CHANGING:
                period, last_factor = period * _PERIOD_GROWTH, factor
                splitting.set_step(splitting.step * factor)
                anderson.forget()
                reviewed = latest = splitting.take(v := latest.nearest + splitting.step * latest.multipliers, latest.x)
                continue
        image = v + latest.residual
        trial = splitting.take(v := anderson.extrapolate(image, latest.residual), latest.x)
        if v is not image and not length(trial.residual) <= _MOST_RISE * size:
            anderson.forget()
            trial = splitting.take(v := image, latest.x)
        latest = trial


def _first_step(start: Iterate, arguments: Array, multipliers: Array) -> float:
    """A guess at the ratio of primal to dual sizes."""
    if (curvature := float(np.mean(start.point.hessian.diagonal))) > 0:
        return 1.0 / curvature
    if arguments.any() and multipliers.any():
        return length(arguments) / length(multipliers)
    units = equilibration_at(start)
    return units.primal_scale / units.dual_scale


def _imbalance(latest: _Step, earlier: _Step, step: float) -> float:
    """The factor on the step that would bring the moves of the arguments and the multipliers closer in size."""
    primal, dual = length(latest.nearest - earlier.nearest), step * length(latest.multipliers - earlier.multipliers)
    return float(np.clip(((primal + TINY) / (dual + TINY)) ** _DAMPING, 1.0 / _MOST_CHANGE, _MOST_CHANGE))
