"""The updates that are large enough to be computed by NumPy's BLAS, with its threads."""

from __future__ import annotations

import numpy as np

from polynewton.compiling import compiled
from polynewton.runtime import checkpoint
from polynewton.systems.sparse.panels import subtract
from polynewton.systems.sparse.schedule import Pause
from polynewton.systems.sparse.supernodes import MAX_WIDTH, Supernodes

# A stack holds enough columns for BLAS's full speed, and at least enough entries to hide the cost of Python.
STACK_COLUMNS = 2 * MAX_WIDTH
STACK_ENTRIES = 32_768


@np.errstate(all="ignore")  # An overflow reaches a pivot, and is reported there.
def apply_products(
    stop: Pause, supernodes: Supernodes, panels: np.ndarray, pivots: np.ndarray, positions: np.ndarray
) -> None:
    """Subtract from a supernode its large and its stacked updates."""
    columns, starts, offsets, rows, *_ = supernodes

    def panel_and_rows(s: int) -> tuple[np.ndarray, np.ndarray]:
        own_rows = rows[starts[s] : starts[s + 1]].view(np.uint64)
        return panels[offsets[s] : offsets[s + 1]].reshape(len(own_rows), -1), own_rows

    target, target_rows = panel_and_rows(stop.target)
    height, width = target.shape
    positions[target_rows] = np.arange(height)

    for source, first, last, _ in stop.large.tolist():
        panel, source_rows = panel_and_rows(source)
        scaled = panel[first:last] * pivots[columns[source] : columns[source + 1]]
        product = panel[first:] @ scaled.T
        subtract(target.ravel(), width, positions, source_rows[first:], source_rows[first:last], product.ravel())
        checkpoint()

    remaining, capacity = stop.stacked, max(STACK_COLUMNS, STACK_ENTRIES // height)
    while len(remaining):
        stack, weights = np.empty((capacity, height)), np.empty(capacity)
        taken, depth = _stack(remaining, columns, starts, offsets, rows, panels, pivots, positions, stack, weights)
        target -= stack[:depth].T @ (weights[:depth, None] * stack[:depth, :width])
        remaining = remaining[taken:]
        checkpoint()


@compiled
def _stack(
    updates: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    pivots: np.ndarray,
    positions: np.ndarray,
    stack: np.ndarray,
    weights: np.ndarray,
) -> tuple[int, int]:
    """Spread the sources' columns over the target's rows while they fit. Return the updates and the columns taken."""
    filled = 0
    for u in range(len(updates)):
        source, first = updates[u, 0], updates[u, 1]
        start, offset, depth = starts[source], offsets[source], columns[source + 1] - columns[source]
        if filled + depth > len(weights):
            return u, filled
        for k in range(depth):
            weights[filled] = pivots[columns[source] + k]
            for i in range(stack.shape[1]):
                stack[filled, i] = 0.0
            for i in range(first, starts[source + 1] - start):
                stack[filled, positions[rows[start + i]]] = panels[np.uint64(offset + i * depth + k)]
            filled += 1
    return len(updates), filled
