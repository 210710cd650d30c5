"""Atoms of a matrix's spectrum, and the linear atoms that go with them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton.errors import ModelError
from polynewton.language import algebra, nonlinear, products
from polynewton.language.atoms.table import atom, integer, number
from polynewton.language.spectral import (
    EigenvalueSum,
    MatrixFraction,
    MatrixNorm,
    MinusLogDet,
    affine_matrix,
    square_matrix,
)
from polynewton.language.tree import Constant, Expr, check_size
from polynewton.operators.stored import wrap


@atom("normNuc")
def nuclear_norm(X: Expr) -> Expr:
    return MatrixNorm(affine_matrix(X, "The argument of normNuc"), is_nuclear=True)


@atom("sigma_max")
def sigma_max(X: Expr) -> Expr:
    return MatrixNorm(affine_matrix(X, "The argument of sigma_max"), is_nuclear=False)


@atom("lambda_max")
def lambda_max(X: Expr) -> Expr:
    return EigenvalueSum(square_matrix(X, "The argument of lambda_max"), 1.0)


@atom("lambda_min")
def lambda_min(X: Expr) -> Expr:
    negated = algebra.scale(square_matrix(X, "The argument of lambda_min"), -1.0)
    return algebra.scale(EigenvalueSum(negated, 1.0), -1.0)


@atom("lambda_sum_largest", unpaired=("k",))
def lambda_sum_largest(X: Expr, k: Any) -> Expr:
    matrix = square_matrix(X, "The argument of lambda_sum_largest")
    return EigenvalueSum(matrix, min(number(k, "The count k of lambda_sum_largest", 0, strict=True), matrix.shape[0]))


@atom("log_det")
def log_det(X: Expr) -> Expr:
    return algebra.scale(MinusLogDet(square_matrix(X, "The argument of log_det")), -1.0)


@atom("matrix_frac", unpaired=("X", "P"))
def matrix_frac(X: Expr, P: Expr) -> Expr:
    top, bottom = affine_matrix(X, "The argument X of matrix_frac"), square_matrix(P, "The argument P of matrix_frac")
    if top.shape[0] != bottom.shape[0]:
        raise ModelError(f"matrix_frac needs as many rows in X as in P, but the shapes are {X.shape} and {P.shape}.")
    if not isinstance(bottom, Constant):
        return MatrixFraction(top, bottom)
    try:
        whitening = Constant(np.linalg.inv(np.linalg.cholesky(bottom.array)))
    except np.linalg.LinAlgError:
        raise ModelError("The argument P of matrix_frac must be positive definite.") from None
    whitened = products.matrix_product(whitening, X if X.shape else top)
    return algebra.total(nonlinear.power(whitened, 2.0))


def _diagonal(x: Expr, offset: int, what: str) -> Expr:
    if len(x.shape) != 2 or x.shape[0] != x.shape[1]:
        raise ModelError(f"{what}, but the shape is {x.shape}.")
    if abs(offset) >= x.shape[0]:
        raise ModelError(f"A matrix of order {x.shape[0]} has no diagonal k = {offset}.")
    return algebra.rearrange(x, lambda array: np.array(array.diagonal(offset)))


@atom("trace")
def trace(X: Expr) -> Expr:
    return algebra.total(_diagonal(X, 0, "trace needs a square matrix"))


@atom("diag", unpaired=("x", "k"))
def diag(x: Expr, k: Any = 0) -> Expr:
    offset = integer(k, "The offset k of diag")
    if len(x.shape) == 2 and min(x.shape) > 1:
        return _diagonal(x, offset, "diag needs a vector or a square matrix")
    order = x.size + abs(offset)
    if isinstance(x, Constant):
        check_size((order,))
        return Constant(sp.diags_array(x.array.ravel(), offsets=offset, format="csr"))
    size, own = check_size((order, order)), np.arange(x.size)
    places = (own + max(-offset, 0)) * order + own + max(offset, 0)
    return algebra.mapped(x, wrap(sp.csr_array((np.ones(x.size), (places, own)), (size, x.size))), (order, order))


@atom("kron", unpaired=("A", "B"))
def kron(A: Expr, B: Expr) -> Expr:
    if not (isinstance(A, Constant) or isinstance(B, Constant)):
        raise ModelError("kron needs data as one of its arguments.")
    check_size((A.size, B.size))
    left, right = algebra.positions(A.shape), algebra.positions(B.shape)
    first, second = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    return nonlinear.multiply(algebra.gather(A, np.asarray(first)), algebra.gather(B, np.asarray(second)))
