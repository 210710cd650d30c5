"""The base of the reductions that replace a factor of an operator by new variables, tied to it by equalities."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, collapse, spread
from polynewton.operators import Operator, Product, Select, Sum, widen
from polynewton.operators.stacked import Stack, stack
from polynewton.operators.structured import Along, RunningSum
from polynewton.penalties.separable import box
from polynewton.presolve.base import PointAndDuals, Reduction, row_count, subgradient
from polynewton.presolve.structure import children
from polynewton.presolve.variables import VariableTerms, placed, variables_of
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import SmoothSum

_MOST_LINKS = 32
"""Each link is one more coupled term, and one more pass over the operators."""


@dataclass(frozen=True, eq=False)
class Link:
    """New variables ``v = factor @ argument @ x``, tied to ``x`` by the rows ``inverse @ v == argument @ x``."""

    factor: Operator
    inverse: Operator
    argument: Operator


class _MoreVariables(Exception):
    """The operators rewritten so far are too narrow."""


class AddedVariables(Reduction):
    """The new variables follow the old ones, and their equalities follow the old rows."""

    def __init__(self, program: Program) -> None:
        self.original = program
        self._known: dict[object, slice] = {}
        self._size = program.size
        size = 0
        while size < self._size:  # A pass that finds links has to be made again, on the longer vector.
            size = self._size
            with contextlib.suppress(_MoreVariables):
                self.reduced = self._rewrite_all()
        variables = variables_of(program)
        separable = placed(variables.separable, np.arange(program.size), size)
        parts = [replace(part, operator=widen(part.operator, size)) for part in variables.block_parts]
        self.reduced = VariableTerms(separable, variables.blocks, parts).install(self.reduced)

    @staticmethod
    @abstractmethod
    def link(factor: Operator, argument: Operator) -> tuple[Operator | None, Link] | None:
        """For ``factor`` after ``argument``: what is left to apply to new variables, if anything, and their link."""

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        reduction = cls(program)
        return reduction if reduction.links else None

    @property
    def added(self) -> int:
        return self._size - self.original.size

    def _rewrite_all(self) -> Program:
        program, size = self.original, self._size
        x = Select(slice(0, program.size), size)
        self.links: list[tuple[Link, slice]] = []
        self._equalities: dict[int, Coupled] = {}

        def rewritten(terms: list[Coupled]) -> list[Coupled]:
            return [replace(term, operator=self._rewrite(term.operator, x, ())) for term in terms]

        smooth = [replace(term, operator=self._rewrite(term.operator, x, ())) for term in program.smooth.terms]
        coupled, domains, assumed = map(rewritten, (program.coupled, program.domains, program.assumed))
        coupled += [self._equalities[start] for start in sorted(self._equalities)]
        ridge = collapse(np.pad(spread(program.ridge, program.size), (0, size - program.size)))
        return Program(SmoothSum(size, smooth), box(size), coupled, program.constant, domains, assumed, ridge=ridge)

    def _rewrite(self, operator: Operator, argument: Operator, path: tuple[object, ...]) -> Operator:
        """``operator`` after ``argument``. The path names the argument, so that equal ones share their variables."""
        match operator:
            case Product():
                inner = self._rewrite(operator.right, argument, path)
                return self._rewrite(operator.left, inner, (*path, _key(operator.right)))
            case Sum():
                return operators.add([self._rewrite(term, argument, path) for term in operator.terms])
            case Stack():
                return stack([self._rewrite(part, argument, path) for part in operator.parts])
        if not (found := self.link(operator, argument)):
            return operator.after(argument)
        (rest, link), width = found, argument.shape[1]
        key = (None if rest else _key(operator), *path)
        if key not in self._known:
            if len(self._known) == _MOST_LINKS:
                return operator.after(argument)
            self._known[key] = slice(self._size, self._size + link.factor.shape[0])
            self._size = self._known[key].stop
            raise _MoreVariables
        place = self._known[key]
        new = Select(place, width)
        if place.start not in self._equalities:
            self.links.append((link, place))
            rows = operators.add([link.inverse.after(new), operators.scaled(link.argument, -1.0)])
            self._equalities[place.start] = Coupled(box(rows.shape[0], 0.0, 0.0), rows)
        return rest.after(new) if rest else new

    def recover_point(self, x: Array) -> Array:
        return x[: self.original.size]

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(self.recover_point(pair.x), pair.y[: row_count(self.original)])

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        extended = pair.at(np.pad(pair.x, (0, self.added)), np.pad(pair.y, (0, self.added)))
        for link, place in self.links:
            extended.x[place] = link.factor.apply(link.argument.apply(extended.x))
        shift = len(pair.y) - len(pair.x)
        for link, place in reversed(self.links) if pair.y.any() else ():
            duals = link.factor.adjoint(subgradient(self.reduced, extended)[place])
            extended.y[place.start + shift : place.stop + shift] = duals
        return extended


def _key(operator: Operator) -> object:
    """A name that equal operators share, even if each was made on its own."""
    match operator:
        case Select():
            where = (
                (operator.where.start, operator.where.stop)
                if isinstance(operator.where, slice)
                else operator.index.tobytes()
            )
            return where, np.asarray(operator.scale).tobytes()
        case Product() | Sum() | Stack():
            return type(operator), *map(_key, children(operator))
        case Along():
            return operator.axis, operator.count, _key(operator.operator)
        case RunningSum():
            return operator.shape
    return operator
