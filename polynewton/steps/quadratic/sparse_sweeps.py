"""Coordinate descent on sparse columns, helped by conjugate gradients on the support where it is slow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from polynewton.arrays import Array, Matrix, Values, length, spread
from polynewton.compiling import Compiled, vectorised
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.softmax import SoftmaxCurvature
from polynewton.penalties.separable import Separable
from polynewton.runtime import checkpoint
from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, RIGHT, coordinate_update, is_lower, table_of
from polynewton.steps.quadratic.model import Approximation, Quadratic
from polynewton.systems.krylov import Action, conjugate_gradients

FaceProduct = Callable[[Array, Array, Array], Array]
"""From an index, a scale and a vector, its product with that block of the Hessian, scaled on both sides."""

_BATCH = 5
"""Progress is judged after this many sweeps, since single ones in random order are erratic."""
_FAST_SWEEP = 0.6
"""A sweep that leaves a smaller share of the error would gain little from a random order."""
_SLOW_RATE = 0.25
"""A batch that leaves a larger share of the error is held back by flat directions, which a Newton step removes."""
_FACE_REDUCTION, _MOST_FACE_PRODUCTS = 0.03, 25
"""The support may yet change, so that step is a rough one."""
_STABLE_SHARE, _MOST_EFFORT = 0.002, 8
"""While a batch changes at most this share of the support, the effort of that step doubles, up to this factor."""
_MOST_HALVINGS = 4
"""A step that must be shorter has the wrong support."""


def sparse_sweeps(
    columns: Matrix, weights: Values, model: Quadratic[Separable], goal: float
) -> Iterator[Approximation]:
    """Batches of sweeps, where the Hessian is ``A' diag(weights) A`` plus a diagonal and ``A`` has sparse columns."""
    data = *_arrays(columns), spread(weights, columns.shape[0])
    shift = model.hessian.diagonal_part()

    def face_product(free: Array, scale: Array, v: Array) -> Array:
        _face_product(*data, shift, free, scale, v, np.zeros(columns.shape[0]), product := np.empty(len(v)))
        return product

    return _batches(model, goal, _sweep, data, lambda move: data[-1] * (columns @ move), face_product)


def softmax_sweeps(
    outer: Columnwise, core: SoftmaxCurvature, model: Quadratic[Separable], goal: float
) -> Iterator[Approximation]:
    """The same for the multinomial loss of a sparse design times a matrix variable."""

    def image_of(move: Array) -> Array:
        scores = outer.apply(move).reshape(core.shares.shape)
        return np.ascontiguousarray(np.vstack([scores.T, np.einsum("ij,ij->i", scores, core.shares)]))

    def face_product(free: Array, scale: Array, v: Array) -> Array:
        return scale * model.hessian.apply(np.bincount(free, scale * v, model.hessian.size))[free]

    by_class = np.ascontiguousarray(core.shares.T), np.ascontiguousarray(core.weighted.T)
    data = *_arrays(outer.design.matrix().tocsc()), outer.slots, *by_class
    return _batches(model, goal, _softmax_sweep, data, image_of, face_product)


def _arrays(columns: Matrix) -> tuple[Array, Array, Array]:
    """Compressed columns with unsigned indices, which compiled code need not test for wrapping around."""
    return columns.indptr.astype(np.uint64), columns.indices.astype(np.int32, copy=False).view(np.uint32), columns.data


def _batches(
    model: Quadratic[Separable],
    goal: float,
    sweep: Compiled,
    data: tuple[Array, ...],
    image_of: Action,
    product: FaceProduct,
) -> Iterator[Approximation]:
    """A sweep keeps ``image_of(x - origin)`` up to date, from which it reads the derivatives.

    Sweeps go in order, which reads memory fastest, until one is slow; then each has a new random order. That suits
    columns with a common component, such as counts: see Lee and Wright, "Random permutations fix a worst case for
    cyclic coordinate descent".
    """
    origin, shift, table = model.origin, model.hessian.diagonal_part(), table_of(model.penalty)
    constants = *data, shift, model.gradient - shift * origin, model.metric, table
    x, rng, error = origin.copy(), np.random.default_rng(0), model.first_error
    image, in_order, is_first = image_of(np.zeros(len(x))), True, True
    was_held, effort = model.penalty.held(x), 1
    while True:
        previous_error = error
        for _ in range(_BATCH):
            checkpoint()
            order = np.arange(len(x)) if in_order else rng.permutation(len(x))
            error, last_error = sweep(*constants, order, x, image), error
            if error <= goal:
                break
            in_order = in_order and (is_first or error < _FAST_SWEEP * last_error)
            is_first = False
        yield x, error
        if error > _SLOW_RATE * previous_error:
            is_held = model.penalty.held(x)
            is_stable = np.count_nonzero(is_held != was_held) <= _STABLE_SHARE * np.count_nonzero(~is_held)
            was_held, effort = is_held, min(2 * effort, _MOST_EFFORT) if is_stable else 1
            x = _face_step(model, table, product, x, effort, goal / error)
            image = image_of(x - origin)


