"""The state that the rules work on: the pieces that wait, and the prox part built so far."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from polynewton.arrays import Array, Values, collapse, everywhere, is_constant, take
from polynewton.canonical.duals import DualRecovery
from polynewton.canonical.pieces import LimitPiece, LossPiece, PenaltyPiece, Piece
from polynewton.operators import Select
from polynewton.penalties.base import Proximable
from polynewton.penalties.blocks import Blocks
from polynewton.penalties.separable import Kink, Separable
from polynewton.program.program import Coupled

_MOST_KINKS = 8
"""The prox makes a pass over all entries for each layer of kinks, so further ones stay coupled."""

TAKEN = "another term already has the prox of some of these entries, and no rule merges the two"


@dataclass
class Assembly:
    size: int
    losses: list[LossPiece]
    penalties: list[PenaltyPiece]
    limits: list[LimitPiece]
    recovery: DualRecovery
    prox: list[Piece] = field(default_factory=list)
    coupled: list[Piece] = field(default_factory=list)
    terms: list[Coupled] = field(default_factory=list)
    kinks: list[Kink] = field(default_factory=list)
    lower: Values = -np.inf
    upper: Values = np.inf
    ridge: Values = 0.0
    constant: float = 0.0

    def absorb(self, piece: Piece, rule: str) -> None:
        """Move a waiting piece into the prox part."""
        piece.rule = rule
        self.prox.append(piece)

    def drop_absorbed(self) -> None:
        """Drop the absorbed pieces from the waiting lists."""
        done = set(self.prox)
        self.losses = [piece for piece in self.losses if piece not in done]
        self.penalties = [piece for piece in self.penalties if piece not in done]
        self.limits = [piece for piece in self.limits if piece not in done]

    def scatter(self, select: Select, values: Values, otherwise: float = 0.0) -> Values:
        """Values for the selected entries as values for all."""
        if isinstance(select.where, slice) and select.shape[0] == self.size:
            return values
        result = np.full(self.size, otherwise)
        result[select.where] = values
        return result

    def add_kink(self, select: Select, kink: Kink) -> bool:
        """Add a kink of the selected entries, sharing a layer with those that do not clash with it."""
        new = Kink(*(self.scatter(select, part) for part in (kink.left, kink.right, kink.at)))
        for layer, old in enumerate(self.kinks):
            idle = (old.left == 0) & (old.right == 0)
            if everywhere(idle | (old.at == new.at) | ((new.left == 0) & (new.right == 0))):
                at = collapse(np.where(idle, new.at, old.at))
                self.kinks[layer] = Kink(old.left + new.left, old.right + new.right, at)
                return True
        if len(self.kinks) == _MOST_KINKS:
            return False
        self.kinks.append(new)
        return True

    def separable(self, index: Array | slice) -> Separable:
        """The separable part on some entries, with equal values collapsed and empty kinks dropped."""

        def part(values: Values) -> Values:
            return collapse(take(values, index))

        kinks = [Kink(part(kink.left), part(kink.right), part(kink.at)) for kink in self.kinks]
        kinks = [kink for kink in kinks if not everywhere((kink.left == 0) & (kink.right == 0))]
        size = self.size if isinstance(index, slice) else len(index)
        return Separable(size, tuple(kinks), part(self.lower), part(self.upper), part(self.ridge))

    @cached_property
    def claimed(self) -> Array:
        """The mask of the entries that belong to a block."""
        return np.zeros(self.size, bool)

    def is_free(self, index: Array) -> bool:
        """Whether no block has any of these entries yet."""
        return not self.recovery.blocks or not self.claimed[index].any()

    def add_block(self, index: Array | slice, penalty: Proximable) -> tuple[str, int]:
        """Give entries to a penalty that includes their separable part. Returns the source of its multipliers.

        A slice stands for all the entries.
        """
        is_whole = isinstance(index, slice) or (len(index) == self.size and (np.diff(index) == 1).all())
        self.recovery.blocks.append((slice(None) if is_whole else index, penalty))
        self.claimed[index] = True
        return "block", len(self.recovery.blocks) - 1

    def penalty(self) -> Proximable:
        """The whole prox part."""
        blocks = self.recovery.blocks
        if not blocks:
            blocks.append((slice(None), self.separable(slice(None))))
        elif not self.claimed.all():
            blocks.append((rest := np.flatnonzero(~self.claimed), self.separable(rest)))
        parts = [(index, penalty) for index, penalty in blocks if not isinstance(index, slice)]
        return Blocks(self.size, parts) if parts else blocks[0][1]


def tightest(size: int, limits: list[tuple[LimitPiece, Array]]) -> tuple[Array, Array]:
    """The intersection of limits, each on the given rows."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for piece, rows in limits:
        tighten(lower, upper, piece, rows)
    return lower, upper


def tighten(lower: Array, upper: Array, piece: LimitPiece, rows: Array) -> None:
    """Intersect bounds, in place, with a limit on the given rows."""
    if not is_constant(piece.lower, -np.inf):
        np.maximum.at(lower, rows, piece.lower)
    if not is_constant(piece.upper, np.inf):
        np.minimum.at(upper, rows, piece.upper)
