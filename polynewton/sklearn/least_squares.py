"""The folds of a least-squares problem, with the intercept taken out by centring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, signs
from polynewton.instance import located
from polynewton.operators.matrices import blocks, dense, scale_rows
from polynewton.penalties.separable import Separable
from polynewton.problem import Problem
from polynewton.sklearn.samples import Samples
from polynewton.steps.quadratic.coordinate import with_one_kink

_LARGEST_GRAM = 3000
"""With more features, the Gram matrices of the data and of a fold take too much memory to be formed whole."""
_LEAST_SHARE = 1e-4
"""A fold's Gram matrix and a pivot are differences. With less than this share left, they have too few digits."""


def separable_penalties(pose: Callable[[Samples], Problem], samples: Samples, alphas: Array) -> list[Separable]:
    """The penalty at each weight, if all are separable with one kink; else none. Any two dense rows tell that."""
    size = samples.X.shape[1]
    instance = pose(Samples(np.array([np.ones(size), signs(size)]), np.ones(2), np.ones(2)))._instance
    penalties = []
    with located(instance.syntax):
        for alpha in alphas.tolist():
            program = instance.at("alpha", alpha).form.program
            is_plain = len(program.smooth.terms) == 1 and program.smooth.terms[0].operator.shape == (2, size)
            if program.coupled or not is_plain or not (penalty := with_one_kink(program.penalty)):
                return []
            penalties.append(penalty)
    return penalties


@dataclass(eq=False)
class _Centred:
    means: Array
    mean: float
    """Those of the features and of the target, or zeros without an intercept."""

    def intercept(self, coefficients: Array) -> float:
        return self.mean - self.means @ coefficients


@dataclass(eq=False)
class _FromGram(_Centred):
    matrix: Array
    correlations: Array
    sweep_cost = np.inf
    is_whole = True

    def gradient(self, x: Array) -> Array:
        return self.matrix @ x - self.correlations

    def gram(self, rows: Array, columns: Array) -> Array:
        return self.matrix[np.ix_(rows, columns)]


class _FromRows(_Centred):
    """``A`` and ``b`` have the roots of the weights in them. A sparse ``A`` is centred only in its products."""

    is_whole = False

    def __init__(self, samples: Samples, has_intercept: bool) -> None:
        X, shares = samples.X, samples.shares
        super().__init__(shares @ X * has_intercept, float(shares @ samples.y) * has_intercept)
        self.roots, is_sparse = np.sqrt(shares), sp.issparse(X)
        self.offsets = self.means * is_sparse
        self.A = (
            scale_rows(X, self.roots).tocsc()
            if is_sparse
            else np.asfortranarray((X - self.means) * self.roots[:, None])
        )
        self.b, self.transposed = self.roots * (samples.y - self.mean), self.A.T
        self.sweep_cost = sp.csc_array(self.A).nnz if is_sparse else np.inf

    def gradient(self, x: Array) -> Array:
        if sp.issparse(self.A):
            return self.transposed @ (self.A @ x - self.roots * (self.offsets @ x) - self.b)
        support = np.flatnonzero(x)
        return self.transposed @ (x[support] @ self.transposed[support] - self.b)

    def gram(self, rows: Array, columns: Array) -> Array:
        products = dense(self.transposed[rows] @ self.transposed[columns].T)
        return products - np.outer(self.offsets[rows], self.offsets[columns])


class CentredFolds:
    """On tall dense data, a fold's Gram matrix is that of all the rows minus that of the others."""

    def __init__(self, samples: Samples, has_intercept: bool) -> None:
        self.samples, self.has_intercept = samples, has_intercept
        count, size = samples.X.shape
        self.is_tall = not sp.issparse(samples.X) and size <= min(count, _LARGEST_GRAM)
        if self.is_tall:
            shares = samples.with_weight().weights.sum() ** -1 * samples.weights * has_intercept
            self.centre = np.append(shares @ samples.X, shares @ samples.y)
            self.moments = self._moments(np.arange(count))

    def _moments(self, rows: Array) -> Array:
        """The weighted products of the centred features, the centred target and a one."""
        X, y, weights, size = self.samples.X, self.samples.y, self.samples.weights, len(self.centre) + 1
        total = np.zeros((size, size))
        for block in blocks(len(rows), size):
            own = rows[block]
            table = np.ones((len(own), size))
            np.subtract(X[own], self.centre[:-1], out=table[:, :-2])
            table[:, -2] = y[own] - self.centre[-1]
            if np.any(weights[own] != 1):
                table *= np.sqrt(weights[own])[:, None]
            total += table.T @ table
        return total

    def _covariance(self, moments: Array) -> tuple[Array, Array]:
        shift = moments[-1, :-1] / moments[-1, -1] * self.has_intercept
        return moments[:-1, :-1] / moments[-1, -1] - np.outer(shift, shift), self.centre + shift

    def compressed(self) -> Samples | None:
        """A few rows with the same loss as all the samples, and no intercept; None if they would lack digits."""
        if not self.is_tall:
            return None
        covariance = self._covariance(self.moments)[0]
        try:
            root = np.linalg.cholesky(covariance, upper=True)
        except np.linalg.LinAlgError:
            return None
        if np.any(root.diagonal() ** 2 < _LEAST_SHARE * covariance.diagonal()):
            return None
        root *= np.sqrt(len(root))
        return Samples(root[:, :-1], root[:, -1], np.ones(len(root)))

    def intercept(self, coefficients: Array) -> float:
        """The best one for all the samples of a tall design."""
        means = self._covariance(self.moments)[1]
        return means[-1] - means[:-1] @ coefficients

    def training(self, rows: Array) -> _FromGram | _FromRows:
        uses = np.bincount(rows, minlength=len(self.samples.y))
        if self.is_tall and uses.max() == 1 and self.samples.weights[rows].any():
            others = np.flatnonzero(uses == 0)
            moments = self.moments - self._moments(others) if len(others) < len(rows) else self._moments(rows)
            covariance, means = self._covariance(moments)
            if np.all(covariance.diagonal() * moments[-1, -1] >= _LEAST_SHARE * self.moments.diagonal()[:-1]):
                return _FromGram(means[:-1], means[-1], covariance[:-1, :-1].copy(), covariance[-1, :-1])
        return _FromRows(self.samples.take(rows).with_weight(), self.has_intercept)
