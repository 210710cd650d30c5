"""Extrapolation of a slow iteration. See Walker and Ni, "Anderson acceleration for fixed-point iterations"."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array

_REGULARISATION = 1e-10
"""This share of the diagonal keeps the weights bounded when the remembered changes are nearly dependent."""


class Anderson:
    """Combines the latest images of a map with the weights that make the combination of their residuals shortest."""

    def __init__(self, size: int, memory: int) -> None:
        self._images, self._residuals = np.empty((2, memory, size))
        self._gram = np.empty((memory, memory))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._previous: tuple[Array, Array] | None = None

    def extrapolate(self, image: Array, residual: Array) -> Array:
        """The next point, given the image of the latest one and its residual. It is the image itself at first."""
        previous, self._previous = self._previous, (image, residual)
        if previous is None:
            return image
        slot, self._count = self._count % len(self._gram), self._count + 1
        used = min(self._count, len(self._gram))
        np.subtract(image, previous[0], out=self._images[slot])
        np.subtract(residual, previous[1], out=self._residuals[slot])
        changes = self._residuals[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = changes @ changes[slot]
        gram = self._gram[:used, :used]
        # Where the residual hardly changes, as on a drift, the shift keeps the step from growing without bound.
        shift = _REGULARISATION * (gram.diagonal() + residual @ residual)
        if not (np.isfinite(gram.sum()) and shift.all()):
            return image
        return image - np.linalg.solve(gram + np.diag(shift), changes @ residual) @ self._images[:used]
