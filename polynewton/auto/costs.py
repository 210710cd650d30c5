"""What the stages that stand before the interior point method compare themselves with.

Costs are multiplications at the pace of a dense matrix product, as in `systems.chooser`.
"""

from __future__ import annotations

import math

from polynewton.operators import Operator

LEAST_ENTRIES = 5e4
"""With fewer multiplications in a product, the interior point method's time is mostly fixed costs."""
_LONG_ROWS = 20
"""With this many multiplications for each row and column, an operator is data and not a stencil or a network."""
_ITERATIONS = 20
"""The usual number of interior point iterations."""
_ITERATION_OVERHEAD = 4e7
"""What the calls of an iteration cost, whatever the sizes."""
_PER_ENTRY, _PER_ROW = 300.0, 4000.0
"""What an iteration spends on each stored entry, and on each row or variable, outside the factorisation."""


def interior_point_cost(rows: int, columns: int, entries: float) -> float:
    """The cost of a solve. Fill is ignored: the normal equations are as dense as the products that form them."""
    dense_order = min(float(min(rows, columns)), math.sqrt(gram_cost(rows, columns, entries)))
    factorisation = dense_order**3 / 3 + gram_cost(rows, columns, entries)
    return _ITERATIONS * (_ITERATION_OVERHEAD + _PER_ENTRY * entries + _PER_ROW * (rows + columns) + factorisation)


def gram_cost(rows: int, columns: int, entries: float) -> float:
    """The cost of the Gram matrix of the shorter side, if the entries are spread evenly."""
    return entries * min(rows, columns, entries / max(rows, columns))


def is_data(operator: Operator) -> bool:
    """Whether the operator is dense or has long rows. Along short ones sweeps are slow, and factors stay sparse."""
    rows, columns = operator.shape
    return operator.cost >= min(_LONG_ROWS * (rows + columns), rows * columns)
