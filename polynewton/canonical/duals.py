"""Carries multipliers back through the rules, to the user's constraints."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from polynewton.arrays import Array, Shape, Values, is_constant, largest, uniform
from polynewton.canonical.pieces import DualTarget, LimitPiece
from polynewton.penalties.base import Proximable
from polynewton.program.certificate import Certificate
from polynewton.program.program import Program

_FAR = 1e12
"""A point this many times its size along a direction projects to the furthest point of a set."""
_DOMINANT = 2.0**100
"""Multipliers this large leave no trace of the slopes of penalties that share their entries."""

Source = tuple[str, int]
"""Which vector of multipliers: ("bounds", 0), ("block", i), ("coupled", j) or ("price", j).

The price is one number: the multipliers of coupled term ``j`` times its argument. Over the radius of a ball or the
limit of a budget, it is the multiplier of that constraint.
"""


@dataclass(frozen=True)
class Claim:
    """The rows of a source whose positive parts, negative parts or both belong to a target."""

    source: Source
    rows: Array | slice
    target: DualTarget
    positive: Values = True
    negative: Values = True


@dataclass
class DualRecovery:
    shapes: list[Shape]
    blocks: list[tuple[Array | slice, Proximable]] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)

    def claim(self, source: Source, rows: Array | slice, target: DualTarget | None) -> None:
        if target is not None:
            self.claims.append(Claim(source, rows, target))

    def share(self, source: Source, limits: list[tuple[LimitPiece, Array]], lower: Array, upper: Array) -> None:
        """Give each side of each row to the first of the limits that attains the tightest bound."""
        vacant = upper.copy(), lower.copy()
        for piece, rows in sorted(limits, key=lambda entry: entry[0].target is None):
            sides = [_take_tightest(own, rows, bound) for own, bound in zip((piece.upper, piece.lower), vacant)]
            if piece.target is not None:
                self.claims.append(Claim(source, rows, piece.target, *sides))

    def duals(self, program: Program, x: Array, certificate: Certificate) -> list[Array]:
        """One array for each of the user's constraints."""
        if not self.shapes:
            return []
        x = x if certificate.subgradient_point is None else certificate.subgradient_point
        return self._recover(program, x, certificate.subgradient, certificate.duals, certificate.arguments)

    def farkas_duals(self, program: Program, x: Array, multipliers: list[Array]) -> list[Array]:
        """The same for a proof of infeasibility: the duals at the points of the sets that are furthest along it."""

        def furthest(penalty: Proximable, origin: Array, direction: Array) -> Array:
            reach = _FAR * (largest(penalty.project(origin)) or 1.0) / (largest(direction) or 1.0)
            return penalty.project(origin + reach * direction)

        pairs = list(zip(program.coupled, multipliers))
        z = -sum((term.jacobian(x).adjoint(y) for term, y in pairs), np.zeros(len(x)))
        arguments = [furthest(term.penalty, term.argument(x), y) for term, y in pairs]
        duals = [_DOMINANT * y for y in multipliers]
        found = self._recover(program, furthest(program.penalty, x, z), _DOMINANT * z, duals, arguments)
        return [y / _DOMINANT for y in found]

    def _recover(
        self, program: Program, x: Array, subgradient: Array, coupled: list[Array], arguments: list[Array]
    ) -> list[Array]:
        if not self.shapes:
            return []
        sources: dict[Source, Array] = {("bounds", 0): np.zeros(len(x))}
        for number, (index, penalty) in enumerate(self.blocks if self.claims else ()):
            if penalty.constrained:
                multipliers = penalty.multipliers(x[index], subgradient[index])
                if any(claim.source[0] == "bounds" for claim in self.claims):
                    sources["bounds", 0][index] = multipliers.bounds
                if multipliers.own is not None:
                    sources["block", number] = multipliers.own
        for number, (y, p) in enumerate(zip(coupled, arguments)):
            sources["coupled", number], sources["price", number] = y, np.array([y @ p])
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        duals = np.zeros(ends[-1])
        for claim in self.claims:
            if claim.source not in sources:  # All its bounds are infinite.
                continue
            share, factor = sources[claim.source][claim.rows], claim.target.factor
            if not (claim.positive is True and claim.negative is True):
                share = np.maximum(share, 0.0) * claim.positive + np.minimum(share, 0.0) * claim.negative
            share = share if is_constant(factor, 1.0) else factor * share
            if isinstance(claim.target.where, slice):
                duals[claim.target.where] += share
            else:
                np.add.at(duals, claim.target.where, share)
        return [duals[start:end].reshape(shape) for start, end, shape in zip(ends, ends[1:], self.shapes)]


def _take_tightest(own: Values, rows: Array, vacant: Array) -> Values:
    """The mask of a limit's entries that attain a vacant bound, one for each row. Those bounds become NaN."""
    if uniform(own) and math.isinf(own):
        return False
    attains, owners = own == vacant[rows], np.empty(len(vacant), np.intp)
    entries = attains.nonzero()[0]
    taken = rows[entries]
    owners[taken], vacant[taken] = entries, np.nan  # Of several entries on one row, one is left standing.
    attains[entries] = owners[taken] == entries
    return attains
