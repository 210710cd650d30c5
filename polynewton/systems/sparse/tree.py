"""The elimination tree of an ordering and the column counts of L, in time nearly linear in the matrix's entries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polynewton.compiling import compiled
from polynewton.systems.sparse.graph import Graph

# A column of at most this many entries is quicker to eliminate entry by entry than as part of a dense block.
SHORT_COLUMN = 12


class EliminationTree(NamedTuple):
    """The columns of L: first the *fringe*, which is the subtrees of short columns, then the rest in postorder.

    A virtual column after the last is the parent of the roots.
    """

    order: np.ndarray  # The row of the matrix that each column eliminates.
    parents: np.ndarray
    sizes: np.ndarray  # The columns in each one's subtree.
    counts: np.ndarray  # The entries of each column, with its diagonal.
    fringe: int  # How many columns it has.
    flops: float


def elimination_tree(graph: Graph, order: np.ndarray) -> EliminationTree:
    """The tree of an order, renumbered without changing the fill so that each column follows its longest child."""
    size = len(order)
    parents = np.full(size, size)
    _find_parents(*graph, order, inverse(order), parents, parents.copy())
    counts = np.zeros(size + 1, np.int64)
    _, order, parents, sizes = _postorder(order, parents, counts)
    _count_columns(*graph, order, inverse(order), parents, sizes, counts, np.arange(size + 1), np.full(size, -1))
    moved, order, parents, sizes = _postorder(order, parents, counts)
    counts = counts[moved]

    long_before = running_total(counts > SHORT_COLUMN)
    long_in_subtree = long_before[1:] - long_before[np.arange(1, size + 1) - sizes]
    moved = (long_in_subtree > 0).argsort(kind="stable")
    parents = np.append(inverse(moved), size)[parents[moved]]
    fringe, flops = size - int(np.count_nonzero(long_in_subtree)), float(np.square(counts, dtype=float).sum())
    return EliminationTree(order[moved], parents, sizes[moved], counts[moved], fringe, flops)


def running_total(lengths: np.ndarray) -> np.ndarray:
    """Where consecutive runs of these lengths begin, and where the last one ends."""
    totals = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=totals[1:])
    return totals


def inverse(order: np.ndarray) -> np.ndarray:
    """The place of each index in a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _postorder(order: np.ndarray, parents: np.ndarray, priorities: np.ndarray) -> tuple[np.ndarray, ...]:
    """The old number of each column in postorder, then the renumbered order, parents and subtree sizes."""
    size = len(order)
    sizes, places = np.ones(size + 1, np.int64), np.full(size + 1, size)
    _place_subtrees(parents, priorities, sizes, np.full(size + 1, -1), places.copy(), places)
    moved = inverse(places[:size])
    return moved, order[moved], places[parents[moved]], sizes[moved]


@compiled
def _find_parents(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    places: np.ndarray,
    parents: np.ndarray,
    ancestors: np.ndarray,
) -> None:
    """Liu, "The role of elimination trees in sparse factorization", with path compression."""
    size = len(order)
    for i in range(size):
        for at in range(starts[order[i]], starts[order[i] + 1]):
            j = places[neighbours[at]]
            while j < i:
                above = ancestors[j]
                ancestors[j] = i
                if above == size:
                    parents[j] = i
                j = above


@compiled
def _place_subtrees(
    parents: np.ndarray,
    priorities: np.ndarray,
    sizes: np.ndarray,
    last_child: np.ndarray,
    ends: np.ndarray,
    places: np.ndarray,
) -> None:
    """Give each subtree a run of places that ends with its root, which follows its child of highest priority."""
    size = len(parents)
    for j in range(size):
        parent = parents[j]
        sizes[parent] += sizes[j]
        if last_child[parent] < 0 or priorities[j] >= priorities[last_child[parent]]:
            last_child[parent] = j
    for k in range(size + 1):
        j = size - k
        if j < size:
            parent = parents[j]
            if last_child[parent] == j:
                places[j] = places[parent] - 1
            else:
                places[j] = ends[parent] - 1
                ends[parent] -= sizes[j]
        if last_child[j] >= 0:
            ends[j] = places[j] - sizes[last_child[j]]


@compiled
def _count_columns(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    places: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    ancestors: np.ndarray,
    last_leaf: np.ndarray,
) -> None:
    """Gilbert, Ng and Peyton, "An efficient algorithm to compute row and column counts for sparse Cholesky
    factorization".

    Row ``i`` of L is a subtree rooted at ``i``. Put 1 on its leaves, and -1 where consecutive leaves meet and above
    its root. The sum at and below a column is then 1 if the row has an entry there, and otherwise 0.
    """
    for j in range(len(order)):
        if sizes[j] == 1:
            counts[j] += 1
        for at in range(starts[order[j]], starts[order[j] + 1]):
            i = places[neighbours[at]]
            if i > j and last_leaf[i] <= j - sizes[j]:
                counts[j] += 1
                meeting = last_leaf[i]
                last_leaf[i] = j
                if meeting >= 0:
                    while ancestors[meeting] != meeting:
                        ancestors[meeting] = ancestors[ancestors[meeting]]
                        meeting = ancestors[meeting]
                    counts[meeting] -= 1
        ancestors[j] = parents[j]
        counts[parents[j]] += counts[j] - 1
