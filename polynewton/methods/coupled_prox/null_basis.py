"""Orthonormal bases of the null spaces of dense unit rows, of which few change from one call to the next."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, largest, normals

_PANEL = 48
"""Reflections are applied this many at a time, which makes matrix products of them."""
_DEPENDENT = 1e-10
"""Unit rows with a smaller pivot or singular value are dependent."""
_LEAST_UPDATED, _MOST_CHANGED = 100, 0.4
"""An update pays from this many rows on, if at most that share of them comes or goes."""
_LEAST_PIVOT, _MOST_CORRECTION = 1e-6, 1e-8
"""An update with a smaller pivot, or whose rounding needs a larger correction, gives way to a new factorisation."""
_DRIFT = 2e-14
"""An updated basis is corrected once the rows' products with a random combination of it exceed this."""


class NullBases:
    """Finds a basis of the null space of some rows, by updating the last one where that is cheaper.

    It keeps the last independent rows, their basis, and their dual rows: ``rows @ duals.T`` is the identity.
    """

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
        sources = _positions(rows, self._rows)
        gone, is_new = np.setdiff1d(np.arange(len(self._rows)), sources), sources < 0
        added, count = rows[is_new], int(is_new.sum())
        if len(gone) + count > _MOST_CHANGED * len(rows) or len(rows) != len(self._rows) - len(gone) + count:
            return False
        if self._duals is None:
            inverse = np.linalg.inv(np.tril(self._triangle))
            self._duals = inverse.T @ (inverse @ self._rows)
        freed = self._duals[gone].T
        freed = np.linalg.qr(freed - self._basis @ (self._basis.T @ freed))[0]
        basis, own = np.vstack([self._basis.T, freed.T]).T, added
        if count:
            packed, weights = np.linalg.qr((added @ basis).T, mode="raw")
            if np.abs(packed.diagonal()).min() < _LEAST_PIVOT:
                return False
            _reflect(packed, weights, basis.T, transposed=True)
            basis, own = basis[:, count:], np.linalg.inv(np.tril(packed[:, :count])).T @ basis[:, :count].T
        duals = self._duals[sources]
        along_freed = duals @ freed
        along_added = duals @ added.T - along_freed @ (added @ freed).T
        duals -= np.hstack([along_freed, along_added]) @ np.vstack([freed.T, own])
        duals[is_new] = own
        if largest(rows @ (basis @ normals(basis.shape[1]))) > _DRIFT:
            if not largest(correction := duals.T @ (rows @ basis)) <= _MOST_CORRECTION:
                return False
            basis = basis - correction
        self._rows, self._basis, self._duals = rows, basis, duals
        return True


def _positions(rows: Array, known: Array) -> Array:
    """Where each row is among the known ones, or -1. Rows are told apart by their products with a random vector."""
    probe = normals(rows.shape[1])
    position = {key: index for index, key in enumerate(np.einsum("ij,j->i", known, probe).tolist())}
    return np.array([position.get(key, -1) for key in np.einsum("ij,j->i", rows, probe).tolist()])


def _last_columns(packed: Array, weights: Array) -> Array:
    """The columns of a packed QR factorisation's Q beyond the rank. NumPy can only form all of Q, which costs more."""
    height, width = packed.shape
    _reflect(packed, weights, columns := np.eye(width, width - height, -height), transposed=False)
    return columns


def _reflect(packed: Array, weights: Array, columns: Array, transposed: bool) -> None:
    """Multiply the columns, in place, by a packed QR factorisation's Q or by its transpose.

    See Schreiber and Van Loan, "A storage-efficient WY representation for products of Householder transformations".
    """
    for first in range(0, len(packed), _PANEL)[:: 1 if transposed else -1]:
        reflectors, own = np.triu(packed[first : first + _PANEL, first:]), weights[first : first + _PANEL, None]
        np.fill_diagonal(reflectors, 1.0)
        middle = np.linalg.inv(np.eye(len(own)) + own * np.triu(reflectors @ reflectors.T, 1)) * own.T
        columns[first:] -= reflectors.T @ ((middle.T if transposed else middle) @ (reflectors @ columns[first:]))
