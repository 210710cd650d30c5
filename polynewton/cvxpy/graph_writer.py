"""What the rules for atoms and constraints write with: nodes for the vertices of CVXPY's graph."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape
from polynewton.cvxpy.graph import ExpressionGraph, Vertex
from polynewton.cvxpy.writer import MOST_DIMENSIONS, Writer
from polynewton.language.syntax import Node

BROADCASTS = ("Promote", "broadcast_to")


def name_of(atom: Any) -> str:
    """The key in the tables. Subclasses have other values than their bases, except those that round an exponent."""
    name = type(atom).__name__.removesuffix("Approx")
    return "Wrap" if name.endswith("_wrap") else {"power": "Power", "trace": "Trace"}.get(name, name)


def runs_of(shape: Shape, axis: Any) -> Array:
    """For each entry of a reduction along some axes, a row with the positions that it reads, in CVXPY's order."""
    axes = list(range(len(shape))) if axis is None else np.atleast_1d(axis).tolist()
    moved = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axes[::-1], range(-len(axes), 0))
    return moved.reshape(-1, math.prod(shape[own] for own in axes))


class GraphWriter(Writer, ABC):
    def __init__(self, graph: ExpressionGraph) -> None:
        super().__init__()
        self.graph = graph
        self.denominators: list[tuple[Vertex, Vertex]] = []
        """Atoms with the argument, free of variables, that must be positive."""
        self._implied: list[Node] = []

    @abstractmethod
    def node(self, root: Vertex) -> Node:
        """The node of a vertex."""

    def flat(self, vertex: Vertex, node: Node | None = None) -> Node:
        """The entries of a vertex, or of a node of its shape, as a vector in row-major order."""
        node = node or self.node(vertex)
        return self.reshape(node, (vertex.size,)) if vertex.ndim in (0, 2) else node

    def broadcast(self, vertex: Vertex, shape: Shape) -> Node:
        positions = np.arange(vertex.size).reshape(vertex.shape if vertex.size > 1 else ())
        return self.take(self.flat(vertex), np.broadcast_to(positions, shape))

    def operands(self, vertices: list[Vertex], shape: Shape) -> list[Node]:
        """The operands of an elementwise operation. The language broadcasts them if one has the result's shape."""
        vertices = [_unrepeated(vertex) for vertex in vertices]
        nodes = [self.node(vertex) for vertex in vertices]
        if len(shape) > MOST_DIMENSIONS:
            fit = [vertex.shape in (shape, ()) for vertex in vertices]
            nodes = [node if fits else self.broadcast(own, shape) for own, node, fits in zip(vertices, nodes, fit)]
        if all(vertex.shape != shape for vertex in vertices):
            nodes[0] = self.broadcast(vertices[0], shape)
        return nodes

    def imply(self, left: Node, relation: str, right: Node) -> None:
        """Add a constraint after the user's, whose duals then keep their positions."""
        self._implied.append(self.comparison(left, relation, right))


def _unrepeated(vertex: Vertex) -> Vertex:
    """The argument, if the vertex only broadcasts it."""
    repeats = name_of(vertex.expression) in BROADCASTS and vertex.arguments[0].ndim <= vertex.ndim
    return vertex.arguments[0] if repeats else vertex
