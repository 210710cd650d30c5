"""Penalised regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from polynewton.arrays import Array
from polynewton.sklearn import losses
from polynewton.sklearn.base import INPUT, Fit, LinearModel
from polynewton.sklearn.samples import Samples


class RegressionModel(RegressorMixin, LinearModel):
    """A regression, however its ``alpha`` is chosen."""

    loss: str
    epsilon: float
    quantile: float
    power: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        positive_only = self.loss in ("poisson", "gamma") or (self.loss == "tweedie" and self.power != 0)
        tags.target_tags.multi_output = not positive_only
        tags.target_tags.positive_only = positive_only
        tags.regressor_tags.poor_score = self.loss not in ("squared_error", "squared")  # The score is of squares.
        return tags

    def _loss(self) -> losses.SampleLoss:
        return losses.of_numbers(self.loss, self.epsilon, self.quantile, self.power)

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, Any]:
        loss = self._loss()
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=not loss.has_log_link, **INPUT)
        samples = Samples.of(X, y.astype(np.float64, copy=False), sample_weight)
        if loss.has_log_link and (y.min() < 0 or (y.min() == 0 and not loss.allows_zero)):
            wanted = "must not be negative" if loss.allows_zero else "must be positive"
            raise ValueError(f"The targets of the {self.loss} loss {wanted}, but the least is {y.min():g}.")
        if loss.has_log_link and not samples.weights @ y > 0 and samples.weights.any():
            raise ValueError(f"The {self.loss} loss needs a positive target that has a weight.")
        return samples, X.dtype

    def _posed(self, samples: Samples) -> tuple[losses.SampleLoss, Array]:
        return self._loss(), samples.y

    def _as_attributes(self, samples: Samples, coefficients: Array, intercepts: Array) -> Fit:
        return coefficients, intercepts

    def _losses(self, samples: Samples, scores: Array) -> Array:
        """The loss of each sample. With several outputs it is their mean."""
        values = self._loss().values(scores, samples.y)
        return values if values.ndim == 1 else values.mean(axis=1)

    def predict(self, X: Any) -> Array:
        """The fitted values: the mean, or for the quantile loss that quantile."""
        scores = self._scores(X)
        return np.exp(scores) if self._loss().has_log_link else scores


class Regressor(RegressionModel):
    """Regression with any penalty: the weighted mean of a loss, plus the penalty.

    With the defaults it is scikit-learn's ``Lasso``. The intercept is not penalised.

    Parameters
    ----------
    penalty : str
        An expression in ``alpha`` and the coefficients ``w``, which may end in ``subject to`` and constraints. With
        several outputs it applies to each; to tie them together, write it in the matrix ``W`` of features by outputs.
        ``"l1"`` is short for ``"alpha*norm1(w)"``, and ``"l2"`` for ``"alpha*sum_squares(w)/2"``.
    alpha : float
        The value of ``alpha`` in the penalty.
    loss : str
        ``"squared_error"`` is half the square, ``"huber"`` continues that linearly, and ``"quantile"`` is the pinball
        loss. ``"poisson"``, ``"gamma"`` and ``"tweedie"`` are half the deviance, with a log link, for one output.
    epsilon : float
        The error at which the Huber loss turns linear, in the units of the targets.
    quantile : float
        The level of the quantile loss.
    power : float
        The power of the Tweedie loss: 0 for least squares, or at least 1. Above 2 the model is not convex.
    data : mapping, optional
        Other data that the penalty names, such as groups.
    fit_intercept : bool
    method, tol, max_iter
        As for `Problem.solve`.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        With several outputs, one row or entry for each. They are rounded to single precision if the design has it.
    n_iter_ : int
    status_ : str

    Examples
    --------
    >>> from polynewton.sklearn import Regressor
    >>> model = Regressor(alpha=0.5).fit([[-1, 0], [1, 0], [-1, 1], [1, 1]], [0, 4, 0, 4])
    >>> model.coef_.round(6), round(model.intercept_, 6)
    (array([1.5, 0. ]), 2.0)
    """

    def __init__(
        self,
        penalty: str = "alpha*norm1(w)",
        alpha: float = 1.0,
        *,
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
        self.penalty, self.alpha, self.data, self.fit_intercept = penalty, alpha, data, fit_intercept
        self.loss, self.epsilon, self.quantile, self.power = loss, epsilon, quantile, power
        self.method, self.tol, self.max_iter = method, tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients and the intercept.

        Parameters
        ----------
        X : array or sparse matrix
            One row for each sample.
        y : array
        sample_weight : array, optional

        Returns
        -------
        self
        """
        samples, dtype = self._samples(X, y, sample_weight)
        self._fit(samples, self.alpha, dtype)
        return self
