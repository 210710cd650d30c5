"""Reads structure from an operator's entries: selections, differences, chains, grids."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Values, collapse, everywhere, is_constant, spread
from polynewton.canonical.pieces import PenaltyPiece
from polynewton.compiling import compiled
from polynewton.operators import Operator, Select
from polynewton.operators.flattening import flattened
from polynewton.operators.stored import Dense, Sparse, as_select, short_rows
from polynewton.operators.structured import Differences

_MOST_COUNTED = 1e6
"""The nonzeros of a dense matrix with more entries are not worth a pass to count."""
_STENCIL_ROUNDING = 1e-12
"""Entries this close to a stencil's were meant to be it."""
_WIDEST_STENCIL = 8
"""Rows with more entries are not examined for higher differences."""


@dataclass(frozen=True)
class Edges:
    """Row ``i`` is ``scale[i] * (x[heads[i]] - x[tails[i]])``."""

    heads: Array
    tails: Array
    scale: Values


def selection_of(core: Operator, scale: Values = 1.0) -> Select | None:
    """The operator, if each row reads one entry, and no entry is read twice."""
    select = None if isinstance(core, Differences) else as_select(core)
    if select is None or not select.distinct or not everywhere(select.scale != 0):
        return None
    return select if is_constant(scale, 1.0) else Select(select.where, select.shape[1], select.scale * scale)


def selected(piece: PenaltyPiece) -> Select | None:
    """The entries that the piece reads, unless a row reads none and still adds a constant."""
    argument = piece.argument
    if is_constant(argument.offset, 0.0) or everywhere((argument.scale != 0) | (argument.offset == 0)):
        return selection_of(argument.core, argument.scale)
    return None


def centre_of(piece: PenaltyPiece) -> Values:
    """The entries at which the argument of a piece that is `selected` vanishes."""
    argument = piece.argument
    if is_constant(argument.offset, 0.0):
        return 0.0
    select = as_select(argument.core)
    return collapse(argument.root / (select.scale if select else 1.0) + 0.0)


def edges_of(core: Operator) -> Edges | None:
    """The edges of a graph, if each row is a multiple of a difference of two entries."""
    if isinstance(core, Differences):
        if everywhere(core.heads.scale == core.tails.scale) and (core.heads.index != core.tails.index).all():
            return Edges(core.heads.index, core.tails.index, core.heads.scale)
        return None
    rows = None if isinstance(core, Select) else short_rows(flattened(core), 2)
    if rows is None or rows.nnz != 2 * rows.shape[0] or (rows.data[::2] != -rows.data[1::2]).any():
        return None
    return Edges(rows.indices[1::2].astype(np.intp), rows.indices[::2].astype(np.intp), collapse(rows.data[1::2]))


def is_whole_chain(core: Operator, size: int) -> bool:
    """Whether the operator is written as the plain differences of all neighbouring entries."""
    return isinstance(core, Differences) and all(
        isinstance(end.where, slice) and end.where == where and is_constant(end.scale, 1.0)
        for end, where in ((core.heads, slice(1, size)), (core.tails, slice(0, size - 1)))
    )


def row_counts(core: Operator) -> Array | None:
    """The number of nonzeros in each row, where that is cheap to find."""
    if isinstance(core, Select):
        return spread(core.scale != 0, core.shape[0]).astype(int)
    is_costly = not isinstance(core, Sparse) and core.cost > _MOST_COUNTED
    if isinstance(core, Differences) or not core.explicit or is_costly:
        return None
    if isinstance(core := flattened(core), Dense):
        return np.count_nonzero(core.array, axis=1)
    matrix = core.array if isinstance(core, Sparse) else core.sparse()
    if not matrix.data.all():
        matrix = matrix != 0
    return np.diff(matrix.indptr) if matrix.format == "csr" else np.bincount(matrix.indices, minlength=core.shape[0])


@dataclass(frozen=True)
class Chains:
    """Vertices in an order in which every edge joins neighbours."""

    order: Array
    link: Array
    """For each edge, the position in the order of its earlier end."""
    direction: Array
    """1 where the head comes after the tail, else -1."""


def chains_of(heads: Array, tails: Array, size: int) -> Chains | None:
    """The order of the vertices, if the edges form paths. Parallel edges are allowed."""
    if (np.abs(heads - tails) == 1).all():
        used = np.zeros(size, bool)
        used[heads] = used[tails] = True
        order = np.flatnonzero(used)
    else:
        keys = np.sort(np.minimum(heads, tails) * size + np.maximum(heads, tails))
        low, high = np.divmod(keys[np.diff(keys, prepend=-1) > 0], size)
        degree = np.bincount(np.concatenate([low, high]), minlength=size)
        if degree.max() > 2:
            return None
        neighbours = np.bincount(np.concatenate([low, high]), np.concatenate([high, low]), size).astype(np.intp)
        order = np.full(np.count_nonzero(degree), -1)
        _walk_paths(degree, neighbours, order)
        if order[-1] < 0:  # The vertices that no path reached lie on cycles.
            return None
    position = np.empty(size, np.intp)
    position[order] = np.arange(len(order))
    return Chains(order, np.minimum(position[heads], position[tails]), position[heads] - position[tails])


@compiled
def _walk_paths(degree: Array, neighbours: Array, order: Array) -> None:
    """``neighbours`` holds the sum of each vertex's neighbours, so one of them gives the other."""
    count = 0
    for start in range(len(degree)):
        if degree[start] == 1:
            order[count], previous, vertex = start, start, neighbours[start]
            count += 1
            while degree[vertex] == 2:
                order[count], previous, vertex = vertex, vertex, neighbours[vertex] - previous
                count += 1
            order[count], degree[vertex] = vertex, 0
            count += 1


def _kind_of_graph(edges: Edges, size: int) -> str:
    if chains_of(edges.heads, edges.tails, size):
        return "chain"
    strides = np.abs(edges.heads - edges.tails)
    width, first = strides.max(), min(edges.heads.min(), edges.tails.min())
    row_ends = (np.maximum(edges.heads, edges.tails)[strides == 1] - first) % width == 0
    return "grid" if np.isin(strides, (1, width)).all() and not row_ends.any() else "graph"


def note_on(operator: Operator) -> str:
    """What is worth saying about the operator of a coupled term."""
    if (edges := edges_of(operator)) is not None:
        return f"the incidence matrix of a {_kind_of_graph(edges, operator.shape[1])}"
    rows = short_rows(operator, _WIDEST_STENCIL) if operator.explicit else None
    width = 0 if rows is None else rows.nnz // rows.shape[0]
    if rows is not None and width > 2 and (np.diff(rows.indptr) == width).all():
        entries, columns = rows.data.reshape(-1, width), rows.indices.reshape(-1, width)
        stencil = [(-1) ** i * math.comb(width - 1, i) for i in range(width)]
        are_neighbours = (np.diff(columns) == 1).all()
        if are_neighbours and np.allclose(entries / entries[:, :1], stencil, rtol=_STENCIL_ROUNDING, atol=0):
            return f"differences of order {width - 1} (trend filtering)"
    return ""
