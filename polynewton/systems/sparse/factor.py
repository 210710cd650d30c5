"""The factor that callers hold: it checks their input, owns the memory and drives the kernels."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from polynewton.runtime import checkpoint
from polynewton.systems.sparse.analysis import Analysis
from polynewton.systems.sparse.numeric import ROUNDING, SMALLEST_PIVOT, assemble, eliminate, eliminate_fringe
from polynewton.systems.sparse.panels import SCRATCH
from polynewton.systems.sparse.products import apply_products
from polynewton.systems.sparse.triangular import substitute, substitute_many

# The entries of L that are cleared between two looks at the clock. The first touch of memory is slow.
CLEARED_PER_CHECKPOINT = 4_000_000
# Right-hand sides are solved together in groups of this many, which fill the vector units and stay in the cache.
# A group of less than half as many is quicker one at a time.
SIDES_TOGETHER = 32


class SparseLDL:
    """``P A P' = L D L'`` with D diagonal, for a positive definite or quasi-definite A.

    The pattern alone decides P. So a quasi-definite matrix with a tiny diagonal block may need iterative refinement.

    Parameters
    ----------
    analysis : Analysis
        From `analyse`.

    Attributes
    ----------
    replaced : int
        How many pivots the last factorisation replaced.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from polynewton.systems.sparse import analyse
    >>> upper = sp.csc_array([[1.0, 1.0], [0.0, -1.0]])
    >>> factor = SparseLDL(analyse(upper))
    >>> factor.refactor(upper.data, signs=[1, -1])
    >>> factor.solve([3.0, 1.0])
    array([2., 1.])
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.replaced, self._ready = analysis, 0, False
        size, tree, supernodes, schedule = analysis.size, analysis.tree, analysis.supernodes, analysis.schedule
        self._panels, self._pivots = np.empty(supernodes.offsets[-1]), np.empty(size)
        self._positive, self._positions = np.ones(size), np.empty(size, np.uint64)
        signs, least = np.empty(size), np.empty(size)

        # The kernels' arguments are gathered once, since a tiny matrix takes less time than looking them up.
        structure = _unsigned(supernodes.columns, supernodes.starts, supernodes.offsets, supernodes.rows)
        factors = (*structure, self._panels, self._pivots)
        placement = _unsigned(supernodes.destinations, supernodes.diagonals, tree.order)
        scratch = (self._positions, *np.empty((3, SCRATCH)))
        self._assembly = (*placement, tree.sizes, self._panels, signs, least)
        fringe = _unsigned(supernodes.starts[: tree.fringe + 1], supernodes.fringe_targets)
        self._fringe = (*fringe, self._panels, self._pivots, signs, least)
        self._elimination = (*factors, *_unsigned(schedule.starts, schedule.updates), signs, least, *scratch)
        self._substitution = (*factors, *_unsigned(tree.order))

    def refactor(
        self, values: ArrayLike, signs: ArrayLike | None = None, floor: tuple[float, float] | None = None
    ) -> None:
        """Factorise the matrix that has these values on the analysed pattern.

        Parameters
        ----------
        values : array
            In the order of ``upper.data``.
        signs : array, optional
            The expected sign of each row's pivot, 1 or -1. By default all are positive.
        floor : (threshold, replacement), optional
            A pivot ``d`` with ``sign * d < threshold`` becomes ``sign * replacement``.

        Raises
        ------
        numpy.linalg.LinAlgError
            If a pivot is not finite or, without a floor, does not have its sign beyond rounding. After this or an
            interruption, `solve` raises until a factorisation succeeds.
        """
        self._ready, self.replaced = False, 0
        supernodes, panels = self.analysis.supernodes, self._panels
        values = _vector("values", values, len(supernodes.destinations))
        signs = self._positive if signs is None else _vector("signs", signs, self.analysis.size)
        if floor is None:
            threshold, replacement, rounding = SMALLEST_PIVOT, math.nan, ROUNDING
        else:
            threshold, replacement, rounding = max(float(floor[0]), SMALLEST_PIVOT), float(floor[1]), 0.0
            if not (0 <= floor[0] < math.inf and SMALLEST_PIVOT <= replacement < math.inf):
                raise ValueError(f"The floor needs a nonnegative threshold and a positive replacement, not {floor}.")

        for at in range(0, len(panels), CLEARED_PER_CHECKPOINT):
            checkpoint()
            panels[at : at + CLEARED_PER_CHECKPOINT].fill(0.0)
        if not assemble(values, signs, threshold, rounding, *self._assembly):
            raise ValueError("Each of the signs must be 1 or -1.")

        done = self.analysis.tree.fringe
        self._count_rejected(eliminate_fringe(replacement, *self._fringe), 0, done)
        checkpoint()
        for stop in self.analysis.schedule.stops:
            self._eliminate(done, stop.target, replacement)
            checkpoint()
            apply_products(stop, supernodes, panels, self._pivots, self._positions)
            done = stop.target
        self._eliminate(done, len(supernodes.columns) - 1, replacement)
        self._ready = True

    def solve(self, rhs: ArrayLike) -> np.ndarray:
        """Solve with the last matrix factorised.

        Parameters
        ----------
        rhs : array
            A vector, or a matrix whose columns are right-hand sides.

        Returns
        -------
        numpy.ndarray
            A new array of the same shape.
        """
        if not self._ready:
            raise np.linalg.LinAlgError("There is no factorisation to solve with: refactor has not succeeded.")
        size, solution = self.analysis.size, np.array(rhs, float, order="F")
        if solution.ndim not in (1, 2) or len(solution) != size:
            raise ValueError(f"The right-hand side must have {size} rows, but its shape is {solution.shape}.")
        if solution.ndim == 1:
            substitute(*self._substitution, solution, np.empty(size))
        else:
            for first in range(0, solution.shape[1], SIDES_TOGETHER):
                self._solve_group(solution[:, first : first + SIDES_TOGETHER])
        return solution

    def _solve_group(self, group: np.ndarray) -> None:
        """Overwrite some right-hand sides with their solutions."""
        if 2 * group.shape[1] < SIDES_TOGETHER:
            for column in group.T:
                checkpoint()
                substitute(*self._substitution, column, np.empty(len(column)))
        else:
            checkpoint()
            *factors, order = self._substitution
            permuted = np.ascontiguousarray(group[order])
            substitute_many(*factors, permuted)
            group[order] = permuted

    def _eliminate(self, begin: int, end: int, replacement: float) -> None:
        if begin < end:
            self._count_rejected(eliminate(begin, end, replacement, *self._elimination), begin, end)

    def _count_rejected(self, rejected: int, begin: int, end: int) -> None:
        """Record the pivots that a range of supernodes replaced, or raise at the first that broke down."""
        if rejected:
            first, last = self.analysis.supernodes.columns[begin], self.analysis.supernodes.columns[end]
            broken = np.isnan(self._pivots[first:last])
            if broken.any():
                row = self.analysis.tree.order[first + broken.argmax()]
                raise np.linalg.LinAlgError(f"The pivot of row {row} is not finite, is zero or has the wrong sign.")
            self.replaced += rejected


def _unsigned(*tables: np.ndarray) -> list[np.ndarray]:
    return [table.view(np.uint64) for table in tables]


def _vector(name: str, given: ArrayLike, length: int) -> np.ndarray:
    vector = np.ascontiguousarray(given, float)
    if vector.shape != (length,):
        raise ValueError(f"The {name} must be a vector of length {length}, but their shape is {vector.shape}.")
    return vector
