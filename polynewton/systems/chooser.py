"""The one place that chooses a factorisation, by its estimated cost.

Costs are multiplications at the pace of a dense matrix product. The fill of a sparse factor is its true fill, from a
symbolic analysis; that is skipped where a simpler back end would take less time than the analysis.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.operators.matrices import diagonal_matrix, is_dense, stored
from polynewton.systems.kkt.backend import Backend, TooLarge
from polynewton.systems.kkt.banded import BandedBackend
from polynewton.systems.kkt.condensed import CondensedBackend
from polynewton.systems.kkt.long_rows import DENSE_SHARE, DiagonalBackend, SchurBackend, SplitRows
from polynewton.systems.kkt.pivoted import PivotedBackend
from polynewton.systems.kkt.sparse import SparseBackend
from polynewton.systems.krylov import Action
from polynewton.systems.regularisation import least_shift
from polynewton.systems.sparse import Analysis, SparseLDL, analyse

LARGEST_DENSE = 6000
"""The order of the largest dense matrix that is factored: about 300 MB."""
TINY_SYSTEM = 160
"""Up to this order a dense LU takes less time than the calls that would set up anything cleverer."""
_MOST_FACTOR_ENTRIES = 4e8
"""A sparse factor beyond this would take over 3 GB."""
_WIDEST_BAND = 24
"""A wider band wastes more on its zeros than a sparse factorisation spends on its indices."""
_SHORTEST_LONG_ROW, _FEWEST_LONG_ROWS = 16, 8
"""Fewer or shorter dense rows than these cost a sparse factorisation little."""
_SPARSE_ENTRY = 400.0
"""What each entry of a matrix or its factor costs in sparse arithmetic: assembly, elimination and a few solves."""
_DENSE_ENTRY = 100.0
"""The same for a dense matrix, which is only scaled, copied and read in order."""
_BLOCK_SOLVE_GAIN = 8
"""A solve costs this many times less when many right-hand sides are solved at once."""
_PIVOTED_ORDER, _PIVOTED_ENTRIES, _PIVOTED_DENSITY = 2000, 150_000, 0.02
"""Pivoting is affordable up to this order, or this many entries. Above that density it is done densely."""
_LEAST_SHIFT, _MOST_SHIFT = 1e-12, 1e-8
"""Shifts that keep a singular sparse matrix from a breakdown, and are small enough for refinement to remove."""

Option = tuple[float, Callable[[], Backend]]
"""The cost of one factorisation, and how to make the back end."""


def choose_backend(quadratic: Matrix, rows: Matrix, has_diagonal: Array) -> Backend:
    """For a KKT matrix whose rows have two entries or more. ``has_diagonal`` marks the nonzeros of its diagonal."""
    height, width = rows.shape
    if height + width <= TINY_SYSTEM:
        return PivotedBackend(is_dense=True)
    counts = np.diff(rows.indptr)
    is_long = counts >= max(_SHORTEST_LONG_ROW, DENSE_SHARE * width)
    condensed = _condensed(rows, counts, is_long)
    if is_dense(quadratic):
        return condensed[1]()
    options = [condensed]
    if is_long.sum() > _FEWEST_LONG_ROWS or (is_long.any() and has_diagonal.all()):
        options.append(_bordered(quadratic, rows, is_long, has_diagonal))
    if min(cost for cost, _ in options) > _SPARSE_ENTRY * (rows.nnz + quadratic.nnz):
        options.append(_without_long_rows(quadratic, rows, has_diagonal))
    cost, make = min(options, key=lambda option: option[0])
    if cost == np.inf:
        raise TooLarge("The factors would not fit in memory.")
    return make()


def pivoted_backend(quadratic: Matrix, rows: Matrix, usual: Backend) -> Backend | None:
    """A back end for when the usual one is not accurate enough, if one is affordable."""
    size, entries = sum(rows.shape), rows.nnz + stored(quadratic)
    if isinstance(usual, PivotedBackend):
        return None
    if size <= _PIVOTED_ORDER or entries <= _PIVOTED_ENTRIES or isinstance(usual, BandedBackend):
        return PivotedBackend(is_dense=size <= _PIVOTED_ORDER and entries > _PIVOTED_DENSITY * size**2)
    return None


def choose_sparse(matrix: Matrix) -> tuple[float, Callable[[], Action]]:
    """For a sparse semidefinite matrix with a positive diagonal: the cost of its factor, and how to make that."""
    diagonal = matrix.diagonal()
    upper = sp.triu(matrix + diagonal_matrix(diagonal), format="csc")  # The diagonal is doubled so that it is stored.
    upper.sort_indices()
    analysis = analyse(upper)

    def factorise(shift: float) -> Action:
        upper.data[upper.indptr[1:] - 1] = (1.0 + shift) * diagonal
        factor = SparseLDL(analysis)
        factor.refactor(upper.data)
        return factor.solve

    return _sparse_cost(analysis), lambda: least_shift(factorise, _LEAST_SHIFT, _MOST_SHIFT)


def dense_cost(order: int) -> float:
    return order**3 / 3 + _DENSE_ENTRY * order**2 if order <= LARGEST_DENSE else np.inf


def _sparse_cost(analysis: Analysis) -> float:
    return analysis.flops + _SPARSE_ENTRY * analysis.entries if analysis.entries <= _MOST_FACTOR_ENTRIES else np.inf


def _condensed(rows: Matrix, counts: Array, is_long: Array) -> Option:
    """Eliminate all the rows, and factor a dense matrix in the variables."""
    width, short = rows.shape[1], counts[~is_long].astype(float)
    products = float(is_long.sum()) * width * (width + _DENSE_ENTRY) + _SPARSE_ENTRY * (short @ short)
    return dense_cost(width) + products, lambda: CondensedBackend(rows, is_long)


def _bordered(quadratic: Matrix, rows: Matrix, is_long: Array, has_diagonal: Array) -> Option:
    """Factor the system of the short rows, and a dense Schur complement for the long ones."""
    count, width = int(is_long.sum()), rows.shape[1]
    cost = dense_cost(count) + float(count) * width * (count + _DENSE_ENTRY)
    if cost >= _condensed(rows, np.diff(rows.indptr), is_long)[0]:
        return np.inf, DiagonalBackend
    split = SplitRows(rows, is_long)
    inner_cost, make_inner = _without_long_rows(quadratic, rows[split.short], has_diagonal)
    solves = count * inner_cost * _DENSE_ENTRY / _SPARSE_ENTRY / _BLOCK_SOLVE_GAIN
    return cost + inner_cost + solves, lambda: SchurBackend(split, make_inner())


def _without_long_rows(quadratic: Matrix, rows: Matrix, has_diagonal: Array) -> Option:
    """A diagonal or a band if the pattern allows it, and else the general sparse factor."""
    if quadratic.count_nonzero() == np.count_nonzero(quadratic.diagonal()) and quadratic.nnz <= rows.shape[1]:
        if not rows.shape[0]:
            return 0.0, DiagonalBackend
        if has_diagonal.all() and (banded := BandedBackend(rows)).width <= _WIDEST_BAND:
            return _DENSE_ENTRY * rows.shape[0] * (banded.width + 1), lambda: banded
    backend = SparseBackend(quadratic, rows)
    return _sparse_cost(backend.analysis), lambda: backend
