"""A program as a smooth function with rows in cones, equilibrated for the interior point method."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix, spread
from polynewton.cones.base import Cone
from polynewton.cones.intervals import Intervals
from polynewton.cones.product import ProductCone
from polynewton.cones.zero import Zero
from polynewton.operators.matrices import diagonal_matrix, row_norms, scale_columns, scale_rows, selection
from polynewton.penalties.lifting import BoxRows, ConeRows, Lift
from polynewton.penalties.separable import Separable
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Elementwise
from polynewton.systems.patterns import for_products


class Lifted:
    """The variables ``v`` are ``x / scale``, then the auxiliary ones. The objective is ``smooth + slope @ v``.

    ``placement`` gives the rows, in the order of the cones, from the terms' stacked arguments and the auxiliaries.
    """

    def __init__(self, program: Program, x: Array, scale: Array) -> None:
        self.program, self.scale, self.size = program, scale, program.size
        self.terms, lifts, self.smooth = _lift_terms(program)
        self.has_nonlinear_rows = any(term.curve for term in self.terms)
        self._ends = np.cumsum([lift.size for lift in lifts])
        self._cost, placement, offset, cone = _arrange(lifts)
        self._auxiliary_scale = self._auxiliary_sizes(placement, cone, x)
        jacobian = self._stacked_jacobian(x, self._auxiliary_scale)
        rows = placement @ jacobian
        norms = cone.pooled(row_norms(rows))
        norms[norms == 0] = 1.0
        self.cone = cone.for_rows_divided(norms)
        self._placement, self._offset = scale_rows(placement, 1.0 / norms), offset / norms
        self._rows = scale_rows(rows, 1.0 / norms)
        self._rows.sort_indices()
        self._forward, self._transposed = for_products(self._rows)
        self._spreading = self._placement.T
        self.width: int = rows.shape[1]
        self.slope = jacobian.T @ self._cost
        self._at_zero = None if self.has_nonlinear_rows else self._evaluate(np.zeros(self.width))

    def point(self, v: Array) -> Array:
        return self.scale * v[: self.size]

    def values(self, v: Array) -> Array:
        """The rows' values."""
        return self._evaluate(v) if self._at_zero is None else self._forward @ v + self._at_zero

    def rows(self, v: Array) -> Matrix:
        """The rows' derivative."""
        if not self.has_nonlinear_rows:
            return self._rows
        return self._placement @ self._stacked_jacobian(self.point(v), self._auxiliary_scale)

    def adjoint(self, rows: Matrix, y: Array) -> Array:
        """``rows.T @ y``, without making the transpose again if the rows are constant."""
        return (self._transposed if rows is self._rows else rows.T) @ y

    def offsets(self, v: Array) -> Array:
        """The constants of the rows, when they are linearised at ``v``."""
        return self.values(v) - self.rows(v) @ v if self._at_zero is None else self._at_zero

    def duals(self, multipliers: Array, with_cost: bool = True) -> list[Array]:
        """The duals of the program's coupled terms. A proof of infeasibility leaves the objective's part out."""
        stacked = self._spreading @ multipliers
        stacked = stacked + self._cost if with_cost else stacked
        ends = self._ends[: len(self.program.coupled)]
        return [stacked[end - term.penalty.size : end] for term, end in zip(self.terms, ends)]

    def _evaluate(self, v: Array) -> Array:
        x, auxiliaries = self.point(v), self._auxiliary_scale * v[self.size :]
        return self._placement @ np.concatenate([*(t.argument(x) for t in self.terms), auxiliaries]) + self._offset

    def _stacked_jacobian(self, x: Array, auxiliary_scale: Array) -> Matrix:
        """The derivative of the stacked arguments and the auxiliaries in the scaled variables."""
        jacobian = scale_columns(
            sp.vstack([term.jacobian(x).sparse() for term in self.terms], format="csr"), self.scale
        )
        if not len(auxiliary_scale):
            return jacobian.tocsr()
        return sp.block_diag([jacobian, diagonal_matrix(auxiliary_scale)], format="csr")

    def _auxiliary_sizes(self, placement: Matrix, cone: ProductCone, x: Array) -> Array:
        """Auxiliaries take the size of the rows that they stand in. A second pass reaches those tied only to others."""
        sizes = np.zeros(placement.shape[1] - self._ends[-1])
        entries = abs(placement[:, self._ends[-1] :]) if len(sizes) else None
        for _ in range(2):
            if entries is None or sizes.all():
                break
            norms = cone.pooled(row_norms(placement @ self._stacked_jacobian(x, sizes)))
            found = (entries.T @ norms) / np.maximum(entries.power(2).T @ (norms > 0), TINY)
            sizes = np.where(sizes > 0, sizes, found)
        return np.where(sizes > 0, sizes, 1.0)


