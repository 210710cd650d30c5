"""The left-looking numeric phase, after Ng and Peyton, "Block sparse Cholesky algorithms on advanced uniprocessor
computers": each supernode in turn receives its updates and is factorised. The fringe goes first, entry by entry.

The tables of indices are unsigned here, which spares numba's test for a negative index.
"""

from __future__ import annotations

import numpy as np
from numpy import int64, uint64

from polynewton.compiling import compiled, vectorised
from polynewton.systems.sparse.panels import (
    SERIAL_PRODUCT,
    TILE_ROWS,
    accepted_pivot,
    factorise_panel,
    multiply,
    subtract,
)
from polynewton.systems.sparse.schedule import COMPILED

# A pivot's relative rounding error, for each column that was eliminated into it.
ROUNDING = 2 * float(np.finfo(float).eps)
# Below this a pivot's reciprocal may overflow.
SMALLEST_PIVOT = float(np.finfo(float).tiny)


@compiled
def assemble(
    values: np.ndarray,
    signs: np.ndarray,
    threshold: float,
    rounding: float,
    destinations: np.ndarray,
    diagonals: np.ndarray,
    order: np.ndarray,
    sizes: np.ndarray,
    panels: np.ndarray,
    pivot_signs: np.ndarray,
    least: np.ndarray,
) -> bool:
    """Add the matrix to zeroed panels, and set each pivot's sign and least value. Return False for a bad sign."""
    for entry in range(len(values)):
        panels[destinations[entry]] += values[entry]
    valid = True
    for j in range(len(order)):
        pivot_signs[j] = signs[order[j]]
        valid &= abs(pivot_signs[j]) == 1.0
        least[j] = threshold + rounding * sizes[j] * abs(panels[diagonals[j]])
    return valid


@compiled
def eliminate_fringe(
    replacement: float,
    starts: np.ndarray,
    targets: np.ndarray,
    panels: np.ndarray,
    pivots: np.ndarray,
    signs: np.ndarray,
    least: np.ndarray,
) -> int:
    """Factorise the columns of the fringe and apply all their updates. Return how many pivots were not accepted."""
    one, pair, replaced = uint64(1), uint64(0), 0
    for column in range(len(starts) - 1):
        start, end = starts[column], starts[column + 1]
        pivot = pivots[column] = accepted_pivot(panels[start], signs[column], least[column], replacement)
        replaced += pivot != panels[start]
        j = start + one
        while j < end:
            multiplier, i = panels[j] / pivot, j
            while i < end:
                panels[targets[pair]] -= multiplier * panels[i]
                pair += one
                i += one
            panels[j] = multiplier
            j += one
    return replaced


@vectorised
def eliminate(
    begin: int,
    end: int,
    replacement: float,
    columns: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    pivots: np.ndarray,
    update_starts: np.ndarray,
    updates: np.ndarray,
    signs: np.ndarray,
    least: np.ndarray,
    positions: np.ndarray,
    tile: np.ndarray,
    scaled: np.ndarray,
    product: np.ndarray,
) -> int:
    """Factorise the supernodes ``begin:end``, and return how many pivots were not accepted."""
    one, replaced = uint64(1), 0
    for target in range(uint64(begin), uint64(end)):
        column, start, offset = columns[target], starts[target], offsets[target]
        width, height = columns[target + one] - column, starts[target + one] - start
        for i in range(height):
            positions[rows[start + i]] = i

        for u in range(update_starts[target], update_starts[target + one]):
            if updates[u, 3] != COMPILED:
                continue
            source, first, last = updates[u, 0], updates[u, 1], updates[u, 2]
            source_column, source_start, source_offset = columns[source], starts[source], offsets[source]
            depth, source_height = columns[source + one] - source_column, starts[source + one] - source_start
            if depth == one:
                for j in range(first, last):
                    multiplier = pivots[source_column] * panels[source_offset + j]
                    top = offset + rows[source_start + j] - column
                    for i in range(j, source_height):
                        below = positions[rows[source_start + i]] * width
                        panels[top + below] -= multiplier * panels[source_offset + i]
                continue
            count = last - first
            for j in range(count):
                for k in range(depth):
                    scaled[k * count + j] = pivots[source_column + k] * panels[source_offset + (first + j) * depth + k]
            serial_rows = SERIAL_PRODUCT // int64(count * depth)
            step = serial_rows if serial_rows < TILE_ROWS else TILE_ROWS
            target_columns = rows[source_start + first : source_start + last]
            for row in range(int64(first), int64(source_height), step):
                taken = int64(source_height) - row if int64(source_height) - row < step else step
                multiply(panels[source_offset + row * depth :], scaled, product, taken, int64(depth), int64(count))
                tile_rows = rows[source_start + row : source_start + row + taken]
                subtract(panels[offset:], int64(width), positions, tile_rows, target_columns, product)

        if width == one:  # A single column needs no tiles.
            pivot = pivots[column] = accepted_pivot(panels[offset], signs[column], least[column], replacement)
            replaced += pivot != panels[offset]
            reciprocal = 1.0 / pivot
            for i in range(one, height):
                panels[offset + i] *= reciprocal
        else:
            own_pivots, own_signs, own_least = pivots[column:], signs[column:], least[column:]
            replaced += factorise_panel(
                panels[offset:], int64(height), int64(width), own_pivots, own_signs, own_least, replacement,
                tile, scaled, product,
            )  # fmt: skip
    return replaced
