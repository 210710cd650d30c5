"""A subspace as the user sees it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from polynewton.arrays import Array, Matrix
from polynewton.operators.matrices import dense
from polynewton.program.local import Local
from polynewton.systems.face import Face

_LARGEST_DENSE = 10_000_000
"""A sparse basis with more entries is not made dense."""
_RANK_CUTOFF = 1e-10
"""Some rows of an orthonormal basis have a smaller singular value only by rounding."""


class Subspace:
    """The directions in which a solution can move without leaving its zeros, ties and active constraints.

    Attributes
    ----------
    dim : int
        The dimension. For the lasso it is the number of nonzeros, and for total variation that of plateaus.
    basis : ndarray or sparse array
        ``dim`` columns that span it, over all the variables' entries in order. It is computed on demand, and it
        is a SciPy sparse array only if it is sparse and would have more than ten million entries.
    """

    def __init__(self, source: Face | Local, size: int) -> None:
        self._source, self._size = source, size

    @property
    def _has_auxiliaries(self) -> bool:
        return self._size < (self._source.size if isinstance(self._source, Face) else self._source.program.size)

    @cached_property
    def dim(self) -> int:
        return int(self.basis.shape[1] if self._has_auxiliaries else self._source.dim)

    @cached_property
    def basis(self) -> Matrix:
        basis = self._source.basis()
        if self._has_auxiliaries:
            return _column_space(dense(basis[: self._size]))
        return dense(basis) if basis.shape[0] * basis.shape[1] <= _LARGEST_DENSE else basis

    def __repr__(self) -> str:
        return f"Subspace(dim={self.dim} of {self._size})"


def _column_space(matrix: Array) -> Array:
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > _RANK_CUTOFF]
