"""The updates that each supernode receives, which of them go to NumPy, and where the numeric phase returns to Python.

A *source* supernode updates each *target* whose columns are among its rows. If those are its rows ``first:last``, the
update is ``L[first:] D L[first:last]'``. The fringe makes its own updates beforehand, so they are not listed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polynewton.compiling import compiled
from polynewton.systems.sparse.supernodes import Supernodes
from polynewton.systems.sparse.tree import running_total

# The routes of an update: in the compiled loop; as one product in NumPy; or padded with zeros to the target's rows and
# stacked with others into one product in NumPy. The last gives BLAS speed to many single columns under a dense block.
COMPILED, LARGE, STACKED = 0, 1, 2

# Rough costs in nanoseconds. They choose among routes that give the same result, so only their ratios matter.
MULTIPLY_COST = 0.025  # A multiplication and an addition in BLAS.
MOVE_COST = 0.7  # An entry moved through an index.
LOOP_COST = 10.0  # The start of an update.
PYTHON_COST = 30_000.0  # A return to Python for a few NumPy calls.
CHECKPOINT_COST = 2e7  # The work between two looks at the clock.
# The multiplications from which a product hides the cost of Python, and can use NumPy's threads.
LARGE_PRODUCT = 4_000_000


class Pause(NamedTuple):
    """A return to Python before a supernode, and its updates that NumPy is to compute."""

    target: int
    large: np.ndarray
    stacked: np.ndarray


class UpdateSchedule(NamedTuple):
    """Supernode ``s`` receives ``updates[starts[s]:starts[s + 1]]``, each a row (source, first, last, route)."""

    starts: np.ndarray
    updates: np.ndarray
    stops: list[Pause]


def schedule_of(supernodes: Supernodes, fringe: int) -> UpdateSchedule:
    """List the updates of a left-looking factorisation, and route each."""
    columns, row_starts, _, rows, owners, *_ = supernodes
    count = len(columns) - 1
    received = np.zeros(count, np.int64)
    _list_updates(fringe, columns, row_starts, rows, owners, received, np.empty((0, 4), np.int64))
    starts = running_total(received)
    updates = np.empty((starts[-1], 4), np.int64)
    _list_updates(fringe, columns, row_starts, rows, owners, starts.copy(), updates)

    is_stop = np.zeros(count, np.int64)
    _route(fringe, columns, row_starts, starts, updates, is_stop)
    stops = []
    for target in is_stop.nonzero()[0].tolist():
        own = updates[starts[target] : starts[target + 1]]
        stops.append(Pause(target, own[own[:, 3] == LARGE], own[own[:, 3] == STACKED]))
    return UpdateSchedule(starts, updates, stops)


@compiled
def _list_updates(
    fringe: int,
    columns: np.ndarray,
    row_starts: np.ndarray,
    rows: np.ndarray,
    owners: np.ndarray,
    cursors: np.ndarray,
    updates: np.ndarray,
) -> None:
    """Advance each target's cursor once for each of its updates, and write them if there is a table to hold them."""
    for source in range(fringe, len(columns) - 1):
        start, end = row_starts[source], row_starts[source + 1]
        last = start + columns[source + 1] - columns[source]
        while last < end:
            first, target = last, owners[rows[last]]
            while last < end and rows[last] < columns[target + 1]:
                last += 1
            if len(updates):
                u = cursors[target]
                updates[u, 0], updates[u, 1], updates[u, 2] = source, first - start, last - start
            cursors[target] += 1


@compiled
def _route(
    fringe: int,
    columns: np.ndarray,
    row_starts: np.ndarray,
    starts: np.ndarray,
    updates: np.ndarray,
    is_stop: np.ndarray,
) -> None:
    """Give each update its cheapest route, and flag the supernodes that need Python or are due a checkpoint."""
    unchecked = 0.0
    for target in range(fringe, len(columns) - 1):
        width, height = columns[target + 1] - columns[target], row_starts[target + 1] - row_starts[target]
        stacked_column_cost = height * (width * MULTIPLY_COST + 2 * MOVE_COST)
        work, saving = height * width * (width * MULTIPLY_COST + 4 * MOVE_COST), 0.0
        for u in range(starts[target], starts[target + 1]):
            source, first, last = updates[u, 0], updates[u, 1], updates[u, 2]
            depth = columns[source + 1] - columns[source]
            entries = (row_starts[source + 1] - row_starts[source] - first) * (last - first)
            cost = entries * (depth * MULTIPLY_COST + MOVE_COST)
            work += LOOP_COST + cost
            if depth * stacked_column_cost < cost:
                updates[u, 3] = STACKED
                saving += cost - depth * stacked_column_cost
            elif entries * depth >= LARGE_PRODUCT:
                updates[u, 3] = LARGE
                is_stop[target] = 1
            else:
                updates[u, 3] = COMPILED
        if saving > PYTHON_COST:
            is_stop[target] = 1
        else:
            for u in range(starts[target], starts[target + 1]):
                if updates[u, 3] == STACKED:
                    updates[u, 3] = COMPILED
        unchecked += work
        if is_stop[target] or unchecked > CHECKPOINT_COST:
            is_stop[target], unchecked = 1, work
