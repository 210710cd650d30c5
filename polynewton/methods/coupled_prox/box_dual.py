"""The prox of kinks, bounds and equalities on rows, by an active set method on its dual.

With rows ``u = R x + k`` and steps ``S``, the prox of ``v`` is ``x = v - S (cost + R' y)``, where ``y`` minimises a
quadratic with the Hessian ``R S R'`` on a box. The method is projected Newton: see More and Toraldo, "Algorithms for
bound constrained quadratic programming problems". It keeps its multipliers and its factor between calls, so a prox on
an unchanged face costs a few products.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import EPS, TINY, Array, Matrix, Values, largest, spread
from polynewton.methods.coupled_prox.dual_hessian import DualHessian
from polynewton.operators.matrices import dense, is_dense, stored
from polynewton.penalties.lifting import Lift
from polynewton.program.program import Coupled
from polynewton.runtime import checkpoint, count_inner_iterations

_MOST_DENSE_ROWS, _MOST_SPARSE_PRODUCTS = 2500, 2e7
"""The Hessian of the dual is formed if it has at most so many rows, or takes at most so many sparse products."""
_DENSE_SHARE = 0.2
"""Rows with a larger share of nonzeros are multiplied faster in dense form."""
_AT_BOUND = 1e-13
"""A given multiplier this close to a bound, relative to the largest, is on it but for rounding."""
_ROW_ROUNDING = 4 * EPS
"""The relative error that rounding the point leaves in a row."""
_SIZE_FLOOR = 1e-2
"""The prox may be zero, so its size counts as at least this share of the argument's."""
_RELEASE_MARGIN = 8.0
"""A multiplier leaves its bound only for this many rounding errors, lest it return at once."""
_LEAST_RELEASED_SHARE = 0.1
"""More free rows than variables are dependent. Still, this share of their number may always be released."""
_MOST_ROUNDS, _MOST_REFINEMENTS = 150, 8
"""An interior point solve costs about the first number of Newton steps. A face that needs more than the second is
inconsistent, or too ill-conditioned for the dual."""


def box_dual(terms: list[Coupled]) -> BoxDual | None:
    """The solver for these terms, if they are stored, affine and made of rows, and their dual is affordable."""
    if not all(term.explicit and term.curve is None and term.penalty.liftable for term in terms):
        return None
    lifts = [term.penalty.lift() for term in terms]
    if any(lift.auxiliaries or lift.cones for lift in lifts) or not any(lift.boxes for lift in lifts):
        return None
    blocks = [box.matrix @ term.operator.sparse() for term, lift in zip(terms, lifts) for box in lift.boxes]
    rows = sp.vstack(blocks, format="csr")
    products = np.square(np.bincount(rows.indices), dtype=float).sum()
    if rows.shape[0] > _MOST_DENSE_ROWS and products > _MOST_SPARSE_PRODUCTS:
        return None
    return BoxDual(terms, lifts, dense(rows) if stored(rows) > _DENSE_SHARE * np.prod(rows.shape) else rows)


