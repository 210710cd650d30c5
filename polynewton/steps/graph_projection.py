"""ADMM that alternates between the terms' proxes and the projection onto ``u == K @ x``. It gives a rough solution.

See Fougner and Boyd, "Parameter selection and preconditioning for a graph form solver". The projection needs one
factorisation of the order of the shorter side of ``K``, whatever the step, and makes correlated data harmless.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import TINY, Array, Matrix, Values, largest, length, spread
from polynewton.operators.matrices import dense, gram, is_dense, with_entries
from polynewton.operators.submatrix import stacked, submatrix
from polynewton.program.iterate import Iterate
from polynewton.program.program import Coupled, Program
from polynewton.runtime import checkpoint
from polynewton.systems.factors import cholesky

PERIOD = 10
"""The iterations between two reports, and between two changes of the step."""
_RELAXATION = 1.7
"""Over-relaxation by about this much is the usual advice for ADMM."""
_PRIMAL_SHARE = 0.5
"""The step aims at a primal residual of this share of the dual one. A short step leaves few rows on their kinks."""
_SINGULAR_VALUE = 8.0
"""The typical singular value of the scaled matrix. Well above one, the weakest directions are not slow either."""
_FAR = 1e19
"""A distance beyond every kink. A bound that is further stands for infinity."""
_MOST_STEP_CHANGE = 5.0
"""The step changes by at most this factor at a time, so that it does not oscillate."""


def fits(start: Iterate) -> bool:
    """Whether the smooth part is a diagonal quadratic that can join the penalty's prox."""
    program = start.program
    if not (program.smooth.quadratic and all(term.is_diagonal for term in start.point.hessian.terms)):
        return False
    curvature = start.point.hessian.diagonal
    return bool(np.allclose(program.penalty.pool(curvature), curvature, atol=0.0))


def rough_solutions(start: Iterate) -> Iterator[Iterate]:
    """An iterate every `PERIOD` iterations, without end. Its estimate is the relative residual."""
    program, size = start.program, start.program.size
    graph, curvature = _Graph(program), start.point.hessian.diagonal
    cost = program.smooth.at(np.zeros(size)).gradient
    ends = np.cumsum([term.penalty.size for term in program.coupled])
    parts = [slice(size + end - term.penalty.size, size + end) for term, end in zip(program.coupled, ends)]
    scale = np.concatenate([graph.column_scale, 1.0 / graph.row_scale])

    def prox(v: Array, steps: Array) -> Array:
        near, shrink = np.empty(len(v)), 1.0 / (1.0 + steps[:size] * curvature)
        near[:size] = program.penalty.prox((v[:size] - steps[:size] * cost) * shrink, steps[:size] * shrink)
        for term, part in zip(program.coupled, parts):
            near[part] = term.penalty.prox(v[part] + term.offset, steps[part]) - term.offset
        return near

    slopes = np.concatenate([np.abs(cost) + program.penalty.steepness(), *(_slopes(t) for t in program.coupled)])
    v = graph.project(np.concatenate([start.x / graph.column_scale, np.zeros(ends[-1])]))
    kinks = np.concatenate([np.zeros(size), *(_distances(term) for term in program.coupled)])
    step = (length(kinks / scale) or 1.0) / (length(slopes * scale) or 1.0)
    while True:
        steps = step * scale**2
        for _ in range(PERIOD):
            checkpoint()
            exact = prox(scale * v, steps)
            near = exact / scale
            dual = v - near
            move = graph.project(near - dual) - near
            v += _RELAXATION * move
        dual /= step
        along = graph.project(move)
        primal_error, dual_error = length(move - along), length(along) / step
        primal_error, dual_error = primal_error / (length(near) + TINY), dual_error / (length(dual) + TINY)
        duals = [dual[part] / scale[part] for part in parts]
        error = min(max(primal_error, dual_error), 1.0)
        yield Iterate(program, program.smooth.at(exact[:size]), duals, provisional_error=error)
        imbalance = np.sqrt(_PRIMAL_SHARE * (dual_error + TINY) / (primal_error + TINY))
        change = np.clip(imbalance, 1 / _MOST_STEP_CHANGE, _MOST_STEP_CHANGE)
        v, step = near + change * (v - near), change * step


def _slopes(term: Coupled) -> Array:
    """The term's mean slope far from its kinks, for each row."""
    far = np.full(term.penalty.size, _FAR)
    rise = abs(term.penalty.value(far)) + abs(term.penalty.value(-far))
    return np.full(len(far), rise / (2 * far.sum()) if term.penalty.polyhedral else largest(term.penalty.steepness()))


def _distances(term: Coupled) -> Array:
    """About how far the origin is from the term's kinks and bounds."""
    u = np.broadcast_to(term.offset, term.penalty.size) + 0.0
    if not term.penalty.entrywise:
        return u
    distances = np.abs([term.penalty.kink_offsets(u), *(u - bound for bound in term.penalty.box())]).min(axis=0)
    return np.where(distances < _FAR, distances, 0.0)


class _Graph:
    """The subspace ``u == K @ x`` of the stacked coupled operators, with equilibrated rows and columns."""

    def __init__(self, program: Program) -> None:
        matrix = stacked([submatrix(term.operator) for term in program.coupled])
        height, self.width = matrix.shape
        ends = np.cumsum([term.penalty.size for term in program.coupled])[:-1]
        columns = _inverse(program.penalty.pool(_squares(matrix.T, np.ones(height))), self.width)
        by_term = zip(program.coupled, np.split(_squares(matrix, columns), ends))
        rows = np.concatenate([_inverse(term.penalty.pool(part), len(part)) for term, part in by_term])
        columns = _inverse(program.penalty.pool(_squares(matrix.T, rows)), self.width)
        self.row_scale = np.sqrt(rows)
        self.column_scale = _SINGULAR_VALUE * np.sqrt(columns * min(height / self.width, 1.0))
        self.matrix, self.transposed, self.is_tall = matrix, matrix.T, height >= self.width
        if self.is_tall:
            normal, outer = dense(gram(matrix, rows)), self.column_scale
        else:
            normal, outer = dense(gram(matrix.T, self.column_scale**2)), self.row_scale
        self.solve = cholesky(outer * normal * outer[:, None] + np.eye(len(outer)))

    def _apply(self, x: Array) -> Array:
        return self.row_scale * (self.matrix @ (self.column_scale * x))

    def _adjoint(self, y: Array) -> Array:
        return self.column_scale * (self.transposed @ (self.row_scale * y))

    def project(self, v: Array) -> Array:
        x, u = v[: self.width], v[self.width :]
        if self.is_tall:
            x = self.solve(x + self._adjoint(u))
            return np.concatenate([x, self._apply(x)])
        y = self.solve(self._apply(x) - u)
        return np.concatenate([x - self._adjoint(y), u + y])


def _squares(matrix: Matrix, weights: Array) -> Array:
    """The weighted squared length of each row."""
    if is_dense(matrix):
        return np.einsum("ij,ij,j->i", matrix, matrix, weights)
    return with_entries(matrix, matrix.data**2) @ weights


def _inverse(squares: Values, size: int) -> Array:
    """Empty rows and columns are treated as average ones."""
    squares = spread(squares, size)
    return 1.0 / np.where(squares > 0, squares, squares.mean() or 1.0)
