"""How far a coupled term is from meeting its constraint, and from having its dual as a subgradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from polynewton.arrays import ROUNDING, TINY, Array, dot, inner, is_constant, largest
from polynewton.penalties.base import Proximable
from polynewton.program.lagrangian import LONG_STEP, NO_DUAL
from polynewton.program.program import Coupled
from polynewton.program.residual_scales import MultiplierTerm, argument_sizes
from polynewton.smooth.function import floored

_KINK_STRICTNESS = 1e3
"""Polyhedral coupled terms must be met this much more closely than the tolerance, which makes kinks exact."""
_SHORT_STEP = 1e-4
"""The prox step that finds the nearest kink, relative to the ratio of primal to dual sizes."""


@dataclass(frozen=True)
class Pair:
    """A point near a coupled term's argument, with a subgradient there near its dual."""

    multiplier: MultiplierTerm
    argument: Callable[[], Array]
    distance: float
    """From the argument to that point, relative to the size of its terms."""
    strictness: float
    """The factor by which the distance counts."""
    gap: float
    """The Fenchel-Young gap between the argument and the dual."""
    counted_gap: float
    """The part of the gap that is beyond rounding."""
    value: float
    by_gap: bool


def violation(term: Coupled, x: Array) -> float:
    """How far a constraint is violated, relative to the size of its terms."""
    u = term.argument(x)
    sizes = argument_sizes(term, term.jacobian(x), x, u)
    if not np.isfinite(sizes.sum()):  # A curve has no slope on the edge of its domain.
        sizes = np.where(np.isfinite(sizes), sizes, argument_sizes(term, term.operator, x, u))
    return _distance(term.penalty, u, term.penalty.project(u), sizes)


def _distance(penalty: Proximable, u: Array, near: Array, sizes: Array) -> float:
    return largest((u - near) / (penalty.pool(sizes + np.abs(near)) + TINY))


def _paired_point(penalty: Proximable, u: Array, sizes: Array, dual: Array, reach: float) -> tuple[Array, Array]:
    """The prox of ``u`` along the dual, and the subgradient there that is nearest to the dual."""
    step = reach * penalty.pool(sizes + TINY) / penalty.pool(floored(np.abs(dual)) + NO_DUAL)
    for _ in range(2):  # The first pass moves the dual into its set, and the second finds the point that has it.
        near = penalty.prox(u + step * dual, step)
        dual = dual - penalty.subgradient_residual(near, dual)
    return near, dual


def _norm_pair(term: Coupled, x: Array, dual: Array) -> Pair:
    """The gap of a sum of Euclidean norms, which has no constraint to measure and so needs few long vectors."""
    penalty, jacobian = term.penalty, term.jacobian(x)
    rounding = ROUNDING * penalty.value(jacobian.magnitude(np.abs(x)))
    dual, u = penalty.conjugate_prox(dual, 1.0), term.argument(x)
    value = penalty.value(u)
    gap = abs(value - dot(dual, u))
    del u  # On a large image it is better computed again than kept.
    multiplier = MultiplierTerm(jacobian, dual, jacobian.adjoint(dual), False)
    return Pair(multiplier, partial(term.argument, x), 0.0, 1.0, gap, max(gap - rounding, 0.0), value, True)


def pair_with_dual(term: Coupled, x: Array, dual: Array, by_gap: bool) -> Pair:
    term = term.majorant(x, dual)
    if by_gap and term.penalty.norm_groups() and is_constant(term.offset, 0.0):
        return _norm_pair(term, x, dual)
    penalty, u, jacobian = term.penalty, term.argument(x), term.jacobian(x)
    sizes, value = argument_sizes(term, jacobian, x, u), penalty.value(u)
    if by_gap and not penalty.polyhedral:
        for _ in range(2):
            support = penalty.support_point(dual)
            dual = dual - penalty.subgradient_residual(support, dual)
    else:
        support, dual = _paired_point(penalty, u, sizes, dual, LONG_STEP if by_gap else _SHORT_STEP)
    near = penalty.project(u) if by_gap else support
    if penalty.constrained and (penalty.polyhedral or not by_gap):  # A violation must not cancel a slack.
        gap = inner(np.abs(dual), np.abs(u - support))
    else:
        gap = abs(value - penalty.value(support) - dot(dual, u - support))
    counted = max(gap - ROUNDING * inner(np.abs(dual) + penalty.steepness(), sizes), 0.0)
    is_strict = term.curve is None and (by_gap or (penalty.polyhedral and jacobian.explicit))
    multiplier = MultiplierTerm(jacobian, dual, jacobian.adjoint(dual), penalty.constrained)
    distance = _distance(penalty, u, near, sizes)
    return Pair(multiplier, near.view, distance, _KINK_STRICTNESS if is_strict else 1.0, gap, counted, value, by_gap)
