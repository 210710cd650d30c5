"""The precision in which a matrix came, read from its entries: single precision, or a few decimal digits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Matrix
from polynewton.operators.matrices import is_dense

_SAMPLE = 500
"""Entries read from the diagonal, and from the whole matrix. So many do not all have few digits by chance."""
_SINGLE = 4 * float(np.finfo(np.float32).eps)
"""The relative error of an entry that took a few operations in single precision."""
_EXACT_INTEGERS = 2.0**24
"""Up to here whole numbers are taken as exact. Above, every single-precision number is whole."""
_COARSEST = 1e-3
"""A coarser rounding, absolute or relative, is not assumed: numbers as short as 0.25 are usually meant exactly."""
_DISTINCT = 20
"""So many different entries do not share a factor by chance."""
_DIGITS = 14
"""Decimal digits that are read. The last bits are left out, since a change of units disturbs them."""


@dataclass(frozen=True)
class Precision:
    """An entry may be off by ``absolute + relative * abs(entry)``."""

    absolute: float = 0.0
    relative: float = 0.0

    def error(self, sizes: Array | float) -> Array | float:
        return self.absolute + self.relative * sizes


def precision_of(matrix: Matrix) -> Precision:
    diagonal = np.abs(matrix.diagonal())
    entries = matrix if is_dense(matrix) else matrix.data
    sample = np.abs(np.concatenate([_sample(diagonal), _sample(entries)]))
    sample = sample[sample > 0]
    if not len(sample) or (sample.max() <= _EXACT_INTEGERS and not (sample % 1).any()):
        return Precision()
    single = _SINGLE if _is_single(sample) else 0.0
    mantissas, powers = zip(*(f"{entry:.{_DIGITS - 1}e}".split("e") for entry in sample))
    digits = np.array([len(mantissa.rstrip("0")) - 1 for mantissa in mantissas])
    exponents = np.array(powers, int)
    last_place, most_digits = int((exponents + 1 - digits).min()), int(digits.max())
    # Fixed decimal places and fixed significant digits both fit. The one that wastes fewer digits is the likelier.
    # Entries of one digit, such as the ones of a correlation matrix, tell nothing.
    telling = exponents[digits > 1] if most_digits > 1 else exponents
    if last_place >= telling.mean() + 1 - most_digits:
        absolute = 0.5 * _spacing(sample, 10.0**last_place)
        is_fine = absolute <= _COARSEST * min(float(np.median(diagonal)), 1.0)
        return Precision(absolute if is_fine else 0.0, single)
    relative = 0.5 * 10.0 ** (1 - most_digits)
    return Precision(0.0, max(relative if relative <= _COARSEST else 0.0, single))


def _sample(entries: Array) -> Array:
    if entries.size <= _SAMPLE:
        return entries.ravel()
    return entries.flat[np.random.default_rng(0).integers(entries.size, size=_SAMPLE)]


def _spacing(sample: Array, place: float) -> float:
    """The step between possible entries: the last place, or a multiple of it, as after annualising by 252."""
    if sample.max() >= place * 10.0**_DIGITS:
        return place
    multiples = np.unique(np.rint(sample / place).astype(np.int64))
    return place * int(np.gcd.reduce(multiples)) if len(multiples) >= _DISTINCT else place


def _is_single(sample: Array) -> bool:
    """Whether the numbers are single-precision ones, as they are or as they print."""
    with np.errstate(over="ignore"):
        narrow = sample.astype(np.float32)
    return np.array_equal(narrow, sample) or np.array_equal(narrow.astype(str).astype(float), sample)
