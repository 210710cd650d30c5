"""Gives the inner factor of a product variables of its own, where the product would be much fuller than the two."""

from __future__ import annotations

import numpy as np

from polynewton import operators
from polynewton.arrays import Array
from polynewton.operators import Operator, Product, Select
from polynewton.operators.stored import Dense
from polynewton.presolve.added_variables import AddedVariables, Link
from polynewton.presolve.base import counted
from polynewton.presolve.structure import all_operators, reads, walk
from polynewton.program.program import Program

_LEAST_GAIN = 3.0
"""The product must have this many times the nonzeros of its factors to pay for more variables and rows."""
_LEAST_ENTRIES = 10_000
"""A product with fewer nonzeros is cheap as it is."""
_SHORT_ROWS = 8
"""An outer factor that costs no more than this for each row, as differences do, cannot fill much."""


def _mixes(operator: Operator) -> bool:
    """Whether a part of the operator has rows long enough to fill a product."""
    leaves = (part for part in walk(operator) if not isinstance(part, Product | operators.Sum) and not part.spelling)
    return any(part.cost > _SHORT_ROWS * part.shape[0] for part in leaves)


def _counts(operator: Operator, axis: int) -> Array:
    """The nonzeros in each column for the axis 0, and in each row for the axis 1."""
    if any(isinstance(part, Dense) for part in walk(operator)):
        return np.full(operator.shape[1 - axis], float(reads(operator).sum() if axis else operator.shape[0]))
    matrix = operator.sparse()
    return 1.0 * (np.diff(matrix.indptr) if axis else np.bincount(matrix.indices, minlength=matrix.shape[1]))


def _fills(left: Operator, right: Operator) -> bool:
    if isinstance(left, Select) or isinstance(right, Select) or not (left.explicit and right.explicit):
        return False
    most = float(left.shape[0]) * right.shape[1]
    if most < _LEAST_ENTRIES or not _mixes(right):
        return False
    columns, rows = _counts(left, 0), _counts(right, 1)
    entries = min(float(columns @ rows), float(left.shape[0]) * reads(right).sum())
    return bool(entries > max(_LEAST_GAIN * (columns.sum() + rows.sum() + len(rows)), _LEAST_ENTRIES))


class Products(AddedVariables):
    name = "products"

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.sentence = f"Added {counted(self.added, 'variable')} so that a product of matrices is not formed."

    @staticmethod
    def applies(program: Program) -> bool:
        products = (part for part in all_operators(program) if isinstance(part, Product))
        return any(not _only_selects(part.left) and _mixes(part.right) for part in products)

    @staticmethod
    def link(factor: Operator, argument: Operator) -> tuple[Operator | None, Link] | None:
        identity = operators.identity(argument.shape[0])
        return (factor, Link(identity, identity, argument)) if _fills(factor, argument) else None


def _only_selects(operator: Operator) -> bool:
    return all(isinstance(part, Select | Product) for part in walk(operator))
