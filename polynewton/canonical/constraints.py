"""Takes the user's constraints apart, and gives each entry its place among the duals."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

from polynewton.canonical import batching
from polynewton.canonical.epigraph import Epigraphs, why_not_convex
from polynewton.canonical.nonconvex_terms import limit_nonzeros
from polynewton.canonical.pieces import DualTarget, Pieces
from polynewton.errors import Span, locate
from polynewton.language import algebra, stacking
from polynewton.language.model import Model
from polynewton.language.tree import Expr, is_affine


@dataclass(frozen=True)
class _Inequality:
    difference: Expr
    target: DualTarget
    span: Span

    def form(self) -> Hashable:
        return batching.form_of(self.difference)


def add_constraints(model: Model, epigraphs: Epigraphs) -> None:
    start, nonlinear = 0, []
    for constraint in model.constraints:
        positions = slice(start, start + math.prod(constraint.shape))
        start, epigraphs.span = positions.stop, constraint.span
        for comparison in constraint.comparisons:
            difference, target = comparison.difference, DualTarget(positions, comparison.sign)
            if is_affine(difference):
                epigraphs.limit(algebra.as_affine(difference, model.size), target, comparison.equality)
                epigraphs.pieces.limits[-1].source = comparison
            elif difference.convex:
                nonlinear.append(_Inequality(difference, target, constraint.span))
            elif not limit_nonzeros(epigraphs, difference):
                raise locate(why_not_convex(difference), span=constraint.span)
    _stack_linear(epigraphs.pieces)
    for batch in batching.batches(nonlinear, _Inequality.form):
        difference, target, epigraphs.span = batch[0].difference, batch[0].target, batch[0].span
        if len(batch) > 1:
            difference = batching.join([own.difference for own in batch])
            target = batching.joined_targets([own.target for own in batch])
            epigraphs.pieces.repeats[epigraphs.span] = len(batch) - 1
        epigraphs.constrain(difference, target)


def _stack_linear(pieces: Pieces) -> None:
    small = [piece for piece in pieces.limits if stacking.is_small(piece.core)]
    if len(small) > batching.MANY:
        large = [piece for piece in pieces.limits if not stacking.is_small(piece.core)]
        pieces.limits = batching.stack_limits(small, pieces.width) + large
        pieces.repeats[small[0].span] = len({piece.span for piece in small}) - 1
