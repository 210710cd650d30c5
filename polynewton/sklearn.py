"""Linear models for scikit-learn whose penalty is a string in the model language."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax

from polynewton.arrays import Array, Matrix, Shape
from polynewton.errors import ModelError
from polynewton.extras import needs
from polynewton.language.data import admit
from polynewton.language.labels import Labels
from polynewton.language.syntax import parse
from polynewton.problem import Problem

with needs("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

__all__ = ["Classifier", "Regressor"]

_INPUT = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}
_OWN_NAMES = ("alpha", "w", "W", "_X", "_y", "_s", "_t")
_SHORT_NAMES = {"l1": "alpha*norm1(w)", "l2": "alpha*sum_squares(w)/2"}
"""scikit-learn's names of penalties."""
_NEARLY_ZERO = 1e-100
"""A penalty is sparse if its prox sends coefficients of this size to zero."""
_NO_LOSS = "0*sum({}) + sum_squares(_t)"
"""With one class left the penalty alone decides the coefficients, and the intercept only needs some value."""
_CERTAIN = 1e30
"""Stands for the infinite intercept of a class without weight, so that scores stay finite."""


class _SparsePenalty(str):
    """The text of a penalty that sets coefficients to zero.

    scikit-learn's `SelectFromModel` keeps the nonzero coefficients only if ``estimator.penalty == "l1"``, and
    otherwise those above the mean. There is no tag for this, so a fitted estimator's penalty also equals ``"l1"``.
    """

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return other in (str(self), "l1")


