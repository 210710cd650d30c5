"""The one judge of every point. docs/guarantees.md explains the measures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import EPS, TINY, Array, Values, inner, largest, spread, take
from polynewton.linear.operators import Operator
from polynewton.methods.program import Coupled, Program
from polynewton.penalties.separable import Separable
from polynewton.runtime import cached_property
from polynewton.smooth.function import Point, floored
from polynewton.smooth.losses import Linear

ROUNDING = 8 * EPS
_EXACTNESS = 1e3
"""Polyhedral coupled terms must be met this much more closely than the tolerance, which makes kinks exact."""


@dataclass(frozen=True, eq=False)
class Certificate:
    stationarity: float
    infeasibility: float
    """How far the coupled terms' arguments are from points that have the duals as subgradients."""
    complementarity: float
    scale: float
    """The sum of the sizes of the objective's terms."""
    duals: list[Array]
    arguments: list[Array]
    subgradient: Array
    """Minus the gradient of the smooth and coupled terms."""
    _bound: _DualBound | None = None

    @property
    def residual(self) -> float:
        worst = max(self.stationarity, self.infeasibility, self.complementarity)
        return worst if self.stationarity + self.infeasibility + self.complementarity >= 0 else np.inf

    @cached_property
    def gap(self) -> float | None:
        return self._bound.gap() if self._bound else None


@dataclass(frozen=True)
class _Pair:
    """A point near a coupled term's argument, with a subgradient there near its dual."""

    jacobian: Operator
    argument: Array
    dual: Array
    distance: float
    slack: float
    """The Fenchel-Young gap between the argument and the dual."""
    noise: float
    value: float


def _sizes(product: Array, of_floored: Array, share: float) -> Array:
    """Sizes of sums, with a floor that is small both among the sums and among their terms."""
    return np.minimum(floored(product, share), of_floored)


def _argument_sizes(term: Coupled, jacobian: Operator, x: Array, u: Array) -> Array:
    sizes = np.abs(x)
    return (
        _sizes(jacobian.magnitude(sizes), jacobian.magnitude(floored(sizes, 1e-3)), 1e-3)
        + np.abs(u)
        + np.abs(term.offset)
    )


def _pair(term: Coupled, x: Array, dual: Array) -> _Pair:
    penalty, u, jacobian = term.penalty, term.argument(x), term.jacobian(x)
    sizes = _argument_sizes(term, jacobian, x, u)
    step = 1e-4 * penalty.pool(sizes + TINY) / penalty.pool(floored(np.abs(dual)) + 1e-150)
    near = penalty.prox(u + step * dual, step)
    dual = dual - penalty.excess(near, dual)
    near = penalty.prox(u + step * dual, step)
    dual = dual - penalty.excess(near, dual)
    miss, value = u - near, penalty.value(u)
    distance = largest(np.abs(miss) / (penalty.pool(sizes + np.abs(near)) + TINY))
    strict = penalty.polyhedral and term.curve is None and jacobian.explicit
    slack = inner(np.abs(dual), np.abs(miss)) if penalty.constrained else value - penalty.value(near) - dual @ miss
    noise = ROUNDING * inner(np.abs(dual) + penalty.steepness(), sizes)
    return _Pair(jacobian, near, dual, distance * (_EXACTNESS if strict else 1.0), abs(slack), noise, value)


def certify(program: Program, point: Point, duals: list[Array], step: Values | None = None) -> Certificate:
    """Measure how far a point and its duals are from the KKT conditions, relative to their own terms."""
    x, penalty = point.x, program.penalty
    if not np.isfinite(point.value) or not np.isfinite(x.sum()):
        return Certificate(np.inf, np.inf, np.inf, np.inf, duals, duals, np.zeros(len(x)))
    pairs = [_pair(term, x, dual) for term, dual in zip(program.coupled, duals, strict=True)]
    pulls = [pair.jacobian.adjoint(pair.dual) for pair in pairs]
    subgradient = -sum(pulls, point.gradient)
    excess = penalty.excess(x, subgradient)
    index = np.flatnonzero(excess != 0)
    error = np.abs(excess[index])
    forces, noise = _force_sizes(program, point, pairs, pulls, index, error)
    beyond = np.maximum(error - noise, 0.0)
    stationarity = float((beyond / (forces + TINY) + EPS * np.minimum(error / (noise + TINY), 1.0)).max(initial=0.0))

    scale = sum(map(abs, point.values)) + abs(penalty.value(x)) + sum(abs(pair.value) for pair in pairs)
    slack = float(beyond @ np.abs(x[index])) + sum(max(pair.slack - pair.noise, 0.0) for pair in pairs)
    if not penalty.convex and stationarity < 1e-2:
        slack += max(_prox_gain(program, point, step) - ROUNDING * scale, 0.0)
    distances = [pair.distance for pair in pairs] + [violation(term, x) for term in program.assumed]
    if penalty.constrained and penalty.convex:
        distances.append(largest(penalty.project(x) - x) / (largest(x) + TINY))
    bound = _DualBound(program, point, subgradient, pairs, error, index, not beyond.any()) if program.convex else None
    complementarity = min(slack / (scale + TINY), 1.0)
    measures = min(stationarity, 1.0), min(max(distances, default=0.0), 1.0), complementarity
    return Certificate(*measures, scale, [p.dual for p in pairs], [p.argument for p in pairs], subgradient, bound)


