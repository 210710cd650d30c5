"""Moves hinges and absolute values of single variables from the coupled terms into the prox."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, largest, spread
from polynewton.operators import Select
from polynewton.penalties.separable import Kink, Separable
from polynewton.presolve.base import PointAndDuals, Reduction, counted, row_slices, subgradient
from polynewton.presolve.rows import RowRemoval
from polynewton.presolve.variables import variables_of
from polynewton.program.program import Coupled, Program

_MOST_KINKS = 8
"""The prox makes a pass over all variables for each layer of kinks."""


def _fits(term: Coupled) -> bool:
    penalty = term.penalty
    if not (isinstance(term.operator, Select) and isinstance(penalty, Separable)):
        return False
    return len(penalty.kinks) == 1 and penalty.polyhedral and not penalty.constrained


class SingletonKinks(RowRemoval):
    name = "singleton kinks"

    def __init__(self, program: Program, rows: Array, columns: Array, gain: Array, kink: Kink) -> None:
        super().__init__(program, rows)
        variables = variables_of(program)
        self.reduced = variables.with_kink(columns, kink).install(self.reduced)
        self._columns, self._gain = columns, gain
        self._old, self._new = variables.separable.restrict(columns), Separable(len(rows), (kink,))
        self._both = Separable(len(rows), (*self._old.kinks, kink), self._old.lower, self._old.upper, self._old.ridge)
        self.sentence = f"Moved {counted(len(rows), 'kink')} of single variables into the prox."

    @staticmethod
    def applies(program: Program) -> bool:
        return any(map(_fits, program.coupled))

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        variables = variables_of(program)
        for term, place in zip(program.coupled, row_slices(program)):
            if not _fits(term) or len(variables.separable.kinks) >= _MOST_KINKS:
                continue
            assert isinstance(term.operator, Select) and isinstance(term.penalty, Separable)
            index, gain = term.operator.index, spread(term.operator.scale, term.penalty.size)
            rows = np.flatnonzero((gain != 0) & variables.plain[index])
            if len(rows) and len(np.unique(index[rows])) == len(rows):
                kink, offset = term.penalty.restrict(rows).kinks[0], spread(term.offset, len(gain))[rows]
                slopes = kink.left * gain[rows], kink.right * gain[rows]
                moved = Kink(np.minimum(*slopes), np.maximum(*slopes), (kink.at - offset) / gain[rows] + 0.0)
                return cls(program, place.start + rows, index[rows], gain[rows], moved)
        return None

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """The subgradient is split between the old penalty and the kinks, where their sum has it."""
        recovered = super().recover(pair)
        if pair.is_farkas:
            return recovered
        x, z = pair.x[self._columns], subgradient(self.reduced, pair)[self._columns]
        step = (largest(x) or 1.0) / (largest(z) or 1.0)
        support = self._both.prox(x + step * z, step)
        beyond_old = self._old.subgradient_residual(support, z)
        recovered.y[self.dropped] = np.clip(beyond_old, *self._new.subdifferential(support)) / self._gain
        return recovered
