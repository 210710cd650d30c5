"""Solves with, and updates of, an upper Cholesky factor ``R`` that fills the first ``count`` rows and columns.

The inner loops run over slices from zero, which lets the compiler vectorise them.
"""

from __future__ import annotations

import math

from polynewton.arrays import Array
from polynewton.compiling import vectorised


@vectorised
def forward_substitute(factor: Array, count: int, vector: Array) -> None:
    """Solve ``R' y = vector`` in place."""
    for a in range(count):
        value = vector[a] = vector[a] / factor[a, a]
        if value != 0.0:
            row, rest = factor[a, a + 1 : count], vector[a + 1 : count]
            for b in range(len(row)):
                rest[b] -= value * row[b]


@vectorised
def back_substitute(factor: Array, count: int, vector: Array) -> None:
    """Solve ``R y = vector`` in place."""
    for a in range(count - 1, -1, -1):
        value = vector[a]
        row, rest = factor[a, a + 1 : count], vector[a + 1 : count]
        for b in range(len(row)):
            value -= row[b] * rest[b]
        vector[a] = value / factor[a, a]


@vectorised
def append_column(factor: Array, count: int, solved: Array, diagonal: float, ridge: float) -> None:
    """Border the matrix with a column, given after `forward_substitute`, and with ``diagonal + ridge``."""
    for a in range(count):
        factor[a, count] = solved[a]
        diagonal -= solved[a] * solved[a]
    factor[count, count] = math.sqrt(max(diagonal, 0.0) + ridge)


@vectorised
def delete_column(factor: Array, count: int, position: int) -> None:
    """Drop a row and column of the matrix: shift the later columns left, and restore the triangle by rotations."""
    for a in range(count):
        row = factor[a, max(position, a - 1) : count]
        for b in range(len(row) - 1):
            row[b] = row[b + 1]
    for a in range(position, count - 1):
        row, below = factor[a, a : count - 1], factor[a + 1, a : count - 1]
        radius = math.sqrt(row[0] * row[0] + below[0] * below[0])
        cosine, sine = row[0] / radius, below[0] / radius
        for b in range(len(row)):
            row[b], below[b] = cosine * row[b] + sine * below[b], cosine * below[b] - sine * row[b]
