"""Compiled proximal Newton steps for a small model, where NumPy's overhead would be most of the time.

The loss is elementwise, and its kernel offers a `CompiledFormula`. The steps are whole and undamped: the first one
that does not lower the objective is dropped, and the caller goes on with `ProximalNewton`.
"""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, is_constant
from polynewton.compiling import vectorised
from polynewton.operators.matrices import dense
from polynewton.penalties.base import Proximable
from polynewton.smooth.formulas import evaluate
from polynewton.smooth.function import Point
from polynewton.steps.quadratic.active_set import pivot_from_kernel
from polynewton.steps.quadratic.coordinate import KNOT, LEFT, RIGHT, gram_sweep, table_of, with_one_kink

_LARGEST_GRAM_COST = 2e6
"""Beyond this many multiplications for a Hessian, BLAS gains more than NumPy's overhead costs."""
_MOST_STEPS = 12
"""Whole Newton steps that have not converged by then are better left to the damped method."""
_MOST_SWEEPS = 8
"""Coordinate descent that needs more is badly conditioned, and the active-set method finishes the step."""
_SWEEP_REDUCTION = 1e-3
"""A step's sweeps end when their squared error has fallen by this factor; the quadratic model is no better."""
_LEAST_DIAGONAL, _LARGEST_DIAGONAL = 1e-150, 1e150
"""Outside this range of curvatures, the square of a coordinate's step could overflow or vanish."""

_WEIGHT, _TILT, _ARGUMENT, _VALUE, _SLOPE, _CURVATURE, _SCRATCH = range(7)
"""The rows of ``samples``, which has a column for each summand ``weight * kernel(argument) + tilt * argument``."""


def compiled_steps(point: Point, penalty: Proximable, reduction: float) -> Point:
    """A point whose error is smaller by about ``reduction``; the same point if the model is not of this kind."""
    separable = with_one_kink(penalty)
    if separable is None or not separable.kinks or len(point.function.terms) != 1:
        return point
    term = point.function.terms[0]
    loss, (rows, size) = term.loss.as_elementwise(), term.operator.shape
    if loss is None or not loss.convex or (formula := loss.kernel.compiled_formula()) is None:
        return point
    if rows * size**2 > _LARGEST_GRAM_COST or not term.operator.explicit:
        return point
    samples = np.zeros((_SCRATCH + 1, rows))
    samples[_WEIGHT], samples[_ARGUMENT] = loss.weights, loss.argument(point.arguments[0])
    if not is_constant(loss.tilt, 0.0):
        if not np.all(loss.scale):  # The tilt is taken as a multiple of the argument, which must then vary.
            return point
        samples[_TILT] = loss.tilt / loss.scale
    columns = np.ascontiguousarray(dense(term.operator.matrix()).T * loss.scale)
    x, ridge = point.x.copy(), np.full(size, separable.ridge, float)
    workspace = np.empty((size, size)), np.empty(size), np.empty(size), x.copy()
    steps = _newton(*formula, samples, columns, table_of(separable), ridge, x, *workspace, reduction)
    return point.function.at(x) if steps else point


@vectorised
def _newton(
    kind: int,
    parameter: float,
    samples: Array,
    columns: Array,
    table: Array,
    ridge: Array,
    x: Array,
    hessian: Array,
    diagonal: Array,
    gradient: Array,
    target: Array,
    reduction: float,
) -> int:
    """Move ``x`` in place, and count the steps. ``target`` starts as a copy of ``x``. Errors here are squared."""
    _update_loss(kind, parameter, samples)
    first_error = 0.0
    for steps in range(_MOST_STEPS):
        if _lacks_curvature(samples, ridge):
            return steps
        if not _build_model(samples, columns, ridge, x, hessian, diagonal, gradient):
            return steps
        error = gram_sweep(hessian, diagonal, table, target, gradient)
        first_error = first_error or error
        if error <= reduction * reduction * first_error:
            return steps
        for _ in range(_MOST_SWEEPS - 1):
            if gram_sweep(hessian, diagonal, table, target, gradient) <= _SWEEP_REDUCTION * error:
                break
        else:
            pivot_from_kernel(hessian, diagonal, table, target, gradient, _SWEEP_REDUCTION * error**0.5)
        change = _move_arguments(samples, columns, table, ridge, x, target) + _update_loss(kind, parameter, samples)
        if not change < 0:
            return steps
        for j in range(len(x)):
            x[j] = target[j]
    return _MOST_STEPS


@vectorised
def _update_loss(kind: int, parameter: float, samples: Array) -> float:
    """Evaluate each summand at its argument. Returns the change of the loss without its tilt."""
    change = 0.0
    for i in range(samples.shape[1]):
        value, slope, curvature = evaluate(kind, parameter, samples[_ARGUMENT, i])
        weight = samples[_WEIGHT, i]
        change += weight * (value - samples[_VALUE, i])
        samples[_VALUE, i] = value
        samples[_SLOPE, i] = weight * slope + samples[_TILT, i]
        samples[_CURVATURE, i] = weight * curvature
    return change


@vectorised
def _lacks_curvature(samples: Array, ridge: Array) -> bool:
    """Whether summands on a linear piece make the Hessian singular. The model then overshoots, or has no minimum."""
    flat, curved, unknowns = 0, 0, 0
    for i in range(samples.shape[1]):
        curved += samples[_CURVATURE, i] > 0
        flat += samples[_CURVATURE, i] == 0 and samples[_WEIGHT, i] != 0
    for j in range(len(ridge)):
        unknowns += ridge[j] == 0
    return flat > 0 and curved < unknowns


@vectorised
def _build_model(
    samples: Array, columns: Array, ridge: Array, x: Array, hessian: Array, diagonal: Array, gradient: Array
) -> bool:
    """Fill in the derivatives of the loss plus the ridge. Returns whether every coordinate has a usable curvature."""
    size, rows = columns.shape
    slopes, curvatures, weighted = samples[_SLOPE], samples[_CURVATURE], samples[_SCRATCH]
    for j in range(size):
        total = ridge[j] * x[j]
        for i in range(rows):
            total += columns[j, i] * slopes[i]
        for i in range(rows):
            weighted[i] = columns[j, i] * curvatures[i]
        gradient[j] = total
        for k in range(j + 1):
            total = 0.0
            for i in range(rows):
                total += weighted[i] * columns[k, i]
            hessian[j, k] = hessian[k, j] = total
        diagonal[j] = hessian[j, j] = hessian[j, j] + ridge[j]
        if not _LEAST_DIAGONAL < diagonal[j] < _LARGEST_DIAGONAL:
            return False
    return True


@vectorised
def _move_arguments(samples: Array, columns: Array, table: Array, ridge: Array, x: Array, target: Array) -> float:
    """Move the arguments from those of ``x`` to those of ``target``. Returns the change of the penalty and the tilt."""
    size, rows = columns.shape
    change = 0.0
    for j in range(size):
        move = target[j] - x[j]
        if move == 0.0:
            continue
        old, new = x[j] - table[KNOT, j], target[j] - table[KNOT, j]
        change += new * table[RIGHT if new > 0 else LEFT, j] - old * table[RIGHT if old > 0 else LEFT, j]
        change += 0.5 * ridge[j] * move * (x[j] + target[j])
        for i in range(rows):
            samples[_ARGUMENT, i] += move * columns[j, i]
            change += samples[_TILT, i] * move * columns[j, i]
    return change
