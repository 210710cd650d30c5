"""Norms of orders other than 1, 2 and infinity: smooth where they stay away from zero, and cones elsewhere."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from polynewton.arrays import Array, spread
from polynewton.canonical.pieces import DualTarget, Pieces
from polynewton.language import algebra, functions, nonlinear
from polynewton.language.functions import PowerNorms
from polynewton.language.tree import Affine, Constant, Expr
from polynewton.operators.structured import Totals

_HIGHEST_SMOOTH_ORDER = 20
"""Higher powers overflow or underflow on ordinary data."""


class ConeBuilder(Protocol):
    """What is needed here of `epigraph.Epigraphs`, which calls this module."""

    pieces: Pieces

    def variable(self, shape: tuple[int, ...], value: Expr | None) -> Affine: ...

    def bound(self, expression: Expr) -> Affine: ...

    def constrain(self, difference: Expr, target: DualTarget | None) -> None: ...

    def norms_below(self, node: functions.Norms, bound: Expr, target: DualTarget | None) -> None: ...


def _sums_of_powers(node: PowerNorms, units: Array) -> Expr:
    """``(norm / unit)**p`` of each group."""
    entries = algebra.scale(node.child, node.totals.adjoint(1.0 / units))
    powers = nonlinear.power(nonlinear.hinge(-1.0, 1.0, entries), float(node.order))
    return algebra.mapped(powers, node.totals, node.shape)


def constrain_smoothly(epigraphs: ConeBuilder, node: PowerNorms, bound: Expr, target: DualTarget | None) -> bool:
    """Add ``norm <= radius`` as ``(norm / radius)**p <= 1``, if the bound is a positive constant."""
    if not isinstance(bound, Constant) or node.order > _HIGHEST_SMOOTH_ORDER:
        return False
    radii = spread(bound.entries(node.shape), node.size)
    if not 0 < radii.min() <= radii.max() < np.inf:
        return False
    difference = algebra.subtract(_sums_of_powers(node, radii), Constant(1.0))
    epigraphs.constrain(difference, target and target.times(float(node.order) / radii))
    return True


def lowered(epigraphs: ConeBuilder, node: PowerNorms) -> Expr:
    """A smooth expression that lies above the norms, and can touch them."""
    child = node.child
    is_residual = isinstance(child, Affine) and node.size == 1 and child.size > child.core.shape[1]
    if is_residual and node.order <= _HIGHEST_SMOOTH_ORDER:  # With more rows than unknowns it seldom vanishes.
        unit = node.evaluate(np.zeros(epigraphs.pieces.width))
        if unit[0] > 0:
            root = nonlinear.power(_sums_of_powers(node, unit), float(1 / node.order))
            root.convex = True
            return algebra.scale(root, unit[0])
    return _tower(epigraphs, node)


def _tower(epigraphs: ConeBuilder, node: PowerNorms) -> Expr:
    """For ``p = a/b``, the norm is the least ``t = sum(r)`` with ``abs(u)**a <= r**b * t**(a - b)``.

    That geometric mean is a binary tree of three-dimensional cones.
    """
    a, b, count = node.order.numerator, node.order.denominator, node.child.size
    sizes = algebra.flatten(epigraphs.bound(functions.Hinge(-1.0, 1.0, node.child)))
    shares = epigraphs.variable((count,), None)
    norms = algebra.mapped(shares, node.totals, node.shape)
    levels = (a - 1).bit_length()
    factors = [(algebra.gather(norms, node.totals.spreading.index), a - b), (shares, b), (sizes, 2**levels - a)]
    for _ in range(levels):
        odd = [factor for factor, power in factors if power % 2]
        means = [(_geometric_mean(epigraphs, *pair), 1) for pair in zip(odd[::2], odd[1::2])]
        factors = [(factor, power // 2) for factor, power in factors if power > 1] + means
    epigraphs.constrain(algebra.subtract(sizes, factors[0][0]), None)
    return norms


def _geometric_mean(epigraphs: ConeBuilder, left: Expr, right: Expr) -> Expr:
    """A variable whose square is at most ``left * right``, which keeps both nonnegative."""
    mean = epigraphs.variable(left.shape, None)
    squares_below_product(epigraphs, mean, left, right)
    return mean


def squares_below_product(epigraphs: ConeBuilder, entries: Expr, left: Expr, right: Expr) -> None:
    """Add a rotated cone for each run ``u`` of the entries, and its entries ``t`` and ``s`` of the two vectors.

    ``sum_squares(u) <= t*s`` with ``t, s >= 0`` is ``norm2([2*u, t - s]) <= t + s``.
    """
    runs = np.arange(left.size)
    owners = np.concatenate([runs.repeat(entries.size // left.size), runs])
    tails = algebra.concatenate([algebra.scale(entries, 2.0), algebra.subtract(left, right)])
    norms = functions.Norms(left.shape, Totals(len(owners), owners, left.size), tails)
    epigraphs.norms_below(norms, algebra.add([left, right]), None)
