"""Removes variables whose bounds coincide."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array
from polynewton.presolve.base import PointAndDuals, Reduction, counted
from polynewton.presolve.substitution import Substitution, can_substitute
from polynewton.presolve.variables import variables_of
from polynewton.program.program import Program


class FixedVariables(Reduction):
    name = "fixed variables"

    def __init__(self, program: Program, fixed: Array) -> None:
        variables = variables_of(program)
        values = variables.lower[fixed]
        self._substitution = Substitution(program.size, fixed, values)
        reduced = self._substitution.apply(program)
        constant = reduced.constant + variables.separable.restrict(fixed).value(values)
        self.original, self.reduced = program, replace(reduced, constant=constant)
        self.sentence = f"Removed {counted(len(fixed), 'variable')} whose bounds coincide."

    @staticmethod
    def applies(program: Program) -> bool:
        return can_substitute(program) and not program.domains and program.penalty.constrained

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        separable = variables_of(program).separable
        if not np.any(is_fixed := separable.lower == separable.upper):
            return None
        fixed = np.flatnonzero(np.broadcast_to(is_fixed, program.size))[: program.size - 1]  # A program needs one.
        return cls(program, fixed) if len(fixed) else None

    def recover_point(self, x: Array) -> Array:
        return self._substitution.expand(x)

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(self.recover_point(pair.x), pair.y)

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(pair.x[self._substitution.kept], pair.y)
