"""The rewrite rules, in the order in which they are tried. A piece that no rule takes stays coupled."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polynewton.arrays import Array, collapse, everywhere, is_constant, spread, take, uniform
from polynewton.canonical.assembly import TAKEN, Assembly
from polynewton.canonical.difference_rules import jump_counts, total_variation
from polynewton.canonical.pieces import PenaltyPiece
from polynewton.canonical.set_rules import balls, bounds, budgets
from polynewton.canonical.spectral_rules import low_rank_terms, spectral_terms
from polynewton.canonical.structure import centre_of, row_counts, selected
from polynewton.language.tree import Affine
from polynewton.operators import Operator, Select
from polynewton.operators.stored import wrap
from polynewton.penalties.base import Proximable
from polynewton.penalties.blocks import Centred
from polynewton.penalties.groups import GroupNorm
from polynewton.penalties.ordered import Layered
from polynewton.penalties.separable import Kink, Separable
from polynewton.penalties.sorted_sum import SortedNorm, SortedSum
from polynewton.penalties.sparsity import Sparsity
from polynewton.penalties.user import UserPenalty
from polynewton.presolve.running_sums import has_running_sum
from polynewton.smooth.losses import Elementwise


def _split(core: Operator) -> list[tuple[Array, Operator | None]]:
    """The rows with one nonzero, with several, and with none, which have no operator. Empty if all are alike."""
    if has_running_sum(core):  # Presolve makes it sparse, but would not know its rows again.
        return []
    counts = None if isinstance(core, Select) and everywhere(core.scale != 0) else row_counts(core)
    if counts is None or counts.min() > 1 or (counts == 1).all():
        return []
    kinds = [np.flatnonzero(kind) for kind in (counts == 1, counts > 1, counts == 0)]
    entries = core.sparse()
    return [(rows, wrap(entries[rows]) if counts[rows[0]] else None) for rows in kinds if len(rows)]


def split_rows(state: Assembly) -> None:
    """Rows that read a single entry are set apart from the other rows of their matrix. Zero rows are constants."""
    parts: dict[Operator, list[tuple[Array, Operator | None]]] = {}

    def split(core: Operator) -> list[tuple[Array, Operator | None]]:
        return parts[core] if core in parts else parts.setdefault(core, _split(core))

    limits, penalties = [], []
    for limit in state.limits:
        if limit.curve or not split(limit.core):
            limits.append(limit)
            continue
        for rows, core in split(limit.core):
            part = limit.part(rows, core or Select(np.zeros(len(rows), np.intp), state.size, 0.0))
            if core or not everywhere((part.lower <= 0) & (part.upper >= 0)):
                limits.append(part)
    for piece in state.penalties:
        penalty, argument = piece.penalty, piece.argument
        if not isinstance(penalty, Separable | Sparsity) or not split(argument.core):
            penalties.append(piece)
            continue
        for rows, core in split(argument.core):
            scale, offset = take(argument.scale, rows), take(argument.offset, rows)
            if core is None:
                state.constant += penalty.restrict(rows).value(spread(offset, len(rows)))
            else:
                entries = Affine((len(rows),), core, scale, offset)
                penalties.append(PenaltyPiece(piece.span, penalty.restrict(rows), entries))
    state.limits, state.penalties = limits, penalties


def separable(state: Assembly) -> None:
    """Weighted and shifted absolute values and hinges of single entries."""
    for piece in state.penalties:
        if isinstance(piece.penalty, Separable) and (select := selected(piece)):
            kink = piece.penalty.kinks[0]
            ends = (kink.left * select.scale, kink.right * select.scale)
            left, right = sorted(ends) if uniform(ends[0]) else (np.minimum(*ends), np.maximum(*ends))
            if not state.is_free(select.index):
                piece.obstacle = TAKEN
            elif state.add_kink(select, Kink(left, right, centre_of(piece))):
                state.absorb(piece, "separable: one piecewise linear map for each entry")
            else:
                piece.obstacle = "these entries already have as many kinks as one piecewise map takes"


def sorted_sums(state: Assembly) -> None:
    """Sorted sums of the same entries add their weights, and take up a uniform l1 term or box."""
    families: dict[tuple[bool, bytes], list[tuple[PenaltyPiece, Array]]] = {}
    for piece in state.penalties:
        if isinstance(piece.penalty, SortedNorm | SortedSum) and (select := selected(piece)):
            absolute = isinstance(piece.penalty, SortedNorm)
            scale = collapse(np.abs(select.scale) if absolute else select.scale)
            if uniform(scale) and is_constant(centre_of(piece), 0.0):
                weights = np.sort(scale * piece.penalty.weights)[::-1]
                families.setdefault((absolute, np.sort(select.index).tobytes()), []).append((piece, weights))
            else:
                piece.obstacle = "the entries are shifted or weighted unequally before they are sorted"
    for (absolute, key), members in families.items():
        index = np.frombuffer(key, np.intp).copy()
        name = " + ".join(dict.fromkeys(piece.penalty.describe() for piece, _ in members))
        weights = np.sum([own for _, own in members], axis=0)
        penalty, text = _sorted_with(state.separable(index), weights, absolute, name)
        if penalty is None or not state.is_free(index):
            for piece, _ in members:
                piece.obstacle = TAKEN if penalty else text
            continue
        state.add_block(index, penalty)
        for piece, _ in members:
            state.absorb(piece, text)


def _sorted_with(base: Separable, weights: Array, absolute: bool, name: str) -> tuple[Proximable | None, str]:
    """A sorted sum merged with a separable function, and the rule; or none, and the reason."""
    if not base.is_uniform:
        return None, "the l1 weights or the bounds differ between the entries, so the two maps do not compose"
    if absolute and base.is_homogeneous and not base.constrained and all(k.left == -k.right for k in base.kinks):
        penalty = SortedNorm(weights + sum(kink.right for kink in base.kinks), name + " + l1" * bool(base.kinks))
        added = " with the uniform l1 weight added" * bool(base.kinks)
        return penalty, f"sorted l1{added}: sort, isotonic regression"
    if absolute and base.lower < 0:
        return None, "a sorted norm merges only with a plain l1 term, or with bounds that keep the entries nonnegative"
    rule = "sorted sum: sort, isotonic regression" + ", then the uniform separable map" * (not base.is_zero)
    return SortedSum(weights, name) if base.is_zero else Layered(SortedSum(weights, name), base), rule


def _group_scales(norm: GroupNorm, select: Select) -> Array | None:
    """The factor of each group, if its entries share one."""
    sizes, scales = spread(np.abs(select.scale), norm.size), np.empty(len(norm.weights))
    scales[norm.labels] = sizes
    return scales if (scales[norm.labels] == sizes).all() else None


def group_norms(state: Assembly) -> None:
    """Norms of groups that do not overlap, after any l1 term or sign constraint."""
    found = [(piece, piece.penalty) for piece in state.penalties if isinstance(piece.penalty, GroupNorm)]
    if not found:
        return
    labels, weights, count = np.full(state.size, -1), [], 0
    for piece, own in found:
        if not (select := selected(piece)):
            continue
        base, centre, scales = state.separable(select.index), centre_of(piece), _group_scales(own, select)
        if scales is None:
            piece.obstacle = "the entries of a group are weighted unequally"
        elif (labels[select.index] >= 0).any():
            piece.obstacle = "its groups overlap those of another term"
        elif not state.is_free(select.index):
            piece.obstacle = TAKEN
        elif is_constant(centre, 0.0) and base.is_homogeneous:
            labels[select.index], count = count + own.labels, count + len(scales)
            weights.append(scales * own.weights)
            first = "separable map, then " * (not base.is_zero)
            state.absorb(piece, f"groups do not overlap: {first}group shrinkage")
        elif base.is_zero:
            shifted = Centred(GroupNorm(own.labels, scales * own.weights), spread(centre, own.size))
            state.add_block(select.index, shifted)
            state.absorb(piece, "groups do not overlap: group shrinkage towards the shift")
        else:
            piece.obstacle = "group shrinkage composes with l1 terms and bounds only if all are centred at zero"
    if weights:
        index = np.flatnonzero(labels >= 0)
        penalty, base = GroupNorm(labels[index], np.concatenate(weights)), state.separable(index)
        state.add_block(index, penalty if base.is_zero else Layered(penalty, base))


def sparsity(state: Assembly) -> None:
    """Nonconvex penalties of single entries, with a box and an l1 term; and a user's own penalty."""
    for piece in state.penalties:
        own = piece.penalty
        if not isinstance(own, Sparsity | UserPenalty) or not (select := selected(piece)):
            continue
        centre = centre_of(piece)
        if isinstance(own, UserPenalty):
            plain = everywhere(select.scale == 1) and is_constant(centre, 0.0)
            if plain and state.is_free(select.index) and state.separable(select.index).is_zero:
                state.add_block(select.index, own)
                state.absorb(piece, "the user's own prox")
            continue
        rows = np.flatnonzero(spread(own.weights * select.scale != 0, own.size))
        index, centre = select.index[rows], take(centre, rows)
        base = state.separable(index)
        if state.is_free(index) and all(everywhere((k.left == -k.right) & (k.at == centre)) for k in base.kinks):
            weights, scale = take(own.weights, rows), np.abs(take(select.scale, rows))
            if len(rows):
                state.add_block(index, Sparsity(own.profile, weights, base, scale, centre))
            state.absorb(piece, "separable: the best of a few candidates for each entry")


def elastic_net(state: Assembly) -> None:
    """A ridge term beside l1 terms joins their prox, as long as another smooth term remains."""
    if not state.kinks or state.penalties or state.limits or state.recovery.blocks:
        return
    remaining = len(state.losses)
    for piece in reversed(state.losses):
        loss, select = piece.loss, piece.operator
        if remaining > 1 and isinstance(loss, Elementwise) and isinstance(select, Select) and select.distinct:
            if loss.quadratic and loss.convex and is_constant(loss.offset, 0.0) and is_constant(loss.tilt, 0.0):
                state.ridge = state.ridge + state.scatter(select, 2.0 * loss.weights * (loss.scale * select.scale) ** 2)
                remaining -= 1
                state.absorb(piece, "elastic net: the ridge scales the separable map")


RULES: tuple[Callable[[Assembly], None], ...] = (
    split_rows,
    low_rank_terms,
    bounds,
    separable,
    total_variation,
    jump_counts,
    sorted_sums,
    group_norms,
    balls,
    spectral_terms,
    budgets,
    sparsity,
    elastic_net,
)
SEPARABLE_RULES = (split_rows, bounds, separable)
"""The rules that leave the prox part a sum of convex functions of single entries."""
