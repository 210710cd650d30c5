"""Newton's model on a face, minimised over the box in which it is valid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Values, length, spread
from polynewton.operators.stored import Sparse
from polynewton.penalties.base import Unboxed
from polynewton.runtime import checkpoint
from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian
from polynewton.systems.reduced import ReducedSystem, newton_direction

_MOST_ROUNDS = 20
"""The model is only a guide, so a few changes of the active bounds are enough."""
_TALL = 2
"""With this many rows a column, the Gram matrix of sparse factors is likely smaller than they are."""
_GRAM_PRODUCTS = 30
"""The Gram matrix is formed if that costs no more than the products of a typical solve."""
_FORCING_MARGIN = 0.5
"""A Newton system is solved beyond the goal, since the projection loses some of its progress."""
_SHRINK, _MOST_CLIPPED, _MOST_UNCLIPPED = 0.25, 20, 5
"""Steps shrink fast while they are clipped. Short of the first bound the model falls, so few more are needed."""


def entry_limits(unboxed: Unboxed, x: Array, face: Face) -> tuple[Array, Array]:
    """How far each entry can go before it, or one tied to it, meets a bound or a knot."""
    lower, upper = spread(unboxed.lower, len(x)), spread(unboxed.upper, len(x))
    for knot in unboxed.knots:
        lower = np.where(knot < x, np.maximum(lower, knot), lower)
        upper = np.where(knot > x, np.minimum(upper, knot), upper)
    return (lower, upper) if face.cluster is None else (_highest(lower, face), -_highest(-upper, face))


def _highest(values: Array, face: Face) -> Array:
    """For each entry, the highest value in its cluster."""
    highest, result = np.full(face.width, -np.inf), values.copy()
    np.maximum.at(highest, face.labels, values[face.members])
    result[face.members] = highest[face.labels]
    return result


def _compact(hessian: Hessian) -> Hessian:
    """The Hessian as one sparse matrix, if its factors are sparse and so tall that this is the cheaper form."""
    factors = [term.outer for term in hessian.terms if not term.is_diagonal]
    if not factors or not hessian.explicit or not all(isinstance(factor, Sparse) for factor in factors):
        return hessian
    work = sum(np.square(np.diff(factor.sparse().indptr), dtype=float).sum() for factor in factors)
    tall = sum(factor.shape[0] for factor in factors) > _TALL * hessian.size
    return Hessian.of(hessian.matrix) if tall and work <= _GRAM_PRODUCTS * hessian.cost else hessian


@dataclass(frozen=True)
class _Move:
    """A move to ``x``, in the coordinates of the face, and its product with the model's Hessian."""

    x: Array
    reduced: Array
    image: Array


@dataclass(frozen=True)
class BoxModel:
    """``d @ (H + W + shift) @ d / 2 - rhs @ d`` for ``d`` along a face, with ``lower <= x + d <= upper``."""

    hessian: Hessian
    face: Face
    shift: Values
    lower: Array
    upper: Array

    def minimise(self, x: Array, rhs: Array, tolerance: float) -> Array:
        """``x + d`` by projected Newton steps, once the projected gradient has fallen by the factor ``tolerance``."""
        face, goal = self.face, None
        clusters = Face(face.width, np.arange(face.width), None, 1.0, face.curvature, face.flats, face.normals)
        system = ReducedSystem(_compact(self.hessian.on(face)), clusters, face.mean(self.shift))
        rhs = face.project(face.reduce(rhs))
        for _ in range(_MOST_ROUNDS):
            checkpoint()
            at_bound = np.where(face.expand(rhs) > 0, x >= self.upper, x <= self.lower)
            blocked = face.mean(at_bound.astype(float)) > 0
            error = length(rhs[~blocked])
            goal = tolerance * error if goal is None else goal
            if not error > goal:
                break
            free = clusters.without(blocked) if blocked.any() else clusters
            direction = face.expand(
                newton_direction(system.hessian, free, rhs, system.shift, _FORCING_MARGIN * goal / error)
            )
            whole = x + direction
            if free is clusters and (whole >= self.lower).all() and (whole <= self.upper).all():
                return whole
            if (found := self._projected_search(system, x, direction, rhs)) is None:
                break
            x, rhs = found.x, rhs - found.image
        return x

    def _projected_search(self, system: ReducedSystem, x: Array, direction: Array, rhs: Array) -> _Move | None:
        """Backtrack along the direction, clipped to the box, until the model falls."""
        bound = np.where(direction > 0, self.upper, self.lower)
        moving = (direction != 0) & (bound != x)
        breakpoints = np.divide(bound - x, direction, out=np.full(len(x), np.inf), where=moving)
        first = min(float(breakpoints.min()), 1.0)

        def move_at(size: float) -> _Move:
            target = np.where(breakpoints <= size, bound, np.clip(x + size * direction, self.lower, self.upper))
            reduced = self.face.reduce(target - x)
            return _Move(target, reduced, system.apply(reduced))

        def lowers_model(move: _Move, _: float) -> bool:
            return bool(move.reduced @ rhs > max(0.5 * (move.reduced @ move.image), 0.0))

        clipped = [size for size in shrinking(_MOST_CLIPPED, _SHRINK) if size > first]
        unclipped = [first * size for size in shrinking(_MOST_UNCLIPPED, _SHRINK)]
        found = backtracking_search(move_at, lowers_model, clipped + unclipped)
        return found.trial if found else None
