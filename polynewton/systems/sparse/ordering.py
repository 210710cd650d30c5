"""The choice of an order of elimination: a cheap one first, and costlier ones where its flops justify them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from polynewton.runtime import checkpoint
from polynewton.systems.sparse.graph import Graph
from polynewton.systems.sparse.minimum_degree import minimum_degree
from polynewton.systems.sparse.tree import EliminationTree, elimination_tree

# Minimum degree spends up to the square of a row's length on it, so long rows are set aside and eliminated last.
# A row is dense above this multiple of the root of the matrix's size, as in Amestoy, Davis and Duff's code.
DENSE_RATIO = 10
# The first attempt also sets aside rows above this multiple of the mean length, unless they are cheap to keep anyway.
LONG_RATIO = 10
CHEAP_LENGTH = 200
# A costlier ordering is tried if it would pay for itself by halving the flops of ten factorisations. These are the
# flops at which it does: for each list entry that minimum degree reads, and each node or neighbour that METIS is given.
FLOPS_PER_READ = 10
FLOPS_PER_DISSECTED_ENTRY = 10_000


def best_tree(graph: Graph) -> EliminationTree:
    """The elimination tree with the fewest flops among the orderings that are worth trying."""
    degrees, size, edges = graph.degrees, len(graph.starts) - 1, len(graph.neighbours)
    dense_length = DENSE_RATIO * math.sqrt(size)
    long_length = min(dense_length, max(CHEAP_LENGTH, LONG_RATIO * edges / max(size, 1)))
    best = _tree(graph, minimum_degree, long_length)

    if best.flops > FLOPS_PER_READ * long_length**2:
        long_rows = degrees[(degrees > long_length) & (degrees <= dense_length)]
        if 0 < FLOPS_PER_READ * np.square(long_rows, dtype=float).sum() < best.flops:
            best = min(best, _tree(graph, minimum_degree, dense_length), key=_flops)

    if best.flops > FLOPS_PER_DISSECTED_ENTRY * (size + edges):
        try:
            return min(best, _tree(graph, nested_dissection, dense_length), key=_flops)
        except ImportError:  # pymetis has wheels for only some platforms.
            pass
    return best


def nested_dissection(graph: Graph, hidden: np.ndarray) -> np.ndarray:
    """The ordering of Karypis and Kumar's METIS. Its separators do not depend on the hidden neighbours."""
    import pymetis

    if not len(graph.neighbours):
        return np.arange(len(graph.starts) - 1)
    checkpoint()
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*(a.astype(pymetis.zero_copy_dtype()) for a in graph)))
    return np.asarray(order, np.int64)


def _tree(graph: Graph, ordering: Callable[[Graph, np.ndarray], np.ndarray], longest: float) -> EliminationTree:
    """Order the rows up to a length, and put the others last, from short to long."""
    degrees = graph.degrees
    kept = degrees <= longest
    subgraph = graph.restricted(kept)
    order = ordering(subgraph, degrees[kept] - subgraph.degrees)
    if len(order) < len(kept):
        last = np.flatnonzero(~kept)
        order = np.concatenate([np.flatnonzero(kept)[order], last[np.argsort(degrees[last], kind="stable")]])
    checkpoint()
    return elimination_tree(graph, order)


def _flops(tree: EliminationTree) -> float:
    return tree.flops
