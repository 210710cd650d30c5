"""Penalised linear classification."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from polynewton.arrays import Array
from polynewton.sklearn import losses
from polynewton.sklearn.base import INPUT, Fit, LinearModel
from polynewton.sklearn.samples import Samples

_NO_LOSS = "0*sum({eta}) + sum_squares(_t)"
"""With one class left the penalty alone decides the coefficients, and the intercept only needs some value."""
_CERTAIN = 1e30
"""Stands for the infinite intercept of a class without weight, so that scores stay finite."""


def _has_probabilities(model: ClassificationModel) -> bool:
    return model.loss in ("log_loss", "logistic")


class ClassificationModel(ClassifierMixin, LinearModel):
    """A classifier, however its ``alpha`` is chosen."""

    loss: str
    class_weight: Mapping[Any, float] | str | None

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, Any]:
        losses.of_classes(self.loss)
        X, y = validate_data(self, X, y, **INPUT)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise ValueError(f"A classifier needs two classes or more, but there is only one class: {y[0]}.")
        samples = Samples.of(X, labels, sample_weight)
        if self.class_weight is None:
            return samples, X.dtype
        if self.class_weight == "balanced":
            totals = np.bincount(labels, samples.weights)
            factors = 1.0 / np.where(totals > 0, totals, 1.0)
        else:
            factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not np.all((factors >= 0) & (factors < np.inf)):
            raise ValueError(f"Class weights must be finite and not negative, but they are {self.class_weight}.")
        return replace(samples, weights=samples.weights * factors[labels]), X.dtype

    def _coded(self, labels: Array) -> tuple[losses.SampleLoss, Array]:
        """Two classes are -1 and 1. More are the multinomial loss's indicators, or each against the rest."""
        loss, count = losses.of_classes(self.loss), len(self.classes_)
        if count == 2:
            return loss, 2.0 * labels - 1.0
        indicators = np.eye(count)[labels]
        return (losses.MULTINOMIAL, indicators) if loss is losses.LOGISTIC else (loss, 2.0 * indicators - 1.0)

    def _present(self, samples: Samples) -> Array:
        """The classes that the loss covers. One without weight is left out if its intercept would fall for ever."""
        is_unbounded = self.fit_intercept and _has_probabilities(self)
        return np.unique(samples.y) if is_unbounded else np.arange(len(self.classes_))

    def _posed(self, samples: Samples) -> tuple[losses.SampleLoss, Array]:
        (loss, targets), present = self._coded(samples.y), self._present(samples)
        if len(present) == 1:
            loss = replace(loss, text=_NO_LOSS)
        elif len(present) < len(self.classes_):
            loss = replace(loss, text=loss.text.replace("{eta}", f"{{eta}}[:, {present.tolist()}]", 1))
        return loss, targets

    def _as_attributes(self, samples: Samples, coefficients: Array, intercepts: Array) -> Fit:
        present = self._present(samples)
        if len(self.classes_) == 2:
            return coefficients[None], intercepts[None] if len(present) == 2 else (2.0 * present - 1.0) * _CERTAIN
        if not _has_probabilities(self):
            return coefficients, intercepts
        centred = np.full(len(self.classes_), -_CERTAIN)
        centred[present] = intercepts[present] - intercepts[present].mean()
        return coefficients, centred

    def _losses(self, samples: Samples, scores: Array) -> Array:
        """The loss of each sample. That of a class which the fit never saw is infinite at any weight, and left out."""
        loss, targets = self._coded(samples.y)
        values = loss.values(scores.reshape(targets.shape), targets).reshape(len(targets), -1).sum(axis=1)
        return np.where(values < 0.5 * _CERTAIN, values, 0.0)

    def decision_function(self, X: Any) -> Array:
        """The score of each class; for two classes, that of the second. With the log loss it is the log odds."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        """The class with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of the probability of each class. Only the log loss has it."""
        scores = self.decision_function(X)
        return log_expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else log_softmax(scores, axis=1)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class. Only the log loss has it."""
        return np.exp(self.predict_log_proba(X))


class Classifier(ClassificationModel):
    """Linear classification with any penalty: the weighted mean of a loss, plus the penalty.

    The other parameters and attributes are those of `Regressor`, with ``classes_``; ``coef_`` has one row for two
    classes. A class whose samples all have weight zero stays in ``classes_``; with an intercept, its probability is
    zero.

    Parameters
    ----------
    loss : str
        ``"log_loss"``, ``"hinge"`` or ``"squared_hinge"``. With more than two classes the first is the multinomial
        loss, and the others set each class against the rest.
    class_weight : mapping or "balanced", optional
        A factor on the weights of each class's samples. ``"balanced"`` gives all classes the same total.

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
        loss: str = "log_loss",
        class_weight: Mapping[Any, float] | str | None = None,
        data: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.alpha, self.data, self.fit_intercept = penalty, alpha, data, fit_intercept
        self.loss, self.class_weight = loss, class_weight
        self.method, self.tol, self.max_iter = method, tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients and the intercepts.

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
