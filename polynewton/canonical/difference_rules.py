"""The rules for differences along chains: total variation, monotone order, and counts of jumps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import Array, Values, everywhere, is_constant, spread, uniform
from polynewton.canonical.assembly import TAKEN, Assembly
from polynewton.canonical.pieces import LimitPiece, PenaltyPiece, Piece
from polynewton.canonical.structure import Chains, Edges, chains_of, edges_of, is_whole_chain, selection_of
from polynewton.operators import widen
from polynewton.penalties.chain import Chain
from polynewton.penalties.jumps import Jumps
from polynewton.penalties.ordered import Layered
from polynewton.penalties.separable import Separable
from polynewton.penalties.sparsity import Count, Sparsity
from polynewton.presolve.structure import reads


@dataclass(frozen=True)
class Links:
    """A piece as ``max(down*d, up*d)`` over the differences ``d = x[heads] - x[tails]``."""

    piece: Piece
    edges: Edges
    down: Array
    up: Array


def _links(piece: Piece, edges: Edges, left: Values, right: Values) -> Links:
    ends = [spread(end * edges.scale, len(edges.heads)) for end in (left, right)]
    return Links(piece, edges, np.minimum(*ends), np.maximum(*ends))


def _penalty_edges(piece: PenaltyPiece) -> Edges | None:
    edges = edges_of(piece.argument.core) if everywhere(piece.argument.offset == 0) else None
    return edges and replace(edges, scale=edges.scale * piece.argument.scale)


def penalty_links(piece: PenaltyPiece) -> Links | None:
    if isinstance(piece.penalty, Separable) and (edges := _penalty_edges(piece)):
        return _links(piece, edges, piece.penalty.kinks[0].left, piece.penalty.kinks[0].right)
    return None


def bounds_signs(piece: LimitPiece) -> bool:
    return not piece.curve and all(everywhere((end == 0) | np.isinf(end)) for end in (piece.lower, piece.upper))


def _forbidden(piece: LimitPiece) -> tuple[Values, Values]:
    """The slopes of a limit that bounds only signs."""
    return np.where(piece.lower == 0, -np.inf, 0.0), np.where(piece.upper == 0, np.inf, 0.0)


def _limit_links(piece: LimitPiece) -> Links | None:
    if bounds_signs(piece) and (edges := edges_of(piece.core)) and everywhere(edges.scale != 0):
        return _links(piece, edges, *_forbidden(piece))
    return None


def _along_chains(state: Assembly, found: list[Links]) -> tuple[Chains, Array, Array] | None:
    """The chains that the links form together, with the summed weights of their links."""
    if not found:
        return None
    heads, tails = np.concatenate([f.edges.heads for f in found]), np.concatenate([f.edges.tails for f in found])
    chains = chains_of(heads, tails, state.size)
    if chains is None or not state.is_free(chains.order):
        _leave(found, TAKEN if chains else "the differences branch or form a cycle, and only chains have an exact prox")
        return None
    down, up = np.concatenate([links.down for links in found]), np.concatenate([links.up for links in found])
    forward, count = chains.direction > 0, len(chains.order) - 1
    # An edge against the chain's direction has the opposite difference, so its two slopes swap and change sign.
    down, up = np.where(forward, down, -up), np.where(forward, up, -down)
    return chains, np.bincount(chains.link, down, count), np.bincount(chains.link, up, count)


def _leave(found: list[Links], obstacle: str) -> None:
    for links in found:
        links.piece.obstacle = obstacle


def _is_half_an_epigraph(state: Assembly, found: list[Links], chains: Chains) -> bool:
    """Whether the links are separate inequalities like ``x <= t``, on variables that stay coupled by others."""
    pieces = [links.piece for links in found]
    if len(chains.order) != 2 * len(chains.link) or not all(isinstance(piece, LimitPiece) for piece in pieces):
        return False
    others = [
        widen(limit.core, state.size) for limit in state.limits if limit not in pieces and limit.core.shape[0] > 1
    ]
    return any(reads(core)[chains.order].all() for core in others)


def total_variation(state: Assembly) -> None:
    """Differences that form chains, with a uniform l1 term and uniform bounds."""
    if _whole_vector(state):
        return
    found = [links for links in (*map(penalty_links, state.penalties), *map(_limit_links, state.limits)) if links]
    if not (layout := _along_chains(state, found)):
        return
    chains, down, up = layout
    if _is_half_an_epigraph(state, found, chains):
        _leave(found, "these single links share their variables with other rows, and presolve may fold them together")
        return
    base = state.separable(chains.order)
    if not base.is_uniform:
        _leave(found, "the l1 weights or the bounds differ along the chain, so the two maps do not compose")
        return
    chain = Chain(len(chains.order), down, up)
    source = state.add_block(chains.order, chain if base.is_zero else Layered(chain, base))
    for links in found:
        _absorb(state, links.piece, base)
    if owners := _on_links(found, chains):
        state.recovery.share(source, owners, np.zeros(len(down)), np.zeros(len(down)))


def _absorb(state: Assembly, piece: Piece, base: Separable) -> None:
    after = "" if base.is_zero else ", then the uniform separable map (fused lasso)"
    name = "monotone order: isotonic regression"
    if isinstance(piece, PenaltyPiece):
        piece.name, name = "total variation", "total variation: dynamic programme"
    state.absorb(piece, f"first differences along a chain, so {name}{after}")


def _whole_vector(state: Assembly) -> bool:
    """Take a lone term of ``diff(x)`` with equal weights. This needs no list of a long signal's edges."""
    pieces = [*state.penalties, *state.limits]
    if len(pieces) != 1 or state.recovery.blocks or not (base := state.separable(slice(None))).is_uniform:
        return False
    piece = pieces[0]
    if isinstance(piece, PenaltyPiece) and isinstance(piece.penalty, Separable):
        core, kink = piece.argument.core, piece.penalty.kinks[0]
        ends = kink.left * piece.argument.scale, kink.right * piece.argument.scale
        fits = is_constant(piece.argument.offset, 0.0)
    elif isinstance(piece, LimitPiece):
        core, ends = piece.core, _forbidden(piece)
        fits = bounds_signs(piece)
    else:
        return False
    if not (fits and all(map(uniform, ends)) and is_whole_chain(core, state.size)):
        return False
    chain = Chain(state.size, float(min(ends)), float(max(ends)))
    source = state.add_block(slice(None), chain if base.is_zero else Layered(chain, base))
    _absorb(state, piece, base)
    if isinstance(piece, LimitPiece):
        state.recovery.claim(source, slice(None), piece.target)
    return True


