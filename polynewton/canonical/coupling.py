"""Makes coupled terms of the pieces that no rule took."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Values, collapse, everywhere
from polynewton.canonical.assembly import Assembly, tightest
from polynewton.canonical.batching import batches
from polynewton.canonical.difference_rules import penalty_links
from polynewton.canonical.nonconvex_terms import sparse_rows
from polynewton.canonical.pieces import LimitPiece, PenaltyPiece
from polynewton.canonical.spectral_rules import claim_multipliers
from polynewton.canonical.squares import curve_of
from polynewton.errors import ModelError
from polynewton.language.stacking import stacked
from polynewton.operators import Operator, Select, widen
from polynewton.operators.flattening import flattened
from polynewton.operators.structured import Differences
from polynewton.penalties.budget import Budget
from polynewton.penalties.cones import Ball, Cones
from polynewton.penalties.nonsymmetric_cones import NonsymmetricCones
from polynewton.penalties.separable import Kink, Separable, box
from polynewton.program.program import Coupled


def as_term(piece: PenaltyPiece | LimitPiece, width: int) -> Coupled:
    if isinstance(piece, PenaltyPiece):
        return Coupled(piece.penalty, widen(flattened(piece.argument.operator), width), piece.argument.offset)
    curve = curve_of(piece.curve, width) if piece.curve else None
    return Coupled(box(piece.core.shape[0], piece.lower, piece.upper), widen(flattened(piece.core), width), 0.0, curve)


def couple(state: Assembly) -> None:
    for piece in state.penalties:
        if piece.penalty.opaque:
            raise ModelError(
                "This term has no exact prox here, and no method fits it. A user's Penalty applies to entries of the "
                "variables themselves, which no other penalty or bound may touch.",
                piece.span,
            )
    state.coupled = [*state.penalties, *state.limits]
    _limits(state)
    for piece in _graph(state, [piece for piece in state.penalties if piece.penalty.convex]):
        number, penalty, target = len(state.terms), piece.penalty, piece.target
        state.terms.append(as_term(piece, state.size))
        if penalty.spectral:
            claim_multipliers(state, ("coupled", number), piece)
        elif isinstance(penalty, Cones | NonsymmetricCones) and target:
            state.recovery.claim(("coupled", number), np.arange(len(target.positions)), target)
        elif isinstance(penalty, Ball | Budget):
            size = penalty.radius if isinstance(penalty, Ball) else penalty.limit
            state.recovery.claim(("price", number), np.zeros(1, np.intp), target and target.times(1.0 / size))
    state.terms += sparse_rows([piece for piece in state.penalties if not piece.penalty.convex], state.size)


def _families(limits: list[LimitPiece]) -> list[list[LimitPiece]]:
    """The limits, with those on the same rows together as long as they do not contradict each other."""
    families: list[list[LimitPiece]] = []
    by_core: dict[Operator, tuple[list[LimitPiece], Values, Values]] = {}
    for piece in limits:
        family, lower, upper = by_core.get(piece.core, ([], -np.inf, np.inf))
        lower, upper = np.maximum(lower, piece.lower), np.minimum(upper, piece.upper)
        if family and not piece.curve and everywhere(lower <= upper):
            family.append(piece)
            by_core[piece.core] = family, lower, upper
            continue
        families.append([piece])
        if not piece.curve:
            by_core[piece.core] = families[-1], piece.lower, piece.upper
    return families


def _limits(state: Assembly) -> None:
    """Limits on the same rows are intersected, so that opposite bounds that coincide become an equality."""
    families = _families(state.limits)
    for batch in batches(families, lambda family: family[0] if family[0].curve else "linear"):
        ends = np.cumsum([family[0].core.shape[0] for family in batch])
        placed = [(p, np.arange(end - p.core.shape[0], end)) for family, end in zip(batch, ends) for p in family]
        lower, upper = tightest(ends[-1], placed)
        if np.isinf(lower).all() and np.isinf(upper).all():
            continue
        core = stacked([family[0].core for family in batch], state.size)
        state.recovery.share(("coupled", len(state.terms)), placed, lower, upper)
        merged = LimitPiece(None, core, collapse(lower), collapse(upper), curve=batch[0][0].curve)
        state.terms.append(as_term(merged, state.size))


def _graph(state: Assembly, pieces: list[PenaltyPiece]) -> list[PenaltyPiece]:
    """All differences of pairs of entries become one term on a graph. Returns the other pieces."""
    found = [links for links in map(penalty_links, pieces) if links]
    if found:
        heads, tails = (np.concatenate([f.edges.heads for f in found]), np.concatenate([f.edges.tails for f in found]))
        kink = Kink(collapse(np.concatenate([f.down for f in found])), collapse(np.concatenate([f.up for f in found])))
        differences = Differences(Select(heads, state.size), Select(tails, state.size))
        state.terms.append(Coupled(Separable(len(heads), (kink,)), differences))
    taken = {links.piece for links in found}
    return [piece for piece in pieces if piece not in taken]
