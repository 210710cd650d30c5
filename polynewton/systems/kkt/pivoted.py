"""LU with pivoting: slower than the symmetric factorisations, and stable with next to no regularisation."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from polynewton.arrays import Array, Matrix
from polynewton.operators.matrices import dense, diagonal_matrix, scale_columns, scale_rows
from polynewton.runtime import Breakdown
from polynewton.systems.kkt.backend import Backend, KktMatrix, Solve, in_two_parts
from polynewton.systems.krylov import Action


class PivotedBackend(Backend):
    regularisation = 1e-14

    def __init__(self, is_dense: bool) -> None:
        self._is_dense = is_dense
        self._last: tuple[Matrix, Matrix, Matrix] = (None, None, None)

    def factor(self, matrix: KktMatrix) -> Solve:
        whole, unit = self._assembled(matrix.quadratic, matrix.rows), matrix.unit
        added = np.concatenate([matrix.added, -matrix.inverse_weight])
        # The symmetric scaling that brings the entries down to about one, so that the pivots are chosen fairly.
        floor = np.repeat([1.0 / unit, unit], [len(matrix.added), len(matrix.inverse_weight)])
        scale = 1.0 / np.sqrt(floor + np.abs(whole.diagonal() + added))
        if self._is_dense:
            scaled = whole * scale * scale[:, None]
            scaled.flat[:: len(scale) + 1] += added * scale**2
            inverse = _dense_lu(scaled)
        else:
            inverse = _sparse_lu(scale_columns(scale_rows(whole + diagonal_matrix(added), scale), scale))
        return in_two_parts(lambda rhs: scale * inverse(scale * rhs))

    def _assembled(self, quadratic: Matrix, rows: Matrix) -> Matrix:
        if quadratic is not self._last[0] or rows is not self._last[1]:
            height, width = rows.shape
            if self._is_dense:
                whole = np.zeros((width + height, width + height))
                whole[:width, :width], whole[width:, :width] = dense(quadratic), dense(rows)
                whole[:width, width:] = whole[width:, :width].T
            else:
                whole = sp.block_array([[sp.csr_array(quadratic), rows.T], [rows, None]], format="csr")
            self._last = quadratic, rows, whole
        return self._last[2]


def _dense_lu(symmetric: Array) -> Action:
    factor, order, info = lapack.dgetrf(symmetric.T, overwrite_a=True)
    if info:
        raise Breakdown("The matrix is singular.")
    return lambda rhs: lapack.dgetrs(factor, order, rhs)[0]


def _sparse_lu(matrix: Matrix) -> Action:
    from scipy.sparse.linalg import splu

    try:
        return splu(sp.csc_array(matrix)).solve
    except RuntimeError as error:
        raise Breakdown(str(error)) from error
