"""Runs the reductions in order, and carries iterates through all of them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from polynewton.arrays import Array
from polynewton.presolve.base import Pair, Reduction, row_count, row_slices
from polynewton.presolve.defined_variables import DefinedVariables
from polynewton.presolve.dependent_rows import DependentRows
from polynewton.presolve.duplicate_rows import DuplicateRows
from polynewton.presolve.fixed_variables import FixedVariables
from polynewton.presolve.forcing_rows import ForcingRows
from polynewton.presolve.low_rank import LowRank
from polynewton.presolve.maximum import Maximum
from polynewton.presolve.products import Products
from polynewton.presolve.quadratic_constraints import QuadraticConstraints
from polynewton.presolve.redundant_rows import RedundantRows
from polynewton.presolve.running_sums import RunningSums
from polynewton.presolve.singleton_kinks import SingletonKinks
from polynewton.presolve.singleton_rows import SingletonRows
from polynewton.presolve.slacks import Slacks
from polynewton.presolve.split_variables import SplitVariables
from polynewton.presolve.squared_slacks import SquaredSlacks
from polynewton.program.iterate import Iterate, Verdict
from polynewton.program.program import Program
from polynewton.runtime import checkpoint

Kinds = tuple[type[Reduction], ...]

FIRST: Kinds = (QuadraticConstraints, LowRank, RunningSums, Products)
"""These make the entries sparse and readable."""
CLEANING: Kinds = (SingletonRows, ForcingRows, FixedVariables, RedundantRows, DuplicateRows)
"""Each can give the others more to do, so they are repeated."""
FOLDING: Kinds = (SplitVariables, Slacks, SquaredSlacks, Maximum, DefinedVariables, SingletonKinks)
"""These come after the cleaning, since a row that has become a kink is no longer cleaned."""
LAST: Kinds = (DependentRows,)

_MOST_CLEANINGS, _MOST_FOLDINGS = 8, 3
"""Every step costs a little in each iteration, and the later rounds of a long cascade remove ever less."""


class _Reduced(Program):
    """A program that presolve has made, and does not look at again."""


@dataclass(frozen=True, eq=False)
class Presolved:
    original: Program
    reduced: Program
    steps: list[Reduction]

    def forward(self, start: Iterate) -> Iterate:
        pair = _pair(start.x, start.duals)
        if not (pair.x.any() or pair.y.any()):
            return Iterate.at(self.reduced)
        for step in self.steps:
            pair = step.forward(pair)
        return Iterate.at(self.reduced, pair.x, _split(self.reduced, pair.y))

    def recover(self, iterate: Iterate) -> Iterate:
        pair = self._back(_pair(iterate.x, iterate.duals))
        return Iterate(self.original, self.original.smooth.at(pair.x), _split(self.original, pair.y))

    def recover_verdict(self, verdict: Verdict, x: Array) -> Verdict:
        if verdict.multipliers is None:
            return verdict
        pair = self._back(replace(_pair(x, verdict.multipliers), is_farkas=True))
        return replace(verdict, multipliers=_split(self.original, pair.y))

    def _back(self, pair: Pair) -> Pair:
        for step in reversed(self.steps):
            pair = step.recover(pair)
        return pair


def _pair(x: Array, duals: list[Array]) -> Pair:
    return Pair(x, np.concatenate(duals) if duals else np.zeros(0))


def _split(program: Program, y: Array) -> list[Array]:
    return [y[rows] for rows in row_slices(program)]


def presolve(program: Program) -> Presolved | None:
    """The reductions of a convex program with coupled terms, if there are any."""
    if not program.coupled or not program.convex or isinstance(program, _Reduced):
        return None
    return program.remembered(_presolve)


def _presolve(program: Program) -> Presolved | None:
    steps: list[Reduction] = []
    tried: dict[type[Reduction], Program] = {}

    def run(kinds: Kinds) -> bool:
        """Try each reduction once, and say whether any applied."""
        before = len(steps)
        for kind in kinds:
            current = steps[-1].reduced if steps else program
            if row_count(current) and tried.get(kind) is not current and kind.applies(current):
                checkpoint()
                tried[kind] = current
                if step := kind.apply(current):
                    steps.append(step)
        return len(steps) > before

    with np.errstate(all="ignore"):  # Infinite bounds meet in differences, whose NaNs fail every test.
        run(FIRST)
        for _ in range(_MOST_FOLDINGS):
            all(run(CLEANING) for _ in range(_MOST_CLEANINGS))
            if not run(FOLDING):
                break
        run(CLEANING)
        run(LAST)
    if not steps:
        return None
    last = steps[-1].reduced
    return Presolved(program, _Reduced(**{f.name: getattr(last, f.name) for f in fields(last) if f.init}), steps)
