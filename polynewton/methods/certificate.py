"""The one judge of every point. docs/guarantees.md explains the measures."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import EPS, TINY, Array, Values, dot, inner, largest
from polynewton.methods.program import Coupled, Program
from polynewton.methods.yardsticks import ROUNDING, Pull, argument_sizes, force_sizes
from polynewton.runtime import cached_property
from polynewton.smooth.function import Point, floored

_EXACTNESS = 1e3
"""Polyhedral coupled terms must be met this much more closely than the tolerance, which makes kinks exact."""
_GAP_STRICTNESS = 1e2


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
        return float(worst) if self.stationarity + self.infeasibility + self.complementarity >= 0 else np.inf

    @cached_property
    def gap(self) -> float | None:
        return self._bound.gap() if self._bound else None


@dataclass(frozen=True)
class _Pair:
    """A point near a coupled term's argument, with a subgradient there near its dual."""

    pull: Pull
    argument: Array
    distance: float
    slack: float
    """The Fenchel-Young gap between the argument and the dual."""
    excess: float
    """The part of the slack that counts: what is beyond rounding, times the term's strictness."""
    value: float


def _pair(term: Coupled, x: Array, dual: Array, by_gap: bool = False) -> _Pair:
    penalty, u, jacobian = term.penalty, term.argument(x), term.jacobian(x)
    sizes, by_gap = argument_sizes(term, jacobian, x, u), by_gap and not penalty.polyhedral
    step = 1e-4 * penalty.pool(sizes + TINY) / penalty.pool(floored(np.abs(dual)) + 1e-150)
    for _ in range(2):
        near = penalty.prox(u + step * dual, step)
        dual = dual - penalty.excess(support := penalty.support_point(dual) if by_gap else near, dual)
    near, value = (penalty.project(u) if by_gap else near), penalty.value(u)
    distance = largest(np.abs(u - near) / (penalty.pool(sizes + np.abs(near)) + TINY))
    if penalty.constrained and not by_gap:
        slack = inner(np.abs(dual), np.abs(u - near))
    else:
        slack = abs(value - penalty.value(support) - dot(dual, u - support))
    excess = max(slack - ROUNDING * inner(np.abs(dual) + penalty.steepness(), sizes), 0.0)
    strict = by_gap or (penalty.polyhedral and term.curve is None and jacobian.explicit)
    pull = Pull(jacobian, dual, jacobian.adjoint(dual), penalty.constrained)
    return _Pair(pull, near, distance * _EXACTNESS**strict, slack, excess * _GAP_STRICTNESS**by_gap, value)


def certify(program: Program, point: Point, duals: list[Array], step: Values | None = None) -> Certificate:
    """Measure how far a point and its duals are from the KKT conditions, relative to their own terms.

    Where a Euclidean norm is nearly zero, its direction is uncertain long after the objective has converged. So
    such terms may also show their optimality by their duality gap.
    """
    x = point.x
    if not np.isfinite(point.value) or not np.isfinite(x.sum()):
        return Certificate(np.inf, np.inf, np.inf, np.inf, duals, duals, np.zeros(len(x)))
    pairs = [_pair(term, x, dual) for term, dual in zip(program.coupled, duals, strict=True)]
    certificate = _measure(program, point, pairs, step)
    if certificate.residual > 1e-10 and not all(term.penalty.polyhedral for term in program.coupled):
        loose = [_pair(term, x, dual, by_gap=True) for term, dual in zip(program.coupled, duals)]
        if sum(pair.excess for pair in loose) < certificate.residual * certificate.scale:
            other = _measure(program, point, loose, step)
            return (
                replace(other, arguments=certificate.arguments)
                if other.residual < certificate.residual
                else certificate
            )
    return certificate


def _measure(program: Program, point: Point, pairs: list[_Pair], step: Values | None) -> Certificate:
    x, penalty, pulls = point.x, program.penalty, [pair.pull for pair in pairs]
    subgradient = -sum((pull.net for pull in pulls), point.gradient)
    excess = penalty.excess(x, subgradient)
    index = np.flatnonzero(excess != 0)
    error = np.abs(excess[index])
    scale = sum(map(abs, point.values)) + abs(penalty.value(x)) + sum(abs(pair.value) for pair in pairs)
    sizes = force_sizes(program, point, pulls, index, error, scale)
    forces, noise = sizes.forces, sizes.noise
    beyond = np.maximum(error - noise, 0.0)
    slack = sum(pair.excess for pair in pairs)
    if program.floors is not None:
        # An entropy's minimiser can lie 1e-30 from the edge. An entry pressing towards it can only gain this much.
        gain = beyond * (x - program.floors)[index]
        spent = (excess[index] < 0) & (gain <= 1e-12 * scale)
        slack, beyond = slack + _GAP_STRICTNESS * gain[spent].sum(), beyond * ~spent
    stationarity = float((beyond / (forces + TINY) + EPS * np.minimum(error / (noise + TINY), 1.0)).max(initial=0.0))
    slack += dot(beyond, np.abs(x[index]))
    if not penalty.convex and stationarity < 1e-2:
        slack += max(_prox_gain(program, point, step) - ROUNDING * scale, 0.0)
    distances = [pair.distance for pair in pairs] + [violation(term, x) for term in program.assumed]
    if penalty.constrained and penalty.convex:
        distances.append(largest(penalty.project(x) - x) / (largest(x) + TINY))
    bound = _DualBound(program, point, subgradient, pairs, error, index, sizes.rounded) if program.convex else None
    measures = min(stationarity, 1.0), min(max(distances, default=0.0), 1.0), min(slack / (scale + TINY), 1.0)
    return Certificate(*measures, scale, [p.dual for p in pulls], [p.argument for p in pairs], subgradient, bound)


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
    return largest((u - near) / (term.penalty.pool(argument_sizes(term, term.jacobian(x), x, u) + np.abs(near)) + TINY))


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
            return float(dot(self.error, np.abs(x[self.index])) + sum(pair.slack for pair in self.pairs))
        excess = np.inf if self.pairs else penalty.polar(self.subgradient)
        if not excess < 1e100:
            return None
        shrink = 1.0 / max(excess, 1.0)
        gap = penalty.value(x) - shrink * dot(self.subgradient, x)
        if shrink < 1:
            gap += sum(t.loss.scaled_gap(u, shrink) for t, u in zip(self.program.smooth.terms, self.point.arguments))
        return max(float(gap), 0.0) if np.isfinite(gap) else None
