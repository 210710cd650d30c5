"""The tables of CVXPY's constraints and of the attributes of its variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from polynewton.arrays import Array
from polynewton.cvxpy.conic import PowerCones, TripleCones
from polynewton.cvxpy.errors import Unsupported
from polynewton.cvxpy.graph import Vertex, dense
from polynewton.cvxpy.graph_writer import GraphWriter
from polynewton.cvxpy.spectral import SemidefiniteCone
from polynewton.language.syntax import Node

DualReader = Callable[[list[Array]], Array]
"""From all our duals to the array that a CVXPY constraint's ``save_dual_value`` takes."""


@dataclass(frozen=True)
class Relation:
    """A comparison of two arguments, or of one with zero."""

    symbol: str

    def write(self, model: GraphWriter, constraint: Any, arguments: list[Vertex]) -> DualReader:
        left, right, *_ = *model.operands(arguments, constraint.shape), model.number(0)
        position, shape = model.require(left, self.symbol, right), constraint.shape
        return lambda duals: duals[position].reshape(shape)

    def violation(self, constraint: Any, values: list[Array]) -> Array:
        """By how much each entry fails, given the values of the arguments. Where it holds this is not positive."""
        difference = values[0] - values[1] if len(values) == 2 else values[0]
        return abs(difference) if self.symbol == "==" else difference if self.symbol == "<=" else -difference


class SecondOrderCones:
    """``norm(vector) <= head`` for each row or column."""

    def write(self, model: GraphWriter, constraint: Any, arguments: list[Vertex]) -> DualReader:
        """A copy of the vectors, whose equality has the part of the dual that the norm does not tell at the apex."""
        heads, vectors = arguments
        if not vectors.size:
            position = model.require(model.node(heads), ">=", model.number(0))
            return lambda duals: duals[position]
        entries, bounds = model.node(vectors), model.node(heads)
        copy = model.variable(vectors.shape)
        axis = {"axis": constraint.axis} if vectors.ndim == 2 else {}
        tie = model.require(copy, "==", entries)
        cone = model.require(model.call("norm", copy, model.number(2), **axis), "<=", bounds)

        def read(duals: list[Array]) -> Array:
            rows = duals[tie].T if constraint.axis == 0 else duals[tie]
            return np.column_stack([duals[cone].ravel(), rows.reshape(duals[cone].size, -1)])

        return read

    def violation(self, constraint: Any, values: list[Array]) -> Array:
        heads, vectors = values
        return np.linalg.norm(np.atleast_1d(vectors), axis=constraint.axis) - heads


CONSTRAINTS: dict[str, Relation | SecondOrderCones | TripleCones | PowerCones | SemidefiniteCone] = {
    **dict.fromkeys(("ExpCone", "PowCone3D", "PowCone3DApprox"), TripleCones()),
    "PowConeND": PowerCones(),
    "Inequality": Relation("<="),
    "NonPos": Relation("<="),
    "NonNeg": Relation(">="),
    "Equality": Relation("=="),
    "Zero": Relation("=="),
    "SOC": SecondOrderCones(),
    "PSD": SemidefiniteCone(),
}


def _sign(symbol: str) -> Callable[[GraphWriter, Vertex, Node], Any]:
    return lambda model, vertex, node: model.require(node, symbol, model.number(0))


def _bounds(model: GraphWriter, vertex: Vertex, node: Node) -> None:
    for bound, symbol in zip(vertex.expression.bounds, (">=", "<=")):
        if isinstance(bound, cp.Expression):
            model.require(node, symbol, model.node(model.graph[bound]))
        elif bound is not None:
            model.require(node, symbol, model.datum(dense(bound)))


def _symmetric(model: GraphWriter, vertex: Vertex, node: Node) -> None:
    if vertex.ndim > 2:
        raise Unsupported("a stack of symmetric matrices")
    if vertex.size > 1:
        order, entries = vertex.shape[0], model.flat(vertex, node)
        rows, columns = np.triu_indices(order, 1)
        model.require(model.take(entries, rows * order + columns), "==", model.take(entries, columns * order + rows))


def _pattern(model: GraphWriter, vertex: Vertex, node: Node) -> None:
    variable, is_zero = vertex.expression, np.ones(vertex.shape, bool)
    is_zero[np.diag_indices(len(is_zero)) if variable.attributes["diag"] else tuple(variable.sparse_idx)] = False
    if is_zero.any():
        model.require(model.take(model.flat(vertex, node), np.flatnonzero(is_zero)), "==", model.number(0))


ATTRIBUTES: dict[str, Callable[[GraphWriter, Vertex, Node], Any]] = {
    **dict.fromkeys(("nonneg", "pos"), _sign(">=")),
    **dict.fromkeys(("nonpos", "neg"), _sign("<=")),
    "PSD": _sign(">>"),
    "NSD": _sign("<<"),
    "bounds": _bounds,
    "symmetric": _symmetric,
    **dict.fromkeys(("diag", "sparsity"), _pattern),
}


def write_attributes(model: GraphWriter, vertex: Vertex, node: Node) -> None:
    """Add the constraints that a variable's attributes stand for."""
    given = [key for key, value in vertex.expression.attributes.items() if value is not None and value is not False]
    for key in given:
        if key not in ATTRIBUTES:
            raise Unsupported(f"the attribute {key} of a variable")
    for key, rule in ATTRIBUTES.items():
        if key in given:
            rule(model, vertex, node)
