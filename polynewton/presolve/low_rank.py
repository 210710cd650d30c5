"""Writes a dense quadratic form that is a diagonal plus low rank as two sums of squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, spread
from polynewton.operators import Operator, Select
from polynewton.operators.stored import Dense
from polynewton.presolve.base import PointAndDuals, Reduction, counted
from polynewton.presolve.factor_model import diagonal_and_factor
from polynewton.presolve.structure import reads
from polynewton.program.program import Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise, QuadraticForm
from polynewton.systems.factors import square_root

_WIDE = 4
"""A form of an operator that is this many times wider than tall is cheaper as rows than as a full Hessian."""


def _is_dense_form(term: SmoothTerm) -> bool:
    return isinstance(term.loss, QuadraticForm) and isinstance(term.loss.matrix, Dense)


def _split(loss: QuadraticForm, operator: Operator) -> tuple[Array, Array] | None:
    """The form's diagonal and factor. A small form of many variables has low rank whatever its matrix is."""
    if not (isinstance(loss.matrix, Dense) and loss.weight > 0):
        return None
    if not isinstance(operator, Select) and reads(operator).sum() > _WIDE * loss.size:
        root = square_root(loss.matrix.array)
        return (np.zeros(loss.size), root) if len(root) else None
    return diagonal_and_factor(loss.matrix.array)


class LowRank(Reduction):
    name = "low rank plus diagonal"

    def __init__(self, program: Program, terms: list[SmoothTerm], rank: int) -> None:
        self.original, self.reduced = program, replace(program, smooth=SmoothSum(program.size, terms))
        self.sentence = f"Wrote a dense quadratic form as a diagonal plus {counted(rank, 'factor')}."

    @staticmethod
    def applies(program: Program) -> bool:
        return any(map(_is_dense_form, program.smooth.terms))

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        terms, rank = [], 0
        for term in program.smooth.terms:
            if not (isinstance(loss := term.loss, QuadraticForm) and (found := _split(loss, term.operator))):
                terms.append(term)
                continue
            (diagonal, factor), offset = found, loss.offset + term.shift
            squares = Elementwise(len(factor), Square(), loss.weight, 1.0, factor @ spread(offset, loss.size))
            terms.append(SmoothTerm(squares, Dense(np.ascontiguousarray(factor)).after(term.operator)))
            if diagonal.any():
                squares = Elementwise(loss.size, Square(), loss.weight * diagonal, 1.0, offset)
                terms.append(SmoothTerm(squares, term.operator))
            rank += len(factor)
        return cls(program, terms, rank) if rank else None

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        return pair

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        return pair