def _lift_terms(program: Program) -> tuple[list[Coupled], list[Lift], SmoothSum]:
    """The terms that become rows, their lifts, and the smooth function that remains."""
    terms = [term for term in (*program.terms, *program.domains) if term.explicit]
    lifts, smooth = [term.penalty.lift() for term in terms], []
    for own in program.smooth.terms:
        if (lift := _piecewise_quadratic(own)) is None:
            smooth.append(own)
        else:
            terms.append(Coupled(Separable(lift.size), own.operator, own.shift))
            lifts.append(lift)
    is_whole = len(smooth) == len(program.smooth.terms)
    return terms, lifts, program.smooth if is_whole else SmoothSum(program.size, smooth)


def _piecewise_quadratic(term: SmoothTerm) -> Lift | None:
    """Huber's loss and the squared hinge as rows, which spares Newton's method their jumps in curvature."""
    loss = term.loss
    if (
        not isinstance(loss, Elementwise)
        or loss.quadratic
        or loss.kernel.quadratic is None
        or not term.operator.explicit
    ):
        return None
    shape, weights = loss.kernel.quadratic, spread(loss.weights, loss.size)
    rows = np.flatnonzero(weights)
    matrix, weights = selection(rows, loss.size, spread(loss.scale, loss.size)[rows]), weights[rows]
    ends = weights * shape.lower, weights * shape.upper
    box = BoxRows(matrix, spread(loss.offset, loss.size)[rows], *ends, 1 / (weights * shape.curvature))
    return Lift(loss.size, spread(loss.tilt, loss.size), [box])


def _arrange(lifts: list[Lift]) -> tuple[Array, Matrix, Array, ProductCone]:
    """The cost of the stacked arguments and auxiliaries, the rows in them with their offsets, and the cone."""
    ends = np.cumsum([lift.size for lift in lifts])
    auxiliary_ends = ends[-1] + np.cumsum([lift.auxiliaries for lift in lifts])
    cost, boxes = np.zeros(auxiliary_ends[-1]), []
    by_kind: dict[type[Cone], list[ConeRows]] = {}
    for lift, end, auxiliary_end in zip(lifts, ends, auxiliary_ends):
        columns = np.r_[end - lift.size : end, auxiliary_end - lift.auxiliaries : auxiliary_end]
        cost[columns] = lift.cost
        boxes += [(_placed(box.matrix, columns, len(cost)), box) for box in lift.boxes]
        for rows in lift.cones:
            placed = ConeRows(_placed(rows.matrix, columns, len(cost)), spread(rows.offset, rows.cone.size), rows.cone)
            by_kind.setdefault(type(rows.cone), []).append(placed)
    matrix, offset, cones = _sort_boxes(boxes, len(cost))
    conic = [rows for family in by_kind.values() for rows in family]
    cones += [kind.join([rows.cone for rows in family]) for kind, family in by_kind.items()]
    if conic:
        matrix = sp.vstack([matrix, *(rows.matrix for rows in conic)], format="csr")
    return cost, matrix, np.concatenate([offset, *(rows.offset for rows in conic)]), ProductCone(cones)


def _placed(matrix: Matrix, columns: Array, width: int) -> Matrix:
    return sp.csr_array((matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], width))


def _sort_boxes(boxes: list[tuple[Matrix, BoxRows]], width: int) -> tuple[Matrix, Array, list[Cone]]:
    """The rows whose multipliers have two bounds, then one (made a lower one by the row's sign), then none."""
    if not boxes:
        return sp.csr_array((0, width)), np.zeros(0), []
    tables = [[spread(part, m.shape[0]) for part in (b.offset, b.lower, b.upper, b.inverse_weight)] for m, b in boxes]
    offset, lower, upper, inverse_weight = (np.concatenate(column).astype(float, copy=False) for column in zip(*tables))
    sign = np.where(np.isinf(lower) & np.isfinite(upper), -1.0, 1.0)
    lower, upper = np.where(sign < 0, -upper, lower), np.where(sign < 0, np.inf, upper)
    open_ends = np.isinf(lower) * 1 + np.isinf(upper)
    order = np.argsort(open_ends, kind="stable")
    two_sided, bounded = order[: (open_ends == 0).sum()], order[: (open_ends < 2).sum()]
    intervals = Intervals(lower[bounded], upper[two_sided], inverse_weight[bounded])
    matrix = scale_rows(sp.vstack([matrix for matrix, _ in boxes], format="csr"), sign)[order]
    return matrix, (sign * offset)[order], [intervals, Zero(inverse_weight[order[len(bounded) :]])]
