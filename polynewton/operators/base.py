"""Linear maps, and their lazy sums and products."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, add_up, by_row, is_constant, normals, spread, take
from polynewton.operators import matrices
from polynewton.operators.matrices import blocks, is_dense, scale_rows
from polynewton.runtime import cached_property

_PROBES = 8
"""Random products for an estimate of row lengths. A preconditioner needs only their orders of magnitude."""
_PROBE_NOISE_BELOW, _PROBE_NOISE_ABOVE = 1e-3, 30.0
"""Between these multiples of the median, an estimate may differ from it by the probes' noise alone."""
_UNKNOWN_COST = 20.0
"""The multiplications for each row and column of a map of unknown cost, about those of a fast transform."""
_LARGEST_PADDING, _FREE_PADDING = 4, 16
"""Dense columns are padded with zero ones up to this multiple, and these few more; beyond, sparse storage is less."""


class Operator(ABC):
    """A linear map that applies to vectors, and to the columns of matrices.

    Only `apply` and `adjoint` are required. The other methods fall back on products with probing vectors.
    """

    shape: tuple[int, int]
    explicit = True
    """Whether the entries are at hand. Solvers never ask other operators for all their columns."""
    spelling: Operator | None = None
    """The sums and products that the model has, if this is a faster form of them."""
    stored_dense = stored_sparse = False
    """Whether the entries are held in such arrays. Then `take_rows` is cheap, and `column_squares` takes a table."""

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @abstractmethod
    def describe(self) -> str: ...

    @property
    def cost(self) -> float:
        """About how many multiplications one product takes."""
        return _UNKNOWN_COST * sum(self.shape)

    @property
    def has_gram(self) -> bool:
        """Whether `gram` costs far less than a product for each column."""
        return self.explicit

    def columns(self, index: Array) -> Matrix:
        result = np.empty((self.shape[0], len(index)), order="F")
        for block in blocks(len(index), max(self.shape)):
            result[:, block] = self.apply(matrices.selection(index[block], self.shape[1]).T.toarray())
        return result

    def take_rows(self, index: Array) -> Operator:
        """The map to some of the results."""
        return Select(index, self.shape[0]).after(self)

    def restricted(self, index: Array) -> Operator | None:
        """The map on some entries alone, if it has a better form than its gathered columns."""
        return None

    def matrix(self) -> Matrix:
        """All the entries. The result may be the user's own array, and is not to be changed."""
        return self.columns(np.arange(self.shape[1]))

    def sparse(self) -> Matrix:
        """All the entries in compressed rows."""
        matrix = self.matrix()
        return matrices.compress(matrix) if is_dense(matrix) else sp.csr_array(matrix)

    def times(self, matrix: Matrix) -> Matrix:
        """The product with a dense or sparse matrix, which reads only the columns that it needs."""
        if is_dense(matrix):
            return self.apply(matrix)
        matrix = matrix.tocsr()
        used = np.flatnonzero(np.diff(matrix.indptr))
        return self.matrix() @ matrix if len(used) == self.shape[1] else self.columns(used) @ matrix[used]

    def gram(self, weights: Values) -> Matrix:
        """``A.T @ diag(weights) @ A``."""
        return matrices.gram(self.matrix(), weights)

    def magnitude(self, x: Array) -> Array:
        """``|A| @ x`` for a nonnegative ``x``: the size of what each row adds up."""
        return _envelope([self.apply(x * by_row(normals(len(x), k), x)) for k in range(2)] + [self.apply(x)])

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        """``(|A|.T @ y)[index]`` for a nonnegative ``y``."""
        return _envelope([self.adjoint(y * by_row(normals(len(y), k), y)) for k in range(3)])[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        """The diagonal of `gram`, or an estimate that is good enough to precondition with."""
        root = np.sqrt(np.abs(weights))
        return probed_squares(lambda probe: self.adjoint(root * probe), self.shape[0])

    def after(self, right: Operator) -> Operator:
        """The map ``x -> self(right(x))``."""
        return self if is_identity(right) else Product(self, right)

    def under(self, left: Select) -> Operator:
        """The map ``x -> left(self(x))``."""
        return Product(left, self)

    def plus(self, others: list[Operator]) -> Operator:
        """The sum of this map and others."""
        return Sum([self, *others])


def probed_squares(product: Callable[[Array], Array], width: int) -> Array:
    """Estimates of the squared lengths of a map's rows. Those that differ only by the probes' noise are made equal."""
    squares = np.mean([product(normals(width, k)) ** 2 for k in range(_PROBES)], axis=0)
    if not squares.any():
        return squares
    middle = np.median(squares[squares > 0])
    usual = (squares < _PROBE_NOISE_ABOVE * middle) & ((squares > _PROBE_NOISE_BELOW * middle) | (squares == 0))
    return np.where(usual, squares[usual].mean() if usual.any() else middle, squares)


def _envelope(probes: list[Array]) -> Array:
    """The largest size over several products, since the terms of any one may cancel."""
    return np.abs(probes).max(axis=0)


class Select(Operator):
    """Row ``i`` is ``scale[i] * x[index[i]]``: slices, transposes, broadcasts and diagonal matrices."""

    def __init__(self, index: Array | slice, width: int, scale: Values = 1.0) -> None:
        self.where = index
        self.scale = scale
        self.shape = (index.stop - index.start if isinstance(index, slice) else len(index), width)

    @cached_property
    def index(self) -> Array:
        return np.arange(self.where.start, self.where.stop) if isinstance(self.where, slice) else self.where

    @cached_property
    def distinct(self) -> bool:
        """Whether no entry is selected twice."""
        return isinstance(self.where, slice) or np.bincount(self.where).max(initial=0) <= 1

    @property
    def cost(self) -> float:
        return float(self.shape[0])

    def describe(self) -> str:
        if is_identity(self):
            return "identity"
        return "selection" if is_constant(self.scale, 1.0) else "diagonal"

    def apply(self, x: Array) -> Array:
        return x[self.where] if is_constant(self.scale, 1.0) else by_row(self.scale, x) * x[self.where]

    def adjoint(self, y: Array) -> Array:
        return self._scatter(y if is_constant(self.scale, 1.0) else by_row(self.scale, y) * y)

    def _scatter(self, y: Array) -> Array:
        if isinstance(self.where, slice) and self.shape[0] == self.shape[1]:
            return y
        if y.ndim == 1 and not isinstance(self.where, slice):
            return np.bincount(self.where, y, self.shape[1]).astype(float, copy=False)
        if not self.distinct:
            return matrices.selection(self.index, self.shape[1]).T @ y
        result = np.zeros((self.shape[1], *y.shape[1:]))
        result[self.where] = y
        return result

    def matrix(self) -> Matrix:
        return matrices.selection(self.index, self.shape[1], self.scale)

    def columns(self, index: Array) -> Matrix:
        return self.matrix()[:, index]

    def times(self, matrix: Matrix) -> Matrix:
        whole = isinstance(self.where, slice) and self.shape[0] == self.shape[1]
        if not whole:
            matrix = (matrix if is_dense(matrix) else matrix.tocsr())[self.where]
        return scale_rows(matrix, self.scale)

    def gram(self, weights: Values) -> Matrix:
        return matrices.diagonal_matrix(self.column_squares(weights))

    def magnitude(self, x: Array) -> Array:
        return np.abs(self.apply(x))

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return self._scatter(by_row(np.abs(self.scale), y) * y)[index]

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._scatter(spread(weights * self.scale**2, self.shape[0]))

    def after(self, right: Operator) -> Operator:
        if is_identity(self):
            return right
        if not isinstance(right, Select):
            return right.under(self)
        if is_identity(right):
            return self
        scale = self.scale * take(right.scale, self.where)
        if isinstance(self.where, slice) and isinstance(right.where, slice):
            start = right.where.start + self.where.start
            return Select(slice(start, start + self.shape[0]), right.shape[1], scale)
        return Select(right.index[self.where], right.shape[1], scale)


def diagonal(scale: Values, size: int) -> Select:
    return Select(slice(0, size), size, scale)


def identity(size: int) -> Select:
    return diagonal(1.0, size)


def is_identity(operator: Operator) -> bool:
    return _window(operator) is not None and operator.shape[0] == operator.shape[1]


def _window(operator: Operator) -> slice | None:
    """The slice that the operator takes, if it does nothing else."""
    if isinstance(operator, Select) and isinstance(operator.where, slice) and is_constant(operator.scale, 1.0):
        return operator.where
    return None


def scaled(operator: Operator, scale: Values) -> Operator:
    """The operator with its rows scaled."""
    return diagonal(scale, operator.shape[0]).after(operator)


def widen(operator: Operator, width: int) -> Operator:
    """The operator on a longer vector, whose added entries it ignores."""
    if operator.shape[1] == width:
        return operator
    return operator.after(Select(slice(0, operator.shape[1]), width))


def add(operators: list[Operator]) -> Operator:
    """The sum, left to a matrix-free summand if there is one, since it may know a better form."""
    first, *others = sorted(operators, key=lambda operator: operator.explicit)
    return first.plus(others) if others else first


class Product(Operator):
    """The map ``x -> left(right(x))``."""

    def __init__(self, left: Operator, right: Operator) -> None:
        self.left, self.right = left, right
        self.shape = (left.shape[0], right.shape[1])
        self.explicit = left.explicit and right.explicit

    @property
    def cost(self) -> float:
        return self.left.cost + self.right.cost

    def describe(self) -> str:
        named = [factor.describe() for factor in (self.left, self.right) if not isinstance(factor, Select)]
        return " times ".join(named)

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(y))

    def after(self, right: Operator) -> Operator:
        if isinstance(self.right, Select) and isinstance(right, Select):
            return self.left.after(self.right.after(right))
        return super().after(right)

    def columns(self, index: Array) -> Matrix:
        window = _window(self.right)
        if window is None:
            return self.left.times(self.right.columns(index))
        inside = np.flatnonzero((index >= window.start) & (index < window.stop))
        part = self.left.columns(index[inside] - window.start)
        if len(inside) == len(index):
            return part
        if not is_dense(part) or _LARGEST_PADDING * len(inside) + _FREE_PADDING < len(index):
            return sp.csr_array(part) @ matrices.selection(inside, len(index))
        result = np.zeros((self.shape[0], len(index)), order="F")
        result[:, inside] = part
        return result

    def sparse(self) -> Matrix:
        if isinstance(self.left, Select) or isinstance(self.right, Select):
            return self.left.sparse() @ self.right.sparse()
        return super().sparse()

    def magnitude(self, x: Array) -> Array:
        return self.left.magnitude(self.right.magnitude(x))

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        middle = np.arange(self.left.shape[1])
        if isinstance(self.right, Select) and len(index) < self.shape[1]:
            wanted = np.zeros(self.shape[1], bool)
            wanted[index] = True
            middle = np.flatnonzero(wanted[self.right.where])
        through = np.zeros((self.left.shape[1], *y.shape[1:]))
        through[middle] = self.left.adjoint_magnitude(y, middle)
        return self.right.adjoint_magnitude(through, index)

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self.right.column_squares(self.left.column_squares(weights))


class Sum(Operator):
    """The sum of operators of one shape."""

    def __init__(self, terms: list[Operator]) -> None:
        self.terms: list[Operator] = []
        for term in terms:
            self.terms += term.terms if isinstance(term, Sum) else [term]
        self.shape = terms[0].shape
        self.explicit = all(term.explicit for term in terms)

    @property
    def cost(self) -> float:
        return sum(term.cost for term in self.terms)

    def describe(self) -> str:
        return " plus ".join(dict.fromkeys(term.describe() for term in self.terms))

    def apply(self, x: Array) -> Array:
        return add_up([term.apply(x) for term in self.terms])

    def adjoint(self, y: Array) -> Array:
        return add_up([term.adjoint(y) for term in self.terms])

    def columns(self, index: Array) -> Matrix:
        return matrices.add_matrices([term.columns(index) for term in self.terms])

    def sparse(self) -> Matrix:
        return add_up([term.sparse() for term in self.terms])

    def magnitude(self, x: Array) -> Array:
        return add_up([term.magnitude(x) for term in self.terms])

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        return add_up([term.adjoint_magnitude(y, index) for term in self.terms])

    def column_squares(self, weights: Values = 1.0) -> Array:
        return add_up([term.column_squares(weights) for term in self.terms])
