"""Checks of the options that users pass to a solve."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

from polynewton.errors import ModelError


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < below:
        bound = "" if below == math.inf else f" below {below:g}"
        raise ModelError(f"{name} must be a positive number{bound}, not {value!r}.")
    return float(value)


def seconds(name: str, value: Any) -> float | None:
    """A limit on time, which may be zero; None if there is none."""
    is_single = getattr(value, "size", 1) == 1
    if value is None or (is_single and value == math.inf):
        return None
    return 0.0 if is_single and value == 0 else positive(name, value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= float(value) < math.inf
        or float(value) % 1
    ):
        raise ModelError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(float(value))


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
