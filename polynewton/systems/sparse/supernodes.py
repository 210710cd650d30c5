"""The structure of L as supernodes: runs of columns that share their rows, each stored as one dense panel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polynewton.compiling import compiled
from polynewton.runtime import checkpoint
from polynewton.systems.sparse.graph import Graph
from polynewton.systems.sparse.tree import EliminationTree, inverse, running_total

# Wider runs are split. This is wide enough for BLAS's full speed, and a panel's diagonal block stays in the cache.
MAX_WIDTH = 128
# A run joins its parent's supernode if at most this share of the panel is then stored zeros (Ashcraft and Grimes, "The
# influence of relaxed supernode partitions on the multifrontal method"). Narrow panels gain most, so they allow more.
ZERO_SHARE = 0.08
NARROW_ZERO_SHARE = 0.3
NARROW_WIDTH = 16


class Supernodes(NamedTuple):
    """Supernode ``s`` has the columns ``columns[s]:columns[s + 1]`` and rows ``rows[starts[s]:starts[s + 1]]``.

    The rows are sorted, so its own columns come first. Its panel is stored row by row from ``offsets[s]``.
    Each column of the tree's fringe is a supernode by itself.
    """

    columns: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray
    owners: np.ndarray  # The supernode of each column.
    destinations: np.ndarray  # Where in the panels each stored entry of the matrix belongs.
    diagonals: np.ndarray  # Where each column's diagonal entry is.
    fringe_targets: np.ndarray  # The entry that each pair of rows in a column of the fringe updates.


def supernodes_of(graph: Graph, tree: EliminationTree, rows: np.ndarray, columns: np.ndarray) -> Supernodes:
    """Lay out the factor of a matrix whose stored entries are at the given rows and columns."""
    size, places = len(tree.order), inverse(tree.order)
    is_first = np.ones(size + 1, np.int64)
    _partition(tree.fringe, tree.parents, tree.counts, is_first)
    firsts, owners = is_first.nonzero()[0], is_first.cumsum() - 1
    lasts, widths = firsts[1:] - 1, firsts[1:] - firsts[:-1]
    heights = widths + tree.counts[lasts] - 1
    starts, offsets = running_total(heights), running_total(heights * widths)

    panel_rows, parents = np.empty(starts[-1], np.int64), owners[tree.parents[lasts]]
    _list_rows(*graph, tree.order, places, owners, parents, starts.copy(), np.full(len(widths), -1), panel_rows)

    fringe_counts = tree.counts[: tree.fringe]
    pairs = np.empty((2, fringe_counts @ (fringe_counts - 1) // 2), np.int64)
    _list_pairs(tree.fringe, starts, panel_rows, *pairs)

    def locate(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        checkpoint()
        found = np.empty_like(i)
        _locate(i, j, owners, firsts, starts, offsets, panel_rows, found)
        return found

    destinations, diagonals = locate(places[rows], places[columns]), locate(np.arange(size), np.arange(size))
    return Supernodes(firsts, starts, offsets, panel_rows, owners, destinations, diagonals, locate(*pairs))


@compiled
def _partition(fringe: int, parents: np.ndarray, counts: np.ndarray, is_first: np.ndarray) -> None:
    """Clear the flag of each column that does not begin a supernode, working from the roots down."""
    end = len(parents)
    width = height = zeros = 0  # Of the supernode that begins at `end`.
    while end > fringe:
        begin = end - 1
        while begin > fringe and parents[begin - 1] == begin and counts[begin - 1] == counts[begin] + 1:
            begin -= 1
        pieces = (end - begin + MAX_WIDTH - 1) // MAX_WIDTH
        run = (end - begin) // pieces
        begin = end - run

        joined_width, joined_height = width + run, height + run
        joined_zeros = zeros + run * (joined_height - counts[begin])
        share = NARROW_ZERO_SHARE if joined_width <= NARROW_WIDTH else ZERO_SHARE
        allowed_zeros = share * joined_width * (joined_height - joined_width / 2)
        is_child = parents[end - 1] < end + width
        if is_child and joined_width <= MAX_WIDTH and joined_zeros <= allowed_zeros:
            is_first[end] = 0
            width, height, zeros = joined_width, joined_height, joined_zeros
        else:
            width, height, zeros = run, counts[begin], 0
        for j in range(begin + 1, end):
            is_first[j] = 0
        end = begin


@compiled
def _list_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    places: np.ndarray,
    owners: np.ndarray,
    parents: np.ndarray,
    cursors: np.ndarray,
    last_row: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each row to its own supernode, and to those on the paths up to it from the row's entries."""
    for i in range(len(order)):
        s = owners[i]
        rows[cursors[s]] = last_row[s] = i
        cursors[s] += 1
        for at in range(starts[order[i]], starts[order[i] + 1]):
            j = places[neighbours[at]]
            if j < i:
                s = owners[j]
                while last_row[s] != i:
                    rows[cursors[s]] = last_row[s] = i
                    cursors[s] += 1
                    s = parents[s]


@compiled
def _locate(
    rows: np.ndarray,
    columns: np.ndarray,
    owners: np.ndarray,
    firsts: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    panel_rows: np.ndarray,
    destinations: np.ndarray,
) -> None:
    """Find entries of L, or their mirror images, in the panels by bisection."""
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        if i < j:
            i, j = j, i
        s = owners[j]
        low, high = starts[s] + j - firsts[s], starts[s + 1]
        while panel_rows[low] != i:
            middle = (low + high) >> 1
            if panel_rows[middle] <= i:
                low = middle
            else:
                high = middle
        destinations[entry] = offsets[s] + (low - starts[s]) * (firsts[s + 1] - firsts[s]) + j - firsts[s]


@compiled
def _list_pairs(fringe: int, starts: np.ndarray, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """List the pairs of rows below the diagonal in each column of the fringe."""
    pair = 0
    for column in range(fringe):
        for j in range(starts[column] + 1, starts[column + 1]):
            for i in range(j, starts[column + 1]):
                lower[pair], upper[pair] = rows[i], rows[j]
                pair += 1
