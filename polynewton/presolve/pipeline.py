"""Runs the reductions in order, and carries iterates through all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.penalties.separable import Separable
from polynewton.presolve.base import ON_KINK, PointAndDuals, Reduction, row_count, row_slices
from polynewton.presolve.curved_epigraphs import CurvedEpigraphs
from polynewton.presolve.defined_variables import DefinedVariables
from polynewton.presolve.dependent_rows import DependentRows
from polynewton.presolve.duplicate_rows import DuplicateRows
from polynewton.presolve.fixed_variables import FixedVariables
from polynewton.presolve.forcing_rows import ForcingRows
from polynewton.presolve.insensitive_losses import InsensitiveLosses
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
from polynewton.runtime import cached_property, checkpoint

Kinds = tuple[type[Reduction], ...]

FIRST: Kinds = (CurvedEpigraphs, QuadraticConstraints, LowRank, RunningSums, Products)
"""These make the entries sparse and readable."""
CLEANING: Kinds = (SingletonRows, ForcingRows, FixedVariables, RedundantRows, DuplicateRows)
"""Each can give the others more to do, so they are repeated."""
FOLDING: Kinds = (SplitVariables, Slacks, InsensitiveLosses, SquaredSlacks, Maximum, DefinedVariables, SingletonKinks)
"""These come after the cleaning, since a row that has become a kink is no longer cleaned."""
LAST: Kinds = (SingletonRows, DependentRows)
"""A substitution leaves bounds as rows, which must not stay."""

_LEAST_SHRINKAGE = 0.15
"""A round costs as much as a few Newton steps, so another follows only if it removed this share of the program."""
_CLEAR = 1e-9
"""A contradiction must be this share of the numbers that add up to it."""
_LONG_SUM = 200
"""With fewer variables and an exact prox, Newton steps on the full triangle are quicker than coupled terms."""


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
        x = self.reduced.penalty.snap(pair.x, ON_KINK * largest(pair.x))
        return Iterate.at(self.reduced, x, _split(self.reduced, pair.y))

    def recover(self, iterate: Iterate) -> Iterate:
        pair = self._back(_pair(iterate.x, iterate.duals))
        return Iterate(self.original, self.original.smooth.at(pair.x), _split(self.original, pair.y))

    def recover_lazily(self, iterate: Iterate) -> Iterate:
        """As `recover`, with the duals put off. Those of an iterate on the way are read only if a limit ends there."""
        x = iterate.x
        for step in reversed(self.steps):
            x = step.recover_point(x)
        return Iterate(self.original, self.original.smooth.at(x), cast("list[Array]", _LazyDuals(self, iterate)))

    def recover_verdict(self, verdict: Verdict) -> Verdict | None:
        """The verdict on the original program, unless it may rest on the rounding of the reductions.

        A reduced constant does not show how much cancelled in it. So the contradiction, which a Farkas certificate
        scales to one, is compared with the original rows' terms.
        """
        if verdict.multipliers is None:
            return None if verdict.status == "infeasible" else verdict
        pair = self._back(replace(_pair(Iterate.at(self.reduced).x, verdict.multipliers), is_farkas=True))
        multipliers, total = _split(self.original, pair.y), 0.0
        for term, y in zip(self.original.coupled, multipliers):
            sizes = term.jacobian(pair.x).magnitude(np.abs(pair.x)) + np.abs(term.offset)
            total += np.abs(y) @ (sizes + np.abs(term.penalty.project(term.argument(pair.x))))
        return replace(verdict, multipliers=multipliers) if _CLEAR * total < 1.0 else None

    def _back(self, pair: PointAndDuals) -> PointAndDuals:
        for step in reversed(self.steps):
            pair = step.recover(pair)
        return pair


class _LazyDuals(Sequence[Array]):
    def __init__(self, presolved: Presolved, iterate: Iterate) -> None:
        self._presolved, self._iterate = presolved, iterate

    @cached_property
    def _duals(self) -> list[Array]:
        with np.errstate(all="ignore"):
            return self._presolved.recover(self._iterate).duals

    def __len__(self) -> int:
        return len(self._presolved.original.coupled)

    def __getitem__(self, index: Any) -> Any:
        return self._duals[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self._duals,)


def _extent(program: Program) -> int:
    return program.size + row_count(program)


def _pair(x: Array, duals: list[Array]) -> PointAndDuals:
    return PointAndDuals(x, np.concatenate(list(duals)) if duals else np.zeros(0))


def _split(program: Program, y: Array) -> list[Array]:
    return [y[rows] for rows in row_slices(program)]


def _hides_differences(program: Program) -> bool:
    """A loss of a long running sum is a badly conditioned spelling of a penalty on differences."""
    return program.size >= _LONG_SUM and isinstance(program.penalty, Separable) and RunningSums.applies(program)


def is_reduced(program: Program) -> bool:
    """Whether presolve made the program."""
    return isinstance(program, _Reduced)


def presolve(program: Program) -> Presolved | None:
    """The reductions of a convex program, if there are any."""
    if not (program.coupled or _hides_differences(program)) or not program.convex or is_reduced(program):
        return None
    return program.remembered(_presolve)


def _presolve(program: Program) -> Presolved | None:
    steps: list[Reduction] = []
    tried: dict[type[Reduction], Program] = {}

    def latest() -> Program:
        return steps[-1].reduced if steps else program

    def run(kinds: Kinds) -> bool:
        """Try each reduction once, and say whether that made the program much smaller."""
        before = _extent(latest())
        for kind in kinds:
            current = latest()
            if (current.coupled or kind is RunningSums) and tried.get(kind) is not current and kind.applies(current):
                checkpoint()
                tried[kind] = current
                if step := kind.apply(current):
                    steps.append(step)
        return _extent(latest()) <= (1.0 - _LEAST_SHRINKAGE) * before

    with np.errstate(all="ignore"):  # Infinite bounds meet in differences, whose NaNs fail every test.
        run(FIRST if program.coupled else (RunningSums,))
        while run(CLEANING) or run(FOLDING):
            pass
        run(LAST)
    if not steps:
        return None
    last = latest()
    return Presolved(program, _Reduced(**{f.name: getattr(last, f.name) for f in fields(last) if f.init}), steps)