class _LinearModel(BaseEstimator):
    """Its models name the design ``_X``, the targets ``_y``, the sample weights ``_s`` and the intercept ``_t``."""

    def __init__(
        self,
        penalty: str = "alpha*norm1(w)",
        alpha: float = 1.0,
        *,
        data: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.alpha, self.data, self.fit_intercept = penalty, alpha, data, fit_intercept
        self.method, self.tol, self.max_iter = method, tol, max_iter

    @property
    def penalty(self) -> str:
        given = vars(self)["penalty"]
        return _SparsePenalty(given) if isinstance(given, str) and vars(self).get("_sparse_penalty") == given else given

    @penalty.setter
    def penalty(self, value: str) -> None:
        self.__dict__["penalty"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, as they were given."""
        return super().get_params(deep) | {"penalty": vars(self)["penalty"]}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _solve(self, loss: str, X: Matrix, y: Array, weights: Array) -> tuple[Array, Array]:
        """Coefficients and intercepts, with a row for each column of ``y``. The loss has ``{}`` for the prediction."""
        if taken := [name for name in self.data or () if name in _OWN_NAMES]:
            raise ModelError(f"data cannot have the name '{taken[0]}', which the estimator uses itself.")
        outputs = y.shape[1:]
        variables: dict[str, Shape] = {"W" if outputs else "w": (X.shape[1], *outputs)}
        prediction = f"_X@{next(iter(variables))}" + " + _t" * bool(self.fit_intercept)
        variables |= {"_t": outputs} if self.fit_intercept else {}
        penalty, constraints = _spell_out(given := vars(self)["penalty"], outputs)
        model = f"{loss.replace('{}', f'({prediction})')} + {penalty}"
        model += f"\nsubject to {', '.join(constraints)}" if constraints else ""
        design = admit("X", X)
        if hasattr(self, "feature_names_in_"):
            design = replace(design, labels=(None, Labels("X", self.feature_names_in_)))
        data = {**(self.data or {}), "alpha": self.alpha, "_X": design, "_y": y, "_s": weights / weights.sum()}
        problem = Problem(model, data, variables=variables)
        nearly_zero = problem.canonical.prox_map(
            {name: np.full(shape, _NEARLY_ZERO) for name, shape in variables.items()}, coupled=False
        )
        self._sparse_penalty = None if nearly_zero["W" if outputs else "w"].all() else given
        result = problem.solve(self.method, tol=self.tol, max_iter=self.max_iter)
        self.n_iter_, self.status_ = result.iterations, result.status
        return result["W" if outputs else "w"].T, result["_t"] if self.fit_intercept else np.zeros(outputs)

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_


def _spell_out(penalty: str, outputs: Shape) -> tuple[str, list[str]]:
    """The penalty and its constraints in the model's own variable: ``w`` for one output, else ``W``."""
    syntax = parse(penalty)
    if syntax.maximize:
        raise ModelError("A penalty is minimised; it cannot start with 'maximize'.")

    def copies(text: str) -> list[str]:
        if not outputs:
            return [re.sub(r"\bW\b", "w[:, None]", text)]
        return list(dict.fromkeys(re.sub(r"\bw\b", f"W[:, {j}]", text) for j in range(outputs[0])))

    if "w" in syntax.names and "W" in syntax.names:
        raise ModelError("Write the penalty in w, the coefficients of one output, or in W, those of all; not in both.")
    objective, *constraints = (syntax.text[slice(*node.span)] for node in (syntax.objective, *syntax.constraints))
    objective = _SHORT_NAMES.get(objective, objective)
    return " + ".join(f"({text})" for text in copies(objective)), [own for text in constraints for own in copies(text)]


def _weighted_rows(X: Matrix, y: Array, sample_weight: Any) -> tuple[Matrix, Array, Array]:
    """The samples that count, with their weights."""
    weights = _check_sample_weight(sample_weight, X, dtype=np.float64)
    if weights.min() < 0 or not weights.any():
        raise ValueError("Sample weights must not be negative, and cannot all be zero.")
    kept = np.flatnonzero(weights)
    return (X, y, weights) if len(kept) == len(y) else (X[kept], y[kept], weights[kept])


class Regressor(RegressorMixin, _LinearModel):
    """Least squares with any penalty: half the weighted mean of the squared errors, plus the penalty.

    With the default penalty it is scikit-learn's ``Lasso``. The intercept is not penalised.

    Parameters
    ----------
    penalty : str
        An expression in ``alpha`` and the coefficients ``w``, which may end in ``subject to`` and constraints. With
        several outputs it applies to each; to tie them together, write it in the matrix ``W`` of features by outputs.
        ``"l1"`` is short for ``"alpha*norm1(w)"``, and ``"l2"`` for ``"alpha*sum_squares(w)/2"``.
    alpha : float
        The value of ``alpha`` in the penalty.
    data : mapping, optional
        Other data that the penalty names, such as groups.
    fit_intercept : bool
    method, tol, max_iter
        As for `Problem.solve`.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        With several outputs, one row or entry for each.
    n_iter_ : int
    status_ : str

    Examples
    --------
    >>> from polynewton.sklearn import Regressor
    >>> model = Regressor(alpha=0.5).fit([[-1, 0], [1, 0], [-1, 1], [1, 1]], [0, 4, 0, 4])
    >>> model.coef_.round(6), round(model.intercept_, 6)
    (array([1.5, 0. ]), 2.0)
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients and the intercept."""
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=True, **_INPUT)
        loss = "0.5*sum(_s*{}**2)" if y.ndim == 1 else "0.5*sum(_s[:, None]*{}**2)"
        self.coef_, intercept = self._solve(loss.format("({} - _y)"), *_weighted_rows(X, y, sample_weight))
        self.intercept_ = intercept if y.ndim == 2 else float(intercept)
        return self

    def predict(self, X: Any) -> Array:
        """The fitted values."""
        return self._scores(X)


class Classifier(ClassifierMixin, _LinearModel):
    """Logistic regression with any penalty: the weighted mean of the log loss, plus the penalty.

    More than two classes get the multinomial loss, with one output a class. The parameters and attributes are those
    of `Regressor`, with ``classes_``; ``coef_`` has one row for two classes. A class whose samples all have
    weight zero stays in ``classes_``; with an intercept, its probability is zero.

    Examples
    --------
    >>> from polynewton.sklearn import Classifier
    >>> Classifier().fit([[-2], [-1], [1], [2]], ["no", "no", "yes", "yes"]).predict([[3]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        penalty: str = "alpha*norm1(w)",
        alpha: float = 0.01,
        *,
        data: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            penalty, alpha, data=data, fit_intercept=fit_intercept, method=method, tol=tol, max_iter=max_iter
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients and the intercepts."""
        X, y = validate_data(self, X, y, **_INPUT)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise ValueError(f"A classifier needs two classes or more, but there is only one class: {y[0]}.")
        X, labels, weights = _weighted_rows(X, labels, sample_weight)
        # The intercept of a class without weight falls for ever. The model is its limit, where that class has no loss.
        present = np.unique(labels) if self.fit_intercept else np.arange(len(self.classes_))
        if len(self.classes_) == 2:
            loss = "sum(_s*logistic(-_y*{}))" if len(present) == 2 else _NO_LOSS
            coefficients, intercept = self._solve(loss, X, 2.0 * labels - 1.0, weights)
            self.coef_ = coefficients[None]
            self.intercept_ = intercept[None] if len(present) == 2 else (2.0 * present - 1.0) * _CERTAIN
            return self
        columns = "" if len(present) == len(self.classes_) else f"[:, {present.tolist()}]"
        loss = "_s@log_sum_exp({}" + columns + ", axis=1) - sum(_s[:, None]*_y*{})"
        loss = loss if len(present) > 1 else _NO_LOSS
        self.coef_, intercept = self._solve(loss, X, np.eye(len(self.classes_))[labels], weights)
        self.intercept_ = np.full(len(self.classes_), -_CERTAIN)
        self.intercept_[present] = intercept[present] - intercept[present].mean()
        return self

    def decision_function(self, X: Any) -> Array:
        """The score of each class; for two classes, the log odds of the second."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of the probability of each class."""
        scores = self.decision_function(X)
        return log_expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        return np.exp(self.predict_log_proba(X))
