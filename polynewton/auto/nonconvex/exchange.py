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
from polynewton.steps.entrywise import bounds, centres, entry_values, kink_offsets
from polynewton.systems import factors

_SINGLES = 6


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
    return entry_values(penalty, x) - entry_values(penalty, target) - move * (gradient + 0.5 * curvature * move)


def _best_moves(penalty: Proximable, x: Array, gradient: Array, curvature: Array) -> _Moves:
    target = penalty.prox(x - gradient / curvature, 1.0 / curvature)
    return _Moves(target, _gain(penalty, x, target, gradient, curvature))


def _batches(ranked: Array) -> Iterator[Array]:
    """Ever shorter heads of a ranking, down to two entries."""
    count = len(ranked)
    while count > 1:
        yield ranked[:count]
        count //= 3


def _moved(x: Array, index: Array, target: Array) -> Array:
    result = x.copy()
    result[index] = target[index]
    return result


def lone_moves(point: Point, penalty: Proximable, curvature: Array, least: float) -> Iterator[Array]:
    """Points at which some entries have each gone where is best while all the others stay."""
    x = point.x
    moves = _best_moves(penalty, x, point.gradient, curvature)
    if penalty.constrained and point.function.quadratic and not point.function.convex:
        for bound in bounds(penalty):
            target = np.where(np.isfinite(bound), bound, x)
            gain = _gain(penalty, x, target, point.gradient, point.hessian.diagonal)
            moves = _Moves(np.where(gain > moves.gain, target, moves.target), np.maximum(gain, moves.gain))
    ranked = moves.ranked(least)
    for index in (*_batches(ranked), *ranked[:_SINGLES, None]):
        yield _moved(x, index, moves.target)


class Exchange:
    """Moves after which the support is fitted again, as in stepwise regression, at a stationary point.

    The refit treats the penalty of the other entries as linear, which overrates it until one changes its sign.
    """

    def __init__(self, point: Point, penalty: Proximable, gram: Array) -> None:
        self.x, self.gradient, self.penalty, self.gram = point.x, point.gradient, penalty, gram
        self.support = penalty.face(point.x, -point.gradient).members
        factor = factors.cholesky(gram[np.ix_(self.support, self.support)], 1e-12)
        root = np.linalg.inv(factor.lower) * factor.scale
        half = root @ gram[self.support]
        self.response = root.T @ half
        """Minus the change of the support for a unit change of each entry."""
        self.inverse_weight = np.einsum("ij,ij->j", root, root)
        self.curvature = np.maximum(gram.diagonal() - np.einsum("ij,ij->j", half, half), 1e-9 * gram.diagonal() + TINY)
        self.outside = np.ones(len(self.x), bool)
        self.outside[self.support] = False

    def proposals(self, least: float) -> Iterator[Array]:
        entries, exits = self._entries(), self._exits()
        moves = _Moves(*np.where(self.outside, (entries.target, entries.gain), (exits.target, exits.gain)))
        ranked = moves.ranked(least)
        for index in _batches(ranked[: 2 + len(self.support) // 2]):
            yield self._refit(_moved(self.x, index, moves.target), index)
        for index in ranked[:_SINGLES, None]:
            yield self._refit(_moved(self.x, index, moves.target), index)
        swaps, partners = self._swaps(exits)
        for entry in swaps.ranked(least)[: 2 * _SINGLES]:
            pair = np.array([entry, partners[entry]])
            yield self._refit(_moved(self.x, pair, np.where(self.outside, swaps.target, exits.target)), pair)

    def _entries(self) -> _Moves:
        """Each entry's best place, but no further than where it drives one of the support to its kink."""
        move = _best_moves(self.penalty, self.x, self.gradient, self.curvature).target - self.x
        crossing = (self.response * move / kink_offsets(self.penalty, self.x)[self.support, None]).max(axis=0)
        target = self.x + move / np.maximum(crossing, 1.0)
        return _Moves(target, _gain(self.penalty, self.x, target, self.gradient, self.curvature))

    def _exits(self) -> _Moves:
        centre = centres(self.penalty)
        may_leave = ~self.outside & ~np.isnan(centre)
        target = self.penalty.project(np.where(may_leave, centre, self.x))
        curvature = np.zeros(len(self.x))
        curvature[self.support] = 1.0 / self.inverse_weight
        gain = _gain(self.penalty, self.x, target, self.gradient, curvature)
        return _Moves(target, np.where(may_leave, gain, -np.inf))

    def _swaps(self, exits: _Moves) -> tuple[_Moves, Array]:
        """For each entry outside, its best place once the most fitting member has left; and that member."""
        push = ((exits.target - self.x)[self.support] / self.inverse_weight)[:, None]
        gradients = self.gradient + push * self.response
        curvatures = self.curvature + self.response**2 / self.inverse_weight[:, None]
        rows = (0.5 * gradients**2 / curvatures + exits.gain[self.support, None]).argmax(axis=0)
        pick, partners = (rows, np.arange(len(self.x))), self.support[rows]
        moves = _best_moves(self.penalty, self.x, gradients[pick], curvatures[pick])
        enters = self.outside & (moves.target != self.x)
        return _Moves(moves.target, np.where(enters, moves.gain + exits.gain[partners], -np.inf)), partners

    def _refit(self, x: Array, moved: Array) -> Array:
        rest = np.setdiff1d(self.support, moved, assume_unique=True)
        if len(rest):
            push = self.gram[np.ix_(rest, moved)] @ (x - self.x)[moved]
            x[rest] -= factors.cholesky(self.gram[np.ix_(rest, rest)], 1e-12)(push)
        return self.penalty.project(x)
