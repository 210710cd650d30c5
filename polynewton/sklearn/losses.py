"""The estimators' losses, each as a model's text and as a function for held-out samples."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import huber, logsumexp, xlogy

from polynewton import options
from polynewton.arrays import Array
from polynewton.errors import ModelError


@dataclass(frozen=True)
class SampleLoss:
    text: str
    """The loss in the linear predictor ``{eta}``, the targets ``_y`` and the sample weights ``{s}``."""
    values: Callable[[Array, Array], Array]
    """The loss of each sample, given the predictor and the targets. The text may leave a constant out."""
    has_log_link: bool = False
    allows_zero: bool = True
    """With a log link: whether a target may be zero."""
    is_joint: bool = False
    """Whether several outputs are solved together even if the penalty does not tie them."""


SQUARED = SampleLoss("0.5*sum({s}*({eta} - _y)**2)", lambda eta, y: 0.5 * (eta - y) ** 2, is_joint=True)
POISSON = SampleLoss(
    "sum({s}*(exp({eta}) - _y*{eta}))", lambda eta, y: np.exp(eta) - y * eta + xlogy(y, y) - y, has_log_link=True
)
GAMMA = SampleLoss(
    "sum({s}*({eta} + _y*exp(-{eta})))",
    lambda eta, y: eta + y * np.exp(-eta) - np.log(y) - 1.0,
    has_log_link=True,
    allows_zero=False,
)
LOGISTIC = SampleLoss("sum({s}*logistic(-_y*{eta}))", lambda eta, y: np.logaddexp(0.0, -y * eta))
MULTINOMIAL = SampleLoss(
    "_s@log_sum_exp({eta}, axis=1) - sum({s}*_y*{eta})",
    lambda eta, y: logsumexp(eta, axis=1) - (y * eta).sum(axis=1),
    is_joint=True,
)
_OF_CLASSES = {
    "log_loss": LOGISTIC,
    "logistic": LOGISTIC,
    "hinge": SampleLoss("sum({s}*pos(1 - _y*{eta}))", lambda eta, y: np.maximum(1.0 - y * eta, 0.0)),
    "squared_hinge": SampleLoss("sum({s}*pos(1 - _y*{eta})**2)", lambda eta, y: np.maximum(1.0 - y * eta, 0.0) ** 2),
}


def of_classes(name: str) -> SampleLoss:
    """The loss for targets of -1 and 1."""
    options.one_of("loss", name, tuple(_OF_CLASSES))
    return _OF_CLASSES[name]


def of_numbers(name: str, epsilon: float, quantile: float, power: float) -> SampleLoss:
    """The loss of a regression. Only the parameter that it uses is checked."""
    makers: dict[str, Callable[[], SampleLoss]] = {
        "squared_error": lambda: SQUARED,
        "squared": lambda: SQUARED,
        "huber": lambda: _huber(options.positive("epsilon", epsilon)),
        "quantile": lambda: _pinball(quantile),
        "poisson": lambda: POISSON,
        "gamma": lambda: GAMMA,
        "tweedie": lambda: _tweedie(power),
    }
    options.one_of("loss", name, tuple(makers))
    return makers[name]()


def _huber(epsilon: float) -> SampleLoss:
    return SampleLoss(f"0.5*sum({{s}}*huber({{eta}} - _y, {float(epsilon)!r}))", lambda eta, y: huber(epsilon, eta - y))


def _pinball(quantile: Any) -> SampleLoss:
    if not (isinstance(quantile, numbers.Real) and 0 < float(quantile) < 1):
        raise ModelError(f"quantile must lie strictly between 0 and 1, not {quantile!r}.")
    q = float(quantile)
    return SampleLoss(
        f"sum({{s}}*maximum({q!r}*(_y - {{eta}}), {q - 1!r}*(_y - {{eta}})))",
        lambda eta, y: np.maximum(q * (y - eta), (q - 1) * (y - eta)),
    )


def _tweedie(power: Any) -> SampleLoss:
    """Half the deviance. It is convex in the logarithm of the mean up to the power 2."""
    if not (isinstance(power, numbers.Real) and (power == 0 or 1 <= float(power) < np.inf)):
        raise ModelError(f"power must be 0, or at least 1, not {power!r}.")
    if named := {0.0: SQUARED, 1.0: POISSON, 2.0: GAMMA}.get(float(power)):
        return named
    a, b = 2.0 - float(power), 1.0 - float(power)
    return SampleLoss(
        f"sum({{s}}*exp({a!r}*{{eta}}))/({a!r}) + sum({{s}}*_y*exp({b!r}*{{eta}}))/{-b!r}",
        lambda eta, y: np.exp(a * eta) / a - y * np.exp(b * eta) / b + y**a / (a * b),
        has_log_link=True,
        allows_zero=a > 0,
    )
