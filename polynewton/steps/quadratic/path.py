"""Least squares under a sequence of separable penalties, on a Gram matrix that grows and a factor that is kept."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from polynewton.arrays import TINY, Array, largest, spread
from polynewton.penalties.separable import Separable
from polynewton.steps.quadratic.active_set import ActiveSet
from polynewton.steps.quadratic.coordinate import table_of
from polynewton.steps.quadratic.model import Quadratic, Schedule
from polynewton.steps.quadratic.subproblem import minimise
from polynewton.systems.hessian import Hessian

_LARGEST_GRAM = 4000
"""A Gram matrix of this size takes 128 MB, and its factor as much again."""
_GRAM_PER_SWEEP = 8
"""With more entries than this for each nonzero of a sparse design, sweeps over its columns are cheaper."""
_ANTICIPATION = 1.03
"""Columns join when a gradient this much larger would make them enter, which mostly saves a second round."""
_LEAST_ENTRANTS = 20
"""The columns at most double in a round, or grow by this many."""
_MOST_ROUNDS = 30
"""Since they can double, more rounds for one penalty mean that rounding is in the way."""
_MARGIN = 0.1
"""A solve aims below the tolerance, which is measured in another norm."""
_LARGEST_PIVOTED = 400
"""Beyond this support, with far more samples than that, sweeps cost less than entering one entry at a time."""


class LeastSquares(Protocol):
    """``sum_squares(A@x - b)/2``."""

    is_whole: bool
    """Whether the whole Gram matrix is at hand."""
    sweep_cost: float
    """The nonzeros of a sparse ``A``, or infinity."""

    def gradient(self, x: Array) -> Array: ...

    def gram(self, rows: Array, columns: Array) -> Array: ...


def least_squares_path(squares: LeastSquares, penalties: Sequence[Separable], tol: float) -> Iterator[Array]:
    """The solutions in turn, each with a relative subgradient residual below ``tol``. It may end early."""
    x = np.zeros(penalties[0].size)
    gradient, columns = squares.gradient(x), _Columns(squares, len(x))
    least_scale = np.sqrt(tol) * largest(gradient)  # Without a penalty the gradient itself goes to zero.
    allowed = tol * largest(gradient)
    for penalty in penalties:
        if (inside := penalty.project(x)) is not x and (inside != x).any():
            x, gradient = inside, squares.gradient(inside)
        for _ in range(_MOST_ROUNDS):
            if not columns.grow(penalty, x, gradient):
                return
            x = columns.solve(penalty, x, gradient, _MARGIN * allowed)
            gradient = squares.gradient(x)
            allowed = tol * max(largest(gradient), least_scale)
            if largest(penalty.subgradient_residual(x, -gradient)) <= allowed:
                break
        else:
            return
        yield x


class _Columns:
    """The columns that have been needed so far, with their Gram matrix and the Cholesky factor of the support."""

    def __init__(self, squares: LeastSquares, size: int) -> None:
        self.squares, self.size = squares, size
        self.index, self.gram = np.zeros(0, np.intp), np.zeros((0, 0))
        self.active = ActiveSet(0)
        self.most = min(_LARGEST_GRAM, np.sqrt(_GRAM_PER_SWEEP * squares.sweep_cost))

    def grow(self, penalty: Separable, x: Array, gradient: Array) -> bool:
        """Add the likely entrants. Returns whether there is room for them."""
        old = len(self.index)
        if old == self.size:
            return True
        violation = np.abs(penalty.subgradient_residual(x, -_ANTICIPATION * gradient))
        violation[x != 0], violation[self.index] = np.inf, 0.0
        new = np.arange(self.size) if self.squares.is_whole else np.flatnonzero(violation)
        if len(new) > (most_entrants := max(old, _LEAST_ENTRANTS)) and not self.squares.is_whole:
            new = new[np.argsort(-violation[new])[:most_entrants]]
        if (count := old + len(new)) > self.most:
            return False
        if count > len(self.gram):
            self.gram = np.pad(self.gram, (0, min(2 * count, self.size, _LARGEST_GRAM) - len(self.gram)))
            self.active = ActiveSet(len(self.gram))
        if len(new):
            self.index = np.concatenate([self.index, new])
            border = self.squares.gram(new, self.index)
            self.gram[old:count, :count], self.gram[:count, old:count] = border, border.T
        return True

    def solve(self, penalty: Separable, x: Array, gradient: Array, goal: float) -> Array:
        index, count = self.index, len(self.index)
        if not count:
            return x
        own = penalty if penalty.is_uniform and count == self.size else penalty.restrict(index)
        start, slope, gram = x[index], gradient[index], self.gram
        if not own.polyhedral:
            gram, slope = gram[:count, :count] + np.diag(spread(own.ridge, count)), slope + own.ridge * start
            own = replace(own, ridge=0.0)
            self.active.forget()
        metric = gram.diagonal()[:count] + TINY
        goal /= np.sqrt(metric.max())
        x = x.copy()
        if self.squares.is_whole and np.count_nonzero(start) > _LARGEST_PIVOTED:
            x[index] = minimise(Quadratic(Hessian.of(gram), slope, start, own, metric), goal, Schedule())
        else:
            x[index] = self.active.minimise(gram, metric, own, table_of(own), start, slope, goal)
        return x
