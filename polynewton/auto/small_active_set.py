"""Newton steps from a warm start on a small piecewise linear-quadratic program, in dense arithmetic.

These are the steps of `steps.coupled_newton` (the primal-dual active set method), without the equilibration and the
sparse matrices that take nearly all of their time on a model that is solved again and again with new data.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from polynewton.arrays import TINY, Array, Values, largest
from polynewton.operators.matrices import dense
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.steps.snapping import snap_point
from polynewton.systems.hessian import Hessian

_LARGEST = 300
"""The most variables and rows together, up to which a dense LU takes less time than setting up a sparse one."""
_MOST_STEPS = 12
"""A step costs a tenth of an interior point iteration here, so it is worth following the active set for a while."""
_REGULARISATION = 1e-14
"""Keeps the step bounded when the active rows are dependent."""


def applies(start: Iterate) -> bool:
    program = start.program
    if not any(y.any() for y in start.duals) or program.size + sum(map(len, start.duals)) > _LARGEST:
        return False
    is_piecewise_linear = all(
        term.penalty.entrywise and term.penalty.polyhedral and term.explicit for term in program.terms
    )
    return program.convex and program.has_constant_derivatives and is_piecewise_linear and start.point.hessian.explicit


def follow_active_set(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    """Step until the active set repeats. Only a certified point is worth reporting."""
    program, x, y = start.program, start.x, np.concatenate(start.duals)
    hessian, rows = _matrix(start.point.hessian), np.vstack([dense(t.operator.matrix()) for t in program.coupled])
    ends = np.cumsum([len(own) for own in start.duals]).tolist()
    places = [slice(end - len(own), end) for own, end in zip(start.duals, ends)]
    cost = start.point.gradient - hessian @ x
    offset = np.concatenate([term.argument(np.zeros(len(x))) for term in program.coupled])
    squares = np.einsum("ij,ij->i", rows, rows) + TINY
    unit = (largest(x) or 1.0) / (largest(y * np.sqrt(squares)) or 1.0)
    steps, last = unit * squares, None
    for _ in range(_MOST_STEPS):
        u, z = rows @ x + offset, -(cost + hessian @ x + y @ rows)
        parts = [_active(t.penalty, u[own], y[own], steps[own]) for t, own in zip(program.coupled, places)]
        targets, slopes, is_held = (np.concatenate(column) for column in zip(*parts))
        base, own_slopes, is_fixed = _active(program.penalty, x, z, unit)
        pieces = np.concatenate(
            [np.where(is_held, targets, slopes), np.where(is_fixed, base, own_slopes), is_held, is_fixed]
        )
        if last is not None and np.array_equal(pieces, last):
            iterate = Iterate(
                program,
                program.smooth.at(snap_point(program, x, start.x, is_fixed)),
                [y[own] for own in places],
                has_exact_face=True,
            )
            if iterate.passes(tol):
                yield iterate
            break
        last, free, held = pieces, np.flatnonzero(~is_fixed), np.flatnonzero(is_held)
        rhs = np.concatenate(
            [-(cost + hessian @ base + slopes @ rows + own_slopes)[free], (targets - offset - rows @ base)[held]]
        )
        try:
            step = np.linalg.solve(_kkt(hessian[free][:, free], rows[held][:, free], unit, steps[held]), rhs)
        except np.linalg.LinAlgError:
            break
        x, y = base, slopes
        x[free] += step[: len(free)]
        y[held] += step[len(free) :]
    return "the active set did not settle"


def _active(penalty: Proximable, u: Array, y: Array, step: Values) -> tuple[Array, Array, Array]:
    """The prox of ``u`` along its multipliers, the nearest subgradient there, and which entries it holds."""
    near = penalty.prox(u + step * y, step)
    is_held = np.ones(len(u), bool)
    is_held[penalty.face(near, y).members] = False
    return near, y - penalty.subgradient_residual(near, y), is_held


def _matrix(hessian: Hessian) -> Array:
    return np.diag(hessian.diagonal) if all(term.is_diagonal for term in hessian.terms) else dense(hessian.matrix)


def _kkt(hessian: Array, rows: Array, unit: float, steps: Array) -> Array:
    width, size = len(hessian), len(hessian) + len(rows)
    matrix = np.zeros((size, size))
    matrix[:width, :width], matrix[width:, :width], matrix[:width, width:] = hessian, rows, rows.T
    matrix.flat[:: size + 1] += _REGULARISATION * np.concatenate([np.full(width, 1.0 / unit), -steps])
    return matrix
