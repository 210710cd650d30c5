"""The benchmark models, each as a model string and as an independent NumPy objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from examples.datasets import Array

Data = dict[str, Any]


@dataclass(frozen=True)
class Family:
    """A model: its text for polynewton, and ``objective(x, data)``, which judges every solver."""

    model: str
    objective: Callable[[Array, Data], float]


def _least_squares(x: Array, data: Data) -> float:
    return 0.5 * np.sum((data["A"] @ x - data["b"]) ** 2)


def _lasso(x: Array, data: Data) -> float:
    return _least_squares(x, data) + data["lam"] * np.abs(x).sum()


def _logistic(x: Array, data: Data) -> float:
    return np.logaddexp(0.0, -data["b"] * (data["A"] @ x)).sum() + data["lam"] * np.abs(x).sum()


def _slope(x: Array, data: Data) -> float:
    return _least_squares(x, data) + data["lam"] * (data["w"] @ np.sort(np.abs(x))[::-1])


def _group(x: Array, data: Data) -> float:
    return _least_squares(x, data) + data["lam"] * np.sqrt(np.bincount(data["groups"], x**2)).sum()


def _fused(x: Array, data: Data) -> float:
    return _lasso(x, data) + data["mu"] * np.abs(np.diff(x)).sum()


def _denoising(x: Array, data: Data) -> float:
    return 0.5 * np.sum((x - data["b"]) ** 2) + data["lam"] * np.abs(data["D"] @ x).sum()


LASSO = Family("0.5*sum_squares(A@x - b) + lam*norm1(x)", _lasso)
LOGISTIC = Family("sum(logistic(-b*(A@x))) + lam*norm1(x)", _logistic)
SLOPE = Family("0.5*sum_squares(A@x - b) + lam*slope(x, w)", _slope)
GROUP = Family("0.5*sum_squares(A@x - b) + lam*group_norm(x, groups)", _group)
FUSED = Family("0.5*sum_squares(A@x - b) + mu*tv(x) + lam*norm1(x)", _fused)
DENOISING = Family("0.5*sum_squares(x - b) + lam*norm1(D@x)", _denoising)
