"""A program as a smooth function with box rows and second-order cones, scaled for the interior point method."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, spread
from polynewton.operators.matrices import row_norms, scale_columns, scale_rows, selection
from polynewton.penalties.lifting import BoxRows, Lift
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Elementwise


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
    box = BoxRows(
        matrix,
        spread(loss.offset, loss.size)[rows],
        weights * shape.lower,
        weights * shape.upper,
        1 / (weights * shape.curvature),
    )
    return Lift(loss.size, spread(loss.tilt, loss.size), [box])


class Lifted:
    """The variables are ``x / scale``, then the auxiliary ones.

    The rows come in this order: those whose multiplier has two bounds, one (a lower one), none; then the heads
    of the cones, and their tails. ``placement`` gives them from the terms' stacked arguments and the auxiliaries.
    """

    def __init__(self, program: Program, x: Array, scale: Array) -> None:
        self.program, self.scale, self.size = program, scale, program.size
        self.terms: list[Coupled] = [*program.terms, *program.domains]
        self.terms = [term for term in self.terms if term.explicit]
        lifts: list[Lift] = [term.penalty.lift() for term in self.terms]  # type: ignore[misc]
        smooth = []
        for own in program.smooth.terms:
            if (lift := _piecewise_quadratic(own)) is None:
                smooth.append(own)
            else:
                self.terms.append(Coupled(program.penalty, own.operator))
                lifts.append(lift)
        self.smooth = program.smooth if len(smooth) == len(program.smooth.terms) else SmoothSum(self.size, smooth)
        self.curved = any(term.curve for term in self.terms)
        self._arrange(lifts)
        self._equilibrate(x)

    def _arrange(self, lifts: list[Lift]) -> None:
        self.ends = np.cumsum([lift.size for lift in lifts])
        extra_ends = self.ends[-1] + np.cumsum([lift.auxiliaries for lift in lifts])
        width, boxes, heads, tails, labels, cones = int(extra_ends[-1]), [], [], [], [], 0
        self.cost = np.zeros(width)
        for lift, end, extra_end in zip(lifts, self.ends, extra_ends):
            columns = np.concatenate(
                [np.arange(end - lift.size, end), np.arange(extra_end - lift.auxiliaries, extra_end)]
            )
            self.cost[columns] = lift.cost

            def placed(matrix: Matrix, columns: Array = columns) -> Matrix:
                return sp.csr_array((matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], width))

            for box in lift.boxes:
                parts = (box.offset, box.lower, box.upper, box.inverse_weight)
                boxes.append(
                    (placed(box.matrix), np.array([spread(part, box.matrix.shape[0]) for part in parts], float))
                )
            for cone in lift.cones:
                count, matrix = cone.matrix.shape[0] - len(cone.labels), placed(cone.matrix)
                offset = spread(cone.offset, matrix.shape[0])
                heads.append((matrix[:count], offset[:count]))
                tails.append((matrix[count:], offset[count:]))
                labels.append(cones + cone.labels)
                cones += count
        offset, lower, upper, inverse_weight = np.hstack([table for _, table in boxes] or [np.zeros((4, 0))])
        sign = np.where(np.isinf(lower) & np.isfinite(upper), -1.0, 1.0)
        lower, upper = np.where(sign < 0, -upper, lower), np.where(sign < 0, np.inf, upper)
        kind = np.isinf(lower) * 1 + np.isinf(upper)
        order = np.argsort(kind, kind="stable")
        self.two_sided, self.bounded, self.boxes = int((kind == 0).sum()), int((kind < 2).sum()), len(kind)
        self.lower, self.upper, self.inverse_weight = lower[order], upper[order], inverse_weight[order]
        self.labels, self.cones = np.concatenate(labels or [np.zeros(0, np.intp)]), cones
        rows = sp.vstack([matrix for matrix, _ in boxes] or [sp.csr_array((0, width))], format="csr")
        self.placement = sp.vstack(
            [scale_rows(rows, sign)[order], *(matrix for matrix, _ in heads + tails)], format="csr"
        )
        self.offset = np.concatenate([(sign * offset)[order], *(part for _, part in heads + tails)])

    def _stacked_jacobian(self, x: Array, extra_scale: Array) -> Matrix:
        """The derivative of the stacked arguments and the auxiliaries in the scaled variables."""
        jacobian = scale_columns(
            sp.vstack([term.jacobian(x).sparse() for term in self.terms], format="csr"), self.scale
        )
        if not len(extra_scale):
            return jacobian.tocsr()
        return sp.block_diag(
            [jacobian, selection(np.arange(len(extra_scale)), len(extra_scale), extra_scale)], format="csr"
        )

    def _pooled(self, norms: Array) -> Array:
        """A cone's rows must share their scale."""
        owner = np.concatenate([np.arange(self.cones), self.labels])
        sizes = norms[self.boxes :]
        shared = np.bincount(owner, sizes) / np.maximum(np.bincount(owner, sizes > 0), 1)
        return np.concatenate([norms[: self.boxes], shared[owner]])

    def _equilibrate(self, x: Array) -> None:
        count = len(self.cost) - self.ends[-1]
        self.extra_scale = np.zeros(count)
        extra = abs(self.placement[:, self.ends[-1] :]) if count else None
        for _ in range(2 if count else 0):  # Auxiliaries take the size of the rows that they stand in.
            norms = self._pooled(row_norms(self.placement @ self._stacked_jacobian(x, self.extra_scale)))
            found = (extra.T @ norms) / np.maximum(extra.power(2).T @ (norms > 0), 1e-300)  # type: ignore[union-attr]
            self.extra_scale = np.where(self.extra_scale > 0, self.extra_scale, found)
        self.extra_scale[self.extra_scale == 0] = 1.0
        jacobian = self._stacked_jacobian(x, self.extra_scale)
        rows = self.placement @ jacobian
        norms = self._pooled(row_norms(rows))
        norms[norms == 0] = 1.0
        self.placement, self.offset, self._rows = (
            scale_rows(self.placement, 1 / norms),
            self.offset / norms,
            scale_rows(rows, 1 / norms),
        )
        own = norms[: self.boxes]
        self.lower, self.upper, self.inverse_weight = self.lower * own, self.upper * own, self.inverse_weight / own**2
        self.slope = jacobian.T @ self.cost
        self._constant = None if self.curved else self._values(np.zeros(rows.shape[1]))

    def point(self, v: Array) -> Array:
        return self.scale * v[: self.size]

    def _values(self, v: Array) -> Array:
        x = self.point(v)
        stacked = np.concatenate([*(term.argument(x) for term in self.terms), self.extra_scale * v[self.size :]])
        return self.placement @ stacked + self.offset

    def values(self, v: Array) -> Array:
        """The rows' values."""
        return self._values(v) if self._constant is None else self._rows @ v + self._constant

    def rows(self, v: Array) -> Matrix:
        """The rows' derivative."""
        return self.placement @ self._stacked_jacobian(self.point(v), self.extra_scale) if self.curved else self._rows

    def duals(self, multipliers: Array) -> list[Array]:
        """The duals of the program's coupled terms."""
        return np.split(self.placement.T @ multipliers + self.cost, self.ends)[: len(self.program.coupled)]
