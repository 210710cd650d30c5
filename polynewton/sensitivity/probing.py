"""Derivatives of a cheap function of a datum, from a few nearby values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.errors import ModelError

_FEW = 16
"""Up to this many entries, one probe for each is about as cheap as probing them together."""
_ROUNDING, _NOISE_MARGIN = 1e-14, 10
"""The relative error of a value, and how many times a difference of several values may magnify it."""
_KINK_SHARE, _FLOOR_SHARE = 1e-3, 0.1
"""A second difference above this share of the first shows a kink. Small first ones are floored by the largest."""
_MATCH = 1e-7
"""Two probes of one derivative agree to this share of the largest, which allows for their truncation error."""


class Unsteady(Exception):
    """The function has a kink or a jump within the step."""


class Probe:
    """Differences of second order from one side, so that weights of zero never turn negative.

    ``function`` takes the datum's flat entries. ``noise`` bounds the rounding error of each entry of its value.
    """

    def __init__(self, function: Callable[[Array], Array], origin: Array, sizes: Array, noise: Array) -> None:
        self.function, self.origin, self.sizes = function, origin, sizes
        self.base = function(origin)
        self.noise = noise + _ROUNDING * np.abs(self.base)

    def change(self, step: Array) -> Array:
        """The derivative times a small step."""
        try:
            return self.one_sided(step)
        except ModelError:
            return -self.one_sided(-step)

    def one_sided(self, step: Array) -> Array:
        near, far = (self.function(self.origin + factor * step) for factor in (1.0, 2.0))
        if near.shape != self.base.shape or far.shape != self.base.shape:
            raise Unsteady
        first, second = near - self.base, (far - near) - (near - self.base)
        scale = np.abs(first) + _FLOOR_SHARE * largest(first)
        if not (np.abs(second) <= _KINK_SHARE * scale + _NOISE_MARGIN * self.noise).all():
            raise Unsteady
        return first - 0.5 * second

    def gradient(self) -> Array:
        """The gradient of the sum of the function's entries.

        Most entries depend on one entry of the datum at most, and are all differentiated together: steps in the
        patterns of the binary digits show which one it is. For the others the datum is split until that holds.
        """
        totals = np.zeros(len(self.origin))
        self._collect(np.flatnonzero(self.sizes), np.ones(len(self.base), bool), totals)
        return totals / np.where(self.sizes > 0, self.sizes, 1.0)

    def _along(self, index: Array, shares: Array | float, rows: Array) -> Array:
        step = np.zeros(len(self.origin))
        step[index] = self.sizes[index] * shares
        return self.change(step) * rows

    def _collect(self, index: Array, rows: Array, totals: Array) -> None:
        if len(index) <= _FEW:
            for entry in index:
                totals[entry] += self._along(entry, 1.0, rows).sum()
            return
        shares = np.random.default_rng(0).uniform(0.5, 1.5, len(index))
        together, uneven = self._along(index, 1.0, rows), self._along(index, shares, rows)
        slack = _MATCH * largest(together) + _NOISE_MARGIN * self.noise
        owner, single = np.zeros(len(rows), np.intp), rows.copy()
        for digit in range((len(index) - 1).bit_length()):
            part = self._along(index, (np.arange(len(index)) >> digit) & 1, rows)
            present = np.abs(part) > 0.5 * np.abs(together)
            owner += present.astype(np.intp) << digit
            single &= np.abs(part - present * together) <= slack
        owner = np.minimum(owner, len(index) - 1)
        single &= np.abs(uneven - shares[owner] * together) <= slack
        totals[index] += np.bincount(owner[single], together[single], len(index))
        if (left := rows & ~single).any():
            self._collect(index[::2], left, totals)
            self._collect(index[1::2], left, totals)