def _face_step(
    model: Quadratic[Separable], table: Array, product: FaceProduct, x: Array, effort: int, wanted: float
) -> Array:
    """A Newton step on the entries that are off their kinks. Those that would cross one stop on it."""
    penalty, hessian, gradient = model.penalty, model.hessian, model.gradient_at(x)
    free = np.flatnonzero(~penalty.held(x))
    scale = 1.0 / model.root_metric[free]
    rhs = scale * penalty.subgradient_residual(x, -gradient)[free]
    tolerance = max(_FACE_REDUCTION**effort, min(_FACE_REDUCTION, _FACE_REDUCTION * wanted)) * length(rhs)
    solved = conjugate_gradients(partial(product, free, scale), rhs, tolerance, effort * _MOST_FACE_PRODUCTS)
    move, kinked = np.bincount(free, scale * solved.solution, len(x)), table[LEFT] < table[RIGHT]

    def trial_at(size: float) -> Array:
        trial = x + size * move
        crosses = kinked & (np.sign(trial - table[KNOT]) != np.sign(x - table[KNOT]))
        return penalty.project(np.where(crosses, table[KNOT], trial))

    def accepts(trial: Array, size: float) -> bool:
        return is_lower(penalty, trial, gradient + hessian.apply(trial - x), x, gradient)

    found = backtracking_search(trial_at, accepts, shrinking(_MOST_HALVINGS))
    return x if found is None else found.trial


@vectorised
def _face_product(
    starts: Array,
    rows: Array,
    entries: Array,
    weights: Array,
    shift: Array,
    free: Array,
    scale: Array,
    v: Array,
    image: Array,
    product: Array,
) -> None:
    """A `FaceProduct` that reads only the free columns. The image starts at zero."""
    for a in range(len(free)):
        factor = scale[a] * v[a]
        for p in range(starts[free[a]], starts[free[a] + 1]):
            image[rows[p]] += factor * entries[p]
    for i in range(len(image)):
        image[i] *= weights[i]
    for a in range(len(free)):
        total = shift[free[a]] * scale[a] * v[a]
        for p in range(starts[free[a]], starts[free[a] + 1]):
            total += entries[p] * image[rows[p]]
        product[a] = scale[a] * total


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


@vectorised
def _softmax_sweep(
    starts: Array,
    rows: Array,
    entries: Array,
    slots: Array,
    shares: Array,
    weighted: Array,
    shift: Array,
    linear: Array,
    metric: Array,
    table: Array,
    order: Array,
    x: Array,
    image: Array,
) -> float:
    """As `_sweep`. The image has the change of each class's scores in a row, and last their mean under the shares."""
    worst, count = 0.0, len(shares)
    means = image[count]
    for j in order:
        feature, column = divmod(slots[j], count)
        scores, own_shares, own_weights = image[column], shares[column], weighted[column]
        derivative = linear[j] + shift[j] * x[j]
        for p in range(starts[feature], starts[feature + 1]):
            derivative += entries[p] * own_weights[rows[p]] * (scores[rows[p]] - means[rows[p]])
        new = coordinate_update(table, j, x[j], derivative, metric[j])
        change = new - x[j]
        if change != 0.0:
            x[j], worst = new, max(worst, change * change * metric[j])
            for p in range(starts[feature], starts[feature + 1]):
                scores[rows[p]] += change * entries[p]
                means[rows[p]] += change * entries[p] * own_shares[rows[p]]
    return worst**0.5
