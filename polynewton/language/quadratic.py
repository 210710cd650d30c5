"""Quadratic forms, in the spellings that people use, with a proof of their convexity."""

from __future__ import annotations

import numpy as np

from polynewton import operators
from polynewton.arrays import Matrix, is_constant, length, signs, spread, uniform
from polynewton.errors import ModelError
from polynewton.language import algebra
from polynewton.language.definiteness import semidefinite, symmetric_part
from polynewton.language.functions import QuadForm
from polynewton.language.nonlinear import power, relation
from polynewton.language.tree import Affine, Constant, Expr, check_size
from polynewton.operators import Operator, Select
from polynewton.operators.matrices import is_dense
from polynewton.operators.stored import Dense, Sparse, read_structure, transpose
from polynewton.operators.transposed import Transposed

_OPERATOR_SKEW = 1e-5
"""The relative asymmetry of a matrix-free operator that passes as rounding. It may work in single precision."""
_NO_SKEW = 1e-8
"""Below this relative asymmetry an operator is used as it is, which saves a second product."""
_MOST_EXPANDED = 2000
"""With up to this many unknowns, the matrix of an inner product is formed even if it is dense."""


def quadratic_form(vector: Expr, matrix: Constant, symmetrise: bool = False, assumed_sign: int = 0) -> Expr:
    """With an ``assumed_sign`` of 1 or -1, the matrix is taken to be positive or negative semidefinite unchecked."""
    size = vector.size
    if (matrix.shape != (size, size) and (size, matrix.size) != (1, 1)) or max(vector.shape, default=1) != size:
        raise ModelError(
            f"quad_form needs a vector and a square matrix of its size, not {vector.shape} and {matrix.shape}."
        )
    if size == 1:
        return _weighted_squares(vector, matrix.entries(()))
    if matrix.multiple:
        factor, unscaled = matrix.multiple
        return algebra.scale(quadratic_form(vector, unscaled, symmetrise, assumed_sign * int(np.sign(factor))), factor)
    operator = matrix.operator
    if isinstance(operator, operators.Product) and isinstance(operator.left, Transposed):
        if operator.left.operator is operator.right:
            return _weighted_squares(algebra.mapped(vector, operator.right, operator.right.shape[:1], 0), 1.0)
    if not operator.explicit:
        return QuadForm(_symmetric_operator(operator, symmetrise), assumed_sign, vector)
    given = matrix.stored
    entries = symmetric_part(given, symmetrise)
    diagonal = entries.diagonal()
    nonzeros = np.count_nonzero(entries) if is_dense(entries) else entries.count_nonzero()
    if np.count_nonzero(diagonal) == nonzeros and (assumed_sign * diagonal).min() >= 0:
        return _weighted_squares(vector, diagonal.copy())
    sign, entries = (assumed_sign, entries) if assumed_sign else semidefinite(entries, given)
    return QuadForm(read_structure(entries), sign, vector)


def _weighted_squares(vector: Expr, weights: Matrix) -> Expr:
    return algebra.total(algebra.scale(power(vector, 2.0), weights))


def _symmetric_operator(operator: Operator, symmetrise: bool) -> Operator:
    probe = signs(operator.shape[0]) * np.linspace(1.0, 2.0, operator.shape[0])
    image = operator.apply(probe)
    skew = length(image - operator.adjoint(probe))
    if skew <= _NO_SKEW * length(image):
        return operator
    if not symmetrise and skew > _OPERATOR_SKEW * length(image):
        raise ModelError("The operator of quad_form is not symmetric. Pass (P + P.T)/2.")
    return operators.scaled(operators.add([operator, transpose(operator)]), 0.5)


def as_quad_form(left: Expr, matrix: Expr, right: Expr) -> Expr | None:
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
