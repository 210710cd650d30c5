"""The terms of an objective as the user wrote them, and objectives in which they are weighted anew."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from polynewton.errors import Span
from polynewton.language.syntax import Node, Syntax


@dataclass(frozen=True)
class Summand:
    span: Span
    names: frozenset[str]
    """The names in the term."""
    factors: frozenset[str]
    """The names in what it is multiplied or divided by."""


def names_in(node: Node) -> frozenset[str]:
    below = frozenset(name for child in node.children for name in names_in(child))
    return below | {node.value} if node.kind == "name" else below


def summands(syntax: Syntax, variables: Collection[str]) -> list[Summand]:
    """The terms that are left when sums and constant factors are multiplied out."""
    found: list[Summand] = []

    def note(node: Node, factors: frozenset[str]) -> Node:
        found.append(Summand(node.span, names_in(node), factors))
        return node

    _rewrite(syntax.objective, variables, note, frozenset(), lambda: 0)
    return found


def reweighted(syntax: Syntax, variables: Collection[str], weights: Mapping[Span, float], others: float) -> Syntax:
    """The model with each summand multiplied by its weight, or else by ``others``. A weight of zero drops it."""
    keys = itertools.count(-2, -1)  # The parser's keys are not negative.

    def weigh(node: Node, _: frozenset[str]) -> Node:
        weight = weights.get(node.span, others)
        number = Node("number", float(weight), (), node.span, 1, next(keys))
        if weight in (0.0, 1.0):
            return node if weight else number
        return Node("*", None, (number, node), node.span, node.depth + 1, next(keys))

    objective = _rewrite(syntax.objective, variables, weigh, frozenset(), keys.__next__)
    # A copy would share the original's cache of which nodes depend on which data, and the new nodes are not in it.
    return Syntax(
        syntax.text, syntax.maximize, objective, syntax.constraints, syntax.names, syntax.called, syntax.labels
    )


def _rewrite(
    node: Node,
    variables: Collection[str],
    change: Callable[[Node, frozenset[str]], Node],
    factors: frozenset[str],
    new_key: Callable[[], int],
) -> Node:
    if node.kind == "sum":
        children = [_rewrite(child, variables, change, factors, new_key) for child in node.children]
        return replace(node, children=tuple(children), key=new_key())
    varying = [not names_in(child).isdisjoint(variables) for child in node.children]
    if (node.kind == "*" and sum(varying) == 1) or (node.kind == "/" and varying == [True, False]):
        children, inner = list(node.children), varying.index(True)
        children[inner] = _rewrite(children[inner], variables, change, factors | names_in(children[1 - inner]), new_key)
        return replace(node, children=tuple(children), key=new_key())
    return change(node, factors)
