"""The Newton system of a Hessian together with rows, which may be equalities."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, spread
from polynewton.operators import Operator
from polynewton.operators.matrices import add_matrices, diagonal_matrix, is_dense, row_norms, scale_columns, scale_rows
from polynewton.runtime import checkpoint
from polynewton.systems.elimination import Solve
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.saddle import SaddleSystem

_MOST_ITERATIONS = 1000


class CoupledSystem:
    """``[[H, B'], [B, -E]]`` in the variables ``x / scale``, followed by extra ones that ``H`` does not touch.

    ``B`` is given in those variables, with rows of about unit length. A Gram term of the Hessian joins the rows
    unless its matrix is much smaller. Matrix-free terms are replaced by their diagonal in the factorisation,
    which then preconditions conjugate gradients.
    """

    def __init__(self, hessian: Hessian, scale: Array, rows: Matrix, previous: CoupledSystem | None = None) -> None:
        self.scale = scale
        self.height, self.width = rows.shape
        size = hessian.size
        self.hidden = Hessian(size, [term for term in hessian.terms if not Hessian(size, [term]).explicit])
        self.stand_in = np.abs(self.hidden.diagonal) if self.hidden.terms else np.zeros(size)
        squares, blocks, inverse_weight = [diagonal_matrix(self.stand_in)], [rows], [np.zeros(0)]
        for term in hessian.terms:
            if any(term is hidden for hidden in self.hidden.terms):
                continue
            if not _joins_rows(term):
                squares.append(term.matrix())
                continue
            outer = scale_columns(term.outer.sparse(), scale)
            norms = row_norms(outer)
            stiffness = spread(term.core, len(norms)) * norms**2
            kept = np.flatnonzero(stiffness > 1e-200)
            outer = scale_rows(outer[kept], 1.0 / norms[kept])
            outer.resize((len(kept), self.width))
            blocks.append(outer)
            inverse_weight.append(1.0 / stiffness[kept])
        quadratic = scale_columns(scale_rows(add_matrices(squares), scale), scale)
        if is_dense(quadratic) and self.width <= max(2 * size, 600):
            quadratic = np.pad(quadratic, (0, self.width - size))
        else:
            quadratic = sp.csr_array(quadratic)
            quadratic.resize((self.width, self.width))
        self.inverse_weight = np.concatenate(inverse_weight)
        stacked = rows if len(blocks) == 1 else sp.vstack(blocks, format="csr")
        self.saddle: SaddleSystem = SaddleSystem(quadratic, stacked, previous.saddle if previous else None)

    def factor(self, inverse_weight: Array, unit: float, tolerance: float = 1e-10, exact: bool = True) -> Solve:
        """See `SaddleSystem.factor`."""
        padding = np.zeros(len(self.inverse_weight))
        if not len(padding) and not self.hidden.terms:
            return self.saddle.factor(inverse_weight, unit, tolerance, exact)
        inner = 1e-10 if self.hidden.terms or tolerance < np.inf else tolerance
        full = self.saddle.factor(
            np.concatenate([inverse_weight, self.inverse_weight]), unit, min(inner, tolerance), exact
        )

        def explicit(top: Array, bottom: Array) -> tuple[Array, Array]:
            x, y = full(top, np.concatenate([bottom, padding]))
            return x, y[: self.height]

        return (lambda top, bottom: self._iterate(explicit, top, bottom, tolerance)) if self.hidden.terms else explicit

    def _remainder(self, v: Array) -> Array:
        """What the factored matrix leaves out of the true one, times ``v``."""
        x, product = self.scale * v[: len(self.scale)], np.zeros(self.width)
        product[: len(x)] = self.scale * (self.hidden.apply(x) - self.stand_in * x)
        return product

    def _iterate(self, explicit: Solve, top: Array, bottom: Array, tolerance: float) -> tuple[Array, Array]:
        """Conjugate gradients that carry the factored matrix's products along, since its rows may be rigid."""
        x, y = explicit(top, bottom)
        residual = -self._remainder(x)
        direction, duals, image = np.zeros_like(x), np.zeros_like(y), np.zeros_like(x)
        previous = goal = abs(float(residual @ x)) + float(self.stand_in @ (self.scale * x[: len(self.scale)]) ** 2)
        for _ in range(_MOST_ITERATIONS):
            checkpoint()
            step, dual_step = explicit(residual, np.zeros_like(y))
            energy = float(residual @ step)
            if not energy > max(tolerance, 1e-9) ** 2 * goal:
                return x + step, y + dual_step
            carry, previous = energy / previous, energy
            direction, duals, image = (step + carry * direction, dual_step + carry * duals, residual + carry * image)
            product = image + self._remainder(direction)
            if not (curvature := float(direction @ product)) > 0:
                break
            size = energy / curvature
            x, y, residual = x + size * direction, y + size * duals, residual - size * product
        return x, y


def _joins_rows(term: WeightedGram) -> bool:
    outer: Operator = term.outer
    if term.is_diagonal or not term.factored or not outer.explicit:
        return False
    height, width = outer.shape
    tall = height > 2 * width and height + width > 160
    return not (tall and width <= 5000 and outer.cost > 0.2 * height * width)
