"""Smooth terms that are no known loss: SymPy differentiates the elementwise ones, and the chain rule the rest."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Values, everywhere, spread, take, uniform
from polynewton.canonical.conic_tree import PointwiseTree
from polynewton.canonical.derivatives import TreeCurve
from polynewton.canonical.designs import reordered
from polynewton.language import functions, tree
from polynewton.language.tree import Affine, Expr, walk
from polynewton.operators import Operator, identity
from polynewton.smooth.curves import WeightedCurve
from polynewton.smooth.losses import Elementwise, Loss
from polynewton.smooth.softmax import RowLogSumExp
from polynewton.smooth.symbolic import Composition, Formula

_MOST_SYMBOLIC_NODES = 40
_MOST_SYMBOLIC_LEVELS = 10
"""A tree with more nodes or more levels is differentiated by the chain rule, and not by SymPy."""
_POINTWISE = Affine | functions.Apply | functions.EntryProduct | tree.Total | tree.Scaled
_NAMES = {functions.LogSumExp: "log_sum_exp", functions.RelativeEntropy: "relative entropy"}


def composed_loss(node: Expr, weights: Values, convex: bool, width: int) -> tuple[Loss, Operator, str]:
    """``weights @ node`` as a loss of an operator, and how it is differentiated."""
    if isinstance(node, functions.LogSumExp) and isinstance(node.child, Affine):
        if node.size > 1 and everywhere(weights >= 0) and (multinomial := _multinomial(node, node.child, weights)):
            return *multinomial, "chain rule"
    leaves = [part for part in walk(node) if isinstance(part, Affine)]
    simple = node.count <= _MOST_SYMBOLIC_NODES and node.height <= _MOST_SYMBOLIC_LEVELS
    if simple and len({leaf.core for leaf in leaves}) == 1 and all(isinstance(part, _POINTWISE) for part in walk(node)):
        parameters: list[Values] = []
        leaf, shared = leaves[0], len(leaves) == 1
        convexity = int(node.convex) - int(node.concave)
        kernel = Composition(_formula(node, parameters, shared), parameters, convexity, PointwiseTree(node, shared))
        scale, offset = (leaf.scale, leaf.offset) if shared else (1.0, 0.0)
        loss = Elementwise(node.size, kernel, weights, scale, offset, convex=convex)
        return loss, leaf.core, "differentiated by SymPy"
    name = (
        type(node.function).__name__ if isinstance(node, functions.External) else _NAMES.get(type(node), "composition")
    )
    return WeightedCurve(TreeCurve(node, width), weights, convex, name), identity(width), "chain rule"


def _multinomial(node: functions.LogSumExp, scores: Affine, weights: Values) -> tuple[Loss, Operator] | None:
    """The loss and its operator, with the entries of each sum in a row; None unless the sums have one length."""
    labels = node.totals.spreading.index
    if np.ptp(np.bincount(labels, minlength=node.size)):
        return None
    order = np.argsort(labels, kind="stable")
    scale, operator = (float(scores.scale), scores.core) if uniform(scores.scale) else (1.0, scores.operator)
    loss = RowLogSumExp(scores.size, spread(weights, node.size), scale, take(scores.offset, order))
    return loss, reordered(operator, order)


def _formula(node: Expr, parameters: list[Values], shared: bool) -> Formula:
    """The node as a formula in its one affine leaf if that is shared, else in the leaves' common core."""

    def datum(values: Values) -> Formula:
        parameters.append(values)
        return ("data", len(parameters) - 1)

    operands = [_formula(child, parameters, shared) for child in node.children]
    match node:
        case Affine():
            return ("u",) if shared else ("+", ("*", datum(node.scale), ("u",)), datum(node.offset))
        case tree.Total():
            return ("+", *operands, datum(node.offset))
        case tree.Scaled():
            return ("*", datum(node.factor), *operands)
        case functions.Apply():
            return (node.kernel, *operands)
    return ("*", *operands)
