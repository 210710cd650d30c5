"""CVXPY's spectral atoms and semidefinite constraints, where they differ from the language's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.cvxpy.graph import Vertex, dense
from polynewton.cvxpy.graph_writer import GraphWriter
from polynewton.language.syntax import Node

_LEAST_EIGENVALUE = 1e-11
"""Below this share of a matrix's entries, an eigenvalue is the error of the solve, and its reciprocal is noise."""


def _symmetric_part(model: GraphWriter, matrix: Vertex) -> Node:
    """CVXPY's cone and log_det read only this part, where the language would constrain the rest to be zero."""
    node = model.node(matrix)
    if matrix.expression.is_symmetric() and not matrix.expression.parameters():
        return node
    return model.binary(model.number(0.5), "*", model.add(node, model.transpose(node)))


def _call(name: str) -> Callable[[GraphWriter, Vertex], Node]:
    return lambda model, vertex: model.call(name, *map(model.node, vertex.arguments))


def _largest(model: GraphWriter, vertex: Vertex) -> Node:
    return model.call("lambda_sum_largest", model.node(vertex.arguments[0]), model.number(vertex.expression.k))


def _trace_of_inverse(model: GraphWriter, vertex: Vertex) -> Node:
    (matrix,) = vertex.arguments
    return model.call("matrix_frac", model.datum(np.eye(matrix.shape[0])), _symmetric_part(model, matrix))


SPECTRAL_RULES: dict[str, Callable[[GraphWriter, Vertex], Node]] = {
    **{name: _call(name) for name in ("normNuc", "sigma_max", "lambda_max")},
    "lambda_sum_largest": _largest,
    "log_det": lambda model, vertex: model.call("log_det", _symmetric_part(model, vertex.arguments[0])),
    "MatrixFrac": _call("matrix_frac"),
    "tr_inv": _trace_of_inverse,
}


def within_domain(name: str, values: list[Any]) -> list[Any]:
    """An atom's arguments, with a matrix that it inverts moved off the edge of the cone, where solutions often lie."""
    if name not in ("MatrixFrac", "tr_inv"):
        return values
    matrix = dense(values[-1])
    matrix = 0.5 * (matrix + matrix.T)
    shift = max(_LEAST_EIGENVALUE * (np.abs(matrix).max() or 1.0) - np.linalg.eigvalsh(matrix)[0], 0.0)
    return [*values[:-1], matrix + 2.0 * shift * np.eye(len(matrix))]


class SemidefiniteCone:
    """The symmetric part of the argument is positive semidefinite."""

    def write(self, model: GraphWriter, constraint: Any, arguments: list[Vertex]) -> Callable[[list[Array]], Array]:
        position = model.require(_symmetric_part(model, arguments[0]), ">>", model.number(0))
        return lambda duals: duals[position]

    def violation(self, constraint: Any, values: list[Array]) -> Array:
        return -np.linalg.eigvalsh(0.5 * (values[0] + values[0].T))[:1]
