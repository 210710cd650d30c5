"""The one judge of every point. docs/guarantees.md explains the measures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import EPS, ROUNDING, TINY, Array, Values, dot, largest, length, mean_size, uniform
from polynewton.program.gap import DualBound, KnownGap
from polynewton.program.lagrangian import minimise
from polynewton.program.minorant import Minorant, minorant, prox_curvature
from polynewton.program.pairing import Pair, pair_with_dual, violation
from polynewton.program.program import Program
from polynewton.program.residual_scales import stationarity_scales
from polynewton.runtime import cached_property
from polynewton.smooth.function import Point

_GAP_STRICTNESS = 1e2
"""A duality gap must be this much smaller than the tolerance, since it bounds the objective and not the point."""
LOOSE_TOLERANCE = 1e-6
"""From this tolerance up, speed comes before exact zeros: a duality gap within the tolerance ends a solve."""
_EXACT = 1e-11
"""Coupled terms that are met this closely have exact structure: what remains is rounding."""
_LONG_VECTOR, _ROUNDED_PROX = 10_000, 1e-11
"""From this length, a prox whose residual is below this share of the mean gradient is certified in fewer passes."""
_SMALL_RESIDUAL = 1e-10
"""Above this residual it is worth trying whether the gap of the curved terms gives a smaller one."""
_NEGLIGIBLE_GAIN = 1e-12
"""An entry that could lower the objective by no more than this share, on its way to the edge of a domain, is there."""
_NEARLY_STATIONARY = 1e-2
"""The costly test of a nonconvex penalty's prox is made only below this residual."""
_STEP_SAFETY = 1.05
"""The power iteration estimates the largest curvature from below."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """Three relative errors in the KKT conditions, whose largest is the `residual`, and the duals that give them."""

    stationarity: float
    infeasibility: float
    """How far the coupled terms' arguments are from points that have the duals as subgradients."""
    complementarity: float
    scale: float
    """The sum of the sizes of the objective's terms."""
    duals: list[Array]
    _arguments: list[Callable[[], Array]]
    subgradient: Array
    """Minus the gradient of the smooth and coupled terms. At a solution it is a subgradient of the penalty."""
    exact: bool = False
    """Whether the zeros, ties and active rows were found to be exact."""
    subgradient_point: Array | None = None
    """For a point that is judged by its gap: one nearby at which the penalty has the subgradient."""
    _bound: DualBound | KnownGap | None = None

    @property
    def residual(self) -> float:
        worst = max(self.stationarity, self.infeasibility, self.complementarity)
        return float(worst) if self.stationarity + self.infeasibility + self.complementarity >= 0 else np.inf

    @cached_property
    def arguments(self) -> list[Array]:
        """For each coupled term, the point near its argument that the dual was paired with."""
        return [argument() for argument in self._arguments]

    @cached_property
    def gap(self) -> float | None:
        return self._bound.gap() if self._bound else None


def certify(program: Program, point: Point, duals: list[Array], step: Values | None = None) -> Certificate:
    """Measure how far a point and its duals are from the KKT conditions, relative to their own terms.

    Where a Euclidean norm is nearly zero, its direction is uncertain long after the objective has converged. So
    such terms may also show their optimality by their duality gap.
    """
    if not _is_finite(point):
        return _refusal(point, duals)
    pairs = [
        pair_with_dual(term, point.x, dual, by_gap=False) for term, dual in zip(program.coupled, duals, strict=True)
    ]
    certificate = _measure(program, point, pairs, step)
    if certificate.residual <= _SMALL_RESIDUAL or all(term.penalty.polyhedral for term in program.coupled):
        return certificate
    for number, (term, dual) in enumerate(zip(program.coupled, duals)):
        if not term.penalty.polyhedral:
            pairs[number] = pair_with_dual(term, point.x, dual, by_gap=True)
    if _complementarity(pairs, 0.0, 0.0, certificate.scale) >= certificate.residual:
        return certificate
    other = _measure(program, point, pairs, step)
    return replace(other, _arguments=certificate._arguments) if other.residual < certificate.residual else certificate


