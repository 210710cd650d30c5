"""What the estimators share: the problems that they pose, and the way from solutions to coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from polynewton.arrays import Array, Shape
from polynewton.errors import ModelError
from polynewton.language.data import admit
from polynewton.language.labels import Labels
from polynewton.problem import Problem
from polynewton.result import CERTIFIED, Variables
from polynewton.sklearn.losses import SampleLoss
from polynewton.sklearn.penalties import SparsePenalty, penalised, ties_outputs
from polynewton.sklearn.samples import Samples

INPUT = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}
_OWN_NAMES = ("alpha", "w", "W", "_X", "_y", "_s", "_t")
_NEARLY_ZERO = 1e-100
"""A penalty is sparse if its prox sends coefficients of this size to zero."""

Fit = tuple[Array, Array]
"""Coefficients and intercepts, shaped like ``coef_`` and ``intercept_``."""


class LinearModel(BaseEstimator):
    """Its models name the design ``_X``, the targets ``_y``, the sample weights ``_s`` and the intercept ``_t``."""

    data: Mapping[str, Any] | None
    fit_intercept: bool
    method: str
    tol: float
    max_iter: int | None

    @property
    def penalty(self) -> str:
        given = vars(self)["penalty"]
        return SparsePenalty(given) if isinstance(given, str) and vars(self).get("_sparse_penalty") == given else given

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

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, Any]:
        """The checked samples, and the type in which the design came."""
        raise NotImplementedError

    def _posed(self, samples: Samples) -> tuple[SampleLoss, Array]:
        """The loss of these samples, and their targets as it takes them."""
        raise NotImplementedError

    def _as_attributes(self, samples: Samples, coefficients: Array, intercepts: Array) -> Fit:
        """A solution in the form of ``coef_`` and ``intercept_``."""
        raise NotImplementedError

    def _problems(self, samples: Samples, alpha: float) -> list[Problem]:
        """One problem, or one for each output if nothing ties the outputs."""
        loss, targets = self._posed(samples)
        if targets.ndim == 1 or loss.is_joint or ties_outputs(vars(self)["penalty"]):
            return [self._problem(loss, replace(samples, y=targets), alpha)]
        return [self._problem(loss, replace(samples, y=column), alpha) for column in targets.T]

    def _problem(self, loss: SampleLoss, samples: Samples, alpha: float, has_intercept: bool = True) -> Problem:
        if taken := [name for name in self.data or () if name in _OWN_NAMES]:
            raise ModelError(f"data cannot have the name '{taken[0]}', which the estimator uses itself.")
        outputs, has_intercept = samples.y.shape[1:], has_intercept and bool(self.fit_intercept)
        name = "W" if outputs else "w"
        variables: dict[str, Shape] = {name: (samples.X.shape[1], *outputs)} | (
            {"_t": outputs} if has_intercept else {}
        )
        text = loss.text.format(eta=f"(_X@{name}{' + _t' * has_intercept})", s="_s[:, None]" if outputs else "_s")
        design = admit("X", samples.X)
        if hasattr(self, "feature_names_in_"):
            design = replace(design, labels=(None, Labels("X", self.feature_names_in_)))
        data = {**(self.data or {}), "alpha": alpha, "_X": design, "_y": samples.y, "_s": samples.shares}
        return Problem(penalised(text, vars(self)["penalty"], outputs), data, variables=variables)

    def _fit(self, samples: Samples, alpha: float, dtype: Any) -> None:
        samples = samples.with_weight()
        self._keep(self._solved(samples, self._problems(samples, alpha)), dtype)

    def _solved(self, samples: Samples, problems: list[Problem]) -> Fit:
        """The fit that the problems give. How their solves went is recorded."""
        self._sparse_penalty = vars(self)["penalty"] if _is_sparse(problems[0]) else None
        results = [problem.solve(self.method, tol=self.tol, max_iter=self.max_iter) for problem in problems]
        self.n_iter_ = max(result.iterations for result in results)
        self.status_ = min(results, key=lambda result: result.status in CERTIFIED).status
        return self._as_attributes(samples, *self._gathered(samples, results))

    def _keep(self, fit: Fit, dtype: Any) -> None:
        coefficients, intercepts = (part.astype(dtype) for part in fit)
        self.coef_, self.intercept_ = coefficients, intercepts if intercepts.ndim else float(intercepts)

    def _path(self, samples: Samples, alphas: Array, polish: bool = True) -> list[Fit]:
        """The fits for these weights, each solved from the one before."""
        samples = samples.with_weight()
        settings: dict[str, Any] = {"method": self.method, "tol": self.tol, "max_iter": self.max_iter, "polish": polish}
        paths = [own.path("alpha", alphas, progress=False, **settings) for own in self._problems(samples, alphas[0])]
        by_weight = zip(*(path.results for path in paths))
        return [self._as_attributes(samples, *self._gathered(samples, list(results))) for results in by_weight]

    def _gathered(self, samples: Samples, results: list[Any]) -> Fit:
        """The solutions of `_problems` as one, with a row for each output if the targets have columns."""
        fits = [_solution(result) for result in results]
        if len(fits) == 1 and (fits[0][0].ndim == 2 or samples.y.ndim == 1):
            return fits[0]
        return np.array([fit[0] for fit in fits]), np.array([fit[1] for fit in fits])

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **INPUT) @ self.coef_.T + self.intercept_


def _solution(result: Variables) -> Fit:
    values = result._variables
    coefficients = values["W" if "W" in values else "w"].T
    return coefficients, values.get("_t", np.zeros(coefficients.shape[:-1]))


def _is_sparse(problem: Problem) -> bool:
    nearly_zero = {name: np.full(shape, _NEARLY_ZERO) for name, shape in problem._instance.variables.items()}
    shrunk = problem.canonical.prox_map(nearly_zero, coupled=False)
    return not shrunk["W" if "W" in shrunk else "w"].all()
