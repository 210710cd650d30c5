"""Solves with the factors. The tables of indices are unsigned, which spares numba's test for a negative index."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from polynewton.compiling import vectorised


@vectorised
def substitute(
    columns: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    pivots: np.ndarray,
    order: np.ndarray,
    vector: np.ndarray,
    x: np.ndarray,
) -> None:
    """Overwrite a right-hand side with the solution: permute it into ``x``, solve with L, D and L', permute back."""
    one: Any = uint64(1)
    count = uint64(len(columns) - 1)
    for j in range(len(order)):
        x[j] = vector[order[j]]

    for s in range(count):
        column, start, offset = columns[s], starts[s], offsets[s]
        width, height = columns[s + one] - column, starts[s + one] - start
        if width == one:
            known = x[column]
            for i in range(one, height):
                x[rows[start + i]] -= panels[offset + i] * known
            continue
        for i in range(one, height):
            total = 0.0
            for k in range(i if i < width else width):
                total += panels[offset + i * width + k] * x[column + k]
            x[rows[start + i]] -= total

    for j in range(len(order)):
        x[j] /= pivots[j]

    for after in range(count):
        s = count - one - after
        column, start, offset = columns[s], starts[s], offsets[s]
        width, height = columns[s + one] - column, starts[s + one] - start
        if width == one:
            total, i = x[column], height - one
            while i > 0:
                total -= panels[offset + i] * x[rows[start + i]]
                i -= one
            x[column] = total
            continue
        for below in range(one, height):
            i = height - below
            known = x[rows[start + i]]
            for k in range(i if i < width else width):
                x[column + k] -= panels[offset + i * width + k] * known

    for j in range(len(order)):
        vector[order[j]] = x[j]


@vectorised
def substitute_many(
    columns: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve with L, D and L' for the columns of a permuted matrix, reading each entry of L once for them all."""
    one: Any = uint64(1)
    count, sides = uint64(len(columns) - 1), x.shape[1]
    for s in range(count):
        column, start, offset = columns[s], starts[s], offsets[s]
        width, height = columns[s + one] - column, starts[s + one] - start
        for i in range(one, height):
            row = rows[start + i]
            for k in range(i if i < width else width):
                entry = panels[offset + i * width + k]
                for side in range(sides):
                    x[row, side] -= entry * x[column + k, side]

    for j in range(len(pivots)):
        for side in range(sides):
            x[j, side] /= pivots[j]

    for after in range(count):
        s = count - one - after
        column, start, offset = columns[s], starts[s], offsets[s]
        width, height = columns[s + one] - column, starts[s + one] - start
        for below in range(one, height):
            i = height - below
            row = rows[start + i]
            for k in range(i if i < width else width):
                entry = panels[offset + i * width + k]
                for side in range(sides):
                    x[column + k, side] -= entry * x[row, side]
