"""Folds a slack back into the hinge or the absolute value that it spells.

A variable that is minimised above ``u + a`` and ``ratio*u + b`` is a kink in ``u``. The second floor is the
variable's own bound (a hinge, with the ratio 0), or a second row (an absolute value has the ratio -1).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, collapse, normals
from polynewton.penalties.separable import Kink, Separable
from polynewton.presolve.base import NEGLIGIBLE, ON_KINK, PointAndDuals, Reduction, counted, row_count, scattered
from polynewton.presolve.epigraphs import EpigraphRows, find_floors, may_have_floors, own_floor
from polynewton.presolve.rows import keep_rows
from polynewton.presolve.substitution import Substitution
from polynewton.presolve.variables import linear_cost, simplified
from polynewton.program.program import Coupled, Program


class Slacks(Reduction):
    name = "slacks"
    applies = staticmethod(may_have_floors)

    def __init__(self, program: Program, first: EpigraphRows, second: EpigraphRows, ratio: Array) -> None:
        """``second`` has the row -1 where it is the variable's own bound. No ratio is positive."""
        cost = linear_cost(program)[first.columns]
        self._sign, self._price, self._ratio = np.sign(cost), np.abs(cost), ratio
        self._first, self._second, self._substitution = first, second, Substitution(program.size, first.columns)
        self._floor = own_floor(program, first.columns, self._sign)
        crossing, self._height = _crossing(first, second, ratio)
        penalty = simplified(Separable(len(cost), (Kink(self._price * ratio, self._price),)))
        self._term = Coupled(penalty, first.operator(program, self._substitution.embedding), collapse(-crossing + 0.0))
        keep = np.ones(row_count(program), bool)
        keep[first.rows] = keep[second.rows[second.rows >= 0]] = False
        reduced, self._kept = self._substitution.apply(keep_rows(program, keep)), np.flatnonzero(keep)
        constant = reduced.constant + float(self._price @ self._height)
        self.original = program
        self.reduced = replace(reduced, coupled=[*reduced.coupled, self._term], constant=constant)
        self.sentence = f"Folded {counted(len(cost), 'slack')} into hinges or absolute values."

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        if not (floors := program.remembered(find_floors)):
            return None
        floors = floors.part(np.bincount(floors.columns)[floors.columns] <= 2)
        count = len(floors.rows)
        if not count or len(np.unique(floors.columns)) == program.size:
            return None
        leading = np.sort(np.unique(floors.columns, return_index=True)[1])
        last = np.zeros(program.size, np.intp)
        np.maximum.at(last, floors.columns, np.arange(count))
        first, partner = floors.part(leading), last[floors.columns[leading]]
        is_pair, second = partner != leading, floors.part(partner)
        bound = own_floor(program, first.columns, np.sign(linear_cost(program)[first.columns]))
        ratio = np.where(is_pair, _ratios(program, floors, leading, partner), 0.0) if is_pair.any() else 0.0 * leading
        second = replace(
            second, rows=np.where(is_pair, second.rows, -1), offset=np.where(is_pair, second.offset, bound)
        )
        height = _crossing(first, second, ratio)[1]
        fits = np.where(is_pair, (ratio < 0) & (height >= bound), np.isfinite(bound))
        return cls(program, first.part(fits), second.part(fits), ratio[fits]) if fits.any() else None

    def recover_point(self, x: Array) -> Array:
        term, full = self._term, self._substitution.expand(x)
        u, sizes = term.argument(x), term.operator.magnitude(np.abs(x)) + np.abs(term.offset)
        u = np.where(np.abs(u) <= ON_KINK * sizes, 0.0, u)
        highest = np.maximum(self._height + np.maximum(u, self._ratio * u), self._floor)
        full[self._first.columns] = self._sign * highest + 0.0
        return full

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        """The kink's dual is a weighted mean of its two slopes, and the weights are the duals of the two floors."""
        first, second, kept = self._first, self._second, len(self._kept)
        y = scattered(pair.y[:kept], self._kept, row_count(self.original))
        if not pair.is_farkas:
            share, is_row = (pair.y[kept:] - self._price * self._ratio) / (1.0 - self._ratio), second.rows >= 0
            y[first.rows] = share * first.gain
            y[second.rows[is_row]] = ((self._price - share) * second.gain)[is_row]
        return pair.at(self.recover_point(pair.x), y)

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        share = pair.y[self._first.rows] / self._first.gain
        slopes = (share + (self._price - share) * self._ratio) * pair.y.any()
        return pair.at(pair.x[self._substitution.kept], np.concatenate([pair.y[self._kept], slopes]))


def _crossing(first: EpigraphRows, second: EpigraphRows, ratio: Array) -> tuple[Array, Array]:
    """Where the two floors meet, and their height there."""
    crossing = (second.offset - first.offset) / (1.0 - ratio)
    return crossing, second.offset + ratio * crossing


def _ratios(program: Program, floors: EpigraphRows, first: Array, second: Array) -> Array:
    """The multiple that each second floor is of the first, by random products. It is NaN where there is none."""
    operator = floors.operator(program, Substitution(program.size, np.unique(floors.columns)).embedding)
    norms = np.sqrt(operator.column_squares())
    probes = (
        np.column_stack([normals(len(norms), seed) for seed in range(3)]) / np.where(norms > 0, norms, 1.0)[:, None]
    )
    images = operator.apply(probes)
    ratio = (images[first] * images[second]).sum(axis=1) / (images[first] ** 2).sum(axis=1)
    ratio = np.where(np.abs(ratio + 1.0) <= NEGLIGIBLE, -1.0, ratio)
    error = np.abs(images[second] - ratio[:, None] * images[first]).max(axis=1)
    return np.where(error <= NEGLIGIBLE * np.abs(images[second]).max(axis=1), ratio, np.nan)