def certify_by_gap(
    program: Program, point: Point, duals: list[Array], tangents: dict[int, Array] | None = None
) -> Certificate:
    """Measure feasibility, dual feasibility and the duality gap of a convex program. No zero or tie need be exact.

    With ``tangents``, even none, the smooth part is bounded below as `program.minorant` describes.
    """
    if not _is_finite(point) or not np.isfinite((below := minorant(point, tangents)).gap):
        return _refusal(point, duals)
    pairs = [
        pair_with_dual(term, point.x, dual, by_gap=True) for term, dual in zip(program.coupled, duals, strict=True)
    ]
    return _measure(program, below.point, pairs, None, below)


def allowed_gap(tol: float) -> float:
    """The largest gap, relative to the objective's terms, with which `certify_by_gap` passes a point."""
    return tol if tol >= LOOSE_TOLERANCE else tol / _GAP_STRICTNESS


def certify_by_reformulation(program: Program, point: Point, other: Certificate, difference: float) -> Certificate:
    """Carry over the certificate of a reformulation whose first variables and coupled terms are the program's.

    That proves a lower bound on the optimal value. So the point must also meet the program's own constraints, and its
    objective must be finite, with a small ``difference`` from the reformulation's.
    """
    x, count = point.x, len(program.coupled)
    if not _is_finite(point):
        return _refusal(point, other.duals[:count])
    violations = [violation(term, x) for term in program.coupled if term.curve]
    noise = np.nan_to_num(point.value_noise(), nan=0.0, posinf=0.0)
    disagreement = max(abs(difference) - noise, 0.0) / (other.scale + TINY)
    return Certificate(
        other.stationarity,
        float(np.max([other.infeasibility, *violations])),
        min(other.complementarity + disagreement, 1.0),
        other.scale,
        other.duals[:count],
        other._arguments[:count],
        other.subgradient[: len(x)],
        subgradient_point=None if other.subgradient_point is None else other.subgradient_point[: len(x)],
        _bound=None if other.gap is None else KnownGap(other.gap + abs(difference)),
    )


def _is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.isfinite(point.x.sum()))


def _refusal(point: Point, duals: list[Array]) -> Certificate:
    """The certificate of a point that cannot be measured. It passes no tolerance."""
    return Certificate(np.inf, np.inf, np.inf, np.inf, duals, [y.copy for y in duals], np.zeros(len(point.x)))


def _stricter(measure: float, factor: float) -> float:
    """The measure times a factor, except that the factor never takes it above `LOOSE_TOLERANCE`."""
    return max(measure, min(factor * measure, LOOSE_TOLERANCE))


def _complementarity(pairs: list[Pair], errors: float, gaps: float, scale: float) -> float:
    """What all errors and duality gaps can add to the objective, relative to its scale."""
    errors += sum(pair.counted_gap for pair in pairs if not pair.by_gap)
    gaps += sum(pair.counted_gap for pair in pairs if pair.by_gap)
    total, strict = (errors + gaps) / (scale + TINY), (errors + _GAP_STRICTNESS * gaps) / (scale + TINY)
    return min(max(total, min(strict, LOOSE_TOLERANCE)), 1.0)


