"""Penalties written as rows and cones, the form that the interior point method works on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, spread, take
from polynewton.cones.base import Cone
from polynewton.cones.second_order import SecondOrder
from polynewton.operators.matrices import selection


@dataclass(frozen=True)
class BoxRows:
    """The sum over the rows ``u = matrix @ v + offset`` of ``max(y*u - inverse_weight*y**2/2)``.

    The maximum is over ``lower <= y <= upper``. So (-w, w) is ``w*abs(u)``, (0, inf) is ``u <= 0``, and
    (-inf, inf) is ``u == 0``, or a square if ``inverse_weight`` is positive.
    """

    matrix: Matrix
    offset: Values
    lower: Values
    upper: Values
    inverse_weight: Values = 0.0


@dataclass(frozen=True)
class ConeRows:
    """The constraint that ``matrix @ v + offset`` lies in a cone."""

    matrix: Matrix
    offset: Values
    cone: Cone


def second_order_rows(matrix: Matrix, offset: Values, labels: Array) -> ConeRows:
    """Second-order cones on rows that come as a head for each cone, and then the labelled entries of the tails."""
    owner = np.concatenate([np.arange(matrix.shape[0] - len(labels)), labels])
    sizes = np.bincount(owner)
    if (lone := np.flatnonzero(sizes == 1)).size:  # A head without a tail gets an empty row for one.
        matrix = sp.vstack([matrix, sp.csr_array((len(lone), matrix.shape[1]))], format="csr")
        offset, owner = np.append(spread(offset, len(owner)), np.zeros(len(lone))), np.append(owner, lone)
    if (np.diff(owner) < 0).any():
        order = np.argsort(owner, kind="stable")
        matrix, offset = matrix[order], take(offset, order)
    return ConeRows(matrix, offset, SecondOrder(np.maximum(sizes, 2)))


@dataclass(frozen=True)
class Lift:
    """A function of ``size`` entries as a minimum, over auxiliary ones, of ``cost @ v`` plus rows and cones."""

    size: int
    cost: Array
    boxes: list[BoxRows] = field(default_factory=list)
    cones: list[ConeRows] = field(default_factory=list)

    @property
    def auxiliaries(self) -> int:
        return len(self.cost) - self.size


def join_lifts(size: int, lifts: list[tuple[Array, Lift]]) -> Lift:
    """The lift of a sum of functions, each of the entries at its index."""
    width = size + sum(lift.auxiliaries for _, lift in lifts)
    joined, used = Lift(size, np.zeros(width)), size
    for index, lift in lifts:
        placement = selection(np.concatenate([index, used + np.arange(lift.auxiliaries)]), width)
        used += lift.auxiliaries
        joined.cost[:] += placement.T @ lift.cost
        joined.boxes.extend(replace(rows, matrix=sp.csr_array(rows.matrix @ placement)) for rows in lift.boxes)
        joined.cones.extend(replace(rows, matrix=sp.csr_array(rows.matrix @ placement)) for rows in lift.cones)
    return joined
