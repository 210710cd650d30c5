"""Turns convex quadratic constraints into a ball or second-order cones, whose rows are linear."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, spread
from polynewton.operators import Operator, widen
from polynewton.operators.stacked import stack
from polynewton.penalties.cones import Ball, Cones
from polynewton.penalties.separable import Separable
from polynewton.presolve.base import PointAndDuals, Reduction, counted, row_slices
from polynewton.presolve.structure import is_opaque, reads, simplest
from polynewton.program.program import Coupled, Program


@dataclass(frozen=True, eq=False)
class Squares:
    """Row ``i`` is the sum of the squares of those entries of ``operator @ x + offset`` whose label is ``i``."""

    operator: Operator
    offset: Array
    labels: Array


class OffersSquares(ABC):
    """A curve that may be able to write itself as sums of squares."""

    @abstractmethod
    def squares(self) -> Squares | None: ...


@dataclass(frozen=True, eq=False)
class _Conic:
    """The term that replaces a quadratic one, and the root of each row's typical slack."""

    term: Coupled
    root: Array

    def multipliers(self, y: Array) -> Array:
        """The multiplier of a row is the derivative of the value in its slack."""
        if isinstance(self.term.penalty, Ball):
            return np.linalg.norm(y) / (2.0 * self.root)
        return np.maximum(-(y[: len(self.root)] + y[-len(self.root) :]), 0.0) / (2.0 * self.root)

    def duals(self, x: Array, multipliers: Array) -> Array:
        penalty, u = self.term.penalty, self.term.argument(x)
        if not isinstance(penalty, Cones):
            return 2.0 * multipliers * u
        return 2.0 * np.concatenate(
            [-multipliers * u[: penalty.count], multipliers[penalty.labels] * u[penalty.count :]]
        )


def _as_conic(term: Coupled) -> _Conic | None:
    """``|w|**2 <= s`` is the cone ``|(w, (s - c)/r)| <= (s + c)/r`` for any ``c > 0`` and ``r = 2*sqrt(c)``."""
    if not (isinstance(term.curve, OffersSquares) and isinstance(term.penalty, Separable) and term.explicit):
        return None
    count, width = term.operator.shape
    slack = spread(term.penalty.upper - term.offset, count)
    is_constant = not reads(term.operator).any()
    if not np.isfinite(slack).all() or (is_constant and (slack <= 0).any()) or not (squares := term.curve.squares()):
        return None
    tails = widen(squares.operator, width)
    if is_constant and count == 1:
        return _Conic(Coupled(Ball(tails.shape[0], float(np.sqrt(slack[0]))), tails, squares.offset), np.sqrt(slack))
    # The cone is well conditioned if c is near the slack at the solution. The data at the origin is the guess.
    typical = slack if is_constant else np.maximum(np.abs(slack), np.bincount(squares.labels, squares.offset**2, count))
    typical = np.where(typical > 0, typical, 1.0)
    root = np.sqrt(typical)
    linear = operators.scaled(term.operator, -0.5 / root)
    operator = stack([linear, tails, linear])
    offset = np.concatenate([0.5 * (slack + typical) / root, squares.offset, 0.5 * (slack - typical) / root])
    cones = Cones(np.concatenate([squares.labels, np.arange(count)]), count)
    return _Conic(Coupled(cones, operator if is_opaque(operator) else simplest(operator.sparse()), offset), root)


class QuadraticConstraints(Reduction):
    name = "quadratic constraints"

    def __init__(self, program: Program, conics: list[_Conic | None]) -> None:
        terms = [conic.term if conic else term for conic, term in zip(conics, program.coupled)]
        self.original, self.reduced, self._conics = program, replace(program, coupled=terms), conics
        count = sum(len(conic.root) for conic in conics if conic)
        self.sentence = f"Turned {counted(count, 'convex quadratic constraint')} into second-order cones."

    @staticmethod
    def applies(program: Program) -> bool:
        return any(isinstance(term.curve, OffersSquares) for term in program.coupled)

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        conics = [_as_conic(term) for term in program.coupled]
        return cls(program, conics) if any(conics) else None

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        duals = [pair.y[rows] for rows in row_slices(self.reduced)]
        return pair.at(
            pair.x, np.concatenate([own.multipliers(y) if own else y for own, y in zip(self._conics, duals)])
        )

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        duals = [pair.y[rows] for rows in row_slices(self.original)]
        return pair.at(
            pair.x, np.concatenate([own.duals(pair.x, y) if own else y for own, y in zip(self._conics, duals)])
        )
