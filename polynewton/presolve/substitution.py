"""Rewrites a program in other variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, Values, collapse, inner, is_constant, spread, take
from polynewton.operators import Operator, Select
from polynewton.operators.matrices import selection
from polynewton.presolve.base import NEGLIGIBLE, scattered
from polynewton.presolve.structure import compose, is_opaque, peel_scale, simplest, zero
from polynewton.presolve.variables import VariableTerms, linear_cost, variables_of
from polynewton.program.program import Coupled, Program
from polynewton.runtime import cached_property
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Elementwise, Linear, QuadraticForm


def can_substitute(program: Program) -> bool:
    """A nonlinear constraint reads the variables by their places, so none can be taken out."""
    return not any(term.curve for term in program.coupled)


def placement(index: Array, size: int) -> Select:
    """The map that puts a vector's entries at the index of a longer one."""
    source = np.zeros(size, np.intp)
    source[index] = np.arange(len(index))
    return Select(source, len(index), scattered(np.ones(len(index)), index, size))


@dataclass(frozen=True, eq=False)
class Substitution:
    """The variables ``removed`` are ``definition @ z + values``, and ``z`` holds the others in their order."""

    size: int
    removed: Array
    values: Values = 0.0
    definition: Operator | None = None

    @cached_property
    def kept(self) -> Array:
        return np.delete(np.arange(self.size), self.removed)

    @cached_property
    def embedding(self) -> Select:
        return placement(self.kept, self.size)

    @cached_property
    def _origin(self) -> Array:
        return scattered(self.values, self.removed, self.size)

    @cached_property
    def _whole(self) -> Operator:
        """The linear part as one operator, for a definition that is not opaque."""
        assert self.definition is not None
        placed = selection(self.removed, self.size).T.tocsr() @ self.definition.sparse()
        return simplest(self.embedding.sparse() + placed)

    def expand(self, z: Array) -> Array:
        x = self._origin.copy()
        x[self.kept] = z
        if self.definition:
            x[self.removed] += self.definition.apply(z)
        return x

    def operator(self, operator: Operator) -> Operator | None:
        """The operator in terms of ``z``, if anything is left of it."""
        if self.definition and not is_opaque(self.definition):
            return compose(operator, self._whole)
        parts = [compose(operator, self.embedding)]
        if self.definition and (on_removed := compose(operator, placement(self.removed, self.size))):
            parts.append(compose(on_removed, self.definition))
        return operators.add([part for part in parts if part]) if any(parts) else None

    def _offset(self, operator: Operator, offset: Values) -> Values:
        if not self._origin.any():
            return offset
        total = operator.apply(self._origin) + offset
        rounding = NEGLIGIBLE * (operator.magnitude(np.abs(self._origin)) + np.abs(offset))
        return collapse(np.where(np.abs(total) <= rounding, 0.0, total))

    def term(self, term: Coupled) -> Coupled:
        operator = self.operator(term.operator) or zero(term.penalty.size, len(self.kept))
        return Coupled(term.penalty, operator, self._offset(term.operator, term.offset))

    def apply(self, program: Program, variables: VariableTerms | None = None, cost: Array | None = None) -> Program:
        """The program in ``z``, without the penalty of the removed variables. Penalty and cost may be replaced."""
        variables, cost = variables or variables_of(program), linear_cost(program) if cost is None else cost
        size, constant, terms = len(self.kept), program.constant + cost @ self._origin, []
        for term in program.smooth.terms:
            if isinstance(term.loss, Linear):
                continue
            shift = self._offset(term.operator, term.shift)
            if operator := self.operator(term.operator):
                new, left_out = _shifted(term, operator, shift)
                terms.append(new)
            else:
                left_out = term.loss.value(spread(shift, term.loss.size))
            constant += left_out
        if (slope := self._cost(cost)).any():
            terms.append(SmoothTerm(Linear(slope), operators.identity(size)))
        position = self.embedding.index
        rest = VariableTerms(
            variables.separable.restrict(self.kept),
            [(position[index], block) for index, block in variables.blocks],
            [self.term(part) for part in variables.block_parts],
        )
        smooth, ridge = SmoothSum(size, terms), take(program.ridge, self.kept)
        return rest.install(_each_term(program, self.term, smooth=smooth, constant=float(constant), ridge=ridge))

    def _cost(self, cost: Array) -> Array:
        own, moved = cost[self.kept], cost[self.removed]
        if not (self.definition and moved.any()):
            return own
        total = own + self.definition.adjoint(moved)
        sizes = np.abs(own) + self.definition.adjoint_magnitude(np.abs(moved), np.arange(len(own)))
        return np.where(np.abs(total) <= NEGLIGIBLE * sizes, 0.0, total)  # A trace of a cost would look unbounded.


def _shifted(term: SmoothTerm, operator: Operator, shift: Values) -> tuple[SmoothTerm, float]:
    """The term's loss of another argument, spelled as a model that began so would have it; and a constant."""
    loss = term.loss
    if isinstance(loss, Elementwise):
        scale, operator = peel_scale(operator)
        constant = inner(loss.tilt, spread(shift, loss.size))
        tilt = 0.0 if is_constant(loss.tilt, 0.0) else loss.tilt * scale
        loss = replace(loss, scale=loss.scale * scale, offset=loss.offset + loss.scale * shift, tilt=tilt)
        return SmoothTerm(loss, operator), constant
    if isinstance(loss, QuadraticForm):
        return SmoothTerm(replace(loss, offset=loss.offset + shift), operator), 0.0
    return SmoothTerm(loss, operator, shift), 0.0


def _each_term(program: Program, change: Callable[[Coupled], Coupled], **others: object) -> Program:
    changed = {name: list(map(change, getattr(program, name))) for name in ("coupled", "domains", "assumed")}
    return replace(program, **changed, **others)  # type: ignore[arg-type]
