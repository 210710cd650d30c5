"""Makes coupled terms of the pieces that no rule took."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, collapse, spread
from polynewton.canonical.assembly import Assembly, tightest
from polynewton.canonical.chain_rule import TreeCurve
from polynewton.canonical.chain_rules import penalty_links
from polynewton.canonical.pieces import LimitPiece, PenaltyPiece
from polynewton.errors import ModelError
from polynewton.linear import operators
from polynewton.linear.operators import Operator, Select, widen
from polynewton.linear.stored import wrap
from polynewton.linear.structured import Differences
from polynewton.methods.program import Coupled
from polynewton.penalties.budget import Budget
from polynewton.penalties.cones import Ball, Cones
from polynewton.penalties.groups import GroupNorm
from polynewton.penalties.separable import Kink, Separable, box
from polynewton.penalties.sparsity import Count, Sparsity

_FEW = 6
"""More terms of one kind than this are stacked into one."""


def stack_small(parts: list[Operator], width: int) -> Operator:
    """The operators one below another, as one sparse matrix if they are all small."""
    stacked = operators.stack([widen(part, width) for part in parts])
    small = isinstance(stacked, operators.Stack) and all(part.explicit and part.cost < 1e5 for part in parts)
    return wrap(stacked.sparse()) if small else stacked


def as_term(piece: PenaltyPiece | LimitPiece, width: int) -> Coupled:
    if isinstance(piece, PenaltyPiece):
        return Coupled(piece.penalty, widen(piece.argument.operator, width), piece.argument.offset)
    curve = TreeCurve(piece.curve, width) if piece.curve else None
    return Coupled(box(piece.core.shape[0], piece.lower, piece.upper), widen(piece.core, width), 0.0, curve)


def couple(state: Assembly) -> None:
    for piece in state.penalties:
        if not piece.penalty.convex:
            raise _refusal(piece)
    state.coupled = [*state.penalties, *state.limits]
    for waiting in state.coupled:
        waiting.rule += "no rule gives it an exact prox with the other terms"
    _limits(state)
    remaining = _stacked(state, _graph(state, state.penalties))
    for piece in remaining:
        number, penalty, route = len(state.terms), piece.penalty, piece.route
        state.terms.append(as_term(piece, state.size))
        if isinstance(penalty, Cones):
            state.ledger.claim(("coupled", number), np.arange(penalty.count), route)
        elif isinstance(penalty, Ball | Budget):
            size = penalty.radius if isinstance(penalty, Ball) else penalty.limit
            state.ledger.claim(("price", number), np.zeros(1, np.intp), route and route.times(1.0 / size))


def _refusal(piece: PenaltyPiece) -> ModelError:
    if not isinstance(piece.penalty, Sparsity):
        allowed = (
            "A user's Penalty applies to entries of the variables themselves, which no other penalty or bound may touch"
        )
    elif isinstance(piece.penalty.profile, Count):
        allowed = (
            "norm0 applies to entries of the variables, or to first differences along chains as in norm0(diff(x)); "
            "it combines with bounds, with l1 on entries, and with norm0 on chains"
        )
    else:
        allowed = "This nonconvex penalty applies to entries of the variables; it combines with bounds and with l1"
    return ModelError(f"This term has no exact prox here, and no method fits it. {allowed}.", piece.span)


def _limits(state: Assembly) -> None:
    """Limits on the same rows are intersected, so that opposite bounds that coincide become an equality."""
    families: list[list[LimitPiece]] = []
    by_core: dict[Operator, list[LimitPiece]] = {}
    for piece in state.limits:
        family = [] if piece.curve else by_core.setdefault(piece.core, [])
        low, high = tightest(
            piece.core.shape[0], [(own, np.arange(piece.core.shape[0])) for own in (*family[-8:], piece)]
        )
        if (low > high).any() or len(family) > 8:
            family = []
        if not family:
            families.append(family)
        family.append(piece)
    linear = [family for family in families if not family[0].curve]
    batches = [[family] for family in families if family[0].curve or len(linear) <= _FEW]
    for batch in batches + [linear] * (len(linear) > _FEW):
        ends = np.cumsum([family[0].core.shape[0] for family in batch])
        placed = [(p, np.arange(end - p.core.shape[0], end)) for family, end in zip(batch, ends) for p in family]
        lower, upper = tightest(ends[-1], placed)
        if np.isinf(lower).all() and np.isinf(upper).all():
            continue
        core = batch[0][0].core if len(batch) == 1 else stack_small([family[0].core for family in batch], state.size)
        state.ledger.share(("coupled", len(state.terms)), placed, lower, upper)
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


def _stacked(state: Assembly, pieces: list[PenaltyPiece]) -> list[PenaltyPiece]:
    """Many hinges become one term, and so do many norms. Returns the other pieces."""
    for kind in (Separable, GroupNorm):
        alike = [piece for piece in pieces if isinstance(piece.penalty, kind)]
        if len(alike) > _FEW:
            operator = stack_small([piece.argument.operator for piece in alike], state.size)
            offset = _joined([(piece.argument.offset, piece.argument.size) for piece in alike])
            state.terms.append(Coupled(_side_by_side([piece.penalty for piece in alike]), operator, offset))
            pieces = [piece for piece in pieces if not isinstance(piece.penalty, kind)]
    return pieces


def _joined(parts: list[tuple[object, int]]) -> Array:
    return np.concatenate([spread(values, size) for values, size in parts])


def _side_by_side(penalties: list) -> Separable | GroupNorm:  # type: ignore[type-arg]
    if isinstance(penalties[0], Separable):
        left, right = (_joined([(getattr(p.kinks[0], end), p.size) for p in penalties]) for end in ("left", "right"))
        return Separable(len(left), (Kink(left, right),))
    starts = np.cumsum([0] + [len(penalty.weights) for penalty in penalties])
    labels = np.concatenate([start + penalty.labels for start, penalty in zip(starts, penalties)])
    return GroupNorm(labels, np.concatenate([penalty.weights for penalty in penalties]))
