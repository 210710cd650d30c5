"""The KKT system of a Hessian in factored form, which may be partly matrix-free, together with rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, spread
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.matrices import add_matrices, diagonal_matrix, is_dense, row_norms, scale_columns, scale_rows
from polynewton.runtime import checkpoint
from polynewton.systems.chooser import LARGEST_DENSE, TINY_SYSTEM
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.kkt.backend import Solve
from polynewton.systems.kkt.system import KktSystem

_MOST_ITERATIONS = 1000
_FACTOR_TOLERANCE = 1e-10
"""How closely the factored part is solved inside conjugate gradients, which need a fixed preconditioner."""
_LEAST_TOLERANCE = 1e-9
"""Conjugate gradients cannot do better than their preconditioner's rounding."""
_NO_WEIGHT = 1e-200
"""A row with less weight than this is left out, since its inverse weight could overflow."""
_SMALL_DENSE, _MOST_PADDING = 600, 1.25
"""A dense quadratic stays dense when extra variables pad it to this order, or to that multiple of its own."""
_TALL, _FULL = 2.0, 0.2
"""A Gram term this many times taller than wide, with this share of nonzeros, is formed instead of joining the rows."""


class HessianSystem:
    """``[[H, B'], [B, -E]]`` in the variables ``x / scale``, followed by extra ones that ``H`` does not touch.

    ``B`` is given in those variables, with rows of about unit length. A Gram term of the Hessian joins the rows
    unless its matrix is much smaller. Matrix-free terms are replaced by their diagonal in the factorisation,
    which then preconditions conjugate gradients.
    """

    def __init__(self, hessian: Hessian, scale: Array, rows: Matrix, previous: HessianSystem | None = None) -> None:
        self.height, self.width = rows.shape
        is_reusable = previous and previous.parts.hessian is hessian and previous.width == self.width
        self.parts: _HessianParts = (
            previous.parts if previous and is_reusable else _HessianParts(hessian, scale, self.width)
        )
        stacked = sp.vstack([rows, *self.parts.rows], format="csr") if self.parts.rows else rows
        self.kkt: KktSystem = KktSystem(self.parts.quadratic, stacked, previous.kkt if previous else None)

    @property
    def is_iterative(self) -> bool:
        return bool(self.parts.matrix_free.terms)

    def factor(self, inverse_weight: Array, unit: float, tolerance: float = 1e-10, is_consistent: bool = True) -> Solve:
        """See `KktSystem.factor`."""
        own = self.parts.inverse_weight
        if not len(own) and not self.is_iterative:
            return self.kkt.factor(inverse_weight, unit, tolerance, is_consistent)
        inner = min(_FACTOR_TOLERANCE, tolerance) if self.is_iterative else tolerance
        full = self.kkt.factor(np.concatenate([inverse_weight, own]), unit, inner, is_consistent)
        padding = np.zeros(len(own))

        def direct(top: Array, bottom: Array) -> tuple[Array, Array]:
            x, y = full(top, np.concatenate([bottom, padding]))
            return x, y[: self.height]

        return (lambda top, bottom: self._iterate(direct, top, bottom, tolerance)) if self.is_iterative else direct

    def _iterate(self, direct: Solve, top: Array, bottom: Array, tolerance: float) -> tuple[Array, Array]:
        """Conjugate gradients that carry the factored matrix's products along, since its rows may be equalities."""
        parts = self.parts
        x, y = direct(top, bottom)
        residual = -parts.remainder(x)
        direction, duals, image = np.zeros_like(x), np.zeros_like(y), np.zeros_like(x)
        unscaled = parts.scale * x[: len(parts.scale)]
        previous = first_energy = abs(float(residual @ x)) + float(parts.stand_in @ unscaled**2)
        for _ in range(_MOST_ITERATIONS):
            checkpoint()
            step, dual_step = direct(residual, np.zeros_like(y))
            energy = float(residual @ step)
            if not energy > max(tolerance, _LEAST_TOLERANCE) ** 2 * first_energy:
                return x + step, y + dual_step
            carry, previous = energy / previous, energy
            direction, duals, image = (step + carry * direction, dual_step + carry * duals, residual + carry * image)
            product = image + parts.remainder(direction)
            if not (curvature := float(direction @ product)) > 0:
                break
            size = energy / curvature
            x, y, residual = x + size * direction, y + size * duals, residual - size * product
        return x, y


class _HessianParts:
    """A Hessian as a stored matrix, weighted rows, and a matrix-free rest, in ``width`` scaled variables."""

    def __init__(self, hessian: Hessian, scale: Array, width: int) -> None:
        self.hessian, self.scale, size = hessian, scale, hessian.size
        is_stored = [Hessian(size, [term]).explicit for term in hessian.terms]
        self.matrix_free = Hessian(size, [term for term, known in zip(hessian.terms, is_stored) if not known])
        self.stand_in = np.abs(self.matrix_free.diagonal)
        self.rows: list[Matrix] = []
        diagonal, squares, inverse_weights = self.stand_in, [], [np.zeros(0)]
        for term in (term for term, known in zip(hessian.terms, is_stored) if known):
            if term.is_diagonal:
                diagonal = diagonal + term.diagonal()
            elif _joins_rows(term):
                outer = scale_columns(term.outer.sparse(), scale)
                norms = row_norms(outer)
                weights = spread(term.core, len(norms)) * norms**2
                kept = np.flatnonzero(weights > _NO_WEIGHT)
                self.rows.append(scale_rows(outer[kept], 1.0 / norms[kept]))
                self.rows[-1].resize((len(kept), width))
                inverse_weights.append(1.0 / weights[kept])
            else:
                squares.append(term.matrix())
        self.inverse_weight = np.concatenate(inverse_weights)
        self.quadratic = _padded(squares, diagonal, scale, width)

    def remainder(self, v: Array) -> Array:
        """What the factored matrix leaves out of the true one, times ``v``."""
        x, product = self.scale * v[: len(self.scale)], np.zeros(len(v))
        product[: len(x)] = self.scale * (self.matrix_free.apply(x) - self.stand_in * x)
        return product


def _padded(squares: list[Matrix], diagonal: Array, scale: Array, width: int) -> Matrix:
    """The scaled sum of some matrices and a diagonal, with zero rows and columns up to the width."""
    size = len(scale)
    if not squares:
        return diagonal_matrix(np.concatenate([diagonal * scale**2, np.zeros(width - size)]))
    quadratic = add_matrices([*squares, diagonal_matrix(diagonal)] if diagonal.any() else squares)
    quadratic = scale_columns(scale_rows(quadratic, scale), scale)
    if is_dense(quadratic) and width <= max(_MOST_PADDING * size, _SMALL_DENSE):
        return np.pad(quadratic, (0, width - size))
    quadratic = sp.csr_array(quadratic)
    quadratic.resize((width, width))
    return quadratic


def _joins_rows(term: WeightedGram) -> bool:
    """Whether the term's rows enter the KKT matrix, in place of its Gram matrix."""
    if not (term.factored and term.outer.explicit):
        return False
    height, width = term.outer.shape
    is_tall = height > _TALL * width and height + width > TINY_SYSTEM
    if is_tall and isinstance(term.outer, Columnwise):  # Its Gram matrix has a small block for each column.
        return False
    return not (is_tall and width <= LARGEST_DENSE and term.outer.cost > _FULL * height * width)
