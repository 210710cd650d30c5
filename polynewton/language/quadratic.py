"""Quadratic forms, in the spellings that people use, with a proof of their convexity."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Matrix, is_constant, length, signs, spread, uniform
from polynewton.errors import ModelError
from polynewton.language import algebra
from polynewton.language.functions import QuadForm
from polynewton.language.nonlinear import power, relation
from polynewton.language.tree import Affine, Constant, Expr, check_size
from polynewton.operators import Operator, Select
from polynewton.operators.matrices import is_dense
from polynewton.operators.stored import Dense, Sparse, read_structure, transpose
from polynewton.operators.transposed import Transposed
from polynewton.systems import factors

_ROUNDING = 1e-10
"""Eigenvalues down to minus this, with the diagonal scaled to one, count as zero."""
_MOST_EXPANDED = 2000


def quadratic_form(vector: Expr, matrix: Constant, symmetrise: bool = False) -> Expr:
    size = vector.size
    if (matrix.shape != (size, size) and (size, matrix.size) != (1, 1)) or max(vector.shape, default=1) != size:
        raise ModelError(
            f"quad_form needs a vector and a square matrix of its size, not {vector.shape} and {matrix.shape}."
        )
    if size == 1:
        return _weighted_squares(vector, matrix.entries(()))
    if matrix.multiple:
        return algebra.scale(quadratic_form(vector, matrix.multiple[1], symmetrise), matrix.multiple[0])
    operator = matrix.operator
    if isinstance(operator, operators.Product) and isinstance(operator.left, Transposed):
        if operator.left.operator is operator.right:
            return _weighted_squares(algebra.mapped(vector, operator.right, operator.right.shape[:1], 0), 1.0)
    if not operator.explicit:
        return QuadForm(_symmetric_operator(operator, symmetrise), 0, vector)
    entries = _symmetric_matrix(matrix.stored, symmetrise)
    diagonal = entries.diagonal()
    if np.count_nonzero(diagonal) == (np.count_nonzero(entries) if is_dense(entries) else entries.count_nonzero()):
        return _weighted_squares(vector, diagonal.copy())
    sign = 1 if diagonal.max() > 0 else -1
    possible = (sign * diagonal).min() >= 0 and not abs(entries[np.flatnonzero(diagonal == 0)]).sum()
    semidefinite = possible and factors.exceeds(entries if sign > 0 else -entries, -_ROUNDING)
    return QuadForm(read_structure(entries), sign * semidefinite, vector)


def _weighted_squares(vector: Expr, weights: Matrix) -> Expr:
    return algebra.total(algebra.scale(power(vector, 2.0), weights))


def _symmetric_matrix(entries: Matrix, symmetrise: bool) -> Matrix:
    skew = entries - entries.T
    if skew.max() > 0:
        if not symmetrise and skew.max() > 1e-8 * abs(entries).max():
            i, j = np.unravel_index(skew.argmax(), skew.shape)
            raise ModelError(
                f"The matrix of quad_form is not symmetric: its entry [{i}, {j}] is {entries[i, j]:g}, "
                f"but [{j}, {i}] is {entries[j, i]:g}. Pass (P + P.T)/2."
            )
        entries = 0.5 * (entries + entries.T)
    return entries if is_dense(entries) else sp.csr_array(entries)


def _symmetric_operator(operator: Operator, symmetrise: bool) -> Operator:
    probe = signs(operator.shape[0]) * np.linspace(1.0, 2.0, operator.shape[0])
    image = operator.apply(probe)
    if length(image - operator.adjoint(probe)) <= 1e-8 * length(image):
        return operator
    if not symmetrise:
        raise ModelError("The operator of quad_form is not symmetric. Pass (P + P.T)/2.")
    return operators.scaled(operators.add([operator, transpose(operator)]), 0.5)


def sandwich(left: Expr, matrix: Expr, right: Expr) -> Expr | None:
    """``left @ matrix @ right`` as a quadratic form, if the two vectors are multiples of each other."""
    if not isinstance(matrix, Constant) or matrix.shape != (right.size, right.size):
        return None
    related = relation(left, right)
    if related is None or not uniform(related[0]) or not is_constant(related[1], 0.0):
        return None
    return algebra.scale(quadratic_form(right, matrix, symmetrise=True), related[0])


def expanded_product(left: Affine, right: Affine) -> Expr | None:
    """The inner product of two affine vectors multiplied out, if that is cheap and shows it convex or concave."""
    width, cores = left.core.shape[1], (left.core, right.core)
    stored = all(isinstance(core, Select | Dense | Sparse) for core in cores)
    cheap = width <= _MOST_EXPANDED or (stored and any(isinstance(core, Select) for core in cores))
    if left.core is right.core or not cheap or not all(core.explicit for core in cores):
        return None
    if not stored:
        check_size((left.size, width))
    matrix = Constant(left.operator.matrix().T @ right.operator.matrix())
    form = quadratic_form(Affine((width,), operators.identity(width)), matrix, symmetrise=True)
    if not (form.convex or form.concave):
        return None
    first, second = (spread(side.offset, side.size) for side in (left, right))
    slope = left.operator.adjoint(second) + right.operator.adjoint(first)
    return algebra.add([form, Affine((), Dense(slope[None]), 1.0, float(first @ second))])
