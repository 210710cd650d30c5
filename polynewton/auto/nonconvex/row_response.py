"""How the solution of a convex model responds when one of its nonconvex rows is pinned at zero or released."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix, length, spread
from polynewton.auto.nonconvex.majorants import Majorants, Solution
from polynewton.operators import identity
from polynewton.operators.matrices import dense, is_dense, row_norms, scale_columns, scale_rows, selection
from polynewton.operators.stored import transpose
from polynewton.program.program import Coupled
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram

_MOST_ENTRIES = 2_000_000
"""The rows that are examined are as many as keep each dense block of responses within this size."""
_LARGEST_DENSE, _SMALL = 2500, 200
"""A dense system of a larger order costs more than the solves that it guides. A small one is always made dense."""
_LARGEST_SPARSE, _STENCIL = 100_000, 60
"""Nor is a larger sparse one factored. A Hessian is sparse if a product takes so many multiplications a variable."""
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-9, 1e-13
"""They let flat directions and dependent rows be factored, and show as a huge sensitivity or curvature."""


@dataclass(frozen=True)
class Response:
    """A quadratic model, with the constraints that are active kept so, for some ``free`` and ``pinned`` rows."""

    free: Array
    pinned: Array
    sensitivity: Array
    """How far each free row moves for a unit multiplier on each free row."""
    pinned_curvature: Array
    """The curvature that each pinned row meets when it is moved."""
    transfer: Array
    """How far each free row moves for a unit move of each pinned row."""


def respond(models: Majorants, solution: Solution, slopes: Array) -> Response:
    """The response at a solution, at which the objective falls along each row with the given slope."""
    program, x, rows = models.program, solution.iterate.x, solution.rows
    hessian, active = _quadratic_model(models, solution)
    is_entry, is_zero = models.variable >= 0, rows == 0
    moves = (x > models.base.lower) & (x < models.base.upper)
    moves[models.variable[is_entry & ~is_zero]] = True
    moves[models.variable[is_entry & is_zero]] = False
    members, tied = np.flatnonzero(moves), np.flatnonzero(is_zero & ~is_entry)
    order = len(members) + len(tied) + sum(part.shape[0] for part in active)
    most = max(_MOST_ENTRIES // max(order, 1), 1)
    free = np.flatnonzero(~is_zero)
    free = free[np.argsort(np.abs(rows[free]))[: min(most, int(np.sqrt(_MOST_ENTRIES)))]]
    pinned = _likeliest(is_zero, slopes, min(most, _MOST_ENTRIES // max(len(free), 1)))
    is_stored = hessian.explicit and all(term.explicit for term in program.coupled)
    is_affordable = order <= _LARGEST_DENSE or (order <= _LARGEST_SPARSE and hessian.cost <= _STENCIL * program.size)
    if not (is_stored and is_affordable and len(members)):
        return _without_refit(models, hessian, free, pinned)

    matrix = sp.vstack([term.operator.sparse() for term in models.terms], format="csr")
    constraints, free_rows = sp.vstack([matrix[tied], *active], format="csr"), matrix[free]
    solve = _factor(hessian.on(Face(program.size, members)).matrix, constraints[:, members])
    multiplier_terms = np.zeros((order, len(free)))
    multiplier_terms[: len(members)] = free_rows[:, members].T.toarray()

    # A pinned variable acts on the others through its columns, and any other pinned row through its own constraint.
    columns, own, entries = np.zeros((order, len(pinned))), np.zeros(len(pinned)), np.flatnonzero(is_entry[pinned])
    others = np.flatnonzero(~is_entry[pinned])
    columns[len(members) + np.searchsorted(tied, pinned[others]), others] = -1.0
    direct = np.zeros((len(free), len(pinned)))
    if len(entries):
        variables, gain = models.variable[pinned[entries]], models.gain[pinned[entries]]
        cross = _block(hessian, members, variables)
        columns[:, entries] = np.vstack([cross, constraints[:, variables].toarray()]) / gain
        own[entries] = hessian.diagonal[variables] / gain**2
        direct[:, entries] = free_rows[:, variables].toarray() / gain
    by_multipliers, by_moves = solve(multiplier_terms), solve(columns)
    pinned_curvature = np.maximum(own - np.einsum("ij,ij->j", columns, by_moves), _PRIMAL_SHIFT * own + TINY)
    on_members = free_rows[:, members]
    sensitivity = on_members @ by_multipliers[: len(members)]
    transfer = direct - on_members @ by_moves[: len(members)]
    return Response(free, pinned, sensitivity, pinned_curvature, transfer)


def _likeliest(is_zero: Array, slopes: Array, count: int) -> Array:
    """The pinned rows with the steepest slopes, and first those next to a free row, to which a jump may move."""
    pinned, is_beside = np.flatnonzero(is_zero), ~(np.roll(is_zero, 1) & np.roll(is_zero, -1))
    if len(pinned) <= count:
        return pinned
    steepest = pinned[np.argsort(-np.abs(slopes[pinned]))]
    return np.union1d(steepest[: count - count // 2], steepest[is_beside[steepest]][: count // 2])


def _quadratic_model(models: Majorants, solution: Solution) -> tuple[Hessian, list[Matrix]]:
    """The Hessian, and the rows of the active constraints.

    Kinks get the curvature of reweighted least squares, since a move crosses many of them.
    """
    iterate, x = solution.iterate, solution.iterate.x
    hessian = models.program.lagrangian_hessian(iterate.point.hessian, x, iterate.duals).clipped()
    if not models.program.smooth.convex:
        hessian = Hessian(len(x), [term for term in hessian.terms if term.factored])
    active, grams = [], []
    for term, dual in zip(models.convex, iterate.duals):
        if term.penalty.constrained and term.penalty.entrywise:
            lower, upper = term.penalty.box()
            binding = np.flatnonzero((dual != 0) | (lower == upper))
            active += [term.jacobian(x).sparse()[binding]] if term.explicit else []
        else:
            grams.append(_reweighted_gram(term, x, np.abs(dual)))
    for kink in models.base.kinks:
        slope = spread(0.5 * (kink.right - kink.left), len(x))
        grams.append(_reweighted_gram(Coupled(models.base, identity(len(x)), -kink.at), x, slope))
    return hessian.plus(grams), active


def _reweighted_gram(term: Coupled, x: Array, slopes: Array) -> WeightedGram:
    """The Hessian of the weighted squares that stand in for a nonsmooth term with these slopes."""
    sizes = np.abs(term.argument(x))
    if not term.penalty.polyhedral:  # The curvature of a norm across its argument.
        return WeightedGram(term.operator, length(slopes) / (length(sizes) or 1.0))
    return WeightedGram(term.operator, slopes / (sizes + (sizes.mean() or 1.0)))


def _block(hessian: Hessian, rows: Array, columns: Array) -> Array:
    """Some entries of the Hessian, by products with the fewer of the two sets."""
    if len(columns) < len(rows):
        return _block(hessian, columns, rows).T
    return hessian.apply(selection(rows, hessian.size).T.toarray())[columns].T


def _factor(hessian: Matrix, constraints: Matrix) -> Callable[[Array], Array]:
    """A solver of the equilibrated KKT system, for hundreds of right-hand sides at once."""
    from scipy.sparse.linalg import splu

    diagonal = hessian.diagonal()
    units = 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() if diagonal.max() > 0 else 1.0))
    lengths = row_norms(scale_columns(constraints, units))
    scale = np.append(units, 1.0 / np.where(lengths > 0, lengths, 1.0))
    shift = np.append(np.full(len(units), _PRIMAL_SHIFT), np.full(len(lengths), -_DUAL_SHIFT)) / scale**2
    if len(scale) <= (_LARGEST_DENSE if is_dense(hessian) else _SMALL):
        rows = constraints.toarray()
        system = np.block([[dense(hessian), rows.T], [rows, np.zeros((len(rows), len(rows)))]]) + np.diag(shift)
        inverse = scale[:, None] * np.linalg.inv(scale[:, None] * system * scale) * scale
        return lambda sides: inverse @ sides
    system = sp.block_array([[sp.csr_array(hessian), constraints.T], [constraints, None]]) + sp.diags_array(shift)
    factor = splu(sp.csc_array(scale_columns(scale_rows(system.tocsr(), scale), scale)))
    return lambda sides: scale[:, None] * factor.solve(scale[:, None] * sides) if sides.size else sides


def _without_refit(models: Majorants, hessian: Hessian, free: Array, pinned: Array) -> Response:
    """The cheap model in which each row moves by itself."""
    diagonal = hessian.diagonal
    inverse = 1.0 / np.where(diagonal > 0, diagonal, diagonal.max() if diagonal.max() > 0 else 1.0)
    squares = np.concatenate([transpose(term.operator).column_squares(inverse) for term in models.terms]) + TINY
    return Response(free, pinned, np.diag(squares[free]), 1.0 / squares[pinned], np.zeros((len(free), len(pinned))))
