"""Dense kernels on one supernode's panel, which is stored row by row.

Compiled code reaches SciPy's BLAS, whose threads would compete with NumPy's. So every product here is cut into tiles
too small for BLAS to use threads.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import uint64  # An unsigned index spares numba's test for a negative one, which prevents vectorisation.

from polynewton.compiling import compiled, vectorised
from polynewton.systems.sparse.supernodes import MAX_WIDTH

# OpenBLAS runs a product of at most this many multiplications on the calling thread.
SERIAL_PRODUCT = 262_144
# The rows of a tile. The first tile of a panel must hold its whole diagonal block.
TILE_ROWS = MAX_WIDTH
# Columns are eliminated in blocks of this many by plain loops, between which BLAS does the rest.
BLOCK = SERIAL_PRODUCT // (TILE_ROWS * MAX_WIDTH)
# The length of each of the three scratch arrays.
SCRATCH = TILE_ROWS * MAX_WIDTH


@compiled
def accepted_pivot(pivot: float, sign: float, least: float, replacement: float) -> float:
    """The pivot if its signed value reaches ``least``, or else the signed replacement. NaN means a breakdown."""
    if not abs(pivot) < math.inf:
        return math.nan
    return pivot if sign * pivot >= least else sign * replacement


@compiled
def multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray, rows: int, depth: int, columns: int) -> None:
    """Multiply two matrices that are stored at the beginnings of flat arrays."""
    np.dot(
        left[: rows * depth].reshape((rows, depth)),
        right[: depth * columns].reshape((depth, columns)),
        product[: rows * columns].reshape((rows, columns)),
    )


@compiled
def subtract(
    target: np.ndarray, width: int, positions: np.ndarray, rows: np.ndarray, columns: np.ndarray, product: np.ndarray
) -> None:
    """Subtract a flat product, whose rows and columns are these rows of L, from the target's panel."""
    count, left = len(columns), positions[columns[0]]
    consecutive = positions[columns[count - 1]] - left == count - 1
    for i in range(len(rows)):
        row, source = positions[rows[i]] * width, i * count
        if consecutive:
            for j in range(count):
                target[uint64(row + left + j)] -= product[uint64(source + j)]
        else:
            for j in range(count):
                target[uint64(row + positions[columns[j]])] -= product[uint64(source + j)]


@vectorised
def factorise_panel(
    panel: np.ndarray,
    height: int,
    width: int,
    pivots: np.ndarray,
    signs: np.ndarray,
    least: np.ndarray,
    replacement: float,
    tile: np.ndarray,
    block: np.ndarray,
    product: np.ndarray,
) -> int:
    """Overwrite a fully updated panel with L, below its diagonal, and return how many pivots were not accepted.

    Each tile of rows is transposed, so that the inner loops run down its columns, and becomes a tile of ``L D``.
    """
    replaced = 0
    for top in range(0, height, TILE_ROWS):
        rows = height - top if height - top < TILE_ROWS else TILE_ROWS
        for i in range(rows):
            for j in range(width):
                tile[uint64(j * rows + i)] = panel[uint64((top + i) * width + j)]
        for left in range(0, width, BLOCK):
            count = width - left if width - left < BLOCK else BLOCK
            if left > 0:
                for j in range(count):
                    for k in range(left):
                        block[uint64(j * left + k)] = panel[uint64((left + j) * width + k)]
                multiply(block, tile, product, count, left, rows)
                for at in range(count * rows):
                    tile[uint64(left * rows + at)] -= product[at]
            for j in range(left, left + count):
                for k in range(left, j):
                    multiplier = panel[uint64(j * width + k)]
                    for i in range(rows):
                        tile[uint64(j * rows + i)] -= multiplier * tile[uint64(k * rows + i)]
                if top == 0:
                    pivots[j] = accepted_pivot(tile[j * rows + j], signs[j], least[j], replacement)
                    replaced += pivots[j] != tile[j * rows + j]
                reciprocal = 1.0 / pivots[j]
                for i in range(j + 1 if top == 0 else 0, rows):
                    panel[uint64((top + i) * width + j)] = reciprocal * tile[uint64(j * rows + i)]
    return replaced
