"""Orthonormal bases of the null spaces of dense unit rows, of which few change from one call to the next."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, largest

_PANEL = 48
"""Reflections are applied this many at a time, which makes matrix products of them."""
_DEPENDENT = 1e-10
"""Unit rows with a smaller pivot or singular value are dependent."""
_LEAST_UPDATED, _MOST_CHANGED = 100, 0.4
"""An update pays from this many rows on, if at most that share of them comes or goes."""
_LEAST_PIVOT, _MOST_CORRECTION = 1e-6, 1e-8
"""An update with a smaller pivot, or whose rounding needs a larger correction, gives way to a new factorisation."""


class NullBases:
    """It keeps the last independent rows, their basis, and their dual rows: ``rows @ duals.T`` is the identity."""

    def __init__(self) -> None:
        self._rows = self._basis = self._triangle = np.zeros((0, 0))
        self._duals: Array | None = None

    def of(self, rows: Array) -> Array:
        """By an update, or a QR factorisation; for dependent rows by the costlier singular value decomposition."""
        height, width = rows.shape
        if height <= width:
            if height >= _LEAST_UPDATED and self._rows.shape[1] == width and self._update(rows):
                return self._basis
            packed, weights = np.linalg.qr(rows.T, mode="raw")
            if np.abs(packed.diagonal()).min() > _DEPENDENT:
                self._rows, self._basis, self._duals = rows, _last_columns(packed, weights), None
                self._triangle = packed[:, :height]
                return self._basis
        _, values, vectors = np.linalg.svd(rows, full_matrices=height < width)
        return vectors[np.count_nonzero(values > _DEPENDENT) :].T

    def _update(self, rows: Array) -> bool:
        """The dual of a row that goes joins the basis, and a row that comes takes a direction out of it."""
        old, new = ([row.tobytes() for row in own] for own in (self._rows, rows))
        shared = set(old) & set(new)
        stays, added = np.array([key in shared for key in old]), rows[[key not in shared for key in new]]
        if len(old) + len(new) - 2 * len(shared) > _MOST_CHANGED * len(new):
            return False
        if self._duals is None:
            inverse = np.linalg.inv(np.tril(self._triangle))
            self._duals = inverse.T @ (inverse @ self._rows)
        gone, duals = self._duals[~stays].T, self._duals[stays]
        freed = np.linalg.qr(gone - self._basis @ (self._basis.T @ gone))[0]
        basis = np.hstack([self._basis, freed])
        duals -= (duals @ freed) @ freed.T
        if count := len(added):
            rotation, triangle = np.linalg.qr((added @ basis).T, mode="complete")
            if np.abs(triangle.diagonal()).min() < _LEAST_PIVOT:
                return False
            basis = basis @ rotation
            basis, own = basis[:, count:], np.linalg.solve(triangle[:count], basis[:, :count].T)
            duals = np.vstack([duals - (duals @ added.T) @ own, own])
        rows = np.vstack([self._rows[stays], added])
        if not largest(correction := duals.T @ (rows @ basis)) <= _MOST_CORRECTION:
            return False
        self._rows, self._basis, self._duals = rows, basis - correction, duals
        return True


def _last_columns(packed: Array, weights: Array) -> Array:
    """The columns of a packed QR factorisation's Q beyond the rank. NumPy can only form all of Q, which costs more.

    See Schreiber and Van Loan, "A storage-efficient WY representation for products of Householder transformations".
    """
    height, width = packed.shape
    columns = np.eye(width, width - height, -height)
    for first in reversed(range(0, height, _PANEL)):
        reflectors, own = np.triu(packed[first : first + _PANEL, first:]), weights[first : first + _PANEL, None]
        np.fill_diagonal(reflectors, 1.0)
        coupling = np.eye(len(own)) + own * np.triu(reflectors @ reflectors.T, 1)
        columns[first:] -= reflectors.T @ ((np.linalg.inv(coupling) * own.T) @ (reflectors @ columns[first:]))
    return columns
