"""A lower bound on the smooth part of a convex program, for the duality gap.

The plain bound is the tangent plane at the point. But a convex loss lies above its tangent at any argument, so a
method whose duals belong to other arguments may name those. And squares of single entries equal their own parabolas.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Values, collapse, dot, uniform
from polynewton.operators import Select, is_identity
from polynewton.program.program import Program
from polynewton.smooth.function import Point, SmoothTerm
from polynewton.smooth.losses import Linear


@dataclass(frozen=True, eq=False)
class Minorant:
    """After a move ``d`` the smooth part is at least ``value - gap + gradient @ d + sum(curvature * d**2) / 2``."""

    point: Point
    """It has the true value, and the gradient of the bound."""
    gap: float = 0.0
    curvature: Values = 0.0


def minorant(point: Point, tangents: dict[int, Array] | None) -> Minorant:
    """The bound with some terms, by their number, linearised at the given arguments. None gives the plain bound."""
    if tangents is None:
        return Minorant(point)
    terms, gap = point.function.terms, 0.0
    for number, u in tangents.items():
        loss, move = terms[number].loss, point.arguments[number] - u
        change = sum(dot(part.slope, part.operator.apply(move)) for part in loss.gradient_parts(u))
        gap += abs(point.values[number] - loss.value(u) - change)
    linearised = point.function.at(point.x)
    linearised.arguments = [tangents.get(number, u) for number, u in enumerate(point.arguments)]
    linearised.values = point.values
    return Minorant(
        linearised, gap, diagonal_curvature([t for number, t in enumerate(terms) if number not in tangents])
    )


def is_diagonal_square(term: SmoothTerm) -> bool:
    """Whether the term is a convex sum of squares, each of a single entry."""
    loss = term.loss.as_elementwise()
    return loss is not None and loss.quadratic and loss.convex and isinstance(term.operator, Select)


def is_linear(term: SmoothTerm) -> bool:
    return isinstance(term.loss, Linear)


def prox_curvature(program: Program) -> Values | None:
    """The Hessian's diagonal, if the program is convex and its solution is one prox with the reciprocal step."""
    terms, penalty = program.smooth.terms, program.penalty
    if program.coupled or not program.convex or not all(is_diagonal_square(term) or is_linear(term) for term in terms):
        return None
    curvature = diagonal_curvature(terms)
    return curvature if np.min(curvature) > 0 and (uniform(curvature) or penalty.entrywise) else None


def diagonal_curvature(terms: list[SmoothTerm]) -> Values:
    """The Hessian's diagonal from the squares of single entries. If the other terms are convex, it is a lower bound."""
    total: Values = 0.0
    for term in filter(is_diagonal_square, terms):
        core = term.loss.hessian(np.zeros(term.loss.size))[0].core
        total = total + (core if uniform(core) and is_identity(term.operator) else term.operator.column_squares(core))
    return collapse(total)
