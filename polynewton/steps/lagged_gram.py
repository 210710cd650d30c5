"""The Gram matrix of a curved loss from one Newton step to the next, for less than the cost of forming it anew."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, uniform
from polynewton.operators import Operator
from polynewton.operators.matrices import add_matrices, dense
from polynewton.systems.hessian import Hessian

_LEAST_DENSE_WORK, _LEAST_WIDTH, _LEAST_SPARSE_COST = 3e7, 40, 1e6
"""A smaller or narrower Gram matrix costs less than the further steps that an inexact one needs."""
_DRIFT = 0.1
"""A row keeps its old weight while the true one is within this share of it."""
_MOST_UPDATED_SHARE = 0.4
"""Gathering a larger share of the rows costs more than using them all."""
_LEAST_REMAINDER = 0.1
"""An update that leaves a smaller share of a diagonal entry has cancelled digits."""
_ROWS_PER_COLUMN, _LEAST_STRIDE = 25, 4
"""A sample with this many rows a column errs by about a fifth. It is used if it has at most every fourth row."""
_MOST_SAMPLES = 4
"""Weights that still change after so many steps belong to a hard model, which gets exact ones."""
_SAMPLE_AGREEMENT = 2.0
"""Two halves of a sample must agree on each column's length to this factor, or a few rows dominate that column."""


class LaggedGram:
    """Only the rows whose weights have drifted are updated.

    The result then lies between ``1 - _DRIFT`` and ``1 + _DRIFT`` times the Hessian, however ill-conditioned that
    is, so each step still gains a digit. While most weights change, the quadratic model is rough anyway, and a
    sample of the rows of a tall matrix is as good as all.
    """

    def __init__(self) -> None:
        self.is_exact = True
        """Whether the latest matrix was the Hessian itself."""
        self._operator: Operator | None = None
        self._weights = np.zeros(0)
        self._gram: Array | None = None
        self._samples = 0

    def distrust_samples(self) -> None:
        self._samples = _MOST_SAMPLES

    def matrix(self, hessian: Hessian) -> Array:
        self.is_exact = True
        if hessian.cost < _LEAST_SPARSE_COST:
            return dense(hessian.matrix)
        full = [term for term in hessian.terms if not term.is_diagonal]
        if len(full) != 1 or not _is_costly(full[0].outer) or not full[0].factored or uniform(full[0].core):
            return dense(hessian.matrix)
        diagonals = [term.matrix() for term in hessian.terms if term.is_diagonal]
        return add_matrices([self._follow(full[0].outer, full[0].core), *diagonals])

    def _follow(self, operator: Operator, weights: Array) -> Array:
        is_known = operator is self._operator
        drifted = np.flatnonzero(np.abs(weights - self._weights) > _DRIFT * weights) if is_known else np.zeros(0, int)
        is_calm = is_known and len(drifted) <= _MOST_UPDATED_SHARE * len(weights)
        if is_calm and (gram := self._updated(operator, weights, drifted)) is not None:
            self.is_exact, self._gram, self._weights[drifted] = False, gram, weights[drifted]
            return gram
        self._operator, self._weights, self._gram = operator, weights.copy(), None
        if not is_calm and (gram := self._sampled(operator, weights)) is not None:
            self.is_exact = False
            return gram
        self._gram = dense(operator.gram(weights))
        return self._gram

    def _updated(self, operator: Operator, weights: Array, drifted: Array) -> Array | None:
        if self._gram is None:
            return None
        gram, change = self._gram.copy(), weights[drifted] - self._weights[drifted]
        for sign in (1.0, -1.0):  # A Gram matrix with weights of one sign takes half the work.
            if (chosen := sign * change > 0).any():
                gram += sign * dense(operator.take_rows(drifted[chosen]).gram(sign * change[chosen]))
        return gram if (gram.diagonal() >= _LEAST_REMAINDER * self._gram.diagonal()).all() else None

    def _sampled(self, operator: Operator, weights: Array) -> Array | None:
        height, width = operator.shape
        count = _ROWS_PER_COLUMN * width
        if self._samples >= _MOST_SAMPLES or not operator.stored_dense or _LEAST_STRIDE * count > height:
            return None
        self._samples += 1
        rows = np.sort(np.random.default_rng(self._samples).choice(height, count, replace=False))
        sample, own = operator.take_rows(rows), weights[rows] * (height / count)
        gram = dense(sample.gram(own))
        first = sample.column_squares(own * (np.arange(count) % 2))
        second = gram.diagonal() - first
        if (np.maximum(first, second) < _SAMPLE_AGREEMENT * np.minimum(first, second)).all():
            return gram
        self.distrust_samples()
        return None


def _is_costly(operator: Operator) -> bool:
    if operator.stored_sparse:
        return operator.cost >= _LEAST_SPARSE_COST
    width = operator.shape[1]
    return operator.stored_dense and width >= _LEAST_WIDTH and operator.cost * width >= _LEAST_DENSE_WORK
