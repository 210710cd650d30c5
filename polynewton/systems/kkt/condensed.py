"""Eliminates the rows, which leaves a dense matrix in the variables: for few variables, or a dense quadratic."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Matrix
from polynewton.operators.matrices import dense, gram
from polynewton.systems import factors
from polynewton.systems.kkt.backend import Backend, KktMatrix, Solve
from polynewton.systems.kkt.long_rows import SplitRows


class CondensedBackend(Backend):
    regularisation = 1e-11

    def __init__(self, rows: Matrix, is_long: Array) -> None:
        self._split = SplitRows(rows, is_long)

    def factor(self, matrix: KktMatrix) -> Solve:
        split, weights = self._split, 1.0 / matrix.inverse_weight
        short, long = split.of(matrix.rows)
        normal = dense(gram(long, weights[split.long]) + matrix.quadratic)
        if len(split.short):
            normal += dense(gram(short, weights[split.short]))
        normal.flat[:: len(normal) + 1] += matrix.added
        inverse, transposed = factors.cholesky(normal), short.T

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            weighted, values = weights * bottom, np.empty(len(bottom))
            x = inverse(top + transposed @ weighted[split.short] + long.T @ weighted[split.long])
            values[split.short], values[split.long] = short @ x, long @ x
            return x, weights * values - weighted

        return solve