def _on_links(found: list[Links], chains: Chains) -> list[tuple[LimitPiece, Array]]:
    """Each limit as bounds on the forward differences of the chains, with the links that it bounds."""
    owners, start = [], 0
    for links in found:
        rows = slice(start, start + len(links.up))
        start = rows.stop
        if isinstance(links.piece, LimitPiece):
            owners.append((links.piece.divided(chains.direction[rows] * links.edges.scale), chains.link[rows]))
    return owners


def jump_counts(state: Assembly) -> None:
    """The number of jumps along chains, with the number of nonzeros and any bounds."""
    counts = [
        (piece, piece.penalty.weights)
        for piece in state.penalties
        if isinstance(piece.penalty, Sparsity) and isinstance(piece.penalty.profile, Count)
    ]
    found = []
    for piece, own in counts:
        if edges := _penalty_edges(piece):
            weights = own * (edges.scale != 0)
            found.append(_links(piece, replace(edges, scale=1.0), -weights, weights))
    if not (layout := _along_chains(state, found)) or (base := state.separable(layout[0].order)).kinks:
        return
    order, nonzeros = layout[0].order, np.zeros(state.size)
    merged = [links.piece for links in found]
    for piece, own in counts:
        select = selection_of(piece.argument.core, piece.argument.scale)
        if select and everywhere(piece.argument.offset == 0) and np.isin(select.index, order).all():
            nonzeros[select.index] += own * (select.scale != 0)
            merged.append(piece)
    state.add_block(order, Jumps(layout[2], nonzeros[order], base))
    for done in merged:
        state.absorb(done, "jumps l0 + l0 + box: dynamic programme with functional pruning")
