"""What a program says about each variable alone: its bounds, its kinks and its linear cost."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, Values, collapse, everywhere, spread, take
from polynewton.penalties.base import Proximable
from polynewton.penalties.blocks import Blocks
from polynewton.penalties.separable import Kink, Separable, box
from polynewton.presolve.structure import reads, take_rows
from polynewton.program.program import Coupled, Program
from polynewton.smooth.losses import Linear


@dataclass(frozen=True, eq=False)
class VariableTerms:
    """The penalty, as a separable function of the whole vector plus blocks on which that function is zero."""

    separable: Separable
    blocks: list[tuple[Array, Proximable]]
    block_parts: list[Coupled]
    """Those of `Program.parts` that were merged into the blocks."""

    @property
    def size(self) -> int:
        return self.separable.size

    @property
    def lower(self) -> Array:
        return spread(self.separable.lower, self.size)

    @property
    def upper(self) -> Array:
        return spread(self.separable.upper, self.size)

    @property
    def plain(self) -> Array:
        """The mask of the variables outside the blocks. Only these are ever changed or removed."""
        plain = np.ones(self.size, bool)
        for index, _ in self.blocks:
            plain[index] = False
        return plain

    @property
    def only_bounded(self) -> Array:
        """The mask of the plain variables with neither a kink nor a ridge."""
        return self.plain & ~has_kink(self.separable) & (self.separable.ridge == 0)

    @property
    def is_bounded(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def with_bounds(self, lower: Array, upper: Array) -> VariableTerms:
        return replace(self, separable=replace(self.separable, lower=lower, upper=upper))

    def with_kink(self, index: Array, kink: Kink) -> VariableTerms:
        """With one more kink on distinct variables. It shares a layer if one is idle there."""
        kinks = list(self.separable.kinks)
        idle = [everywhere((take(old.left, index) == 0) & (take(old.right, index) == 0)) for old in kinks]
        old = kinks.pop(idle.index(True)) if any(idle) else Kink(0.0, 0.0)
        table = np.array([spread(part, self.size) for part in (old.left, old.right, old.at)], float)
        table[0, index], table[1, index], table[2, index] = kink.left, kink.right, kink.at
        return replace(self, separable=replace(self.separable, kinks=(*kinks, Kink(*table))))

    def install(self, program: Program) -> Program:
        """The program with this penalty."""
        separable = simplified(self.separable)
        penalty: Proximable = separable
        if self.blocks:
            plain = np.flatnonzero(self.plain)
            rest = [(plain, simplified(separable.restrict(plain)))] if len(plain) else []
            is_one_block = not rest and len(self.blocks) == 1 and bool((np.diff(self.blocks[0][0]) == 1).all())
            penalty = self.blocks[0][1] if is_one_block else Blocks(self.size, [*self.blocks, *rest])
        # A part is a penalty or a constraint, never both: the search for a feasible point reads only the latter.
        halves = Separable(self.size, separable.kinks), box(self.size, separable.lower, separable.upper)
        own = [Coupled(half, operators.identity(self.size)) for half in halves if not half.is_zero]
        return replace(program, penalty=penalty, parts=[*self.block_parts, *own])


def simplified(function: Separable) -> Separable:
    """The function with equal values collapsed and idle kinks dropped, which the quick routes look for."""
    kinks = [Kink(collapse(kink.left), collapse(kink.right), collapse(kink.at)) for kink in function.kinks]
    active = tuple(kink for kink in kinks if not everywhere((kink.left == 0) & (kink.right == 0)))
    return Separable(function.size, active, *map(collapse, (function.lower, function.upper, function.ridge)))


def has_kink(function: Separable) -> Array:
    found = np.zeros(function.size, bool)
    for kink in function.kinks:
        found |= (kink.left != 0) | (kink.right != 0)
    return found


def placed(function: Separable, index: Array, size: int) -> Separable:
    """A function of the entries at the index, as one of a longer vector."""

    def part(values: Values, otherwise: float = 0.0) -> Array:
        result = np.full(size, otherwise)
        result[index] = values
        return result

    kinks = tuple(Kink(part(kink.left), part(kink.right), part(kink.at)) for kink in function.kinks)
    return Separable(size, kinks, part(function.lower, -np.inf), part(function.upper, np.inf), part(function.ridge))


def variables_of(program: Program) -> VariableTerms:
    return program.remembered(_read_penalty)


def _read_penalty(program: Program) -> VariableTerms:
    penalty, size = program.penalty, program.size
    if isinstance(penalty, Separable):
        return VariableTerms(penalty, [], [])
    blocks = list(penalty.parts) if isinstance(penalty, Blocks) else [(np.arange(size), penalty)]
    separable = box(size)
    if isinstance(last := blocks[-1][1], Separable):
        separable = placed(last, blocks.pop()[0], size)
    in_block, parts = 1.0 * ~VariableTerms(separable, blocks, []).plain, []
    for part in program.parts:
        if not isinstance(part.penalty, Separable):
            parts.append(part)
        elif len(rows := np.flatnonzero(part.operator.magnitude(in_block))):
            parts.append(Coupled(part.penalty.restrict(rows), take_rows(part.operator, rows), take(part.offset, rows)))
    return VariableTerms(separable, blocks, parts)


def linear_cost(program: Program) -> Array:
    cost = np.zeros(program.size)
    for term in program.smooth.terms:
        if isinstance(term.loss, Linear):
            cost += term.operator.adjoint(term.loss.coefficients)
    return cost


def read_nonlinearly(program: Program) -> Array:
    """The mask of the variables that a loss other than the linear cost depends on, or a domain."""
    found = np.zeros(program.size, bool)
    for operator in nonlinear_operators(program):
        found |= reads(operator)
    return found


def nonlinear_operators(program: Program) -> list[operators.Operator]:
    losses = [term.operator for term in program.smooth.terms if not isinstance(term.loss, Linear)]
    return losses + [term.operator for term in program.domains + program.assumed]
