"""Starts for nonconvex models, from models with a convex penalty."""

from __future__ import annotations

import contextlib
import itertools

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.auto.working_set import working_set
from polynewton.methods.gssn import GssnParameters, descend
from polynewton.operators import Operator
from polynewton.penalties.base import Proximable
from polynewton.penalties.blocks import Blocks
from polynewton.penalties.chain import Chain
from polynewton.penalties.jumps import Jumps
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown
from polynewton.smooth.function import Point
from polynewton.steps.entrywise import entry_gradients, l1_relaxation, parts_of

_ROUGH = 1e-4
_MOST_ROUNDS = 30
_MOST_STEPS = 300


def has_convex_model(point: Point) -> bool:
    """Whether the Hessian is convex, or a Gram matrix whose row weights vary and can be clipped."""
    weighted = not any(isinstance(term.core, Operator) for term in point.hessian.terms)
    return point.function.convex or (weighted and not point.function.quadratic)


def rough_minimum(point: Point, penalty: Proximable) -> Point:
    """Descend until the objective is nearly flat, if possible on models that leave negative curvature out."""
    start = last = Iterate(Program(point.function, penalty), point)
    convex = penalty.convex and has_convex_model(point)
    iterates = working_set(start, _ROUGH) if convex else descend(start, GssnParameters())
    with contextlib.suppress(Breakdown):
        for following in itertools.islice(iterates, _MOST_ROUNDS if convex else _MOST_STEPS):
            last, previous = following, last
            if not last.objective < previous.objective - _ROUGH * abs(previous.objective):
                break
    return last.point if last.objective <= start.objective else point


def lasso_start(point: Point, penalty: Proximable, curvature: Array, share: float) -> Point:
    """With l1 norms for the entrywise parts, weighted by a share of the force that brings an entry in."""
    return rough_minimum(point, l1_relaxation(penalty, share * entry_gradients(penalty, curvature)))


def total_variation_start(point: Point, penalty: Proximable, gradient: Array, share: float) -> Point:
    """With total variation for the jumps, weighted by a share of the strongest pull of ``gradient`` on a link."""

    def relaxed(index: Array, part: Proximable) -> Proximable:
        if not isinstance(part, Jumps) or part.size < 2:
            return part
        weights = share * largest(np.cumsum(gradient[index] - gradient[index].mean())) * (part.jumps > 0)
        return Chain(part.size, -weights, weights)

    parts = [(index, relaxed(index, part)) for index, part in parts_of(penalty)]
    return rough_minimum(point, Blocks(penalty.size, parts) if isinstance(penalty, Blocks) else parts[0][1])
