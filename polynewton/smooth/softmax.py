"""The multinomial loss."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from polynewton.arrays import Array, Values, inner, is_constant
from polynewton.operators.softmax import SoftmaxCurvature
from polynewton.operators.structured import Totals
from polynewton.smooth.conic import AffineRows, ConicBuilder
from polynewton.smooth.losses import GradientPart, Loss
from polynewton.systems.hessian import WeightedGram


@dataclass(eq=False)
class RowLogSumExp(Loss):
    """``weights @ log_sum_exp(scale*U + offset, axis=1) + sum(tilt*U)``, for ``U`` flattened by rows."""

    size: int
    weights: Array
    scale: float = 1.0
    offset: Values = 0.0
    tilt: Values = 0.0
    _last: tuple[Array | None, Array, Array] = field(init=False, repr=False)
    """The latest argument with its `_softmax`, which the value and the derivatives share."""

    def __post_init__(self) -> None:
        self._last = (None, np.zeros(0), np.zeros(0))

    def describe(self) -> str:
        return "log_sum_exp"

    def _softmax(self, u: Array) -> tuple[Array, Array]:
        """The value of each row, and the share of each entry in its row's sum of exponentials."""
        argument, values, shares = self._last
        if argument is not u:
            # NumPy reduces across long rows far faster than along short ones.
            columns = np.ascontiguousarray((self.scale * u + self.offset).reshape(len(self.weights), -1).T)
            top = columns.max(axis=0)
            columns -= top
            totals = np.exp(columns, out=columns).sum(axis=0)
            columns /= totals
            values, shares = top + np.log(totals), np.ascontiguousarray(columns.T)
            self._last = (u, values, shares)
        return values, shares

    def value(self, u: Array) -> float:
        value = inner(self.weights, self._softmax(u)[0])
        return value if is_constant(self.tilt, 0.0) else value + inner(self.tilt, u)

    def gradient_parts(self, u: Array) -> list[GradientPart]:
        slope = (self._softmax(u)[1] * (self.scale * self.weights)[:, None]).ravel()
        return [GradientPart(self._identity, slope + self.tilt, np.abs(self.tilt))]

    def hessian(self, u: Array) -> list[WeightedGram]:
        return [WeightedGram(self._identity, SoftmaxCurvature(self._softmax(u)[1], self.scale**2 * self.weights))]

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        """A bound on a row is valid if the exponentials of the entries minus it add up to at most one."""
        rows = np.flatnonzero(self.weights)
        if not len(rows):
            return u.total(self.tilt)
        entries = np.arange(self.size).reshape(len(self.weights), -1)[rows]
        labels, bounds = np.repeat(np.arange(len(rows)), entries.shape[1]), builder.variables(len(rows))
        shares = builder.above_exp((u * self.scale + self.offset)[entries.ravel()] - bounds[labels])
        builder.nonnegative(-shares.mapped(Totals(entries.size, labels, len(rows))) + 1.0)
        return bounds.total(self.weights[rows]) + u.total(self.tilt)
