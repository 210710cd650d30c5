"""Folds the auxiliary variable of ``pos(abs(u) - width)`` into a loss of ``u`` with two kinks.

The variable lies above the two floors of an absolute value, as a slack does, but its cost begins only at a kink.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, spread
from polynewton.operators import identity
from polynewton.penalties.separable import Kink, Separable
from polynewton.presolve.base import ON_KINK, PointAndDuals, Reduction, counted, row_count, scattered
from polynewton.presolve.slacks import Slacks
from polynewton.presolve.variables import linear_cost, simplified, variables_of
from polynewton.program.program import Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Linear


class InsensitiveLosses(Slacks):
    name = "insensitive losses"

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        """Fold the variables as if their costs were linear, and then open the dead zones."""
        variables = variables_of(program)
        kinks = variables.separable.kinks
        if not kinks:
            return None
        layers = [[spread(part, program.size) for part in (kink.left, kink.right, kink.at)] for kink in kinks]
        left, right, at = np.array(layers).swapaxes(0, 1)
        is_hinge = ((right != 0).sum(axis=0) == 1) & ~left.any(axis=0) & (variables.separable.ridge == 0)
        is_hinge &= variables.plain & ~variables.is_bounded & (linear_cost(program) == 0)
        if not is_hinge.any():
            return None
        others = tuple(Kink(*layer) for layer in zip(left, right * ~is_hinge, at))
        linear = replace(variables, separable=replace(variables.separable, kinks=others)).install(program)
        cost = SmoothTerm(Linear(right.sum(axis=0) * is_hinge), identity(program.size))
        step = super().apply(replace(linear, smooth=SmoothSum(program.size, [*program.smooth.terms, cost])))
        if not isinstance(step, cls) or not np.array_equal(np.sort(step._first.columns), np.flatnonzero(is_hinge)):
            return None
        return step if step._open(program, (at * (right != 0)).sum(axis=0)[step._first.columns]) else None

    def _open(self, program: Program, onset: Array) -> bool:
        """Make the loss zero where the floors are below the ``onset`` of the cost, if they are so somewhere."""
        width, price, ratio = onset - self._height, self._price, self._ratio
        if not ((width > 0) & (ratio < 0)).all():
            return False
        loss = Separable(len(price), (Kink(0.0, price, width), Kink(price * ratio, 0.0, width / ratio)))
        self._term, self._onset, self.original = replace(self._term, penalty=simplified(loss)), onset, program
        constant = self.reduced.constant - float(price @ self._height)
        self.reduced = replace(self.reduced, coupled=[*self.reduced.coupled[:-1], self._term], constant=constant)
        self.sentence = f"Folded {counted(len(price), 'auxiliary variable')} into insensitive losses."
        return True

    def recover_point(self, x: Array) -> Array:
        full, columns = super().recover_point(x), self._first.columns
        sizes = self._term.operator.magnitude(np.abs(x)) + np.abs(self._term.offset) + np.abs(self._onset)
        full[columns] = np.where(np.abs(full[columns] - self._onset) <= ON_KINK * sizes, self._onset, full[columns])
        return full

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """A positive slope is the dual of the first floor, and a negative one belongs to the second."""
        kept = len(self._kept)
        y = scattered(pair.y[:kept], self._kept, row_count(self.original))
        if not pair.is_farkas:
            y[self._first.rows] = np.maximum(pair.y[kept:], 0.0) * self._first.gain
            y[self._second.rows] = np.minimum(pair.y[kept:], 0.0) / self._ratio * self._second.gain
        return pair.at(self.recover_point(pair.x), y)

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        first, second = (pair.y[floors.rows] / floors.gain for floors in (self._first, self._second))
        return pair.at(pair.x[self._substitution.kept], np.append(pair.y[self._kept], first + self._ratio * second))
