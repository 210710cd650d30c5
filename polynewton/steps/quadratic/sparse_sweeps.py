"""Coordinate descent on sparse columns, helped by conjugate gradients on the support where it is slow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import Array, Matrix, Values, length, spread
from polynewton.compiling import vectorised
from polynewton.penalties.separable import Separable
from polynewton.runtime import checkpoint
from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, RIGHT, coordinate_update, is_lower, table_of
from polynewton.steps.quadratic.model import Approximation, Quadratic
from polynewton.systems.krylov import conjugate_gradients

_BATCH = 5
"""Progress is judged after this many sweeps, since single ones in random order are erratic."""
_SLOW_RATE = 0.25
"""A batch that leaves a larger share of the error is held back by a few flat directions, which a Newton step removes."""
_FACE_REDUCTION, _MOST_FACE_PRODUCTS = 0.03, 25
"""The support may yet change, so that step is a rough one."""
_MOST_HALVINGS = 4
"""A step that must be shorter has the wrong support."""


def sparse_sweeps(columns: Matrix, weights: Values, model: Quadratic[Separable], goal: float) -> Iterator[Approximation]:
    """Batches of sweeps, where the Hessian is ``A' diag(weights) A`` plus a diagonal and ``A`` has sparse columns.

    Each sweep has a new random order. In a fixed one, columns that share a common component, as counts do, converge
    many times more slowly: see Lee and Wright, "Random permutations fix a worst case for cyclic coordinate descent".
    """
    origin, shift, table = model.origin, model.hessian.diagonal_part(), table_of(model.penalty)
    weights, linear = spread(weights, columns.shape[0]), model.gradient - shift * origin
    starts, rows = columns.indptr.astype(np.uint64), columns.indices.astype(np.int32, copy=False).view(np.uint32)
    constants = starts, rows, columns.data, weights, shift, linear, model.metric, table
    x, image, rng, error = origin.copy(), np.zeros(len(weights)), np.random.default_rng(0), model.first_error
    while True:
        previous_error = error
        for _ in range(_BATCH):
            checkpoint()
            if (error := _sweep(*constants, rng.permutation(len(x)), x, image)) <= goal:
                break
        yield x, error
        if error > _SLOW_RATE * previous_error:
            x = _face_step(model, table, x, linear + shift * x + columns.T @ image)
            image = weights * (columns @ (x - origin))


def _face_step(model: Quadratic[Separable], table: Array, x: Array, gradient: Array) -> Array:
    """A Newton step on the entries that are off their kinks. Those that would cross one stop on it."""
    penalty, hessian = model.penalty, model.hessian
    scale = ~penalty.held(x) / model.root_metric
    rhs = scale * penalty.subgradient_residual(x, -gradient)
    tolerance = _FACE_REDUCTION * length(rhs)
    solved = conjugate_gradients(lambda v: scale * hessian.apply(scale * v), rhs, tolerance, _MOST_FACE_PRODUCTS)
    move, kinked = scale * solved.solution, table[LEFT] < table[RIGHT]

    def trial_at(size: float) -> Array:
        trial = x + size * move
        crosses = kinked & (np.sign(trial - table[KNOT]) != np.sign(x - table[KNOT]))
        return penalty.project(np.where(crosses, table[KNOT], trial))

    def accepts(trial: Array, size: float) -> bool:
        return is_lower(penalty, trial, gradient + hessian.apply(trial - x), x, gradient)

    found = backtracking_search(trial_at, accepts, shrinking(_MOST_HALVINGS))
    return x if found is None else found.trial


@vectorised
def _sweep(
    starts: Array,
    rows: Array,
    entries: Array,
    weights: Array,
    shift: Array,
    linear: Array,
    metric: Array,
    table: Array,
    order: Array,
    x: Array,
    image: Array,
) -> float:
    """Update each entry of ``x`` once, and ``image = weights * (A @ (x - origin))``. Returns the largest move."""
    worst = 0.0
    for j in order:
        derivative = linear[j] + shift[j] * x[j]
        for p in range(starts[j], starts[j + 1]):
            derivative += entries[p] * image[rows[p]]
        new = coordinate_update(table, j, x[j], derivative, metric[j])
        change = new - x[j]
        if change != 0.0:
            x[j], worst = new, max(worst, change * change * metric[j])
            for p in range(starts[j], starts[j + 1]):
                image[rows[p]] += change * entries[p] * weights[rows[p]]
    return worst**0.5
