"""Operators that are known by their action: differences, running sums, convolutions, SciPy's operators."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, spread, take
from polynewton.errors import ModelError
from polynewton.operators.base import Operator, Select
from polynewton.operators.diagonals import Diagonals
from polynewton.runtime import cached_property, checkpoint

_EXPLICIT_ENTRIES = 4_000_000
"""A convolution whose matrix has at most this many nonzeros is cheap to write out."""
_SHORT_KERNEL = 64
"""With a kernel this short, the matrix is a narrow band at any size."""
_TRANSFORM_TAPS = 200
"""A longer kernel is charged as this many taps, since a fast transform can apply it."""
_LEAST_IMAGE_SIDE = 64
"""From this many rows and columns, compiled passes along the diagonals of a narrow matrix repay their loading."""
_NARROW_SHARE = 0.5
"""A matrix is narrow if a product costs at most this share of a dense one."""


class Differences(Operator):
    """Row ``i`` is ``x[heads[i]] - x[tails[i]]``."""

    def __init__(self, heads: Select, tails: Select) -> None:
        self.heads, self.tails = heads, tails
        self.shape = heads.shape

    @property
    def cost(self) -> float:
        return 2.0 * self.shape[0]

    def describe(self) -> str:
        return "differences"

    def apply(self, x: Array) -> Array:
        return self.heads.apply(x) - self.tails.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.heads.adjoint(y) - self.tails.adjoint(y)

    def after(self, right: Operator) -> Operator:
        heads, tails = self.heads.after(right), self.tails.after(right)
        if isinstance(heads, Select) and isinstance(tails, Select):
            return Differences(heads, tails)
        return super().after(right)

    def matrix(self) -> Matrix:
        return self.heads.matrix() - self.tails.matrix()

    def columns(self, index: Array) -> Matrix:
        return self.matrix()[:, index]

    def magnitude(self, x: Array) -> Array:
        return self.heads.magnitude(x) + self.tails.magnitude(x)

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return self.heads.adjoint_magnitude(y, index) + self.tails.adjoint_magnitude(y, index)

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self.heads.column_squares(weights) + self.tails.column_squares(weights)


class _ZeroOne(Operator):
    """An operator whose entries are zeros and ones, and so are their own sizes and squares."""

    def magnitude(self, x: Array) -> Array:
        return self.apply(x)

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return self.adjoint(y)[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self.adjoint(spread(weights, self.shape[0]))


class RunningSum(_ZeroOne):
    """Row ``i`` is ``sum(x[: i + 1])``."""

    def __init__(self, size: int) -> None:
        self.shape = (size, size)
        self.explicit = size * size <= _EXPLICIT_ENTRIES

    def describe(self) -> str:
        return "running sum"

    def apply(self, x: Array) -> Array:
        return np.cumsum(x, axis=0)

    def adjoint(self, y: Array) -> Array:
        return np.cumsum(y[::-1], axis=0)[::-1]


class Convolution(Operator):
    """The full convolution with a fixed kernel."""

    def __init__(self, kernel: Array, size: int) -> None:
        self.kernel = kernel
        self.shape = (size + len(kernel) - 1, size)
        self.explicit = len(kernel) <= _SHORT_KERNEL or size * len(kernel) <= _EXPLICIT_ENTRIES

    @property
    def cost(self) -> float:
        return float(self.shape[1] * min(len(self.kernel), _TRANSFORM_TAPS))

    def describe(self) -> str:
        return f"convolution with {len(self.kernel)} taps"

    def _convolve(self, x: Array, kernel: Array, mode: Any) -> Array:
        if x.ndim == 1 and self.explicit:
            return np.convolve(x, kernel, mode)
        from scipy.signal import convolve

        return convolve(x, kernel if x.ndim == 1 else kernel[:, None], mode)

    def apply(self, x: Array) -> Array:
        return self._convolve(x, self.kernel, "full")

    def adjoint(self, y: Array) -> Array:
        return self._convolve(y, self.kernel[::-1], "valid")

    def columns(self, index: Array) -> Matrix:
        taps, count = len(self.kernel), len(index)
        rows = (index[:, None] + np.arange(taps)).ravel()
        return sp.csc_array((np.tile(self.kernel, count), rows, taps * np.arange(count + 1)), (self.shape[0], count))

    def magnitude(self, x: Array) -> Array:
        return self._convolve(x, np.abs(self.kernel), "full")

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return self._convolve(y, np.abs(self.kernel[::-1]), "valid")[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._convolve(spread(weights, self.shape[0]), self.kernel[::-1] ** 2, "valid")


class Along(Operator):
    """An operator applied along one axis of a flattened matrix, whose other axis has ``count`` entries."""

    def __init__(self, operator: Operator, axis: int, count: int) -> None:
        self.operator, self.axis, self.count = operator, axis, count
        self.shape = (operator.shape[0] * count, operator.shape[1] * count)
        self.explicit = operator.explicit

    @property
    def cost(self) -> float:
        return self.operator.cost * self.count

    def describe(self) -> str:
        return f"{self.operator.describe()} on each {'row' if self.axis else 'column'}"

    def _through(self, action: Callable[[Array], Array], x: Array) -> Array:
        if self.axis == 0:
            result = action(x.reshape(len(x) // self.count, -1))
            return result.reshape(len(result) * self.count, *x.shape[1:])
        size = len(x) // self.count
        result = action(x.reshape(self.count, size, -1).swapaxes(0, 1).reshape(size, -1))
        rows = len(result)
        return result.reshape(rows, self.count, -1).swapaxes(0, 1).reshape(rows * self.count, *x.shape[1:])

    @cached_property
    def _diagonals(self) -> tuple[Diagonals, Diagonals] | None:
        """The operator and its transpose, if they are narrow bands that act on a large image."""
        height, width = self.operator.shape
        is_large = min(height, width, self.count) >= _LEAST_IMAGE_SIDE
        if not (is_large and self.explicit and self.operator.cost <= _NARROW_SHARE * height * width):
            return None
        matrix = self.operator.sparse()
        forward, backward = Diagonals.of(matrix), Diagonals.of(matrix.T)
        return (forward, backward) if forward and backward else None

    def apply(self, x: Array) -> Array:
        if x.ndim == 1 and self._diagonals:
            return self._diagonals[0].along(self.axis, x)
        return self._through(self.operator.apply, x)

    def adjoint(self, y: Array) -> Array:
        if y.ndim == 1 and self._diagonals:
            return self._diagonals[1].along(self.axis, y)
        return self._through(self.operator.adjoint, y)

    def columns(self, index: Array) -> Matrix:
        if self.axis == 0:
            source, copy = np.divmod(index, self.count)
        else:
            copy, source = np.divmod(index, self.operator.shape[1])
        part = sp.csc_array(self.operator.columns(source))
        copies, rows = np.repeat(copy, np.diff(part.indptr)), part.indices.astype(np.intp)
        rows = rows * self.count + copies if self.axis == 0 else copies * self.operator.shape[0] + rows
        return sp.csc_array((part.data, rows, part.indptr), shape=(self.shape[0], len(index)))

    def magnitude(self, x: Array) -> Array:
        return self._through(self.operator.magnitude, x)

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        every = np.arange(self.operator.shape[1])
        return self._through(lambda part: self.operator.adjoint_magnitude(part, every), y)[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        positions = np.arange(self.shape[0])
        copies = positions.reshape(-1, self.count).T if self.axis == 0 else positions.reshape(self.count, -1)
        squares = np.array([self.operator.column_squares(take(weights, rows)) for rows in copies])
        return (squares.T if self.axis == 0 else squares).ravel()


class MatrixFree(Operator):
    """An object with ``shape``, ``matvec`` and ``rmatvec``, such as SciPy's and PyLops' operators."""

    explicit = False

    def __init__(self, source: Any, name: str) -> None:
        self.source, self.name = source, name
        self.shape = (int(source.shape[0]), int(source.shape[1]))

    def describe(self) -> str:
        return "matrix-free {} x {}".format(*self.shape)

    def _product(self, action: Callable[[Array], Any], x: Array) -> Array:
        if x.ndim == 2:
            return np.column_stack([self._product(action, column) for column in x.T])
        checkpoint()
        result = np.asarray(action(x.copy()))
        if result.dtype.kind == "c":
            raise ModelError(f"The operator '{self.name}' returned complex numbers. Only real data is supported.")
        return result.astype(float).ravel()

    def apply(self, x: Array) -> Array:
        return self._product(self.source.matvec, x)

    def adjoint(self, y: Array) -> Array:
        return self._product(self.source.rmatvec, y)


class Symmetric(Operator):
    """A symmetric map that is known by a function of vectors."""

    explicit = False

    def __init__(self, action: Callable[[Array], Array], size: int, evened: bool = True) -> None:
        self.action, self.evened = action, evened
        self.shape = (size, size)

    def describe(self) -> str:
        return "matrix-free {} x {}".format(*self.shape)

    def apply(self, x: Array) -> Array:
        return self.action(x) if x.ndim == 1 else np.column_stack([self.action(column) for column in x.T])

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def column_squares(self, weights: Values = 1.0) -> Array:
        """One size for all if ``evened``: the uneven columns of a Hessian at one point say little about the next."""
        squares = super().column_squares(weights)
        return np.full(len(squares), squares.mean()) if self.evened else squares


class Totals(_ZeroOne):
    """The sum of the entries that have each label; without labels, of all entries."""

    def __init__(self, size: int, labels: Array | None = None, count: int = 1) -> None:
        self._labels = labels
        self.shape = (count, size)

    @cached_property
    def spreading(self) -> Select:
        """The adjoint, which hands each total back to its entries."""
        return Select(np.zeros(self.shape[1], np.intp) if self._labels is None else self._labels, self.shape[0])

    @property
    def cost(self) -> float:
        return float(self.shape[1])

    def describe(self) -> str:
        return "sum"

    def apply(self, x: Array) -> Array:
        return x.sum(axis=0, keepdims=True) if self.shape[0] == 1 else self.spreading.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.spreading.apply(y)

    def columns(self, index: Array) -> Matrix:
        return self.spreading.matrix()[index].T
