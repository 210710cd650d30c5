"""What the stages that stand before the interior point method compare themselves with.

Costs are multiplications at the pace of a dense matrix product, as in `systems.chooser`.
"""

from __future__ import annotations

LEAST_ENTRIES = 5e4
"""With fewer multiplications in a product, the interior point method's time is mostly fixed costs."""
LOOSE_TOLERANCE = 1e-6
"""From this tolerance up, a stage offers points that only their duality gap certifies."""
_ITERATIONS = 20
"""The usual number of interior point iterations."""
_ITERATION_OVERHEAD = 4e7
"""What the calls of an iteration cost, whatever the sizes."""
_PER_ENTRY, _PER_ROW = 300.0, 4000.0
"""What an iteration spends on each stored entry, and on each row or variable, outside the factorisation."""


def interior_point_cost(rows: int, columns: int, entries: float) -> float:
    """The cost of a solve whose rows are long enough to make the normal equations dense."""
    order = float(min(rows, columns))
    factorisation = order**3 / 3 + entries * order
    return _ITERATIONS * (_ITERATION_OVERHEAD + _PER_ENTRY * entries + _PER_ROW * (rows + columns) + factorisation)
