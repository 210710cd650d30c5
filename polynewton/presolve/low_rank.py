"""Writes a dense quadratic form that is a diagonal plus low rank as two sums of squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton.arrays import spread
from polynewton.operators.stored import Dense
from polynewton.presolve.base import Pair, Reduction, counted
from polynewton.presolve.factor_model import diagonal_and_factor
from polynewton.program.program import Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise, QuadraticForm


def _is_dense_form(term: SmoothTerm) -> bool:
    return isinstance(term.loss, QuadraticForm) and isinstance(term.loss.matrix, Dense)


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
            loss = term.loss
            is_candidate = isinstance(loss, QuadraticForm) and _is_dense_form(term) and loss.weight > 0
            if not (is_candidate and (found := diagonal_and_factor(loss.matrix.matrix()))):  # type: ignore[attr-defined]
                terms.append(term)
                continue
            assert isinstance(loss, QuadraticForm)
            (diagonal, factor), offset = found, loss.offset + term.shift
            squares = Elementwise(len(factor), Square(), loss.weight, 1.0, factor @ spread(offset, loss.size))
            terms.append(SmoothTerm(squares, Dense(np.ascontiguousarray(factor)).after(term.operator)))
            if diagonal.any():
                terms.append(
                    SmoothTerm(Elementwise(loss.size, Square(), loss.weight * diagonal, 1.0, offset), term.operator)
                )
            rank += len(factor)
        return cls(program, terms, rank) if rank else None

    def recover(self, pair: Pair) -> Pair:
        return pair

    def forward(self, pair: Pair) -> Pair:
        return pair
