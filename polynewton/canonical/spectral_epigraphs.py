"""Semidefinite constraints, and the matrix variables that stand for nested spectral atoms."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, collapse, largest, spread
from polynewton.canonical.pieces import DualTarget, PenaltyPiece, Pieces
from polynewton.errors import Span
from polynewton.language import algebra, functions, spectral
from polynewton.language.atoms.spectral import diag, trace
from polynewton.language.spectral import ASYMMETRY_ROUNDING
from polynewton.language.tree import Affine, Constant, Expr
from polynewton.operators import Select
from polynewton.operators.stored import wrap
from polynewton.penalties.spectral.eigen import SymmetricMatrices
from polynewton.penalties.spectral.lifts import symmetric_positions
from polynewton.penalties.spectral.singular import SpectralBall
from polynewton.smooth.kernels import Log

_MOST_COMPARED = 5e7
"""The coefficients of mirrored entries are compared if there can be no more of them than this."""


class _Epigraphs(Protocol):
    pieces: Pieces
    span: Span | None

    def variable(self, shape: tuple[int, ...], value: Expr | None) -> Affine: ...

    def limit(self, difference: Affine, target: DualTarget | None, equality: bool = False) -> None: ...


def mirror(order: int) -> Array:
    """The position of each entry's mirror image."""
    return algebra.positions((order, order)).T.ravel()


def without_skew_rounding(argument: Affine) -> Affine:
    """The matrix, with mirrored coefficients made equal where they differ by rounding.

    Symmetry is a constraint, and scaled to unit length such a difference would be a false one.
    """
    mirrored, offset = mirror(argument.shape[0]), spread(argument.offset, argument.size)
    is_rounding = np.abs(offset - offset[mirrored]) <= ASYMMETRY_ROUNDING * largest(offset)
    offset, core = collapse(np.where(is_rounding, 0.5 * (offset + offset[mirrored]), offset)), argument.core
    is_plain = isinstance(argument.operator, Select) and argument.operator.distinct
    if not is_plain and core.explicit and core.shape[0] * core.shape[1] <= _MOST_COMPARED:
        entries = argument.operator.sparse()
        skew, sizes = sp.csr_array(entries - entries[mirrored]), abs(entries).max(axis=0).toarray().ravel()
        skew.data *= np.abs(skew.data) <= ASYMMETRY_ROUNDING * sizes[skew.indices]
        if skew.data.any():
            is_rounding = skew != 0
            means = 0.5 * (entries + entries[mirrored]).multiply(is_rounding)
            evened = sp.csr_array(entries - entries.multiply(is_rounding) + means)
            return Affine(argument.shape, wrap(evened), 1.0, offset)
    return Affine(argument.shape, core, argument.scale, offset)


def add_penalty(epigraphs: _Epigraphs, node: spectral.Spectral, weight: float) -> None:
    """Add a multiple of the atom to the objective. Without weight, its argument must still lie in its domain."""
    argument = algebra.as_affine(node.child, epigraphs.pieces.width)
    if weight or node.needs_symmetry:
        penalty = node.penalty(weight) if weight else node.penalty(1.0).domain()
        argument = without_skew_rounding(argument) if node.needs_symmetry else argument
        epigraphs.pieces.penalties.append(PenaltyPiece(epigraphs.span, penalty, argument))


def _semidefinite(epigraphs: _Epigraphs, matrix: Expr, target: DualTarget | None = None) -> None:
    """The target has a row for each entry of the positive semidefinite multiplier."""
    argument = without_skew_rounding(algebra.as_affine(matrix, epigraphs.pieces.width))
    cone = SymmetricMatrices(matrix.shape[0], is_semidefinite=True)
    epigraphs.pieces.penalties.append(PenaltyPiece(epigraphs.span, cone, argument, target and target.times(-1.0)))


