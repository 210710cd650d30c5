"""The pieces that a model falls into, before the rules sort them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from polynewton.arrays import Array, Values, is_constant, take
from polynewton.errors import Span
from polynewton.language.model import Comparison
from polynewton.language.tree import Affine, Expr
from polynewton.operators import Operator
from polynewton.penalties.base import Proximable
from polynewton.smooth.losses import Loss

KNOWN_LOSS = "known loss"
"""The rule of a loss that is one built-in function of an affine argument."""


@dataclass(frozen=True)
class DualTarget:
    """Where multipliers go: row ``i`` adds ``factor[i]`` times its own to entry ``positions[i]`` of all the duals."""

    where: Array | slice
    """The positions, which a long constraint need not list."""
    factor: Values = 1.0

    @property
    def positions(self) -> Array:
        return np.arange(self.where.start, self.where.stop) if isinstance(self.where, slice) else self.where

    def times(self, factor: Values) -> DualTarget:
        return DualTarget(self.where, self.factor * factor)

    def rows(self, index: Array) -> DualTarget:
        return DualTarget(self.positions[index], take(self.factor, index))


@dataclass(eq=False)
class Piece:
    span: Span | None
    rule: str = field(default="", kw_only=True)
    """What was done with the piece, for the description."""
    obstacle: str = field(default="", kw_only=True)
    """Why a rule that was meant for the piece could not take it."""
    origin: str = field(default="", kw_only=True)
    """Why the piece exists, if the user did not write it."""


@dataclass(eq=False)
class LossPiece(Piece):
    loss: Loss
    operator: Operator


@dataclass(eq=False)
class PenaltyPiece(Piece):
    """``penalty(argument)``. The target takes the one multiplier of a ball or a budget, or those of cones."""

    penalty: Proximable
    argument: Affine
    target: DualTarget | None = None
    name: str = ""
    """What the piece turned out to be, if its penalty alone does not say."""


@dataclass(eq=False)
class LimitPiece(Piece):
    """``lower <= core @ x + curve(x) <= upper``, where the curve is a smooth convex expression or absent."""

    core: Operator
    lower: Values
    upper: Values
    target: DualTarget | None = None
    curve: Expr | None = None
    source: Comparison | None = None
    """The user's linear comparison that the piece stands for, if it has just its rows."""

    def divided(self, gain: Values) -> LimitPiece:
        """The bounds and the dual target for the rows divided by nonzero numbers."""
        if is_constant(gain, 1.0):
            return self
        ends = [np.divide(end, gain) + 0.0 for end in (self.lower, self.upper)]
        target = self.target and self.target.times(1.0 / gain)
        return replace(self, lower=np.minimum(*ends), upper=np.maximum(*ends), target=target)

    def part(self, rows: Array, core: Operator) -> LimitPiece:
        target = self.target and self.target.rows(rows)
        return LimitPiece(self.span, core, take(self.lower, rows), take(self.upper, rows), target, origin=self.origin)


@dataclass
class Pieces:
    width: int
    """The number of unknowns: the user's variables, then the auxiliary ones."""
    constant: float = 0.0
    losses: list[LossPiece] = field(default_factory=list)
    penalties: list[PenaltyPiece] = field(default_factory=list)
    limits: list[LimitPiece] = field(default_factory=list)
    domains: list[tuple[Affine, float]] = field(default_factory=list)
    """Expressions that must stay above a floor for the losses to be finite."""
    assumed: list[tuple[Affine, float]] = field(default_factory=list)
    """Expressions that the bounds are expected to keep at or above a floor, where that cannot be proved."""
    auxiliaries: list[tuple[slice, Expr]] = field(default_factory=list)
    """The auxiliary variables that bound an expression."""
    warnings: list[str] = field(default_factory=list)
    repeats: dict[Span | None, int] = field(default_factory=dict)
    """How many other terms or constraints were joined with the one at a place."""
