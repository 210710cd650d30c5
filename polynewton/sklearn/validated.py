"""The estimators that choose their ``alpha`` by cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.problem import Problem
from polynewton.sklearn.base import Fit
from polynewton.sklearn.classifier import ClassificationModel
from polynewton.sklearn.least_squares import CentredFolds, separable_penalties
from polynewton.sklearn.losses import SQUARED
from polynewton.sklearn.regressor import RegressionModel
from polynewton.sklearn.samples import Samples
from polynewton.sklearn.validation import CrossValidated, Search
from polynewton.steps.quadratic.path import least_squares_path


class RegressorCV(RegressionModel, CrossValidated):
    """`Regressor` with ``alpha`` chosen by cross-validation, on warm-started paths.

    With the defaults it is scikit-learn's ``LassoCV``. The other parameters and attributes are those of `Regressor`.

    Parameters
    ----------
    alphas : int or sequence of float
        The values to try, or how many. A count starts at the value at which the penalty vanishes.
    eps : float
        The last of those values over the first. For a penalty that never vanishes, such as a ridge, the values run
        from ``1/eps`` to ``eps`` times the lasso's first.
    cv : int, splitter or iterable, optional
        As in scikit-learn. The default is five folds.
    scoring : str or callable, optional
        A scikit-learn scorer, in place of the held-out loss.
    n_jobs : int, optional
        How many folds are solved at once.

    Attributes
    ----------
    alpha_ : float
    alphas_ : ndarray
    loss_path_ : ndarray
        The held-out mean loss, or minus the score, with a row for each alpha and a column for each fold.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from polynewton.sklearn import RegressorCV
    >>> round(RegressorCV().fit(*load_diabetes(return_X_y=True)).alpha_, 5)
    0.00375
    """

    def __init__(
        self,
        penalty: str = "alpha*norm1(w)",
        *,
        alphas: Any = 100,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        loss: str = "squared_error",
        epsilon: float = 1.35,
        quantile: float = 0.5,
        power: float = 1.5,
        data: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.data, self.fit_intercept = penalty, data, fit_intercept
        self.alphas, self.eps, self.cv, self.scoring, self.n_jobs = alphas, eps, cv, scoring, n_jobs
        self.loss, self.epsilon, self.quantile, self.power = loss, epsilon, quantile, power
        self.method, self.tol, self.max_iter = method, tol, max_iter

    @property
    def mse_path_(self) -> Array:
        """As in ``LassoCV``: twice ``loss_path_``, where that is of squared errors."""
        if self.scoring is not None or self._loss() is not SQUARED:
            raise AttributeError("Only the squared error without a scorer has mse_path_. Use loss_path_.")
        return 2.0 * self.loss_path_

    def _prepared(self, samples: Samples) -> Search:
        """Least squares needs only Gram matrices, and with a separable penalty it keeps a factor along the path."""
        if self._loss() is not SQUARED or samples.y.ndim > 1 or self.method != "auto" or self.max_iter is not None:
            return super()._prepared(samples)
        folds = CentredFolds(samples, bool(self.fit_intercept))
        compressed = folds.compressed()

        def problems(alpha: float) -> list[Problem]:
            if compressed is None:
                return self._problems(samples.with_weight(), alpha)
            return [self._problem(SQUARED, compressed, alpha, has_intercept=False)]

        def refit(alpha: float) -> Fit:
            coefficients, intercept = self._solved(samples, problems(alpha))
            return coefficients, intercept if compressed is None else np.asarray(folds.intercept(coefficients))

        grid = self._grid(samples, lambda: problems(1.0))
        penalties = separable_penalties(lambda own: self._problem(SQUARED, own, grid[0], False), samples, grid)

        def path(rows: Array, alphas: Array) -> list[Fit]:
            fits = []
            if penalties:
                fold = folds.training(rows)
                fits = [(w, np.asarray(fold.intercept(w))) for w in least_squares_path(fold, penalties, self.tol)]
            if len(rest := alphas[len(fits) :]):  # Coordinate updates leave exact zeros, and need no polish.
                fits += self._path(samples.take(rows), rest, polish=not penalties)
            return fits

        return Search(grid, path, refit)


class ClassifierCV(ClassificationModel, CrossValidated):
    """`Classifier` with ``alpha`` chosen by cross-validation, on warm-started paths.

    Its parameters and attributes are those of `Classifier` and `RegressorCV`. The default folds are stratified, and
    class weights are those of all the samples.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from polynewton.sklearn import ClassifierCV
    >>> ClassifierCV("l2", alphas=[10, 0.01], cv=3).fit(*load_iris(return_X_y=True)).alpha_
    0.01
    """

    def __init__(
        self,
        penalty: str = "alpha*norm1(w)",
        *,
        alphas: Any = 30,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        loss: str = "log_loss",
        class_weight: Mapping[Any, float] | str | None = None,
        data: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.data, self.fit_intercept = penalty, data, fit_intercept
        self.alphas, self.eps, self.cv, self.scoring, self.n_jobs = alphas, eps, cv, scoring, n_jobs
        self.loss, self.class_weight = loss, class_weight
        self.method, self.tol, self.max_iter = method, tol, max_iter
