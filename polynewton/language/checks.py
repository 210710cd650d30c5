"""What every expression must satisfy once it is built: finite numbers, and a tree of moderate size."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Values, everywhere
from polynewton.errors import ModelError, Span
from polynewton.language.data import infinity_error
from polynewton.language.tree import MAX_HEIGHT, Affine, Constant, Expr, Scaled, Total

_NODES_A_CHARACTER = 20
"""The most nodes for each character of an expression's text. Atoms that repeat an argument can grow exponentially."""


def is_finite(values: Values) -> bool:
    if isinstance(values, float):
        return math.isfinite(values)
    return math.isfinite(values.sum()) or everywhere(np.isfinite(values))


def overflow_error() -> ModelError:
    return ModelError("This evaluates to infinity or NaN. Look for an overflow, or a logarithm of zero.")


def check_result(value: Expr, span: Span, infinity: str | None) -> None:
    """``infinity`` describes an infinite bound in the expression, which may reach its constant part."""
    if value.height > MAX_HEIGHT:
        raise ModelError(f"Written out in simple operations, this is nested more than {MAX_HEIGHT} levels deep.")
    if value.count > _NODES_A_CHARACTER * (span[1] - span[0]):
        raise ModelError("These nested atoms repeat their arguments too often. Give the inner ones their own variable.")
    constant, factor = _numbers(value)
    if is_finite(factor) and is_finite(constant):
        return
    if infinity is None:
        raise overflow_error()
    if not is_finite(factor) or np.isnan(constant).any():
        raise infinity_error(infinity)


def _numbers(value: Expr) -> tuple[Values, Values]:
    """The constant part of an expression, and its factor."""
    if isinstance(value, Affine):
        return value.offset, value.scale
    if isinstance(value, Constant):
        if value.lazy:
            return 0.0, value.multiple[0] if value.multiple else 1.0
        return value.value.data if sp.issparse(value.value) else value.value, 1.0
    return value.offset if isinstance(value, Total) else 0.0, value.factor if isinstance(value, Scaled) else 1.0


@contextlib.contextmanager
def within_resources(span: Span) -> Iterator[None]:
    """Refuse a model that is inside every limit, and still too much for this machine or this depth of calls."""
    try:
        yield
    except MemoryError:
        raise ModelError("There is not enough memory to build this model. Check its shapes.", span) from None
    except RecursionError:
        raise ModelError("The model is nested too deeply. Give inner parts their own variable.", span) from None
