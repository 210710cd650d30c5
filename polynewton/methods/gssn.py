"""The globalized semismooth* Newton method.

These are Algorithms 1 and 3 and the damping of section 6.2 in Gfrerer, "On a globally convergent semismooth* Newton
method in nonsmooth nonconvex optimization". The paper's absolute lengths are taken relative to that of the point.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from polynewton import options
from polynewton.arrays import TINY, Array, Values, everywhere, largest, length, take
from polynewton.methods.base import Method, needs_prox
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.runtime import checkpoint
from polynewton.smooth.function import Point
from polynewton.steps.entrywise import kink_offsets
from polynewton.steps.envelope import Stall, envelope, face_residual, rounding, safe_step, variable_weights
from polynewton.steps.linesearch import ProxStep, backtracked_prox_step, first_step, prox_step
from polynewton.steps.trust_region import Region
from polynewton.systems.face import Face
from polynewton.systems.reduced import ReducedSystem

_MOST_HALVINGS = 40
_MOST_DOUBLINGS = 10
_SMALL_FACE = 500


@dataclass(frozen=True)
class GssnParameters:
    alpha: float = 0.8
    beta: float = 0.2
    sigma: float = 0.1
    min_radius: float = 1e-3
    max_radius: float = 1e5
    direction: str = "auto"
    damping: bool = True
    rescale: bool = True


class _Damping:
    """Section 6.2: a diagonal ``zeta / z**2`` that keeps each entry's step as short as its distance to its kink."""

    def __init__(self) -> None:
        self.zeta = 0.0
        self.offsets = np.zeros(0)

    def diagonal(self, trial: ProxStep, penalty: Proximable, face: Face) -> Values:
        offsets = kink_offsets(penalty, trial.point.x)
        self.offsets = face.mean(np.where(offsets == 0, np.inf, offsets))
        near = np.isfinite(self.offsets)
        if not near.any():
            return 0.0
        if not self.zeta:
            self.zeta = float(np.abs(self.offsets * face.reduce(trial.subgradient))[near].mean())
        return self.zeta / np.maximum(self.offsets**2, TINY)

    def adapt(self, system: ReducedSystem, u: Array, root: Values) -> None:
        near = np.isfinite(self.offsets)
        if not near.any() or not u.any():
            return
        offsets, curvature = (root * self.offsets)[near], system.face.curvature
        ratios = (root * u)[near] / (offsets + 1e-4 * largest(offsets) * np.sign(offsets))
        # Where the penalty curves, its model is as poor far outwards as it is across the kink.
        ratio = float(np.where(take(curvature, near) < 0, np.abs(ratios), -ratios).max())
        if np.any(curvature < 0) and u @ (system.apply(u) - system.shift * u) <= 0 and ratio > 0.01:
            self.zeta *= 2.0
        elif not 0.8 <= ratio <= 1.2:
            self.zeta *= math.sqrt(max(ratio, 0.01 * largest(ratios), 1e-12))


def _is_indefinite(system: ReducedSystem, convex: bool) -> bool:
    """Whether negative curvature may draw the exact Newton step to a saddle."""
    bounded = convex or all(term.factored for term in system.hessian.terms)
    return not (bounded and everywhere(system.face.curvature >= 0)) and not system.is_definite()


def _product_limit(system: ReducedSystem, full_cost: float) -> int:
    """A face with far more columns than there are rows is not the last, so it gets the work of a few gradients."""
    terms = system.hessian.terms
    wide = system.face.width > max(2 * sum(term.outer.shape[0] for term in terms), _SMALL_FACE)
    singular = wide and not np.any(system.face.curvature > 0)
    return int(min(4 * full_cost / (system.hessian.cost + 1), 100)) + 1 if singular else 5000


