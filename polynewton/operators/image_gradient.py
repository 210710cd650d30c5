"""The differences of an image that isotropic total variation measures. It stores nothing."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, spread
from polynewton.operators.base import Operator


class ImageGradient(Operator):
    """The steps down, then the steps across, from each pixel outside the last row and the last column."""

    def __init__(self, height: int, width: int) -> None:
        self.height, self.width = height, width
        self.shape = (2 * (height - 1) * (width - 1), height * width)

    @property
    def cost(self) -> float:
        return 2.0 * self.shape[0]

    def describe(self) -> str:
        return "differences"

    def _combine(self, x: Array, operation: np.ufunc) -> Array:
        image = x.reshape(self.height, self.width, *x.shape[1:])
        steps = np.empty((2, *image[1:, 1:].shape))
        operation(image[1:, :-1], image[:-1, :-1], out=steps[0])
        operation(image[:-1, 1:], image[:-1, :-1], out=steps[1])
        return steps.reshape(self.shape[0], *x.shape[1:])

    def _distribute(self, y: Array, sign: float) -> Array:
        down, across = y.reshape(2, self.height - 1, self.width - 1, *y.shape[1:])
        image = np.zeros((self.height, self.width, *y.shape[1:]))
        np.add(down, across, out=image[:-1, :-1])
        image *= sign
        image[1:, :-1] += down
        image[:-1, 1:] += across
        return image.reshape(self.shape[1], *y.shape[1:])

    def apply(self, x: Array) -> Array:
        return self._combine(x, np.subtract)

    def adjoint(self, y: Array) -> Array:
        return self._distribute(y, -1.0)

    def magnitude(self, x: Array) -> Array:
        return self._combine(x, np.add)

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return self._distribute(y, 1.0)[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._distribute(spread(weights, self.shape[0]), 1.0)

    def matrix(self) -> Matrix:
        tails = np.arange(self.shape[1]).reshape(self.height, self.width)[:-1, :-1].ravel()
        ends = np.column_stack([np.tile(tails, 2), np.concatenate([tails + self.width, tails + 1])]).ravel()
        return sp.csr_array((np.tile([-1.0, 1.0], self.shape[0]), ends, np.arange(0, len(ends) + 1, 2)), self.shape)

    def columns(self, index: Array) -> Matrix:
        return self.matrix()[:, index]
