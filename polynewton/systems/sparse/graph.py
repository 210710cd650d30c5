"""The graph of a symmetric matrix: a node for each row, and an edge for each entry off the diagonal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polynewton.compiling import compiled


class Graph(NamedTuple):
    """Node ``i`` is adjacent to ``neighbours[starts[i]:starts[i + 1]]``, which has no repeats."""

    starts: np.ndarray
    neighbours: np.ndarray

    @property
    def degrees(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    def restricted(self, kept: np.ndarray) -> Graph:
        """The subgraph of the nodes in a mask, renumbered from zero."""
        if kept.all():
            return self
        edges = np.repeat(kept, self.degrees) & kept[self.neighbours]
        edges_before = np.concatenate([[0], np.cumsum(edges)])
        numbers = np.cumsum(kept) - 1
        return Graph(edges_before[self.starts[np.append(kept, True)]], numbers[self.neighbours[edges]])


def graph_of(size: int, rows: np.ndarray, columns: np.ndarray) -> Graph:
    """The graph of the entries of an upper triangle, which are listed column by column."""
    cursors, neighbours = np.zeros(size + 1, np.int64), np.empty(2 * len(rows), np.int64)
    _list_neighbours(rows, columns, np.full(size, -1), cursors[1:], neighbours, False)
    starts = cursors.cumsum()
    _list_neighbours(rows, columns, np.full(size, -1), starts.copy(), neighbours, True)
    return Graph(starts, neighbours[: starts[-1]])


@compiled
def _list_neighbours(
    rows: np.ndarray, columns: np.ndarray, seen_in: np.ndarray, cursors: np.ndarray, neighbours: np.ndarray, write: bool
) -> None:
    """Advance each node's cursor once for each neighbour. A first pass counts, and a second one writes."""
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        if i != j and seen_in[i] != j:
            seen_in[i] = j
            if write:
                neighbours[cursors[i]] = j
                neighbours[cursors[j]] = i
            cursors[i] += 1
            cursors[j] += 1
