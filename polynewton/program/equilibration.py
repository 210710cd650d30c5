"""Units for the variables and the rows, so that the methods behave alike however the data is scaled."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix, Values, largest, signs, spread
from polynewton.operators import Operator, Select, probed_squares
from polynewton.operators.matrices import row_norms, scale_columns, with_entries
from polynewton.program.iterate import Iterate
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import Point
from polynewton.systems.hessian import Hessian

_SWEEPS = 30
_HARMLESS_SPREAD = 30.0


def metric(hessian: Hessian, point: Point) -> Array:
    """A positive curvature for each variable: the Hessian's diagonal, with its zeros filled in."""
    diagonal = np.abs(hessian.diagonal)
    if diagonal.min() > 1e-200:
        return diagonal
    known = diagonal[diagonal > 1e-200]
    filler = np.median(known) if len(known) else (largest(point.gradient) or 1.0) / (largest(point.x) or 1.0)
    return np.where(diagonal > 1e-200, diagonal, filler)


def column_scale(program: Program, x: Array) -> Array:
    """Units for the variables, by Curtis and Reid's least-squares fit to the logarithms of the entries.

    Besides the coupled rows it fits two more: the roots of the smooth part's curvature, and its gradient
    where there is no curvature. A matrix-free term counts as one row, of its columns' lengths.
    """
    point, size = program.smooth.at(x), program.size
    curvature = np.sqrt(np.abs(point.damped(1.0).diagonal)) if np.isfinite(point.value) else np.zeros(size)
    slope = np.abs(point.gradient) * (curvature == 0) if not curvature.all() and np.isfinite(point.value) else None
    logs, patterns = [], []
    for term in program.coupled:
        jacobian = term.jacobian(x)
        if jacobian.explicit and not isinstance(jacobian, Select):
            rows = jacobian.sparse()
            entries = np.where(np.isfinite(rows.data), np.abs(rows.data), 0.0)
            logs.append(with_entries(rows, np.log(np.where(entries > 0, entries, 1.0))))
            patterns.append(with_entries(rows, 1.0 * (entries > 0)))
    probed = [(np.sqrt(term.jacobian(x).column_squares()), 3.0) for term in program.coupled if not term.explicit]
    for row, weight in [(curvature, 3.0), (slope, 0.5), *probed]:
        if row is not None:
            pattern = weight * (np.isfinite(row) & (row > 1e-100))
            logs.append(sp.csr_array((pattern * np.log(np.where(pattern > 0, row, 1.0)), np.arange(size), [0, size])))
            patterns.append(with_entries(logs[-1], pattern))
    exponents = _fit(logs, patterns, size)
    exponents -= np.median(exponents)
    return np.ones(size) if np.ptp(exponents) < np.log(_HARMLESS_SPREAD) else 2.0 ** np.round(exponents / np.log(2))


def _fit(logs: list[Matrix], patterns: list[Matrix], size: int) -> Array:
    ones, exponents = np.ones(size), np.zeros(size)
    if all(np.ptp(log.data) < 1.0 for log in logs if log.nnz):  # All of one size.
        return exponents
    row_sums, row_counts = ([log @ ones for log in logs], [np.maximum(pattern @ ones, TINY) for pattern in patterns])
    column_sums = sum((log.T @ np.ones(log.shape[0]) for log in logs), np.zeros(size))
    counts = sum((pattern.T @ np.ones(pattern.shape[0]) for pattern in patterns), np.zeros(size))
    for _ in range(_SWEEPS):
        rows = [(total + pattern @ exponents) / count for total, count, pattern in zip(row_sums, row_counts, patterns)]
        pulls = sum((pattern.T @ row for pattern, row in zip(patterns, rows)), -column_sums)
        exponents, previous = pulls / np.maximum(counts, TINY), exponents
        if largest(exponents - previous) < 0.1:
            break
    return exponents


def row_sizes(operator: Operator, scale: Array) -> Array:
    """The length of each row in scaled variables, estimated if the operator is matrix-free. Empty rows get one."""
    if isinstance(operator, Select):
        sizes = np.abs(operator.apply(scale))
    elif operator.explicit:
        sizes = row_norms(scale_columns(operator.sparse(), scale))
    else:
        sizes = np.sqrt(probed_squares(lambda probe: operator.apply(scale * probe), len(scale)))
    return np.where(sizes > 0, sizes, 1.0)


def _typical(values: Values) -> float:
    """The median size of the nonzero values, from a sample; zero if there are none."""
    sizes = np.abs(np.atleast_1d(values))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return float(np.median(sizes[:: 1 + len(sizes) // 1000])) if len(sizes) else 0.0


def _least(sizes: list[float]) -> float:
    return min((size for size in sizes if 0 < size < np.inf), default=1.0)


class Equilibration:
    """The scale of the variables, and of the rows of each coupled term and of the penalty, near one point.

    Typical sizes have floors that come from the data, because a solution or its duals may be zero.
    """

    def __init__(self, program: Program, x: Array) -> None:
        self.program, self.scale = program, column_scale(program, x)
        self.rows = [row_sizes(term.jacobian(x), self.scale) for term in program.terms]
        point = program.smooth.at(np.zeros(program.size))
        if not np.isfinite(point.value + point.gradient.sum()):
            point = program.smooth.at(x)
        self.curvature = float(np.mean(np.abs(point.damped(1.0).diagonal) * self.scale**2))
        self.curvature = self.curvature if 0 < self.curvature < np.inf else 0.0
        pull = largest(self.scale * point.gradient) / self.curvature if self.curvature else 0.0
        self.reach = _least([pull, *(self._distance(term, rows) for term, rows in zip(program.terms, self.rows))])
        steepness = [_typical(term.penalty.steepness() * rows) for term, rows in zip(program.terms, self.rows)]
        self.force = _least([self.curvature * self.reach, *steepness])

    @property
    def primal_scale(self) -> float:
        return self.reach

    @property
    def dual_scale(self) -> float:
        return self.force

    def _distance(self, term: Coupled, rows: Array) -> float:
        """How far from the origin a term's kinks or edges typically are."""
        origin, far = np.zeros(self.program.size), 1e30 * signs(len(rows))
        u = term.argument(origin) if term.curve is None else spread(term.offset, len(rows))
        if not term.penalty.constrained:
            return _typical(u / rows)
        edges = np.concatenate([(term.penalty.project(side * far) - u) / rows for side in (1.0, -1.0)])
        return _typical(edges[np.abs(edges) * np.tile(rows, 2) < 1e19])

    def primal(self, x: Array) -> float:
        """A typical size of the scaled variables."""
        return max(largest(x / self.scale), 0.1 * self.reach)

    def dual(self, point: Point, duals: list[Array]) -> float:
        """A typical size of the scaled forces."""
        gradient_parts = largest(self.scale * point.gradient_sizes(np.arange(len(self.scale))))
        return max([gradient_parts, 0.1 * self.force, *(largest(y * rows) for y, rows in zip(duals, self.rows))])

    def steps(self, unit: float) -> list[Array]:
        """A step for the prox of each term, from the ratio of primal to dual sizes."""
        return [unit * term.penalty.pool(rows**2) for term, rows in zip(self.program.terms, self.rows)]


def equilibration_at(iterate: Iterate) -> Equilibration:
    program = iterate.program
    return program.remembered(_at_origin) if program.has_constant_derivatives else Equilibration(program, iterate.x)


def _at_origin(program: Program) -> Equilibration:
    return Equilibration(program, np.zeros(program.size))
