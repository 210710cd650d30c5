"""Reads a convex quadratic expression as sums of squares, so that presolve can make a cone of it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Matrix, collapse, spread
from polynewton.canonical.derivatives import TreeCurve
from polynewton.language import functions, tree
from polynewton.language.tree import Affine, Expr
from polynewton.operators import Operator, Select, diagonal, widen
from polynewton.operators.matrices import dense, is_dense, scale_columns
from polynewton.operators.stacked import stack
from polynewton.operators.stored import Dense
from polynewton.presolve.factor_model import diagonal_and_factor
from polynewton.presolve.quadratic_constraints import OffersSquares, Squares
from polynewton.smooth.kernels import Square
from polynewton.systems.factors import square_root

_LARGEST_SPARSE_FORM = 200
"""The root of a larger sparse matrix would be far fuller than the matrix, so its constraint stays as it is."""


def curve_of(root: Expr, width: int) -> TreeCurve:
    return (QuadraticCurve if _is_weighted_squares(root) else TreeCurve)(root, width)


def _is_weighted_squares(node: Expr) -> bool:
    """Whether the node is a linear combination of squares and quadratic forms of affine expressions."""
    if isinstance(node, tree.Total):
        return not np.any(node.offset) and all(map(_is_weighted_squares, node.children))
    if isinstance(node, tree.Scaled | tree.Mapped):
        return (isinstance(node, tree.Scaled) or node.operator.explicit) and _is_weighted_squares(node.child)
    if isinstance(node, functions.QuadForm):
        return node.matrix.explicit and isinstance(node.child, Affine)
    return isinstance(node, functions.Apply) and isinstance(node.kernel, Square) and isinstance(node.child, Affine)


class QuadraticCurve(TreeCurve, OffersSquares):
    def squares(self) -> Squares | None:
        parts: list[Squares] = []
        for node, weights in _weighted_leaves(self.root, sp.eye_array(self.size, format="csr")):
            if not weights.nnz:
                continue
            if (part := self._leaf_squares(node, weights.tocoo())) is None:
                return None
            parts.append(part)
        if not parts:
            return None
        offsets, labels = [part.offset for part in parts], [part.labels for part in parts]
        return Squares(stack([part.operator for part in parts]), np.concatenate(offsets), np.concatenate(labels))

    def _leaf_squares(self, node: Expr, weights: Matrix) -> Squares | None:
        argument, (labels, entries), values = node.child, weights.coords, weights.data
        assert isinstance(argument, Affine)
        operator, offset = widen(argument.operator, self.width), spread(argument.offset, argument.size)
        if isinstance(node, functions.QuadForm):
            sign = 1.0 if node.convex else -1.0
            if not (root := _root(node.matrix, sign)):
                return None
            operator, offset, height = root.after(operator), root.apply(offset), root.shape[0]
            entries = np.tile(np.arange(height), len(labels))
            labels, values = np.repeat(labels, height), np.repeat(sign * values, height)
        if (values < 0).any():
            return None
        is_all = np.array_equal(entries, np.arange(len(offset)))
        select = Select(
            slice(0, len(offset)) if is_all else entries.astype(np.intp), len(offset), collapse(np.sqrt(values))
        )
        return Squares(select.after(operator), select.apply(offset), labels.astype(np.intp))


def _weighted_leaves(node: Expr, weights: Matrix) -> list[tuple[Expr, Matrix]]:
    """The squares and quadratic forms, each with the matrix that takes its entries to the rows."""
    if isinstance(node, tree.Total):
        return [leaf for child in node.children for leaf in _weighted_leaves(child, weights)]
    if isinstance(node, tree.Scaled):
        return _weighted_leaves(node.child, scale_columns(weights, node.factor))
    if isinstance(node, tree.Mapped):
        return _weighted_leaves(node.child, weights @ node.operator.sparse())
    return [(node, weights)]


def _root(form: Operator, sign: float) -> Operator | None:
    """An operator ``R`` with ``R.T @ R == sign * form``."""
    matrix = form.matrix() if sign > 0 else -form.matrix()
    if not is_dense(matrix) and matrix.shape[0] > _LARGEST_SPARSE_FORM:
        return None
    if found := diagonal_and_factor(dense(matrix)):
        own, factor = found
        return stack([Dense(factor), diagonal(np.sqrt(own), len(own))]) if own.any() else Dense(factor)
    root = square_root(dense(matrix))
    return Dense(root) if len(root) else None