def _measure(
    program: Program, point: Point, pairs: list[Pair], step: Values | None, below: Minorant | None = None
) -> Certificate:
    """The certificate for these pairs of the coupled terms. ``below`` is given if the point is judged by its gap."""
    x, penalty, multipliers = point.x, program.penalty, [pair.multiplier for pair in pairs]
    subgradient = -sum((multiplier.net for multiplier in multipliers), point.gradient)
    scale = sum(map(abs, point.values)) + abs(penalty.value(x)) + sum(abs(pair.value) for pair in pairs)
    by_gap = below is not None
    if below is None:
        support, own_gap, residual = x, 0.0, penalty.subgradient_residual(x, subgradient)
    else:
        least = minimise(below, penalty, subgradient, multipliers)
        support, subgradient, own_gap, residual = least.support, least.subgradient, least.gap, least.residual
    if not by_gap and (certificate := _certify_prox(program, point, subgradient, residual, scale)):
        return certificate
    index = np.flatnonzero(residual != 0)
    error = np.abs(residual[index])
    scales = stationarity_scales(program, point, multipliers, index, error, scale)
    beyond, gaps = np.maximum(error - scales.noise, 0.0), own_gap
    if program.floors is not None:
        # An entropy's minimiser can lie 1e-30 from the edge. An entry pressing towards it can only gain this much.
        gain = beyond * (x - program.floors)[index]
        spent = (residual[index] < 0) & (gain <= _NEGLIGIBLE_GAIN * scale)
        gaps, beyond = gaps + gain[spent].sum(), beyond * ~spent
    forgiven = EPS * np.minimum(error / (scales.noise + TINY), 1.0)  # So that the residual still ranks such points.
    stationarity = float((beyond / (scales.sizes + TINY) + forgiven).max(initial=0.0))
    errors = dot(beyond, np.abs(x[index]))
    if not penalty.convex and stationarity < _NEARLY_STATIONARY:
        errors += max(_prox_gain(program, point, step) - ROUNDING * scale, 0.0)
    bound = DualBound(program, point, subgradient, pairs, error, index, scales.rounded, own_gap)
    return Certificate(
        min(stationarity, 1.0),
        _infeasibility(program, x, pairs),
        _complementarity(pairs, errors, gaps, scale),
        scale,
        [multiplier.dual for multiplier in multipliers],
        [pair.argument for pair in pairs],
        subgradient,
        exact=not by_gap and all(not pair.by_gap and pair.distance <= _EXACT for pair in pairs),
        subgradient_point=support if by_gap else None,
        _bound=bound if program.convex else None,
    )


def _certify_prox(program: Program, point: Point, z: Array, residual: Array, scale: float) -> Certificate | None:
    """The certificate of a long prox whose residual is rounding, which needs no scale for each entry.

    The penalty must tie all entries together, so that they share their errors and the size of their terms.
    """
    if program.size < _LONG_VECTOR or program.assumed or program.remembered(prox_curvature) is None:
        return None
    if not uniform(program.penalty.pool(residual)):
        return None
    size, worst = mean_size(z), largest(residual)
    if not worst <= _ROUNDED_PROX * size:
        return None
    errors = length(residual) * length(point.x)
    if errors > _EXACT * scale:
        return None
    bound = DualBound(program, point, z, [], np.zeros(0), np.zeros(0, np.intp), True, errors)
    measures = worst / (size + TINY), _infeasibility(program, point.x, []), errors / (scale + TINY)
    return Certificate(*measures, scale, [], [], z, exact=True, _bound=bound)


def _infeasibility(program: Program, x: Array, pairs: list[Pair]) -> float:
    distances = [_stricter(p.distance, p.strictness) if p.by_gap else p.distance * p.strictness for p in pairs]
    distances += [violation(term, x) for term in program.assumed]
    if program.has_nonconvex_coupling:  # One nonzero too many is a violation, however small it is.
        distances += [float(term.penalty.spare_nonzeros(term.argument(x)) < 0) for term in program.coupled]
    if program.penalty.constrained and program.penalty.convex:
        nearest = program.penalty.project(x)
        distances.append(0.0 if nearest is x else largest(nearest - x) / (largest(x) + TINY))
    return min(max(distances, default=0.0), 1.0)


def _prox_gain(program: Program, point: Point, step: Values | None) -> float:
    """How much a proximal gradient step lowers its own model. It can be positive at a local minimiser."""
    step = 1.0 / (_STEP_SAFETY * point.hessian.norm() + TINY) if step is None else step
    target = program.penalty.prox(point.x - step * point.gradient, step)
    move = target - point.x
    return program.penalty.value(point.x) - program.penalty.value(target) - move @ (point.gradient + 0.5 * move / step)
