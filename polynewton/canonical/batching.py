"""Joins many terms or constraints of one form into a single vector one, as a user would have by hand."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from polynewton.arrays import Values, collapse, spread
from polynewton.canonical.pieces import DualTarget, LimitPiece
from polynewton.language import algebra, functions, stacking, tree
from polynewton.language.conic_nodes import OnRuns
from polynewton.language.spectral import Indefiniteness, MatrixFraction, Spectral
from polynewton.language.tree import Expr
from polynewton.operators import Operator, Select
from polynewton.operators.matrices import dense
from polynewton.operators.stored import Dense
from polynewton.operators.structured import Totals
from polynewton.smooth.kernels import Huber, Square
from polynewton.systems.factors import square_root

MANY = 12
"""More items of one form than this are joined."""
_LARGEST_FACTORED = 100
"""Quadratic forms are joined through dense square roots of their matrices, so only up to this order."""

Item = TypeVar("Item")


def batches(items: list[Item], key: Callable[[Item], object]) -> list[list[Item]]:
    """The items in order, each alone unless many share its key."""
    if len(items) <= MANY:
        return [[item] for item in items]
    keys = [key(item) for item in items]
    families: dict[object, list[Item]] = {}
    for own, item in zip(keys, items):
        families.setdefault(own, []).append(item)
    result = []
    for own, item in zip(keys, items):
        if len(families[own]) <= MANY:
            result.append([item])
        elif item is families[own][0]:
            result.append(families[own])
    return result


def form_of(node: Expr) -> object:
    """Equal for expressions that `join` can join."""
    if isinstance(node, tree.Affine):
        return isinstance(node.core, Select)
    flags = (node.convex, node.concave, node.nonnegative, node.nonpositive)
    return type(node).__name__, _parameters(node), flags, tuple(map(form_of, node.children))


def _parameters(node: Expr) -> object:
    """What joined nodes must share. A node that cannot be joined gets an object that equals no other."""
    match node:
        case functions.Apply():
            return Huber if isinstance(node.kernel, Huber) else node.kernel
        case OnRuns():
            return node.parameters()
        case functions.Hinge():
            return node.left, node.right
        case functions.Sorted():
            return node.absolute, node.weights.tobytes()
        case functions.Sparsifier():
            return type(node.profile), *vars(node.profile).values()
        case functions.PowerNorms():
            return node.order
        case tree.Mapped():
            return (node.sign, isinstance(node.operator, Totals)) if stacking.is_small(node.operator) else object()
        case functions.QuadForm():
            factors = (node.convex or node.concave) and tree.is_affine(node.child)
            return None if factors and node.child.size <= _LARGEST_FACTORED else object()
        case tree.Constant() | functions.External() | functions.Likelihood():
            return object()
        case Spectral() | MatrixFraction() | Indefiniteness():
            return object()
    return None


def joined_values(parts: Iterable[tuple[Values, int]]) -> Values:
    return collapse(np.concatenate([spread(values, size) for values, size in parts]))


def joined_targets(targets: Sequence[DualTarget]) -> DualTarget:
    factor = joined_values((target.factor, len(target.positions)) for target in targets)
    return DualTarget(np.concatenate([target.positions for target in targets]), factor)


def join(nodes: Sequence[Any], done: dict[tuple[Expr, ...], Expr] | None = None) -> Expr:
    """One vector with the entries of expressions of the same form. What they share stays shared."""
    done, key = {} if done is None else done, tuple(nodes)
    if key not in done:
        children = [join(column, done) for column in zip(*(node.children for node in nodes))]
        done[key] = _join_above(nodes, children) if children else algebra.concatenate(list(nodes))
    return done[key]


def _join_above(nodes: Sequence[Any], children: list[Expr]) -> Expr:
    result = copy.copy(nodes[0])
    result.shape, result.children = (sum(node.size for node in nodes),), tuple(children)
    match result:
        case tree.Total():
            result.offset = joined_values((node.offset, node.size) for node in nodes)
        case tree.Scaled():
            result.factor = joined_values((node.factor, node.size) for node in nodes)
        case tree.Mapped():
            parts = [node.operator for node in nodes]
            result.operator = _joined_totals(parts) if isinstance(parts[0], Totals) else stacking.block_diagonal(parts)
        case functions.Norms() | functions.PowerNorms() | functions.LogSumExp():
            result.totals = _joined_totals([node.totals for node in nodes])
        case functions.Apply(kernel=Huber()):  # huber(u, M) is M**2 * huber(u/M, 1).
            thresholds = joined_values((node.kernel.threshold, node.size) for node in nodes)
            return algebra.scale(
                functions.Apply(Huber(1.0), algebra.scale(children[0], 1.0 / thresholds)), thresholds**2
            )
        case functions.QuadForm():
            return _as_squares(nodes, children[0])
    return result


def _joined_totals(parts: list[Totals]) -> Totals:
    starts = np.cumsum([0] + [part.shape[0] for part in parts])
    labels = np.concatenate([start + part.spreading.index for start, part in zip(starts, parts)])
    return Totals(len(labels), labels, int(starts[-1]))


def _as_squares(forms: Sequence[functions.QuadForm], vectors: Expr) -> Expr:
    sign = 1.0 if forms[0].convex else -1.0
    roots = {matrix: Dense(square_root(sign * dense(matrix.matrix()))) for matrix in {form.matrix for form in forms}}
    operator = stacking.block_diagonal([roots[form.matrix] for form in forms])
    squares = functions.Apply(Square(), algebra.mapped(vectors, operator, operator.shape[:1], 0))
    totals = _joined_totals([Totals(roots[form.matrix].shape[0]) for form in forms])
    return algebra.scale(algebra.mapped(squares, totals, totals.shape[:1]), sign)


def stack_limits(limits: list[LimitPiece], width: int) -> list[LimitPiece]:
    """Stack linear limits that have dual targets into one limit.

    Where two share their rows, as a lower and an upper bound do, the result is two limits on one stacked operator, so
    that they are still intersected later.
    """
    pairs: list[list[LimitPiece]] = []
    single: dict[Operator, list[LimitPiece]] = {}
    for piece in limits:
        if piece.core in single:
            single.pop(piece.core).append(piece)
        else:
            pairs.append(single.setdefault(piece.core, [piece]))
    core = stacking.stacked([pair[0].core for pair in pairs], width)
    layers = [[pair[side] for pair in pairs] for side in ((0, -1) if len(pairs) < len(limits) else (0,))]
    return [
        LimitPiece(
            limits[0].span,
            core,
            joined_values((piece.lower, piece.core.shape[0]) for piece in layer),
            joined_values((piece.upper, piece.core.shape[0]) for piece in layer),
            joined_targets([piece.target for piece in layer if piece.target]),
        )
        for layer in layers
    ]
