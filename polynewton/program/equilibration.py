"""Scales for the variables and the rows, so that the methods behave alike whatever the units of the data."""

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

_MOST_SWEEPS, _FIT_TOLERANCE = 30, 0.1
"""The fit of the logarithms ends when no scale changes by more than a tenth."""
_HARMLESS_SPREAD = 30.0
"""Scales within this factor of each other are left at one, which keeps the data's own zeros and ties comparable."""
_CURVATURE_WEIGHT, _GRADIENT_WEIGHT = 3.0, 0.5
"""How much a variable's curvature, and without one its cost, counts in the fit beside one entry of a row."""
_NO_CURVATURE = 1e-200
"""A smaller curvature counts as none, since its reciprocal could overflow."""
_NO_COST = 1e-12
"""A cost below this share of a comparable one says nothing of its variable's unit."""
_SAMPLE = 1000
"""A median is taken from about this many entries."""
_NO_BOUND, _FAR_POINT = 1e19, 1e30
"""Bounds from the first up stand for infinity, as in the public test sets. Projecting the second finds all others."""
SIZE_FLOOR = 0.1
"""A solution or its duals may be zero, so their typical sizes are at least this share of what the data suggests."""


def metric(hessian: Hessian, point: Point) -> Array:
    """A positive curvature for each variable: the Hessian's diagonal, with its zeros filled in."""
    diagonal = np.abs(hessian.diagonal)
    if diagonal.min() > _NO_CURVATURE:
        return diagonal
    known = diagonal[diagonal > _NO_CURVATURE]
    filler = np.median(known) if len(known) else (largest(point.gradient) or 1.0) / (largest(point.x) or 1.0)
    return np.where(diagonal > _NO_CURVATURE, diagonal, filler)


