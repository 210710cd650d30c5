"""The symbolic phase: all that the pattern of a matrix decides."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton.runtime import cached_property
from polynewton.systems.sparse.graph import graph_of
from polynewton.systems.sparse.ordering import best_tree
from polynewton.systems.sparse.schedule import UpdateSchedule, schedule_of
from polynewton.systems.sparse.supernodes import Supernodes, supernodes_of


class Analysis:
    """The ordering and fill of a pattern. Any number of factors may share it.

    Attributes
    ----------
    size : int
        The rows of the matrix.
    entries : int
        The structural nonzeros of L, with its diagonal.
    flops : float
        The additions and multiplications of one factorisation: the sum of the squared column counts of L.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self.size, self._rows, self._columns = size, rows, columns
        self._graph = graph_of(size, rows, columns)
        self.tree = best_tree(self._graph)
        self.entries = int(self.tree.counts.sum())
        self.flops = self.tree.flops

    @cached_property
    def supernodes(self) -> Supernodes:
        """The structure of L. Its memory grows with the fill, so it is built only when a factor asks."""
        return supernodes_of(self._graph, self.tree, self._rows, self._columns)

    @cached_property
    def schedule(self) -> UpdateSchedule:
        """The updates of the numeric phase."""
        return schedule_of(self.supernodes, self.tree.fringe)


def analyse(upper: Any) -> Analysis:
    """Order a symmetric pattern and count the fill of its factor.

    Parameters
    ----------
    upper : scipy.sparse.csc_array or csc_matrix
        The upper triangle. Only its pattern is read, and stored zeros belong to it. Indices may be unsorted, repeated
        entries add up, and a missing diagonal entry is zero.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> analyse(sp.csc_array([[2.0, 1.0], [0.0, 2.0]])).entries
    3
    """
    if not sp.issparse(upper) or upper.format != "csc":
        raise TypeError(f"The upper triangle must be a sparse matrix in CSC format, not {type(upper).__name__}.")
    size = int(upper.shape[0])
    if upper.shape[1] != size:
        raise ValueError(f"The matrix must be square, but its shape is {upper.shape}.")
    columns = np.arange(size).repeat(upper.indptr[1:] - upper.indptr[:-1])
    rows = upper.indices[: len(columns)].astype(np.int64)
    if ((rows > columns) | (rows < 0)).any():
        raise ValueError("The matrix has entries outside its upper triangle.")
    return Analysis(size, rows, columns)
