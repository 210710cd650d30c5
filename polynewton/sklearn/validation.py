"""How an estimator chooses its ``alpha``: a grid, a warm-started path on each fold, and a fit at the best."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from polynewton import options
from polynewton.arrays import Array, largest
from polynewton.errors import ModelError
from polynewton.instance import located
from polynewton.problem import Problem
from polynewton.sklearn.base import Fit, LinearModel
from polynewton.sklearn.samples import Samples
from polynewton.tuning.threshold import find_threshold

FoldPath = Callable[[Array, Array], list[Fit]]
"""From the training rows and the weights, the fits."""


class Search(NamedTuple):
    grid: Array
    path: FoldPath
    refit: Callable[[float], Fit]
    """From a weight, the fit to all the samples."""


class CrossValidated(LinearModel):
    alphas: Any
    eps: float
    cv: Any
    scoring: Any
    n_jobs: int | None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose ``alpha_``, and fit all the samples with it.

        Parameters
        ----------
        X : array or sparse matrix
            One row for each sample.
        y : array
        sample_weight : array, optional
        **params
            Metadata for the splitter and the scorer, such as ``groups``.

        Returns
        -------
        self
        """
        samples, dtype = self._samples(X, y, sample_weight)
        to_splitter, to_scorer = self._routed(sample_weight, params)
        targets = self.classes_[samples.y] if is_classifier(self) else samples.y
        splitter = check_cv(self.cv, targets, classifier=is_classifier(self))
        rows = np.arange(len(targets))
        splits = [(rows[training], rows[held]) for training, held in splitter.split(X, targets, **to_splitter)]
        self.alphas_, path, refit = self._prepared(samples)
        tasks = (delayed(self._fold)(samples, targets, path, *split, to_scorer) for split in splits)
        self.loss_path_ = np.column_stack(Parallel(self.n_jobs)(tasks))
        means = self.loss_path_.mean(axis=1)
        if not np.isfinite(means).any():
            raise ValueError("The held-out loss is not finite at any alpha. Does every fold have samples with weight?")
        self.alpha_ = float(self.alphas_[np.nanargmin(means)])
        self._keep(refit(self.alpha_), dtype)
        return self

    def _prepared(self, samples: Samples) -> Search:
        weighted = samples.with_weight()
        return Search(
            self._grid(samples, lambda: self._problems(weighted, 1.0)),
            lambda rows, alphas: self._path(samples.take(rows), alphas),
            lambda alpha: self._solved(weighted, self._problems(weighted, alpha)),
        )

    def _grid(self, samples: Samples, problems: Callable[[], list[Problem]]) -> Array:
        """The weights, from the simplest model on unless the user gave them."""
        if not isinstance(self.alphas, numbers.Integral):
            given = np.asarray(self.alphas, float)
            if given.ndim != 1 or not len(given) or not np.isfinite(given).all():
                raise ModelError(f"alphas must be a count, or a sequence of finite numbers, not {self.alphas!r}.")
            return np.sort(given)[::-1]
        count, eps = options.whole("alphas", self.alphas), options.positive("eps", self.eps, 1.0)
        found = [vanishing for problem in problems() if (vanishing := _vanishing_weight(problem))]
        if found:
            weight, sense = max(found, key=lambda own: own[0] ** own[1])
            return weight * np.geomspace(1.0, eps**sense, count)
        # As in glmnet, a penalty that never vanishes gets a grid on both sides of the lasso's first weight.
        targets = self._posed(samples)[1].reshape(len(samples.y), -1)
        first = largest(samples.X.T @ (samples.shares[:, None] * (targets - samples.shares @ targets))) or 1.0
        return first * np.geomspace(1.0 / eps, eps, count)

    def _fold(
        self, samples: Samples, targets: Array, path: FoldPath, training: Array, held: Array, to_scorer: dict[str, Any]
    ) -> Array:
        """The held-out loss, or minus the score, at each weight."""
        fits, unseen = path(training, self.alphas_), samples.take(held)
        if self.scoring is None:
            with np.errstate(all="ignore"):
                return self._held_out(unseen, fits)
        scorer, trial, losses = get_scorer(self.scoring), copy.copy(self), []
        trial.__dict__.pop("feature_names_in_", None)
        metadata = {name: _of_rows(value, held, len(targets)) for name, value in to_scorer.items()}
        for fit in fits:
            trial._keep(fit, np.float64)
            losses.append(-scorer(trial, unseen.X, targets[held], **metadata))
        return np.array(losses)

    def _held_out(self, samples: Samples, fits: list[Fit]) -> Array:
        coefficients, intercepts = (np.array(part) for part in zip(*fits))
        products = coefficients.reshape(-1, coefficients.shape[-1]) @ samples.X.T
        scores, shares = products.reshape(*intercepts.shape, -1) + intercepts[..., None], samples.shares
        return np.array([shares @ self._losses(samples, own.T) for own in scores])

    def _losses(self, samples: Samples, scores: Array) -> Array:
        """The loss of each sample, given its linear predictor."""
        raise NotImplementedError

    def _routed(self, sample_weight: Any, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The metadata for the splitter and for the scorer."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if get_config()["enable_metadata_routing"]:
            # The fit itself always takes the weights, so they are routed only to those who ask for them.
            is_wanted = self.scoring is not None or self._router().consumes("fit", ["sample_weight"])
            routed = process_routing(self, "fit", **params, **(weights if is_wanted else {}))
            return routed["splitter"]["split"], routed["scorer"]["score"] if self.scoring is not None else {}
        if unknown := sorted(set(params) - {"groups"}):
            raise ValueError(f"Without enable_metadata_routing, fit takes sample_weight and groups, not {unknown[0]}.")
        return params, weights

    def _router(self) -> Any:
        router = MetadataRouter(owner=type(self).__name__)
        router.add(splitter=check_cv(self.cv), method_mapping=MethodMapping().add(caller="fit", callee="split"))
        if self.scoring is not None:
            router.add(
                scorer=get_scorer(self.scoring), method_mapping=MethodMapping().add(caller="fit", callee="score")
            )
        return router

    def get_metadata_routing(self) -> Any:
        """The router, which passes metadata on to the splitter and the scorer."""
        return self._router().add_self_request(self)


def _of_rows(value: Any, rows: Array, count: int) -> Any:
    return _safe_indexing(value, rows) if np.ndim(value) and len(value) == count else value


def _vanishing_weight(problem: Problem) -> tuple[float, int] | None:
    """The weight at which the penalty vanishes, and 1 if it is active below that; None if there is none."""
    try:
        with located(problem._instance.syntax):
            threshold = find_threshold(problem._instance, "alpha")
    except ModelError:
        return None
    return threshold.weight, threshold.sense