class BoxDual:
    def __init__(self, terms: list[Coupled], lifts: list[Lift], rows: Matrix) -> None:
        self.rows, self.columns = rows, rows.T if is_dense(rows) else rows.T.tocsr()
        self._boxes = [box for lift in lifts for box in lift.boxes]
        self._placement = sp.block_diag(
            [sp.vstack([box.matrix for box in lift.boxes] or [sp.csr_array((0, lift.size))]) for lift in lifts], "csr"
        )
        """From the terms' stacked arguments to the rows."""
        self._spreading = self._placement.T.tocsr()
        self._slopes = np.concatenate([lift.cost for lift in lifts])
        self._splits = np.cumsum([lift.size for lift in lifts])[:-1]
        self.cost = sum(term.operator.adjoint(lift.cost) for term, lift in zip(terms, lifts))
        offsets = np.concatenate([spread(term.offset, term.penalty.size) for term in terms])
        self.offset = self._placement @ offsets + self._gather("offset")
        self.lower, self.upper, self.inverse_weight = map(self._gather, ("lower", "upper", "inverse_weight"))
        self.multipliers: Array | None = None
        self._hessian: DualHessian | None = None

    def _gather(self, field: str) -> Array:
        return np.concatenate([spread(getattr(box, field), box.matrix.shape[0]) for box in self._boxes]).astype(float)

    def duals(self) -> list[Array]:
        """The dual of each term."""
        return np.split(self._slopes + self._spreading @ self.multipliers, self._splits)

    def start_from(self, duals: list[Array]) -> None:
        """Take the next start from the terms' duals. Those within rounding of a bound are put on it."""
        y = self._placement @ (np.concatenate(duals) - self._slopes)
        margin = _AT_BOUND * largest(y)
        self.multipliers = np.where(
            y <= self.lower + margin, self.lower, np.where(y >= self.upper - margin, self.upper, y)
        )

    def prox(self, v: Array, step: Values) -> Array | None:
        """The prox, with its active rows met to rounding; None if the method gives up."""
        hessian = self._hessian_for(spread(step, len(v)))
        y = self._cold_start(v) if self.multipliers is None else self.multipliers
        x = v - step * (self.cost + self.columns @ y)
        if is_dense(hessian.matrix):
            y = hessian.swept(y, self._residual(x, y) / np.max(step), self.lower, self.upper)
            x = v - step * (self.cost + self.columns @ y)
        held, refinements = (y <= self.lower) | (y >= self.upper), 0
        for _ in range(_MOST_ROUNDS):
            checkpoint()
            residual = self._residual(x, y)
            size = max(largest(x / hessian.root), _SIZE_FLOOR * largest(v / hessian.root))
            noise = _ROW_ROUNDING * (size * hessian.row_sums + np.abs(self.offset) + self.inverse_weight * np.abs(y))
            is_face_solved = (np.abs(residual) <= noise)[~held].all()
            if refinements or is_face_solved:
                inwards = np.where(y <= self.lower, residual, -residual) - _RELEASE_MARGIN * noise
                released = self._to_release(held, inwards / (hessian.row_sums + TINY))
                if len(released):
                    held[released], refinements = False, 0
                elif is_face_solved:
                    self.multipliers = y
                    return x
                elif refinements > _MOST_REFINEMENTS:
                    break
            count_inner_iterations(1)
            direction = hessian.solve(~held, residual) / np.max(step)
            x, y, blocked = self._projected_search(x, y, direction, residual, step)
            held, refinements = held | blocked, 0 if blocked.any() else refinements + 1
        return None

    def _residual(self, x: Array, y: Array) -> Array:
        """Minus the gradient of the dual. It vanishes on the rows whose multipliers are between their bounds."""
        return self.rows @ x + self.offset - self.inverse_weight * y

    def _hessian_for(self, steps: Array) -> DualHessian:
        """The Hessian over the longest step. It is kept while the steps change by a common factor."""
        metric, diagonal, kept = steps / steps.max(), self.inverse_weight / steps.max(), self._hessian
        if kept is None or largest(kept.metric / metric - 1) > _ROW_ROUNDING:
            self._hessian = kept = DualHessian(self.rows, metric)
        kept.set_diagonal(diagonal)
        return kept

    def _cold_start(self, v: Array) -> Array:
        """Zero; but with more rows than variables most multipliers end on a bound, so they start on one."""
        y = np.clip(0.0, self.lower, self.upper)
        if len(y) <= len(v):
            return y
        bound = np.where(self.rows @ v + self.offset > 0, self.upper, self.lower)
        return np.where(np.isfinite(bound), bound, y)

    def _to_release(self, held: Array, violation: Array) -> Array:
        """The held rows whose multipliers most want to leave their bounds."""
        candidates, size = np.flatnonzero(held & (violation > 0)), self.rows.shape[1]
        count = max(size - np.count_nonzero(~held), int(_LEAST_RELEASED_SHARE * size) + 1)
        return candidates if len(candidates) <= count else candidates[np.argsort(violation[candidates])[-count:]]

    def _projected_search(
        self, x: Array, y: Array, direction: Array, residual: Array, step: Values
    ) -> tuple[Array, Array, Array]:
        """The longest projected step that gains: the new point and multipliers, and the rows that met a bound."""
        bound = np.where(direction > 0, self.upper, self.lower)
        breakpoints = np.divide(bound - y, direction, out=np.full(len(y), np.inf), where=direction != 0)
        for size in _step_sizes(np.sort(breakpoints[breakpoints < 1])):
            blocked = breakpoints <= size
            change = np.where(blocked, bound - y, size * direction)
            gradient = self.columns @ change
            if residual @ change > 0.5 * (gradient @ (step * gradient) + change @ (self.inverse_weight * change)):
                break
        return x - step * gradient, np.where(blocked, bound, y + change), blocked


def _step_sizes(breakpoints: Array) -> Iterator[float]:
    """The whole step, and then steps that each cross half as many bounds. The last one crosses none, so it gains."""
    yield 1.0
    count = len(breakpoints)
    while count:
        yield float(breakpoints[count - 1])
        count //= 2
