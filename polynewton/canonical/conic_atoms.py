"""Writes means, ratios, running maxima and cone constraints with auxiliary variables, linear rows and cones."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from polynewton.arrays import Array
from polynewton.canonical import power_norms
from polynewton.canonical.pieces import DualTarget, PenaltyPiece
from polynewton.cones.nonsymmetric import EXPONENTIAL
from polynewton.errors import Span
from polynewton.language import algebra
from polynewton.language import conic_nodes as nodes
from polynewton.language.tree import Affine, Expr, walk
from polynewton.operators.structured import Totals
from polynewton.penalties.base import Proximable
from polynewton.penalties.cones import Cones
from polynewton.penalties.nonsymmetric_cones import NonsymmetricCones


class AtomBuilder(power_norms.ConeBuilder, Protocol):
    """What is needed here of `epigraph.Epigraphs`, which calls this module."""

    span: Span | None

    def limit(self, difference: Affine, target: DualTarget | None, equality: bool = False) -> None: ...

    def keep_above(self, argument: Expr, floor: float) -> None: ...


def lowered(epigraphs: AtomBuilder, node: nodes.OnRuns) -> Affine:
    """A variable that lies above a convex node or below a concave one, and can touch it."""
    arguments = [algebra.flatten(epigraphs.bound(child)) for child in node.children]
    result = epigraphs.variable(node.shape, node)
    bound = algebra.flatten(result)
    if isinstance(node, nodes.PowerMeans):
        _below_means(epigraphs, bound, arguments[0], np.tile(node.weights, node.runs), node.order)
    elif isinstance(node, nodes.SquaresOverLinear):
        power_norms.squares_below_product(epigraphs, arguments[0], bound, arguments[1])
    else:
        epigraphs.constrain(algebra.subtract(arguments[0], bound), None)
        if node.length > 1:
            runs = algebra.positions((node.runs, node.length))
            earlier, later = algebra.gather(bound, runs[:, :-1]), algebra.gather(bound, runs[:, 1:])
            epigraphs.constrain(algebra.subtract(earlier, later), None)
    return result


def keep_domains(epigraphs: AtomBuilder, root: Expr) -> None:
    """Confine the arguments in a term without weight. As in CVXPY, their domains still hold."""
    for node in walk(root):
        if isinstance(node, nodes.OnRuns) and node.confined is not None and node.children[node.confined].concave:
            epigraphs.keep_above(node.children[node.confined], 0.0)


def _add_cones(epigraphs: AtomBuilder, cones: Proximable, entries: Expr, target: DualTarget | None) -> None:
    """A cone's multiplier is in its polar, and the constraint's dual is minus that."""
    piece = PenaltyPiece(epigraphs.span, cones, epigraphs.bound(entries), target and target.times(-1.0))
    epigraphs.pieces.penalties.append(piece)


def _below_means(
    epigraphs: AtomBuilder, means: Expr, entries: Expr, weights: Array, order: float, target: DualTarget | None = None
) -> None:
    """Keep each mean ``m`` below the power mean of its run, by a cone and a share ``r`` for each entry ``u``.

    For the order zero, ``r <= m*log(u/m)`` and the shares average to zero. For another order ``p``, the shares
    average to ``m``, and ``u**p * m**(1 - p)`` is above ``r`` if ``p`` is positive, and else below it. The target
    takes the multipliers of the entries, for the order zero.
    """
    count = entries.size
    owners = np.arange(means.size).repeat(count // means.size)
    shares, repeated = epigraphs.variable((count,), None), algebra.gather(means, owners)
    averages = algebra.mapped(algebra.scale(shares, weights), Totals(count, owners, means.size), means.shape)
    epigraphs.limit(epigraphs.bound(algebra.subtract(averages, means) if order else averages), None, equality=True)
    if order == 0:
        exponent, columns = EXPONENTIAL, [repeated, entries, shares]
    elif order > 0:
        exponent, columns = order, [entries, repeated, shares]
    else:
        exponent, columns = order / (order - 1.0), [entries, shares, repeated]
    triples = algebra.gather(algebra.concatenate(columns), algebra.positions((3, count)).T.ravel())
    target = target and target.rows(np.arange(count).repeat(3)).times(np.tile([0.0, 1.0, 0.0], count))
    _add_cones(epigraphs, NonsymmetricCones(np.full(count, exponent, float)), triples, target)


def add_membership(epigraphs: AtomBuilder, node: nodes.Membership, target: DualTarget | None) -> None:
    """Add a cone constraint. The target has a row for each entry of its argument."""
    runs = algebra.positions((node.runs, node.length))

    def part(index: Array) -> tuple[Expr, DualTarget | None]:
        return algebra.gather(node.child, index.ravel()), target and target.rows(index.ravel())

    if isinstance(node, nodes.InTripleCones):
        _add_cones(epigraphs, node.penalty(), *part(runs[:, node.order]))
    elif isinstance(node, nodes.InPowerCones):
        (entries, entries_target), (last, last_target) = part(runs[:, :-1]), part(runs[:, -1])
        means = epigraphs.variable((node.runs,), None)
        _below_means(epigraphs, means, entries, node.weights.ravel(), 0.0, entries_target)
        for sign in (1.0, -1.0):
            difference = algebra.subtract(algebra.scale(last, sign), means)
            epigraphs.constrain(difference, last_target and last_target.times(-sign))
    else:
        cones = Cones(np.arange(node.runs).repeat(node.length - 1), node.runs)
        _add_cones(epigraphs, cones, *part(np.concatenate([runs[:, 0], runs[:, 1:].ravel()])))
