"""Limits on the number of nonzeros, and nonconvex penalties that have no exact prox."""

from __future__ import annotations

import math

import numpy as np

from polynewton.arrays import collapse, everywhere, spread, uniform
from polynewton.canonical.epigraph import Epigraphs, split_affine
from polynewton.canonical.pieces import PenaltyPiece
from polynewton.canonical.structure import Edges, edges_of
from polynewton.language import algebra, tree
from polynewton.language.functions import Sparsifier
from polynewton.language.nonlinear import unscale
from polynewton.language.tree import Affine, Constant, Expr
from polynewton.operators import Select, widen
from polynewton.operators.flattening import flattened
from polynewton.operators.stored import as_select
from polynewton.operators.structured import Differences, Totals
from polynewton.penalties.cardinality import Cardinality
from polynewton.penalties.separable import Separable
from polynewton.penalties.sparsity import Count, Profile, Sparsity
from polynewton.program.program import Coupled
from polynewton.program.sparse_rows import SparseRows

_WHOLE = 1e-9
"""A limit this close below a whole number is that number, as ``0.29*100`` is meant to be."""


def limit_nonzeros(epigraphs: Epigraphs, difference: Expr) -> bool:
    """Add ``difference <= 0`` if it compares a sum of `norm0` terms with a number, and say whether it does."""
    terms, rest = split_affine(difference)
    factors, counted = zip(*map(unscale, terms))
    if difference.size > 1 or not isinstance(rest, Constant) or not all(map(_is_count, counted)):
        return False
    if not (uniform(factor := collapse(np.hstack(factors))) and factor > 0):
        return False
    rows = [node.child.child for node in counted]
    argument = algebra.as_affine(rows[0] if len(rows) == 1 else algebra.concatenate(rows), epigraphs.pieces.width)
    limit = -float(rest.entries(())) / factor + _WHOLE
    if limit < 0:
        epigraphs.limit(algebra.as_affine(rest, epigraphs.pieces.width), None)
    elif limit < 1:
        epigraphs.limit(argument, None, equality=True)
    elif limit < argument.size:
        penalty = Cardinality(argument.size, math.floor(limit))
        epigraphs.pieces.penalties.append(PenaltyPiece(epigraphs.span, penalty, argument))
    return True


def _is_count(node: Expr) -> bool:
    if not (isinstance(node, tree.Mapped) and isinstance(node.operator, Totals)):
        return False
    inner = node.child
    return isinstance(inner, Sparsifier) and isinstance(inner.profile, Count) and isinstance(inner.child, Affine)


def sparse_rows(pieces: list[PenaltyPiece], width: int) -> list[Coupled]:
    """The pieces as coupled terms. Differences of pairs of entries under one profile become one term on a graph."""
    terms: list[Coupled] = []
    graphs: dict[Profile, list[tuple[Sparsity, Edges, Affine]]] = {}
    for piece in pieces:
        penalty, argument = piece.penalty, piece.argument
        piece.obstacle = "it is nonconvex and has no exact prox here, so convex models stand in for it"
        if isinstance(penalty, Sparsity) and everywhere(argument.offset == 0) and (edges := edges_of(argument.core)):
            graphs.setdefault(penalty.profile, []).append((penalty, edges, argument))
        else:
            operator = widen(flattened(argument.operator), width)
            terms.append(SparseRows(penalty, as_select(operator) or operator, argument.offset))
    for profile, members in graphs.items():
        heads, tails = np.hstack([(edges.heads, edges.tails) for _, edges, _ in members])
        weights = np.concatenate([spread(own.weights, own.size) for own, _, _ in members])
        scale = np.concatenate([spread(np.abs(edges.scale * rows.scale), rows.size) for _, edges, rows in members])
        merged = Sparsity(profile, weights * (scale > 0), Separable(len(heads)), np.where(scale > 0, scale, 1.0))
        terms.append(SparseRows(merged, Differences(Select(heads, width), Select(tails, width))))
    return terms
