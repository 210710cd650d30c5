"""Makes the nodes of a syntax tree without parsing. Their text is only for messages and descriptions."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape
from polynewton.cvxpy.graph import dense
from polynewton.errors import Span
from polynewton.language.syntax import Node, Syntax

_RESERVED = re.compile(r"inf|none|true|false|st|subject|such|m(in|ax)imi[sz]e|(var|param)\d+", re.IGNORECASE)
_UNPLACED = (0, 0)
_OPERATIONS = ("sum", "*", "/", "@")

MOST_DIMENSIONS = 2
"""The language has no more. An array with more is written as the vector of its entries, in row-major order."""

Fragments = Sequence[Node | str]


class Writer:
    """Collects the data, variables and constraints of a model. Equal nodes are one object, and so are built once."""

    def __init__(self) -> None:
        self.data: dict[str, Any] = {}
        self.variables: dict[str, Shape] = {}
        self.constraints: list[Node] = []
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._texts: dict[Node, str] = {}
        self._offsets: dict[Node, list[tuple[Node, int]]] = {}
        self._indices: dict[tuple[Shape, bytes], Node] = {}
        self._numbers = itertools.count()

    def _node(self, kind: str, value: Any, fragments: Fragments) -> Node:
        children = tuple(part for part in fragments if isinstance(part, Node))
        if (node := self._nodes.get((kind, value, children))) is None:
            depth = 1 + max((child.depth for child in children), default=0)
            node = Node(kind, value, children, _UNPLACED, depth, len(self._nodes))
            self._nodes[kind, value, children] = node
            self._texts[node], self._offsets[node] = self._lay_out(fragments)
        return node

    def _lay_out(self, fragments: Fragments) -> tuple[str, list[tuple[Node, int]]]:
        """The text of the fragments, and where each node starts in it."""
        texts = [part if isinstance(part, str) else self._texts[part] for part in fragments]
        starts = itertools.accumulate(map(len, texts), initial=0)
        return "".join(texts), [(part, start) for part, start in zip(fragments, starts) if isinstance(part, Node)]

    def _name(self, wish: str, prefix: str) -> Node:
        usable = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", wish) and not _RESERVED.fullmatch(wish)
        taken = wish in self.data or wish in self.variables
        name = wish if usable and not taken else f"_{prefix}{next(self._numbers)}"
        return self._node("name", name, [name])

    def datum(self, value: Any, wish: str = "") -> Node:
        """A new datum, which has the wished name if the language allows it."""
        node = self._name(wish, "c")
        self.data[node.value] = written_value(value)
        return node

    def variable(self, shape: Shape, wish: str = "") -> Node:
        node = self._name(wish, "x")
        self.variables[node.value] = written_shape(shape)
        return node

    def number(self, value: float) -> Node:
        return self._node("number", float(value), [repr(float(value)).removesuffix(".0")])

    def add(self, *terms: Node) -> Node:
        return self._node("sum", ("+",) * len(terms), _joined(terms, " + "))

    def subtract(self, left: Node, right: Node) -> Node:
        return self._node("sum", ("+", "-"), [left, " - ", *_operand(right, ("sum",))])

    def negate(self, node: Node) -> Node:
        return self._node("sum", ("-",), ["-", *_operand(node, ("sum",))])

    def binary(self, left: Node, symbol: str, right: Node) -> Node:
        """A product, a quotient or a matrix product."""
        return self._node(symbol, None, [*_operand(left, ("sum",)), symbol, *_operand(right)])

    def transpose(self, node: Node) -> Node:
        return self._node("transposed", None, [*_operand(node), ".T"])

    def call(self, name: str, *arguments: Node, **options: float) -> Node:
        keywords = [self._node("keyword", key, [f"{key}=", self.number(value)]) for key, value in options.items()]
        return self._node("call", name, [f"{name}(", *_joined([*arguments, *keywords], ", "), ")"])

    def reshape(self, node: Node, shape: Shape) -> Node:
        sizes = _joined([self.number(size) for size in written_shape(shape)], ", ")
        return self.call("reshape", node, self._node("sequence", None, ["[", *sizes, "]"]))

    def take(self, vector: Node, positions: Array) -> Node:
        """The entries of a vector at an array of positions, in that array's shape."""
        positions = np.asarray(positions, np.intp)
        positions = positions.reshape(written_shape(positions.shape))
        key = positions.shape, positions.tobytes()
        if key not in self._indices:
            self._indices[key] = self.datum(positions) if positions.ndim else self.number(positions.item())
        return self._node("index", None, [*_operand(vector), "[", self._indices[key], "]"])

    def comparison(self, left: Node, relation: str, right: Node) -> Node:
        return self._node("constraint", (relation,), [left, f" {relation} ", right])

    def require(self, left: Node, relation: str, right: Node) -> int:
        """Add a constraint, and return its position among the duals."""
        self.constraints.append(self.comparison(left, relation, right))
        return len(self.constraints) - 1

    def require_cone(self, name: str, *arguments: Node, **options: float) -> int:
        """Add a cone constraint, and return its position among the duals."""
        self.constraints.append(self._node("constraint", (), [self.call(name, *arguments, **options)]))
        return len(self.constraints) - 1

    def finish(self, maximize: bool, objective: Node) -> Syntax:
        """The whole model. Each node gets the span of its first appearance in the text."""
        heading = ["\nsubject to "] if self.constraints else []
        sense = "maximize " if maximize else "minimize "
        text, roots = self._lay_out([sense, objective, *heading, *_joined(self.constraints, ",\n")])
        names: dict[str, Span] = {}
        called = set()
        waiting = roots[::-1]
        while waiting:
            node, start = waiting.pop()
            if node.span == _UNPLACED:
                node.span = start, start + len(self._texts[node])
                waiting += [(child, start + offset) for child, offset in reversed(self._offsets[node])]
                if node.kind == "name":
                    names[node.value] = node.span
                elif node.kind == "call":
                    called.add(node.value)
        # A variable may stand only in an empty expression, which has no node.
        names |= {name: objective.span for name in self.variables if name not in names}
        return Syntax(text, maximize, objective, tuple(self.constraints), names, frozenset(called), frozenset())


def written_shape(shape: Shape) -> Shape:
    return shape if len(shape) <= MOST_DIMENSIONS else (math.prod(shape),)


def written_value(value: Any) -> Any:
    return value if np.ndim(value) <= MOST_DIMENSIONS else dense(value).ravel()


def _operand(node: Node, bracketed: tuple[str, ...] = _OPERATIONS) -> Fragments:
    return ["(", node, ")"] if node.kind in bracketed else [node]


def _joined(nodes: Sequence[Node], separator: str) -> Fragments:
    return [part for node in nodes for part in (separator, node)][1:]