def constrain_directly(epigraphs: _Epigraphs, node: Expr, bound: Expr, target: DualTarget | None) -> bool:
    """Add ``node <= bound`` for an affine bound, if that needs no auxiliary variable."""
    if isinstance(node, spectral.Indefiniteness):
        _semidefinite(epigraphs, node.child, target)
        return True
    if not isinstance(node, spectral.Spectral) or bound.size > 1:
        return False
    if isinstance(bound, Constant) and bound.entries(()) == np.inf:
        return False
    if isinstance(node, spectral.EigenvalueSum) and node.terms == 1:
        order = node.sides[0]
        to_trace = target and target.rows(np.zeros(order**2, np.intp)).times(np.eye(order).ravel())
        _semidefinite(epigraphs, algebra.subtract(_times_identity(bound, order), node.child), to_trace)
        return True
    if isinstance(node, spectral.MatrixNorm) and isinstance(bound, Constant) and (radius := bound.entries(())) >= 0:
        argument = algebra.as_affine(node.child, epigraphs.pieces.width)
        if radius == 0:
            epigraphs.limit(argument, None, equality=True)
        else:
            ball = SpectralBall(node.sides, float(radius), node.is_nuclear)
            epigraphs.pieces.penalties.append(PenaltyPiece(epigraphs.span, ball, argument, target))
        return True
    return False


def lowered(epigraphs: _Epigraphs, node: Expr) -> Expr:
    """A smooth expression in new variables, whose least value under their constraints is the atom's."""
    matrix = node.child
    rows, columns = matrix.shape
    if isinstance(node, spectral.MatrixFraction):
        corner = _symmetric_variable(epigraphs, columns)
        _semidefinite(epigraphs, _bordered(node.children[1], matrix, corner))
        return trace(corner)
    if isinstance(node, spectral.MinusLogDet):
        return _minus_log_det(epigraphs, matrix)
    if isinstance(node, spectral.MatrixNorm) and node.is_nuclear:
        first, second = _symmetric_variable(epigraphs, rows), _symmetric_variable(epigraphs, columns)
        _semidefinite(epigraphs, _bordered(first, matrix, second))
        return algebra.scale(algebra.add([trace(first), trace(second)]), 0.5)
    if isinstance(node, spectral.MatrixNorm):
        level = epigraphs.variable((), node)
        _semidefinite(epigraphs, _bordered(_times_identity(level, rows), matrix, _times_identity(level, columns)))
        return level
    assert isinstance(node, spectral.EigenvalueSum)
    level = epigraphs.variable((), None)
    slack, total = algebra.subtract(_times_identity(level, rows), matrix), algebra.scale(level, node.terms)
    if node.terms > 1:
        positive_part = _symmetric_variable(epigraphs, rows)
        _semidefinite(epigraphs, positive_part)
        slack, total = algebra.add([slack, positive_part]), algebra.add([total, trace(positive_part)])
    _semidefinite(epigraphs, slack)
    return total


def _minus_log_det(epigraphs: _Epigraphs, matrix: Expr) -> Expr:
    """The determinant is the greatest product of the diagonal ``d`` of a triangle ``L`` with ``X >> L inv(d) L'``."""
    order = matrix.shape[0]
    triangle = algebra.scale(_symmetric_variable(epigraphs, order), np.tri(order).ravel())
    pivots = algebra.gather(triangle, np.arange(order) * (order + 1))
    _semidefinite(epigraphs, _bordered(matrix, triangle, diag(pivots)))
    return algebra.scale(algebra.total(functions.Apply(Log(), pivots)), -1.0)


def _symmetric_variable(epigraphs: _Epigraphs, order: int) -> Expr:
    return algebra.gather(epigraphs.variable((order * (order + 1) // 2,), None), symmetric_positions(order))


def _times_identity(number: Expr, order: int) -> Expr:
    return algebra.scale(algebra.gather(number, np.zeros((order, order), np.intp)), np.eye(order).ravel())


def _bordered(first: Expr, border: Expr, second: Expr) -> Expr:
    """``[[first, border], [border.T, second]]``."""
    edge = first.size + algebra.positions(border.shape)
    corner = first.size + border.size + algebra.positions(second.shape)
    places = np.block([[algebra.positions(first.shape), edge], [edge.T, corner]])
    return algebra.gather(algebra.concatenate([first, border, second]), places)
