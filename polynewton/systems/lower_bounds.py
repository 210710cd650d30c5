"""Cheap upper bounds on what a Newton step can gain, from matrices that lie below a convex function's Hessian."""

from __future__ import annotations

import contextlib

import numpy as np

from polynewton.arrays import Array, take
from polynewton.runtime import Breakdown
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.reduced import ReducedSystem

_ROWS_PER_COLUMN, _LEAST_STRIDE = 10, 4
"""So many rows a column keep most of a tall matrix's shape. Taking more than every fourth row saves too little."""


def gains_at_most(hessian: Hessian, face: Face, rhs: Array, enough: float) -> bool:
    """Whether ``rhs @ solve(rhs) / 2 <= enough`` on the face is shown by the diagonal terms, or by some of the rows."""
    least = face.mean(hessian.diagonal_part()) + (face.curvature if face.flats is None else 0.0)
    if (least > 0).all() and 0.5 * rhs @ (rhs / least) <= enough:
        return True
    terms = [_thinned(term, face.width) for term in hessian.terms]
    if any(new is not old for new, old in zip(terms, hessian.terms)):
        with contextlib.suppress(Breakdown):
            system = ReducedSystem(Hessian(hessian.size, terms), face)
            return bool(0 <= 0.5 * rhs @ system.solve(rhs) <= enough and system.is_soundly_factored)
    return False


def _thinned(term: WeightedGram, width: int) -> WeightedGram:
    height = term.outer.shape[0]
    stride = height // (_ROWS_PER_COLUMN * width)
    if stride < _LEAST_STRIDE or not (term.outer.stored_dense and term.factored):
        return term
    rows = np.arange(0, height, stride)
    return WeightedGram(term.outer.take_rows(rows), take(term.core, rows))
