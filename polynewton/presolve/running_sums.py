"""Gives a running sum variables of its own. Their differences are sparse, where its matrix is a full triangle."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.operators import Operator
from polynewton.operators.stored import Dense, Sparse
from polynewton.operators.structured import Along, RunningSum
from polynewton.presolve.added_variables import AddedVariables, Link
from polynewton.presolve.base import counted
from polynewton.presolve.structure import all_operators, walk
from polynewton.program.program import Program

_SHORTEST = 8
"""A shorter triangle has hardly more entries than the rows that would replace it."""


def _is_running_sum(operator: Operator) -> bool:
    if isinstance(operator, Along):
        return _is_running_sum(operator.operator)
    size = operator.shape[0]
    if operator.shape[1] != size or size < _SHORTEST:
        return False
    if isinstance(operator, Dense) and operator.array[0, -1] == 0 and (operator.array[-1] == 1).all():
        return np.array_equal(operator.array, np.tri(size, dtype=bool))
    return isinstance(operator, RunningSum)


def has_running_sum(operator: Operator) -> bool:
    return any(map(_is_running_sum, walk(operator)))


def _inverse(operator: Operator) -> Operator:
    if isinstance(operator, Along):
        return Along(_inverse(operator.operator), operator.axis, operator.count)
    return Sparse(sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=operator.shape, format="csr"))


class RunningSums(AddedVariables):
    name = "running sums"

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.sentence = f"Added {counted(self.added, 'variable')} for running sums, tied by their differences."

    @staticmethod
    def applies(program: Program) -> bool:
        return any(map(_is_running_sum, all_operators(program)))

    @staticmethod
    def link(factor: Operator, argument: Operator) -> tuple[Operator | None, Link] | None:
        return (
            (None, Link(factor, _inverse(factor), argument)) if _is_running_sum(factor) and argument.explicit else None
        )
