"""Turns CVXPY's graph into a syntax tree with its data, and keeps that up to date with the parameters."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from polynewton.cvxpy.atoms import RULES
from polynewton.cvxpy.constraints import CONSTRAINTS, DualReader, write_attributes
from polynewton.cvxpy.errors import Refusal, Unsupported
from polynewton.cvxpy.graph import ExpressionGraph, Vertex, dense
from polynewton.cvxpy.graph_writer import GraphWriter, name_of
from polynewton.cvxpy.writer import written_value
from polynewton.errors import ModelError
from polynewton.language.syntax import Node
from polynewton.problem import Problem

_DEEPEST = 24
"""An expression that is nested deeper gets a variable of its own, so that no later stage recurses far."""
_MOST_REPEATED = 8
"""So does a shared expression that holds more shared ones than this, if they are built on each other as in a
recurrence. Substituting them all would cost the square of the number of steps, or two to that power."""
_MOST_FIXED_OPERATIONS = _DEEPEST**2
"""A longer expression of parameters is evaluated by CVXPY, and passed as one datum."""


class Translation(GraphWriter):
    """Expressions keep their shapes, so CVXPY's column-major order matters only where entries are rearranged.

    Parameters
    ----------
    graph : ExpressionGraph
    split : bool
        Whether deep expressions and the states of recurrences get variables of their own.
    """

    def __init__(self, graph: ExpressionGraph, split: bool = True) -> None:
        super().__init__(graph)
        self._split = split
        self.names: dict[Vertex, str] = {}
        """The name of each variable, and of each datum that changes with the parameters."""
        self.readers: list[tuple[Any, DualReader]] = []
        self._written: dict[Vertex, Node] = {}
        self._nesting: dict[Vertex, tuple[int, int]] = {}
        objective = self.node(graph.objective)
        for constraint, arguments in graph.constraints:
            self._constraint(constraint, arguments)
        for vertex in graph.variables:
            if vertex.size:
                self.node(vertex)
        if not self.variables:
            self.variable(())  # A model needs one, and constant constraints are then judged like any others.
        self.constraints += self._implied
        self.syntax = self.finish(graph.maximize, objective)
        self._check_denominators()
        with self.in_cvxpys_terms():
            self.problem = Problem._from_syntax(self.syntax, self.variables, self.data)

    def update(self, changed: set[Vertex]) -> None:
        """Give the problem the new values of these vertices."""
        self._check_denominators()
        if data := {self.names[vertex]: written_value(vertex.value) for vertex in changed if vertex in self.names}:
            with self.in_cvxpys_terms():
                self.problem.update(data)

    @contextlib.contextmanager
    def in_cvxpys_terms(self) -> Iterator[None]:
        """Turn a fault in the model into a refusal that quotes CVXPY's smallest expression around it."""
        try:
            yield
        except Refusal:
            raise
        except ModelError as error:
            cause, (start, end) = error.args[0], error._span or (-1, -1)
            around = [vertex for vertex, node in self._written.items() if node.span[0] <= start < end <= node.span[1]]
            if around:
                place = min(around, key=lambda vertex: (not vertex.varies, vertex.operation_count))
                cause += f" It stands in CVXPY's expression {place}."
            raise Refusal(cause) from None

    def node(self, root: Vertex) -> Node:
        """The node of a vertex. Its arguments are written first, without recursion."""
        waiting = [(root, False)]
        while root not in self._written:
            vertex, ready = waiting.pop()
            if vertex in self._written:
                continue
            if ready:
                self._written[vertex] = self._write(vertex)
            else:
                waiting.append((vertex, True))
                needed = reversed(vertex.arguments) if vertex.varies else ()
                waiting += [(argument, False) for argument in needed if argument.varies]
        return self._written[root]

    def _write(self, vertex: Vertex) -> Node:
        try:
            _check_supported(vertex)
            if isinstance(vertex.expression, cp.Variable):
                return self._variable(vertex)
            return self._bounded(vertex, self._atom(vertex)) if vertex.varies else self._fixed(vertex)
        except Unsupported as what:
            raise _refusal(what, str(vertex)) from None

    def _atom(self, vertex: Vertex) -> Node:
        if (name := name_of(vertex.expression)) not in RULES:
            raise Unsupported(f"the atom {name}")
        return RULES[name](self, vertex)

    def _variable(self, vertex: Vertex) -> Node:
        node = self.variable(vertex.shape, vertex.expression.name())
        self.names[vertex] = node.value
        write_attributes(self, vertex, node)
        return node

    def _fixed(self, vertex: Vertex) -> Node:
        """An expression without variables. If we have its atom, the parameters in it stay data of their own."""
        is_short = vertex.depth <= _DEEPEST and vertex.operation_count <= _MOST_FIXED_OPERATIONS
        if vertex.parametric and vertex.arguments and is_short:
            with contextlib.suppress(Unsupported):
                for argument in vertex.arguments:
                    _check_supported(argument)
                return self._atom(vertex)
        if not vertex.parametric and not vertex.shape and np.isfinite(vertex.value):
            return self.number(vertex.value)
        node = self.datum(vertex.value, vertex.expression.name() if isinstance(vertex.expression, cp.Parameter) else "")
        if vertex.parametric:
            self.names[vertex] = node.value
        return node

    def _bounded(self, vertex: Vertex, node: Node) -> Node:
        """The node, or a new variable for it where substitution would go too far.

        As in CVXPY's own reductions, the DCP rules allow a variable above a convex expression or below a concave one.
        """
        below = [self._nesting.get(argument, (0, 0)) for argument in vertex.arguments]
        is_shared = vertex.uses > 1
        depth = 1 + max(depth for depth, _ in below)
        # Shared expressions side by side count as one. Only those that are built on each other add up.
        repeats = max(max(count for _, count in below), sum(count for _, count in below if count > 1)) + is_shared
        if not (self._split and (depth > _DEEPEST or (is_shared and repeats > _MOST_REPEATED))):
            self._nesting[vertex] = depth, repeats
            return node
        expression, own = vertex.expression, self.variable(vertex.shape)
        self.imply(node, "==" if expression.is_affine() else "<=" if expression.is_convex() else ">=", own)
        return own

    def _constraint(self, constraint: Any, arguments: list[Vertex]) -> None:
        kind = type(constraint).__name__
        if kind not in CONSTRAINTS:
            raise _refusal(f"the constraint {kind}", f"{kind}({', '.join(map(str, arguments))})")
        if constraint.size:
            self.readers.append((constraint, CONSTRAINTS[kind].write(self, constraint, arguments)))

    def _check_denominators(self) -> None:
        for atom, denominator in self.denominators:
            if not dense(denominator.value).item() > 0:
                raise Refusal(f"The denominator of {atom} must be positive.")


def _check_supported(vertex: Vertex) -> None:
    is_variable = isinstance(vertex.expression, cp.Variable)
    # An atom with a variable is complex only through its arguments, which are checked first.
    if vertex.expression.is_complex() if is_variable else not vertex.varies and np.iscomplexobj(vertex.value):
        raise Unsupported("complex numbers")
    if not vertex.size:
        raise Unsupported("this use of an empty expression")


def _refusal(what: object, where: str) -> Refusal:
    return Refusal(f"polynewton does not support {what}, in {where}. Use another solver.")