def _force_sizes(
    program: Program, point: Point, pairs: list[_Pair], pulls: list[Array], index: Array, error: Array
) -> tuple[Array, Array]:
    """For some entries of the stationarity condition, the size of its terms and of their rounding errors."""
    if not len(index):
        return error, error
    forces = point.force_sizes(index)
    spread_out = np.zeros(len(index))
    every = np.arange(program.size if pairs else 0)
    for pair, pull in zip(pairs, pulls):
        # Duals of dependent rows can cancel without bound, so mostly their net effect counts.
        sizes = np.abs(pair.dual)
        plain, raised = (pair.jacobian.adjoint_magnitude(v, every) for v in (sizes, floored(sizes, 1e-3)))
        gross = _sizes(plain, raised, 1e-3)
        spread_out += gross[index]
        forces += np.abs(pull[index]) + 1e-3 * gross[index]
    if not isinstance(program.penalty, Separable):  # Ties and groups share their errors.
        full = np.zeros(program.size)
        full[index] = forces
        forces = np.maximum(forces, take(program.penalty.pool(full), index))
    own = np.minimum(spread(take(program.penalty.steepness(), index), len(index)), 1e6 * forces)
    noise = ROUNDING * (forces + spread_out + own)
    if (error > 1e-13 * forces).any():
        noise += _gradient_noise(program, point, pairs, index)
    return forces, noise


def _gradient_noise(program: Program, point: Point, pairs: list[_Pair], index: Array) -> Array:
    """How much the gradient changes when ``x`` is rounded. It is what remains of the gradient at an exact fit."""
    sizes, noise = np.abs(point.x), np.zeros(len(index))
    for term in program.lagrangian_hessian(point.hessian, point.x, [pair.dual for pair in pairs]).terms:
        rows = floored(term.outer.magnitude(sizes), 1e-3)
        rows = term.core.magnitude(rows) if isinstance(term.core, Operator) else np.abs(term.core) * rows
        noise += ROUNDING * term.outer.adjoint_magnitude(rows, index)
    if not _is_anchored(program, point):
        return np.zeros(len(index))
    for own in program.smooth.terms:
        if isinstance(own.loss, Linear):  # A force that never fades must not drown in the rounding of a huge x.
            noise = np.minimum(noise, 1e-4 * largest(own.loss.coefficients))
    return noise


def _is_anchored(program: Program, point: Point) -> bool:
    """Whether some term sees ``x`` at about its full size, so that it has not run away along a null space."""
    sizes = np.abs(point.x)
    for term, u in zip(program.smooth.terms, point.arguments):
        if not isinstance(term.loss, Linear) and largest(u) > 1e-12 * largest(term.operator.magnitude(sizes)):
            return True
    for operator in (term.operator for term in program.parts + program.coupled):
        if largest(operator.apply(point.x)) > 1e-12 * largest(operator.magnitude(sizes)):
            return True
    return not point.function.at(np.zeros(program.size)).gradient.any()


def _prox_gain(program: Program, point: Point, step: Values | None) -> float:
    """How much a proximal gradient step lowers its own model. It can be positive at a local minimiser."""
    step = 1.0 / (1.05 * point.hessian.norm() + TINY) if step is None else step
    target = program.penalty.prox(point.x - step * point.gradient, step)
    move = target - point.x
    return program.penalty.value(point.x) - program.penalty.value(target) - move @ (point.gradient + 0.5 * move / step)


def violation(term: Coupled, x: Array) -> float:
    """How far a constraint is violated, relative to the size of its terms."""
    u = term.argument(x)
    near = term.penalty.project(u)
    return largest(
        (u - near) / (term.penalty.pool(_argument_sizes(term, term.jacobian(x), x, u) + np.abs(near)) + TINY)
    )


@dataclass(frozen=True, eq=False)
class _DualBound:
    program: Program
    point: Point
    subgradient: Array
    pairs: list[_Pair]
    error: Array
    index: Array
    feasible: bool
    """Whether the multipliers satisfy the dual constraints up to rounding."""

    def gap(self) -> float | None:
        """The duality gap at the point's own multipliers, shrunk to be dual feasible if they are not."""
        x, penalty = self.point.x, self.program.penalty
        if self.feasible:
            return float(self.error @ np.abs(x[self.index])) + sum(pair.slack for pair in self.pairs)
        excess = np.inf if self.pairs else penalty.polar(self.subgradient)
        if not excess < 1e100:
            return None
        shrink = 1.0 / max(excess, 1.0)
        gap = penalty.value(x) - shrink * float(self.subgradient @ x)
        if shrink < 1:
            gap += sum(t.loss.scaled_gap(u, shrink) for t, u in zip(self.program.smooth.terms, self.point.arguments))
        return max(float(gap), 0.0) if np.isfinite(gap) else None
