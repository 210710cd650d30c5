"""Minus the log partial likelihood of Cox's proportional hazards model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Values
from polynewton.compiling import compiled
from polynewton.runtime import cached_property
from polynewton.smooth.losses import GradientPart, Growth, Loss
from polynewton.smooth.risk_sets import Innovations, RiskSets
from polynewton.systems.hessian import WeightedGram

_FADED = 14.0
"""A sample this far below an event has a millionth of its hazard, and hardly holds the event's coefficient."""


class _Hazards:
    """The sums over the risk sets at one argument. Each is relative to the largest of its own terms."""

    def __init__(self, sets: RiskSets, eta: Array) -> None:
        self.sets, self.eta = sets, eta[sets.order]
        self.top = np.maximum.accumulate(self.eta)
        own, rescaling = np.exp(self.eta - self.top), np.exp(-np.diff(self.top, prepend=self.top[0]))
        self.sums = _recurrence(rescaling, own)
        self.shares = own / self.sums
        self.kept = rescaling * np.append(0.0, self.sums[:-1]) / self.sums
        """One minus the shares, without cancellation."""
        untied = np.exp(self.top[sets.before] - self.top[sets.last]) * self.sums[sets.before] * (sets.first > 0)
        whole, partial = (1.0 - sets.discount) * self.sums[sets.last], sets.discount * untied
        self.denominators = whole + partial
        self.on_whole, self.on_partial = whole / self.denominators, partial / self.denominators

    @cached_property
    def losses(self) -> Array:
        """The term of each event."""
        return np.log(self.denominators) + (self.top[self.sets.last] - self.eta[self.sets.events])

    @cached_property
    def exposures(self) -> Array:
        """For each prefix, the number of events that are expected to fall in it while all of it is at risk."""
        sets, count = self.sets, len(self.eta)
        ending = np.bincount(sets.last, self.on_whole, count) + np.bincount(sets.before, self.on_partial, count)
        return _recurrence(np.append(0.0, self.kept[:0:-1]), ending[::-1].copy())[::-1]

    def curvature(self, weight: float) -> WeightedGram:
        """The sum of the covariances within the risk sets, in which nothing cancels."""
        sets, core, ties = self.sets, self.shares * self.kept * self.exposures, None
        if sets.discount.any():  # A mixture of two prefixes adds the square of the distance between their means.
            between = np.bincount(sets.tie, self.on_whole * self.on_partial)
            moves = sp.csr_array((self.shares[sets.events], (sets.tie, sets.events)), (len(between), len(core)))
            if len(used := np.flatnonzero(between)):
                core, ties = np.append(core, between[used]), moves[used]
        return WeightedGram(Innovations(sets, self.shares, ties), weight * core)


@dataclass(eq=False)
class Cox(Loss):
    """``weight * cox(u + offset)``. The value and each derivative take linear time."""

    sets: RiskSets
    weight: float = 1.0
    offset: Values = 0.0
    _last: tuple[Array, _Hazards] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.size, self.convex = self.sets.size, self.weight >= 0

    def describe(self) -> str:
        return "Cox partial likelihood"

    def placed(self, weight: float, offset: Values) -> Cox:
        """A multiple of this loss, of a shifted argument."""
        return replace(self, weight=weight * self.weight, offset=offset + self.offset)

    def _at(self, u: Array) -> _Hazards:
        last = self._last
        if last is None or not np.array_equal(last[0], u):
            last = self._last = u.copy(), _Hazards(self.sets, u + self.offset)
        return last[1]

    def value(self, u: Array) -> float:
        return self.weight * float(self._at(u).losses.sum())

    def gradient_parts(self, u: Array) -> list[GradientPart]:
        hazards, order = self._at(u), self.sets.order
        expected, observed = np.zeros((2, self.size))
        expected[order], observed[order[self.sets.events]] = hazards.shares * hazards.exposures, 1.0
        cancelled = abs(self.weight) * np.minimum(expected, observed)
        return [GradientPart(self._identity, self.weight * (expected - observed), cancelled)]

    def hessian(self, u: Array) -> list[WeightedGram]:
        return [self._at(u).curvature(self.weight)]

    def scaled_gap(self, u: Array, scale: float) -> float:
        """A bound: the scaled gradient moves each event's distribution towards the sample that had the event.

        The gap of a log-sum-exp is the relative entropy of the two distributions.
        """
        from scipy.special import xlogy

        surprise = self._at(u).losses - np.log1p(-self.sets.discount)
        others = -scale * np.expm1(-surprise)
        own = 1 - others  # The probability of the sample that had the event, after the move.
        relative_entropies = xlogy(others, scale) + xlogy(own, own) + own * surprise
        return self.weight * float(relative_entropies.sum())

    def growth(self) -> list[Growth]:
        if not self.convex:
            return super().growth()
        comparisons = self.sets.comparisons()
        return [] if comparisons is None else [Growth(comparisons, 0.0, np.inf, -1.0)]

    def fading_rows(self, u: Array) -> Array | None:
        hazards, fading = self._at(u), np.zeros(self.size, bool)
        fading[self.sets.order] = hazards.eta < hazards.top[-1] - _FADED
        return fading if self.convex else None


@compiled
def _recurrence(factors: Array, terms: Array) -> Array:
    """The sums ``s[i] = factors[i]*s[i - 1] + terms[i]``."""
    sums, total = np.empty(len(terms)), 0.0
    for i in range(len(terms)):
        total = sums[i] = factors[i] * total + terms[i]
    return sums
