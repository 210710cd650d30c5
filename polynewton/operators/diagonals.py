"""A matrix with few diagonals, such as a blur, applied along either axis of an image without transposing it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.compiling import vectorised

_LEAST_FILL = 0.3
"""Diagonals that are emptier than this are no faster than a sparse product."""


@dataclass(frozen=True, eq=False)
class Diagonals:
    """``entries[d, i]`` is the matrix's entry in row ``i`` and column ``i + offsets[d]``."""

    entries: Array
    offsets: Array
    width: int

    @classmethod
    def of(cls, matrix: Matrix) -> Diagonals | None:
        """The diagonals, if they are mostly full."""
        matrix = sp.coo_array(matrix)
        offsets, which = np.unique(matrix.col.astype(np.intp) - matrix.row, return_inverse=True)
        if matrix.nnz < _LEAST_FILL * len(offsets) * matrix.shape[0]:
            return None
        entries = np.zeros((len(offsets), matrix.shape[0]))
        np.add.at(entries, (which, matrix.row), matrix.data)
        return cls(entries, offsets, matrix.shape[1])

    def along(self, axis: int, x: Array) -> Array:
        """The product with each column (axis 0) or row (axis 1) of a flattened matrix."""
        x, height, count = np.require(x, float, ["C", "W"]), self.entries.shape[1], len(x) // self.width
        result = np.empty(height * count)
        if axis == 0:
            _on_columns(self.entries, self.offsets, x.reshape(-1, count), result.reshape(-1, count))
        else:
            _on_rows(self.entries, self.offsets, x.reshape(count, -1), result.reshape(count, -1))
        return result


@vectorised
def _on_columns(entries: Array, offsets: Array, x: Array, result: Array) -> None:
    for row in range(len(result)):
        total = result[row]
        total[:] = 0.0
        for diagonal in range(len(offsets)):
            if 0 <= row + offsets[diagonal] < len(x):
                entry, source = entries[diagonal, row], x[row + offsets[diagonal]]
                for i in range(len(total)):
                    total[i] += entry * source[i]


@vectorised
def _on_rows(entries: Array, offsets: Array, x: Array, result: Array) -> None:
    for row in range(len(result)):
        result[row] = 0.0
        for diagonal in range(len(offsets)):
            offset = offsets[diagonal]
            start, stop = max(-offset, 0), min(result.shape[1], x.shape[1] - offset)
            total, own, source = result[row, start:stop], entries[diagonal, start:stop], x[row, start + offset :]
            for i in range(len(total)):
                total[i] += own[i] * source[i]
