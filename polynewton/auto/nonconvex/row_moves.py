"""Moves between the convex models of a program: rows are released, are pinned at zero, or trade places."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import TINY, Array, spread
from polynewton.auto.nonconvex.exchange import batches
from polynewton.auto.nonconvex.majorants import Majorants, Solution
from polynewton.auto.nonconvex.row_response import respond

_SUPPORT_PER_RELEASE = 4
"""The model is a poor guide once the support grows by more than one row for so many."""
_VANISHES = 1e-3
"""A row that a move shrinks to this share is tied to the moved one, as the edges along a boundary in a grid are."""
_DIGITS = 6
"""Gains that agree in so many digits of their logarithms belong to tied rows, and so to the same move."""
NUDGE = 1e-100
"""The least value of a released row. It only has to differ from zero."""


class Moves:
    """The neighbours of a solution, ranked on a quadratic model. Each is given by values for the rows."""

    def __init__(self, models: Majorants, solution: Solution) -> None:
        self.models, self.rows = models, solution.rows
        slopes, lower, upper = _slopes_and_bounds(models, solution)
        self.response = response = respond(models, solution, slopes)
        free, pinned = response.free, response.pinned
        self.slopes, self.lower, self.upper = slopes[pinned], lower[pinned], upper[pinned]
        self.spare = models.spare_nonzeros(self.rows)
        self.targets = np.clip(self.slopes / response.pinned_curvature, self.lower, self.upper)
        self.release_gains = self._fall(self.targets) - models.values(pinned, self.targets)
        values = self.rows[free]
        self.sensitivity = np.maximum(response.sensitivity.diagonal(), TINY**0.5)
        after = values[:, None] - response.sensitivity * (values / self.sensitivity)
        vanishing = (np.abs(after) <= _VANISHES * np.abs(values[:, None])) | np.eye(len(free), dtype=bool)
        self.savings = (models.values(free, values) - solution.duals[free] * values) @ vanishing
        """What the penalty saves when a row is pinned, beyond the first-order rise of the other terms."""
        self.pin_gains = self.savings - 0.5 * values**2 / self.sensitivity

    def _fall(self, targets: Array) -> Array:
        """How far the quadratic model falls if each pinned row is released to its target."""
        return targets * (self.slopes - 0.5 * self.response.pinned_curvature * targets)

    def proposals(self, count: int, least: float) -> Iterator[Array]:
        """Batches of promising moves, then up to ``count`` of each kind that are predicted to gain over ``least``."""
        free, pinned = self.response.free, self.response.pinned
        releases = _ranked(np.where(self.spare[pinned] > 0, self.release_gains, -np.inf), least)
        pins = _ranked(np.where(np.isinf(self.spare[free]), self.pin_gains, -np.inf), least)
        most_releases = min(self.spare[pinned[releases]].min(initial=np.inf), 1 + len(free) // _SUPPORT_PER_RELEASE)
        for batch in batches(pins[self.pin_gains[pins] > 0]):
            yield self._moved(free[batch], 0.0)
        for batch in batches(releases[self.release_gains[releases] > 0][: int(most_releases)]):
            yield self._moved(pinned[batch], self._nonzero(self.targets[batch]))
        singles = [(self.pin_gains[j], free[[j]], np.zeros(1)) for j in pins[:count]]
        singles += [(self.release_gains[i], pinned[[i]], self._nonzero(self.targets[[i]])) for i in releases[:count]]
        singles.sort(key=lambda move: -move[0])
        yield from (self._moved(index, values) for gain, index, values in singles if gain > 0)
        moves = [move for move in singles if not move[0] > 0] + self._swaps(2 * count, least)
        for _, index, values in sorted(moves, key=lambda move: -move[0]):
            yield self._moved(index, values)

    def _swaps(self, count: int, least: float) -> list[tuple[float, Array, Array]]:
        """The best pairs of a free row to pin and a pinned row to release: the gain, both rows, and their values."""
        response, values, sensitivity = self.response, self.rows[self.response.free, None], self.sensitivity[:, None]
        if not response.transfer.size:
            return []
        slopes = self.slopes * sensitivity - response.transfer * values
        curvatures = response.pinned_curvature * sensitivity + response.transfer**2 + TINY
        targets = np.clip(slopes / curvatures, self.lower, self.upper)
        pin_costs = 0.5 * (values + response.transfer * targets) ** 2 / sensitivity
        gains = self._fall(targets) + self.savings[:, None] - pin_costs
        count = min(count, gains.size)
        leaving, entering = np.unravel_index(np.argpartition(-gains, count - 1, axis=None)[:count], gains.shape)
        targets = targets[leaving, entering]
        pairs = np.column_stack([response.free[leaving], response.pinned[entering]])
        gains = gains[leaving, entering] - self.models.values(pairs[:, 1], targets)
        moved = np.column_stack([np.zeros(count), self._nonzero(targets)])
        return [move for move in zip(gains, pairs, moved) if move[0] > least]

    @staticmethod
    def _nonzero(values: Array) -> Array:
        return np.where(values == 0, NUDGE, values)

    def _moved(self, index: Array, values: Array | float) -> Array:
        """The rows with some changed, and with them those of other terms on the same variables."""
        models, rows = self.models, self.rows.copy()
        rows[index] = values
        if len(models.terms) > 1:
            entries, x = index[models.variable[index] >= 0], np.full(models.program.size + 1, np.nan)
            x[models.variable[entries]] = (rows - models.offset)[entries] / models.gain[entries]
            shared = models.gain * x[models.variable] + models.offset
            rows = np.where(np.isnan(shared), rows, shared)
            rows[index] = values
        return rows


def _slopes_and_bounds(models: Majorants, solution: Solution) -> tuple[Array, Array, Array]:
    """How steeply the objective falls along each row if bounds are set aside, and those bounds."""
    slopes, iterate = solution.duals.copy(), solution.iterate
    lower, upper = np.full((2, len(slopes)), [[-np.inf], [np.inf]])
    entries = np.flatnonzero(models.variable >= 0)
    index, gain, x = models.variable[entries], models.gain[entries], iterate.x
    terms = zip(models.program.coupled, iterate.duals)
    descent = -sum((term.jacobian(x).adjoint(dual) for term, dual in terms), iterate.point.gradient)
    descent += np.bincount(index, gain * slopes[entries], len(x))
    slopes[entries] = models.base.unboxed().penalty.subgradient_residual(x, descent)[index] / gain
    ends = [gain * spread(bound, len(x))[index] + models.offset[entries] for bound in models.base.box()]
    lower[entries], upper[entries] = np.minimum(*ends), np.maximum(*ends)
    return slopes, lower, upper


def _ranked(gains: Array, least: float) -> Array:
    """The positions of the gains above ``least``, the largest first, with one of each set that is tied."""
    index = np.flatnonzero(gains > least)
    levels = np.column_stack([np.sign(gains[index]), np.log(np.abs(gains[index]) + TINY).round(_DIGITS)])
    index = index[np.unique(levels, axis=0, return_index=True)[1]]
    return index[np.argsort(-gains[index])]
