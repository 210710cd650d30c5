"""Array types and the few helpers that every layer uses."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from polynewton.errors import ModelError

Array: TypeAlias = NDArray[Any]
Values: TypeAlias = Any
"""An array, or one float that stands for an array of equal entries."""
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy sparse array."""
Shape: TypeAlias = tuple[int, ...]

EPS = float(np.finfo(float).eps)
ROUNDING = 8 * EPS
"""The relative error of a sum of a few rounded products."""
TINY = 1e-300
"""Added to a size that may be zero, so that it can be divided by."""
_PIECE = 1 << 15
"""A temporary of this many entries stays in the cache."""
_LONG_FOR_COPY = 20_000
"""From this size, two passes over an array cost less than a copy of its absolute values."""
_LONG_FOR_BLAS = 10_000
"""From this length, BLAS would wake its threads for an inner product, which costs more than it saves."""


def uniform(values: Values) -> bool:
    """Whether the values are held as a single number."""
    return type(values) is float or not isinstance(values, np.ndarray) or values.ndim == 0


def spread(values: Values, size: int) -> Array:
    """The values as an array of the given size."""
    return np.full(size, values) if uniform(values) else values


def collapse(values: Values) -> Values:
    """One float if all the entries are equal, else the array."""
    if uniform(values):
        return float(values)
    return float(values[0]) if values.size and (values == values[0]).all() else values


def take(values: Values, index: Array | slice) -> Values:
    """The entries at the index."""
    return values if uniform(values) else values[index]


def is_constant(values: Values, constant: float) -> bool:
    """Whether the values are held as exactly this one number."""
    return values == constant if type(values) is float else uniform(values) and bool(values == constant)


def everywhere(condition: Values) -> bool:
    """``np.all``, without its overhead on a single truth value."""
    return bool(condition if uniform(condition) else condition.all())


def largest(values: Values) -> float:
    """The largest absolute value, or zero for an empty array."""
    if uniform(values):
        return np.float64(abs(values))
    if values.size < _LONG_FOR_COPY:
        return np.maximum.reduce(np.abs(values), None, initial=0.0)
    return max(values.max(), -values.min())


def mean_size(vector: Array) -> float:
    """The mean absolute value. A long vector goes in pieces, since new memory costs more than the arithmetic."""
    return sum(np.abs(vector[start : start + _PIECE]).sum() for start in range(0, len(vector), _PIECE)) / len(vector)


def dot(a: Array, b: Array) -> float:
    """``a @ b`` for vectors, in one thread."""
    return a @ b if len(b) < _LONG_FOR_BLAS else np.einsum("i,i", a, b)  # type: ignore[return-value]


def inner(a: Values, b: Array) -> float:
    """The inner product."""
    return float(a * b.sum() if uniform(a) else dot(a, b))


def length(vector: Array) -> float:
    """The Euclidean norm."""
    return np.sqrt(dot(vector, vector))


def by_row(values: Values, x: Array) -> Values:
    """The values, shaped to multiply the rows of a vector or a matrix ``x``."""
    return values if x.ndim == 1 or uniform(values) else values[:, None]


def signs(size: int, seed: int = 0) -> Array:
    """A reproducible vector of random signs."""
    return np.random.default_rng(seed).integers(0, 2, size) * 2.0 - 1.0


def normals(size: int, seed: int = 0) -> Array:
    """A reproducible Gaussian vector. Unlike signs, its entries never cancel exactly."""
    return np.random.default_rng(seed).standard_normal(size)


def returned(owner: object, method: str, result: Any, size: int) -> Array:
    """What a user's method returned, as a flat array of our own."""
    array = np.array(result)
    if array.size != size or array.dtype.kind not in "fiub":
        found = f"shape {array.shape}" if array.dtype.kind in "fiub" else f"a {type(result).__name__}"
        wanted = "one real number" if size == 1 else f"{size} real numbers"
        raise ModelError(f"{type(owner).__name__}.{method} must return {wanted}, but it returned {found}.")
    return array.astype(float, copy=False).ravel()


def add_up(parts: list[Matrix]) -> Matrix:
    """The sum of one or more arrays. A single one is not copied."""
    return sum(parts[1:], parts[0])