class _Descent:
    """Algorithm 1, with the radius rule (5.38)."""

    def __init__(self, point: Point, penalty: Proximable, settings: GssnParameters) -> None:
        self.penalty, self.settings = penalty, settings
        self.weights = variable_weights(point, penalty, settings.rescale)
        self.damping = _Damping() if settings.damping else None
        self.radius, self.first_error = np.inf, 0.0

    def steps(self, point: Point, step: Values | None) -> Iterator[ProxStep]:
        current = self._grow(
            self._plain(point, safe_step(point, self.weights) if step is None else np.min(step) / self.weights)
        )
        stall = Stall()
        while not stall.reached(envelope(current, self.penalty), current.energy):
            yield current
            direction = self._direction(current)
            current, size = self._search(current, direction)
            current = self._grow(current)
            self._adapt_radius(self._length(direction), size)

    def _length(self, x: Array) -> float:
        return length(np.sqrt(self.weights) * x)

    def _plain(self, origin: Point, step: Values) -> ProxStep:
        return backtracked_prox_step(origin, self.penalty, step, self.settings.alpha)

    def _direction(self, current: ProxStep) -> Array:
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
        return 0.1 / (1.0 + math.log1p(self.first_error / (error + TINY)))

    def _search(self, current: ProxStep, direction: Array) -> tuple[ProxStep, float]:
        """Steps 5 and 6: halve the direction until the envelope falls, and the step until the model holds."""
        settings, penalty, end = self.settings, self.penalty, current.point
        promised = settings.beta * (1 - settings.alpha) * current.energy
        level, noise = envelope(current, penalty) - promised, rounding(end, penalty, promised)
        if not direction.any():
            return self._plain(end, current.step), 0.0
        step, limit = current.step, _MOST_HALVINGS if promised > noise else _MOST_HALVINGS // 4
        for halvings in range(limit):
            origin = end.function.at(end.x + 0.5**halvings * direction)
            if not np.isfinite(origin.value):
                continue
            for _ in range(_MOST_HALVINGS):
                checkpoint()
                trial = prox_step(origin, penalty, step)
                # Where rounding hides the decrease, a shorter proximal gradient move must stand in for it.
                if envelope(trial, penalty) > level + (noise if trial.energy <= current.energy else -noise):
                    break
                if self._holds(trial):
                    return trial, 0.5**halvings
                step = 0.5 * step
        return self._plain(end, current.step), 0.0

    def _holds(self, trial: ProxStep) -> bool:
        bounded = trial.curvature_share() <= self.settings.alpha
        return bounded and all(np.isfinite(force.slope.sum()) for force in trial.point.gradient_parts)

    def _grow(self, current: ProxStep) -> ProxStep:
        """Step 7: double the step while the smooth part is much flatter than its model."""
        settings, trial = self.settings, current
        for _ in range(_MOST_DOUBLINGS):
            if trial.curvature_share() > settings.sigma * settings.alpha or np.max(trial.step) > 1e150:
                break
            trial = prox_step(current.origin, self.penalty, 2.0 * trial.step)
            if not self._holds(trial):
                break
            if largest(trial.move) > 1e-12 * largest(trial.point.x):  # A move of rounding errors shows no curvature.
                current = trial
            elif self.penalty.convex:
                break
        return current

    def _adapt_radius(self, reach: float, size: float) -> None:
        if size < 0.25 and reach:
            self.radius = 0.5 * reach
        elif size == 1.0 and reach >= (1 - 1e-6) * self.radius:
            self.radius = 1.5 * reach


def descend(start: Iterate, settings: GssnParameters, step: Values | None = None) -> Iterator[Iterate]:
    """The iterates of Algorithm 1. The step may be that of an earlier descent."""
    for trial in _Descent(start.point, start.program.penalty, settings).steps(start.point, step):
        yield Iterate(start.program, trial.point, step=trial.step)


def until_certified(iterates: Iterator[Iterate], start: Iterate, tol: float) -> Generator[Iterate, None, Iterate]:
    """Pass iterates on as not final, and return the first that is certified, or else the last."""
    last = start
    for last in iterates:
        yield replace(last, estimate=last.estimate or last.certificate.residual)
        if last.estimate is None and last.certificate.residual <= tol:
            break
    return last


def _restart_point(local: Iterate) -> Iterate:
    """Steps 4 and 5 of Algorithm 3: a quarter of a rough fit on the face that a much longer step reaches."""
    program, point = local.program, local.point
    far = prox_step(point, program.penalty, 1000.0 * (first_step(point) if local.step is None else np.min(local.step)))
    face = program.penalty.face(far.point.x, far.subgradient).uncurved()
    gradient = face.project(face.reduce(point.gradient))
    if not gradient.any():
        return local
    hessian = point.hessian if program.smooth.convex else point.damped(1.0)
    radius = 10.0 * (length(point.x) + length(far.move))
    change = Region(ReducedSystem(hessian, face), gradient, 1.0, radius, 0.1 * radius).truncated(0.1, 30)
    moved = program.smooth.at(program.penalty.project(point.x + 0.25 * face.expand(change)))
    return Iterate(program, moved) if np.isfinite(moved.value) else local


def _with_restarts(start: Iterate, tol: float, settings: GssnParameters, step: float | None) -> Iterator[Iterate]:
    """Algorithm 3, with at most the 11 passes that the paper's tables show."""
    best = local = yield from until_certified(descend(start, settings, step), start, tol)
    best_round = 0
    for count in itertools.count(1):
        previous, origin = local, _restart_point(local)
        local = yield from until_certified(descend(origin, settings, local.step), origin, tol)
        margin = tol * best.certificate.scale
        if local.certificate.residual <= tol and local.objective < best.objective - margin:
            best, best_round = local, count
        if count > min(best_round + 2, 9) or (count > 1 and abs(local.objective - previous.objective) <= margin):
            break
    yield best


def gssn(
    start: Iterate,
    tol: float,
    *,
    direction: str = "cg",
    damping: bool = True,
    restarts: bool = False,
    step: float | None = None,
    alpha: float = 0.8,
    beta: float = 0.2,
    sigma: float = 0.1,
    min_radius: float = 1e-3,
    max_radius: float = 1e5,
    rescale: bool = True,
) -> Iterator[Iterate]:
    settings = GssnParameters(
        options.positive("alpha", alpha, 1.0),
        options.positive("beta", beta, 1.0),
        options.positive("sigma", sigma, 1.0),
        options.positive("min_radius", min_radius, options.positive("max_radius", max_radius)),
        max_radius,
        options.one_of("direction", direction, ("cg", "exact", "auto")),
        damping,
        rescale and step is None,
    )
    step = None if step is None else options.positive("step", step)
    if restarts and not start.program.convex:
        return _with_restarts(start, tol, settings, step)
    return descend(start, settings, step)


METHODS = [Method("gssn", gssn, needs_prox, 20_000)]
