"""Algorithm 1 of Gfrerer's GSSN (see `methods.gssn`): trust-region Newton steps that descend the envelope."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, Values, everywhere, largest, length
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.smooth.function import Point
from polynewton.steps.envelope import (
    ENVELOPE_PATIENCE,
    envelope,
    envelope_floor,
    face_residual,
    rounding,
    safe_step,
    variable_weights,
)
from polynewton.steps.kink_damping import KinkDamping
from polynewton.steps.linesearch import ProxStep, backtracked_prox_step, backtracking_search, prox_step, shrinking
from polynewton.steps.stall import DIVERGED, Stall
from polynewton.steps.trust_region import Region
from polynewton.systems.reduced import ReducedSystem

_MOST_HALVINGS, _MOST_NOISY_HALVINGS = 40, 10
"""The limit of a search; it is lower where the decrease that is asked for is below rounding."""
_MOST_DOUBLINGS = 10
"""The step can grow again in the next iteration, so one need not spend more proxes on it."""
_SMALL_FACE = 500
"""Up to this many unknowns, a factorisation is cheaper than conjugate gradients."""
_WIDE = 2
"""A face with this many times more unknowns than the Hessian has rows is far from the final one."""
_WIDE_GRADIENTS, _MOST_WIDE_PRODUCTS = 4, 100
"""Such a face gets the work of this many gradients, in at most this many products."""
_MOST_PRODUCTS = 5000
"""A guard for the other faces, where the forcing term should end the solve."""
_MOST_FORCING = 0.1
"""The largest relative residual of a Newton system, so that each solve gains a digit."""
_ROUNDING_MOVE = 1e-12
"""A shorter relative move consists of rounding errors, and shows no curvature."""
_POOR_STEP, _RADIUS_SHRINK, _RADIUS_GROWTH = 0.25, 0.5, 1.5
"""Rule (5.38): the radius shrinks after a step below the first, and grows after a whole one that reached it."""
_AT_RADIUS = 1 - 1e-6
"""A direction of this share of the radius has reached it, up to the error of the solve."""


@dataclass(frozen=True)
class GssnParameters:
    """The options of `gssn`, under the paper's names.

    ``alpha`` bounds a step's `ProxStep.curvature_share`, ``beta`` scales the decrease that the search asks for,
    and a step is doubled while its share is below ``sigma * alpha``.
    """

    alpha: float = 0.8
    beta: float = 0.2
    sigma: float = 0.1
    min_radius: float = 1e-3
    max_radius: float = 1e5
    direction: str = "auto"
    damping: bool = True
    rescale: bool = True


def _is_indefinite(system: ReducedSystem, convex: bool) -> bool:
    """Whether negative curvature may draw the exact Newton step to a saddle."""
    bounded = convex or all(term.factored for term in system.hessian.terms)
    return not (bounded and everywhere(system.face.curvature >= 0)) and not system.is_definite()


def _product_limit(system: ReducedSystem, full_cost: float) -> int:
    """The most products for one Newton system. A wide face has a singular one, which is not worth solving well."""
    terms = system.hessian.terms
    wide = system.face.width > max(_WIDE * sum(term.outer.shape[0] for term in terms), _SMALL_FACE)
    singular = wide and not np.any(system.face.curvature > 0)
    affordable = _WIDE_GRADIENTS * full_cost / (system.hessian.cost + 1)
    return int(min(affordable, _MOST_WIDE_PRODUCTS)) + 1 if singular else _MOST_PRODUCTS


@dataclass(frozen=True)
class _Candidate:
    prox_step: ProxStep
    is_low: bool
    """Whether its envelope has fallen enough."""


class _Descent:
    """Algorithm 1, with the radius rule (5.38)."""

    def __init__(self, point: Point, penalty: Proximable, settings: GssnParameters) -> None:
        self.penalty, self.settings = penalty, settings
        self.weights = variable_weights(point, penalty, settings.rescale)
        self.damping = KinkDamping() if settings.damping else None
        self.radius, self.first_error = np.inf, 0.0

    def steps(self, point: Point, step: Values | None) -> Iterator[ProxStep]:
        step = safe_step(point, self.weights) if step is None else np.min(step) / self.weights
        current = self._lengthen_step(self._gradient_step(point, step))
        stall = Stall(ENVELOPE_PATIENCE)
        while not stall.record_descent(envelope(current, self.penalty), current.energy):
            yield current
            direction = self._direction(current)
            current, size = self._search(current, direction)
            current = self._lengthen_step(current)
            self._adapt_radius(self._length(direction), size)

    def _length(self, x: Array) -> float:
        return length(np.sqrt(self.weights) * x)

    def _gradient_step(self, origin: Point, step: Values) -> ProxStep:
        return backtracked_prox_step(origin, self.penalty, step, self.settings.alpha)

    def _direction(self, current: ProxStep) -> Array:
        """The Newton direction on the face at the end of the step, within the trust region."""
        point, settings = current.point, self.settings
        face = self.penalty.face(point.x, current.subgradient)
        gradient = face.project(face.reduce(face_residual(current, self.penalty)))
        if not gradient.any() or not np.isfinite(gradient.sum()):
            return np.zeros(face.size)
        unit = max(self._length(point.x), self._length(current.move)) or 1.0
        self.radius = max(self.radius, settings.min_radius * unit)
        shift = self.damping.diagonal(current, self.penalty, face) if self.damping else 0.0
        system, root = ReducedSystem(point.hessian, face, shift), np.sqrt(face.mean(self.weights))
        radius = min(self.radius, settings.max_radius * unit)
        region = Region(system, gradient, root, radius, min(radius, unit))
        cheap = face.width <= _SMALL_FACE and system.hessian.explicit
        exact = settings.direction == "exact" or (settings.direction == "auto" and cheap)
        if exact and not _is_indefinite(system, point.function.convex):
            u = region.exact()
        else:
            u = region.truncated(self._forcing(length(gradient / root)), _product_limit(system, point.hessian.cost))
        if self.damping:
            self.damping.adapt(system, u, root)
        return face.expand(u)

    def _forcing(self, error: float) -> float:
        """The paper's function chi, of the error relative to the first one."""
        self.first_error = max(self.first_error, error)
        return _MOST_FORCING / (1.0 + math.log1p(self.first_error / (error + TINY)))

    def _search(self, current: ProxStep, direction: Array) -> tuple[ProxStep, float]:
        """Steps 5 and 6: halve the direction until the envelope falls, and the step until the model holds."""
        settings, penalty, end = self.settings, self.penalty, current.point
        promised = settings.beta * (1 - settings.alpha) * current.energy
        level, noise = envelope(current, penalty) - promised, rounding(end, penalty, promised)
        if not direction.any():
            return self._gradient_step(end, current.step), 0.0
        step, latest = current.step, current

        def candidate_at(origin: Point, step: Values) -> _Candidate:
            nonlocal latest
            trial = latest = prox_step(origin, penalty, step)
            # Where rounding hides the decrease, a shorter proximal gradient move must stand in for it.
            allowance = noise if trial.energy <= current.energy else -noise
            return _Candidate(trial, not envelope(trial, penalty) > level + allowance)

        def along_direction(size: float) -> _Candidate | None:
            nonlocal step  # A step that has been halved stays so for the shorter directions.
            origin = end.function.at(end.x + size * direction)
            if not np.isfinite(origin.value):
                return None
            if penalty.has_costly_prox and envelope_floor(origin, latest, penalty, step) > level + noise:
                return None
            found = backtracking_search(
                lambda share: candidate_at(origin, share * step),
                # A shorter step only raises the envelope, so one that is too high ends this search too.
                lambda candidate, _: not candidate.is_low or candidate.prox_step.descends(settings.alpha),
                shrinking(_MOST_HALVINGS),
            )
            step = step * (found.size if found else 0.5**_MOST_HALVINGS)
            return found.trial if found else None

        sizes = shrinking(_MOST_HALVINGS if promised > noise else _MOST_NOISY_HALVINGS)
        found = backtracking_search(along_direction, lambda candidate, _: candidate.is_low, sizes)
        return (found.trial.prox_step, found.size) if found else (self._gradient_step(end, current.step), 0.0)

    def _lengthen_step(self, current: ProxStep) -> ProxStep:
        """Step 7: double the step while the smooth part is much flatter than its model."""
        settings, trial = self.settings, current
        for _ in range(_MOST_DOUBLINGS):
            if trial.curvature_share() > settings.sigma * settings.alpha or np.max(trial.step) > DIVERGED:
                break
            trial = prox_step(current.origin, self.penalty, 2.0 * trial.step)
            if not trial.descends(settings.alpha):
                break
            if largest(trial.move) > _ROUNDING_MOVE * largest(trial.point.x):
                current = trial
            elif self.penalty.convex:
                break
        return current

    def _adapt_radius(self, reach: float, size: float) -> None:
        if size < _POOR_STEP and reach:
            self.radius = _RADIUS_SHRINK * reach
        elif size == 1.0 and reach >= _AT_RADIUS * self.radius:
            self.radius = _RADIUS_GROWTH * reach


def descend(start: Iterate, settings: GssnParameters, step: Values | None = None) -> Iterator[Iterate]:
    """The iterates of Algorithm 1. The step may be that of an earlier descent."""
    for trial in _Descent(start.point, start.program.penalty, settings).steps(start.point, step):
        yield Iterate(start.program, trial.point, step=trial.step)
