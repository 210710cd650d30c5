"""The nodes of the typed tree that depend on the spectrum of an affine matrix."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.errors import ModelError
from polynewton.language import algebra
from polynewton.language.tree import Affine, Constant, Expr, is_affine
from polynewton.penalties.spectral.base import SpectralPenalty
from polynewton.penalties.spectral.decomposition import eigenpairs, rounding_radius
from polynewton.penalties.spectral.eigen import LargestEigenvalues, NegativeLogDet
from polynewton.penalties.spectral.singular import NuclearNorm, OperatorNorm

ASYMMETRY_ROUNDING = 1e-12
"""Mirrored entries of data that differ by less than this share of the largest are meant to be equal."""


class Spectral(Expr):
    """A convex function of one affine matrix, which is a penalty in the objective."""

    smooth, convex = False, True
    needs_symmetry = False

    def __init__(self, child: Expr) -> None:
        self._adopt((), child)
        self.sides = child.shape[0], child.shape[1]

    def penalty(self, weight: float) -> SpectralPenalty:
        raise NotImplementedError

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return np.array([self.penalty(1.0).value(inputs[0])])


class MatrixNorm(Spectral):
    """The sum of the singular values, or else the largest."""

    nonnegative = True

    def __init__(self, child: Expr, is_nuclear: bool) -> None:
        super().__init__(child)
        self.is_nuclear = is_nuclear

    def penalty(self, weight: float) -> SpectralPenalty:
        return (NuclearNorm if self.is_nuclear else OperatorNorm)(self.sides, weight)


class EigenvalueSum(Spectral):
    """The sum of the largest eigenvalues."""

    needs_symmetry = True

    def __init__(self, child: Expr, terms: float) -> None:
        super().__init__(child)
        self.terms = terms

    def penalty(self, weight: float) -> SpectralPenalty:
        return LargestEigenvalues(self.sides[0], self.terms, weight)


class MinusLogDet(Spectral):
    needs_symmetry = True

    def penalty(self, weight: float) -> SpectralPenalty:
        return NegativeLogDet(self.sides[0], weight)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        values = eigenpairs(inputs[0].reshape(self.sides)).values
        return np.array([-np.log(values).sum() if values[-1] > 0 else np.inf])


class MatrixFraction(Expr):
    """``trace(X.T @ inv(P) @ X)``. Where ``P`` is singular to rounding, the value is that on its range."""

    smooth, convex, nonnegative = False, True, True

    def __init__(self, numerator: Expr, denominator: Expr) -> None:
        self._adopt((), numerator, denominator)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        spectrum = eigenpairs(inputs[1].reshape(self.children[1].shape))
        squares = ((spectrum.left.T @ inputs[0].reshape(self.child.shape)) ** 2).sum(axis=1)
        kept = spectrum.values > rounding_radius(spectrum.values, len(squares))
        return np.array([(squares[kept] / spectrum.values[kept]).sum()])


class Indefiniteness(Expr):
    """Minus the least eigenvalue, in each entry. To be nonpositive, the matrix must be positive semidefinite."""

    smooth, convex = False, True

    def __init__(self, child: Expr) -> None:
        self._adopt(child.shape, child)

    def combine(self, x: Array, inputs: list[Array]) -> Array:
        return np.full(self.size, -eigenpairs(inputs[0].reshape(self.shape)).values[-1])


def affine_matrix(x: Expr, what: str) -> Expr:
    """The argument as a matrix. A vector is a column."""
    if not is_affine(x):
        raise ModelError(f"{what} must be affine; this one is not, so the model is not convex and no method fits it.")
    return x if len(x.shape) == 2 else algebra.rearrange(x, lambda array: array.reshape(-1, 1))


def square_matrix(x: Expr, what: str) -> Expr:
    """The argument, which the model constrains to be symmetric. Data must be so already."""
    matrix = affine_matrix(x, what)
    if matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"{what} must be a square matrix, but its shape is {x.shape}.")
    if isinstance(matrix, Constant):
        entries = matrix.array
        if largest((entries - entries.T).ravel()) > ASYMMETRY_ROUNDING * largest(entries.ravel()):
            raise ModelError(f"{what} must be symmetric. For its symmetric part write (A + A.T)/2.")
    return matrix


def semidefinite_order(sides: list[Expr], relation: str) -> Indefiniteness:
    """The expression that is nonpositive if ``left >> right``, or ``left << right``."""
    larger, smaller = sides if relation == ">>" else sides[::-1]
    what = f"The difference of the sides of '{relation}'"
    matrix = square_matrix(algebra.subtract(larger, smaller), what)
    if not np.isfinite(matrix.offset if isinstance(matrix, Affine) else matrix.evaluate(np.zeros(0))).all():
        raise ModelError(f"{what} must be finite.")
    return Indefiniteness(matrix)
