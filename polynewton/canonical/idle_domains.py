"""The domains of atoms that have no weight. As in CVXPY, their closure still holds."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Values, spread
from polynewton.canonical.epigraph import Epigraphs
from polynewton.language import algebra, functions, tree
from polynewton.language.tree import Constant, Expr, walk

_ELEMENTWISE = tree.Total | functions.Apply | functions.Hinge | functions.RelativeEntropy


def keep_idle_domains(epigraphs: Epigraphs, node: Expr, weights: Values = 1.0) -> None:
    """Constrain each argument to its atom's domain, in the entries that cannot affect ``weights @ node``.

    Elsewhere the atom's own slope keeps the argument inside.
    """
    if any(map(_floors, walk(node))):
        _descend(epigraphs, node, spread(weights, node.size) == 0)


def _descend(epigraphs: Epigraphs, node: Expr, idle: Array) -> None:
    if idle.any():
        for argument, floor in _floors(node):
            epigraphs.keep_above(argument if idle.all() else algebra.gather(argument, np.flatnonzero(idle)), floor)
    for child in node.children:
        if child.children:
            _descend(epigraphs, child, _idle_entries(node, child, idle))


def _floors(node: Expr) -> list[tuple[Expr, float]]:
    """The arguments that must stay above a floor, where that is a convex constraint."""
    if isinstance(node, functions.RelativeEntropy):
        floor = 0.0
    elif isinstance(node, functions.Apply) and node.kernel.floor > -np.inf:
        floor = node.kernel.floor
    else:
        return []
    return [(child, floor) for child in node.children if child.concave and not isinstance(child, Constant)]


def _idle_entries(node: Expr, child: Expr, idle: Array) -> Array:
    """The entries of a child that may be without effect, given those of the node."""
    if isinstance(node, tree.Scaled):
        return idle | (node.factor == 0)
    if isinstance(node, tree.Mapped) and node.sign:
        return node.operator.adjoint(1.0 - idle) == 0
    if isinstance(node, _ELEMENTWISE):
        return idle
    return np.full(child.size, idle.any())
