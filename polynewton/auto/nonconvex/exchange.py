"""Moves between local minima of an entrywise penalty: entries enter the support, leave it, or trade places.

Each move is ranked on a quadratic model of the smooth part. The caller keeps one only if the objective falls.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array
from polynewton.penalties.base import Proximable
from polynewton.smooth.function import Point
from polynewton.systems import factors

_SINGLES, _SWAPS = 6, 12
"""The model ranks moves well, so only this many of the best single moves and swaps are tried."""
_BATCH_SHRINK = 3
"""Moves in a batch interfere with each other, so a batch that fails is cut by this factor."""
_CHOLESKY_SHIFT = 1e-12
"""A relative shift that lets a support with dependent columns be factored."""
_LEAST_CURVATURE_SHARE = 1e-9
"""A column in the span of the support keeps this share of its curvature, so that its move is finite."""


@dataclass(frozen=True)
class _Moves:
    """For each entry, where it would go and what that would gain."""

    target: Array
    gain: Array

    def ranked(self, least: float) -> Array:
        index = np.flatnonzero(self.gain > least)
        return index[np.argsort(-self.gain[index])]


def _gain(penalty: Proximable, x: Array, target: Array, gradient: Array, curvature: Array) -> Array:
    move = target - x
    return penalty.values(x) - penalty.values(target) - move * (gradient + 0.5 * curvature * move)


def _best_moves(penalty: Proximable, x: Array, gradient: Array, curvature: Array) -> _Moves:
    target = penalty.prox(x - gradient / curvature, 1.0 / curvature)
    return _Moves(target, _gain(penalty, x, target, gradient, curvature))


def batches(ranked: Array) -> Iterator[Array]:
    """Ever shorter heads of a ranking, down to two entries."""
    count = len(ranked)
    while count > 1:
        yield ranked[:count]
        count //= _BATCH_SHRINK


def _moved(x: Array, index: Array, target: Array) -> Array:
    result = x.copy()
    result[index] = target[index]
    return result


def lone_moves(point: Point, penalty: Proximable, curvature: Array, least: float) -> Iterator[Array]:
    """Points at which some entries have each moved to their own minimiser, with the others held fixed."""
    x = point.x
    moves = _best_moves(penalty, x, point.gradient, curvature)
    if penalty.constrained and point.function.quadratic and not point.function.convex:
        for bound in penalty.box():
            target = np.where(np.isfinite(bound), bound, x)
            gain = _gain(penalty, x, target, point.gradient, point.hessian.diagonal)
            moves = _Moves(np.where(gain > moves.gain, target, moves.target), np.maximum(gain, moves.gain))
    ranked = moves.ranked(least)
    for index in (*batches(ranked), *ranked[:_SINGLES, None]):
        yield _moved(x, index, moves.target)


class Exchange:
    """Moves after which the support is fitted again, as in stepwise regression, at a stationary point.

    The refit treats the penalty of the other entries as linear, which overrates it until one changes its sign.
    """

    def __init__(self, point: Point, penalty: Proximable, gram: Array) -> None:
        self.x, self.gradient, self.penalty, self.gram = point.x, point.gradient, penalty, gram
        self.support = penalty.face(point.x, -point.gradient).members
        factor = factors.cholesky(gram[np.ix_(self.support, self.support)], _CHOLESKY_SHIFT)
        root = np.linalg.inv(factor.lower) * factor.scale
        half = root @ gram[self.support]
        self.response = root.T @ half
        """Minus the change of the support for a unit change of each entry."""
        self.inverse_diagonal = np.einsum("ij,ij->j", root, root)
        """The diagonal of the inverse of the support's Gram matrix."""
        schur_diagonal = gram.diagonal() - np.einsum("ij,ij->j", half, half)
        self.curvature = np.maximum(schur_diagonal, _LEAST_CURVATURE_SHARE * gram.diagonal() + TINY)
        """The curvature that each entry meets when the support is fitted again."""
        self.outside = np.ones(len(self.x), bool)
        self.outside[self.support] = False

    def proposals(self, least: float) -> Iterator[Array]:
        entries, exits = self._entries(), self._exits()
        moves = _Moves(*np.where(self.outside, (entries.target, entries.gain), (exits.target, exits.gain)))
        ranked = moves.ranked(least)
        largest_batch = 2 + len(self.support) // 2  # The refit is a poor guide once most of the support changes.
        for index in batches(ranked[:largest_batch]):
            yield self._refit(_moved(self.x, index, moves.target), index)
        for index in ranked[:_SINGLES, None]:
            yield self._refit(_moved(self.x, index, moves.target), index)
        swaps, partners = self._swaps(exits)
        for entry in swaps.ranked(least)[:_SWAPS]:
            pair = np.array([entry, partners[entry]])
            yield self._refit(_moved(self.x, pair, np.where(self.outside, swaps.target, exits.target)), pair)

    def _entries(self) -> _Moves:
        """Each entry's best place, but no further than where it drives one of the support to its kink."""
        move = _best_moves(self.penalty, self.x, self.gradient, self.curvature).target - self.x
        crossing = (self.response * move / self.penalty.kink_offsets(self.x)[self.support, None]).max(axis=0)
        target = self.x + move / np.maximum(crossing, 1.0)
        return _Moves(target, _gain(self.penalty, self.x, target, self.gradient, self.curvature))

    def _exits(self) -> _Moves:
        """For each nonconvex entry of the support, the gain of returning to its centre."""
        centre = self.penalty.centres()
        may_leave = ~self.outside & ~np.isnan(centre)
        target = self.penalty.project(np.where(may_leave, centre, self.x))
        curvature = np.zeros(len(self.x))
        curvature[self.support] = 1.0 / self.inverse_diagonal
        gain = _gain(self.penalty, self.x, target, self.gradient, curvature)
        return _Moves(target, np.where(may_leave, gain, -np.inf))

    def _swaps(self, exits: _Moves) -> tuple[_Moves, Array]:
        """For each entry outside, its best place once the most fitting member has left; and that member."""
        multipliers = ((exits.target - self.x)[self.support] / self.inverse_diagonal)[:, None]
        gradients = self.gradient + multipliers * self.response
        curvatures = self.curvature + self.response**2 / self.inverse_diagonal[:, None]
        rows = (0.5 * gradients**2 / curvatures + exits.gain[self.support, None]).argmax(axis=0)
        pick, partners = (rows, np.arange(len(self.x))), self.support[rows]
        moves = _best_moves(self.penalty, self.x, gradients[pick], curvatures[pick])
        enters = self.outside & (moves.target != self.x)
        return _Moves(moves.target, np.where(enters, moves.gain + exits.gain[partners], -np.inf)), partners

    def _refit(self, x: Array, moved: Array) -> Array:
        rest = np.setdiff1d(self.support, moved, assume_unique=True)
        if len(rest):
            gradient_change = self.gram[np.ix_(rest, moved)] @ (x - self.x)[moved]
            x[rest] -= factors.cholesky(self.gram[np.ix_(rest, rest)], _CHOLESKY_SHIFT)(gradient_change)
        return self.penalty.project(x)
