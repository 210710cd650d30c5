"""Newton's model on a face, minimised over the box in which it is valid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from polynewton.arrays import Array, Values, length, spread
from polynewton.operators.stored import Sparse
from polynewton.penalties.base import Proximable
from polynewton.penalties.blocks import Blocks
from polynewton.penalties.jumps import Jumps
from polynewton.penalties.separable import Separable
from polynewton.penalties.sparsity import Count, Sparsity
from polynewton.runtime import checkpoint
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian
from polynewton.systems.reduced import ReducedSystem, newton_direction

_ROUNDS = 20


@dataclass(frozen=True)
class Unboxed:
    """A penalty apart from its box. Where the two do not separate, the penalty is whole and the box is infinite."""

    penalty: Proximable
    lower: Values = -np.inf
    upper: Values = np.inf
    knots: list[Values] = field(default_factory=list)
    """For each entry, the places where its slope jumps; infinity stands for none."""

    def limits(self, x: Array, face: Face) -> tuple[Array, Array]:
        """How far each entry can go before it, or one tied to it, meets a bound or a knot."""
        lower, upper = spread(self.lower, len(x)), spread(self.upper, len(x))
        for knot in self.knots:
            lower = np.where(knot < x, np.maximum(lower, knot), lower)
            upper = np.where(knot > x, np.minimum(upper, knot), upper)
        return (lower, upper) if face.cluster is None else (_highest(lower, face), -_highest(-upper, face))


def _highest(values: Array, face: Face) -> Array:
    highest, result = np.full(face.width, -np.inf), values.copy()
    np.maximum.at(highest, face.labels, values[face.members])
    result[face.members] = highest[face.labels]
    return result


def unbox(penalty: Proximable) -> Unboxed:
    if isinstance(penalty, Separable):
        knots = [np.where(kink.left < kink.right, kink.at, np.inf) for kink in penalty.kinks]
        return Unboxed(replace(penalty, lower=-np.inf, upper=np.inf), penalty.lower, penalty.upper, knots)
    if isinstance(penalty, Sparsity):
        base = unbox(penalty.base)
        assert isinstance(base.penalty, Separable)
        knots = base.knots if isinstance(penalty.profile, Count) else [penalty.centre]
        return replace(base, penalty=replace(penalty, base=base.penalty), knots=knots)
    if isinstance(penalty, Jumps):
        free = Jumps(penalty.jumps, penalty.nonzeros, Separable(penalty.size))
        return Unboxed(free, penalty.bounds.lower, penalty.bounds.upper)
    if not isinstance(penalty, Blocks):
        return Unboxed(penalty)
    parts = [(index, unbox(part)) for index, part in penalty.parts]
    table = np.full((2 + max(len(part.knots) for _, part in parts), penalty.size), np.inf)
    for index, part in parts:
        for row, values in zip(table, (part.lower, part.upper, *part.knots)):
            row[index] = values
    return Unboxed(Blocks(penalty.size, [(i, part.penalty) for i, part in parts]), table[0], table[1], list(table[2:]))


def _compact(hessian: Hessian) -> Hessian:
    """The Hessian as one sparse matrix, if its factors are sparse and so tall that this is the cheaper form."""
    factors = [term.outer for term in hessian.terms if not term.is_diagonal]
    if not factors or not hessian.explicit or not all(isinstance(factor, Sparse) for factor in factors):
        return hessian
    work = sum(np.square(np.diff(factor.sparse().indptr), dtype=float).sum() for factor in factors)
    tall = sum(factor.shape[0] for factor in factors) > 2 * hessian.size
    return Hessian.of(hessian.matrix) if tall and work <= 30 * hessian.cost else hessian


@dataclass(frozen=True)
class BoxModel:
    """``d @ (H + W + shift) @ d / 2 - pull @ d`` for ``d`` along a face, with ``lower <= x + d <= upper``."""

    hessian: Hessian
    face: Face
    shift: Values
    lower: Array
    upper: Array

    def minimise(self, x: Array, pull: Array, tolerance: float) -> Array:
        """``x + d`` by projected Newton steps, once the projected gradient has fallen by the factor ``tolerance``."""
        face, goal = self.face, None
        clusters = Face(face.width, np.arange(face.width), None, 1.0, face.curvature, face.flats, face.normals)
        system = ReducedSystem(_compact(self.hessian.on(face)), clusters, face.mean(self.shift))
        pull = face.project(face.reduce(pull))
        for _ in range(_ROUNDS):
            checkpoint()
            blocked = face.mean(1.0 * np.where(face.expand(pull) > 0, x >= self.upper, x <= self.lower)) > 0
            error = length(pull[~blocked])
            goal = tolerance * error if goal is None else goal
            if not error > goal:
                break
            free = clusters.without(blocked) if blocked.any() else clusters
            direction = face.expand(newton_direction(system.hessian, free, pull, system.shift, 0.5 * goal / error))
            whole = x + direction
            if free is clusters and (whole >= self.lower).all() and (whole <= self.upper).all():
                return whole
            for target in self._projected_path(x, direction):
                move = face.reduce(target - x)
                image = system.apply(move)
                if move @ pull > max(0.5 * (move @ image), 0.0):
                    x, pull = target, pull - image
                    break
            else:
                break
        return x

    def _projected_path(self, x: Array, direction: Array) -> Iterator[Array]:
        """Ever shorter steps, clipped to the box, down to the one that just reaches its first side."""
        side = np.where(direction > 0, self.upper, self.lower)
        moving = (direction != 0) & (side != x)
        room = np.divide(side - x, direction, out=np.full(len(x), np.inf), where=moving)
        first = min(float(room.min()), 1.0)
        sizes = 0.25 ** np.arange(20)
        for size in (*sizes[sizes > first], *(first * sizes[:5])):
            yield np.where(room <= size, side, np.clip(x + size * direction, self.lower, self.upper))
