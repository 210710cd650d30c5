"""Spectral functions as cones. See Ben-Tal and Nemirovski, "Lectures on modern convex optimization"."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.cones.nonsymmetric import EXPONENTIAL, Nonsymmetric
from polynewton.cones.semidefinite import Semidefinite, triangle
from polynewton.operators.matrices import selection
from polynewton.penalties.lifting import BoxRows, ConeRows, Lift


def symmetric_positions(order: int) -> Array:
    """For each entry of a symmetric matrix, its place among the entries of a triangle."""
    rows, columns, _ = triangle(order)
    positions = np.empty((order, order), np.intp)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def _entries(positions: Array, width: int, factors: Array | float = 1.0) -> Matrix:
    """The map to a matrix whose entries are the variables at some positions, times factors."""
    matrix = selection(positions.ravel(), width, np.broadcast_to(factors, positions.shape).ravel().copy())
    matrix.eliminate_zeros()
    return matrix


def _cone(entries: Matrix, order: int) -> ConeRows:
    """The constraint that the symmetric part of a matrix is positive semidefinite."""
    rows, columns, factors = triangle(order)
    packing = sum(selection(a * order + b, order**2, 0.5 * factors) for a, b in ((rows, columns), (columns, rows)))
    return ConeRows(sp.csr_array(packing @ entries), 0.0, Semidefinite([order]))


def _symmetry(order: int, width: int) -> list[BoxRows]:
    rows, columns = np.triu_indices(order, 1)
    differences = selection(rows * order + columns, width) - selection(columns * order + rows, width)
    return [BoxRows(sp.csr_array(differences), 0.0, -np.inf, np.inf)] if order > 1 else []


def symmetric(order: int, is_semidefinite: bool) -> Lift:
    size = order**2
    cones = [_cone(_entries(np.arange(size), size), order)] if is_semidefinite else []
    return Lift(size, np.zeros(size), _symmetry(order, size), cones)


def largest_eigenvalues(order: int, count: float, weight: float) -> Lift:
    """The least ``count*t + trace(Z)`` with ``Z >> 0`` and ``t*I + Z >> X``. Up to a count of one, ``Z`` is zero."""
    size, places = order**2, symmetric_positions(order)
    cost = np.zeros(size + 1 + (count > 1) * (places.max() + 1))
    cost[size], width = weight * count, len(cost)
    slack, cones = _entries(np.full((order, order), size), width, np.eye(order)) - _entries(np.arange(size), width), []
    if count > 1:
        cost[size + 1 + places.diagonal()] = weight
        excess = _entries(size + 1 + places, width)
        slack, cones = slack + excess, [_cone(excess, order)]
    return Lift(size, cost, _symmetry(order, width), [*cones, _cone(slack, order)])


def nuclear_norm(shape: tuple[int, int], weight: float) -> Lift:
    """The least half trace of a semidefinite ``[[A, X], [X', B]]``."""
    size = shape[0] * shape[1]
    own, first = np.arange(size).reshape(shape), size + symmetric_positions(shape[0])
    positions = np.block([[first, own], [own.T, first.max() + 1 + symmetric_positions(shape[1])]])
    cost = np.zeros(positions.max() + 1)
    cost[positions.diagonal()] = 0.5 * weight
    return Lift(size, cost, cones=[_cone(_entries(positions, len(cost)), sum(shape))])


def operator_norm(shape: tuple[int, int], weight: float) -> Lift:
    """The least ``t`` with a semidefinite ``[[t*I, X], [X', t*I]]``."""
    (rows, _), size, order = shape, shape[0] * shape[1], sum(shape)
    positions, factors = np.full((order, order), size), np.eye(order)
    positions[:rows, rows:], factors[:rows, rows:] = np.arange(size).reshape(shape), 2.0
    cone = _cone(_entries(positions, size + 1, factors), order)
    return Lift(size, np.append(np.zeros(size), weight), cones=[cone])


def negative_log_det(order: int, weight: float) -> Lift:
    """The least ``-sum(t)`` with ``t <= log(d)``, ``d`` the diagonal of a triangle ``L``, and ``X >> L inv(d) L'``."""
    size, places = order**2, order**2 + symmetric_positions(order)
    pivots, logs = places.diagonal(), places.max() + 1 + np.arange(order)
    cost, lower = np.zeros(logs[-1] + 1), np.tri(order)
    cost[logs], width = -weight, len(cost)
    positions = np.block([[np.arange(size).reshape(order, order), places], [places, places]])
    factors = np.block([[np.ones((order, order)), lower], [lower.T, np.eye(order)]])
    triples = _entries(np.column_stack([pivots, pivots, logs]), width, np.array([0.0, 1.0, 1.0]))
    exponential = ConeRows(triples, np.tile([1.0, 0.0, 0.0], order), Nonsymmetric(np.full(order, EXPONENTIAL)))
    return Lift(
        size, cost, _symmetry(order, width), [_cone(_entries(positions, width, factors), 2 * order), exponential]
    )


def at_most(lift: Lift, limit: float) -> Lift:
    """The constraint that a function does not exceed a limit."""
    row = BoxRows(sp.csr_array(lift.cost[None]), -limit, 0.0, np.inf)
    return Lift(lift.size, np.zeros(len(lift.cost)), [*lift.boxes, row], lift.cones)