def column_scale(program: Program, x: Array) -> Array:
    """Units for the variables, by Curtis and Reid's least-squares fit to the logarithms of the entries.

    Besides the coupled rows and the penalty's budgets it fits two more: the roots of the smooth part's curvature, and
    its gradient where there is no curvature. A matrix-free or curved term counts as one row, of its columns' lengths.
    """
    point, size = program.smooth.at(x), program.size
    weighted_rows: list[tuple[Array, float]] = []
    logs, patterns = [], []
    for term in program.coupled:
        jacobian = term.jacobian(x)
        if not term.explicit or term.curve:  # A curve's slope cancels near its minimum, and its terms do not.
            weighted_rows.append((np.sqrt(jacobian.column_squares()), _CURVATURE_WEIGHT))
        elif not isinstance(jacobian, Select):
            rows = jacobian.sparse()
            if (block := term.penalty.block_size) > 1:  # Rows that share their units are fitted as one.
                rows = sp.csr_array(
                    (rows.data, rows.indices, rows.indptr[::block].copy()), (rows.shape[0] // block, size)
                )
            entries = np.where(np.isfinite(rows.data), np.abs(rows.data), 0.0)
            logs.append(with_entries(rows, np.log(np.where(entries > 0, entries, 1.0))))
            patterns.append(with_entries(rows, 1.0 * (entries > 0)))
    budgets = _budgets_of_free_columns(program, patterns)
    weighted_rows += [(row, 1.0) for row in budgets] + _smooth_rows(point, budgets)
    for row, weight in weighted_rows:
        pattern = weight * (np.isfinite(row) & (row**2 > _NO_CURVATURE))
        logs.append(sp.csr_array((pattern * np.log(np.where(pattern > 0, row, 1.0)), np.arange(size), [0, size])))
        patterns.append(with_entries(logs[-1], pattern))
    exponents = _fit(logs, patterns, size)
    exponents -= np.median(exponents)
    return np.ones(size) if np.ptp(exponents) < np.log(_HARMLESS_SPREAD) else 2.0 ** np.round(exponents / np.log(2))


def _budgets_of_free_columns(program: Program, patterns: list[Matrix]) -> list[Array]:
    """The budgets with a variable that stands in no coupled row, and so has nothing else to take its unit from."""
    budgets = program.penalty.budget_rows() if program.coupled else []
    if not budgets or not patterns:
        return budgets
    is_free = sum(np.ones(pattern.shape[0]) @ pattern for pattern in patterns) == 0
    return [row for row in budgets if row[is_free].any()]


def _smooth_rows(point: Point, budgets: list[Array]) -> list[tuple[Array, float]]:
    """The rows that stand for the smooth part in the fit, each with its weight."""
    if not np.isfinite(point.value):
        return []
    curvature = np.sqrt(np.abs(point.damped(1.0).diagonal))
    if curvature.all():
        return [(curvature, _CURVATURE_WEIGHT)]
    costs = np.abs(point.gradient) * (curvature == 0)
    for row in budgets:  # A budget puts its entries in one unit, in which a cost that is rounding shows.
        rates = np.divide(costs, row, out=np.zeros(len(row)), where=row > 0)
        costs[(row > 0) & (rates < _NO_COST * rates.max())] = 0.0
    return [(curvature, _CURVATURE_WEIGHT), (costs, _GRADIENT_WEIGHT)]


def _fit(logs: list[Matrix], patterns: list[Matrix], size: int) -> Array:
    """The logarithms of the column scales, by alternating between the best row scales and the best column scales."""
    exponents = np.zeros(size)
    if all(np.ptp(log.data) < 1.0 for log in logs if log.nnz):  # All of one size.
        return exponents
    log, pattern = (parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr") for parts in (logs, patterns))
    across, down, transposed = np.ones(size), np.ones(log.shape[0]), pattern.T
    row_sums, row_counts = log @ across, np.maximum(pattern @ across, TINY)
    column_sums, column_counts = log.T @ down, np.maximum(transposed @ down, TINY)
    for _ in range(_MOST_SWEEPS):
        row_means = (row_sums + pattern @ exponents) / row_counts
        exponents, previous = (transposed @ row_means - column_sums) / column_counts, exponents
        if largest(exponents - previous) < _FIT_TOLERANCE:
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


def typical(values: Values) -> float:
    """The median size of the nonzero values, from a sample; zero if there are none."""
    sizes = np.abs(np.atleast_1d(values))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    sizes = np.sort(sizes[:: 1 + len(sizes) // _SAMPLE])
    return float(sizes[len(sizes) // 2] + sizes[(len(sizes) - 1) // 2]) / 2 if len(sizes) else 0.0


def _least(sizes: list[float]) -> float:
    return min((size for size in sizes if 0 < size < np.inf), default=1.0)


class Equilibration:
    """The scale of the variables, and of the rows of each coupled term and of the penalty, near one point."""

    def __init__(self, program: Program, x: Array) -> None:
        self.program, self.scale = program, column_scale(program, x)
        self.rows = [row_sizes(term.jacobian(x), self.scale) for term in program.terms]
        point = program.smooth.at(np.zeros(program.size))
        if not np.isfinite(point.value + point.gradient.sum()):
            point = program.smooth.at(x)
        curvature = float(np.mean(np.abs(point.damped(1.0).diagonal) * self.scale**2))
        self.curvature = curvature if 0 < curvature < np.inf else 0.0
        newton_step = largest(self.scale * point.gradient) / self.curvature if self.curvature else 0.0
        distances = [self._distance(term, rows) for term, rows in zip(program.terms, self.rows)]
        self.primal_scale = _least([newton_step, *distances])
        """The least size that the data suggests for the scaled variables."""
        self.widest = max(self.primal_scale, *distances)
        """The greatest such size that a nonsmooth term suggests."""
        slopes = [typical(term.penalty.steepness() * rows) for term, rows in zip(program.terms, self.rows)]
        self.dual_scale = _least([self.curvature * self.primal_scale, *slopes])
        """The least size that the data suggests for the scaled gradient's terms."""

    def _distance(self, term: Coupled, rows: Array) -> float:
        """How far from the origin a term's kinks or edges typically are."""
        u = term.argument(np.zeros(self.program.size)) if term.curve is None else spread(term.offset, len(rows))
        if not term.penalty.constrained:
            return typical(u / rows)
        far = _FAR_POINT * signs(len(rows))
        edges = np.concatenate([(term.penalty.project(side * far) - u) / rows for side in (1.0, -1.0)])
        return typical(edges[np.abs(edges) * np.tile(rows, 2) < _NO_BOUND])

    def primal(self, x: Array) -> float:
        """A typical size of the scaled variables."""
        return max(largest(x / self.scale), SIZE_FLOOR * self.primal_scale)

    def dual(self, point: Point, duals: list[Array]) -> float:
        """A typical size of the terms of the scaled gradient."""
        terms = largest(self.scale * point.gradient_sizes(np.arange(len(self.scale))))
        return max([terms, SIZE_FLOOR * self.dual_scale, *(largest(y * rows) for y, rows in zip(duals, self.rows))])

    def steps(self, unit: float) -> list[Array]:
        """A step for the prox of each term, from the ratio of primal to dual sizes."""
        return [unit * term.penalty.pool(rows**2) for term, rows in zip(self.program.terms, self.rows)]


def equilibration_at(iterate: Iterate) -> Equilibration:
    program = iterate.program
    return program.remembered(_at_origin) if program.has_constant_derivatives else Equilibration(program, iterate.x)


def _at_origin(program: Program) -> Equilibration:
    return Equilibration(program, np.zeros(program.size))
