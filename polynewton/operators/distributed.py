"""A Dask array in row blocks as an operator. The blocks stay where they are; only vectors and Gram matrices travel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Array, Matrix, Values, collapse, uniform
from polynewton.errors import ModelError
from polynewton.operators.base import Operator, Select, identity, is_identity
from polynewton.operators.matrices import dense, scale_rows
from polynewton.operators.stored import restrict, wrap
from polynewton.runtime import cached_property, checkpoint

_FAN_IN = 8
"""Partial sums are added this many at a time, so that no worker holds them all."""
_LARGEST_KEPT = 4_000_000
"""A Gram matrix with more entries takes too much of the client's memory to be remembered."""
_FEW_COLUMNS = 0.25
"""For more than this share of the columns, a pass computes all of them, and its result is remembered."""
_PASS_OVERHEAD = 3e7
"""Scheduling a pass takes as long as this many multiplications."""


class RowPartition:
    """The rows of a matrix, on the workers. Each method is one pass over them, unless it knows the answer."""

    def __init__(self, array: Any) -> None:
        self.array = array.rechunk({1: -1})
        self.shape = (int(array.shape[0]), int(array.shape[1]))
        ends = np.cumsum(self.array.chunks[0]).tolist()
        self.rows = {i: slice(end - n, end) for i, (n, end) in enumerate(zip(self.array.chunks[0], ends)) if n}
        self.passes = 0
        self._recent: dict[str, tuple[Any, Any]] = {}

    @cached_property
    def _handles(self) -> list[Any]:
        return self.array.to_delayed().ravel().tolist()

    def each(self, task: Callable[..., Any], shared: Any, *by_rows: Any, total: bool = False) -> Any:
        """``task(block, shared, *its rows of the others)`` for each block, or the sum of those."""
        import dask

        checkpoint()
        self.passes += 1
        common = dask.delayed(shared, traverse=False)
        parts = [
            dask.delayed(task)(self._handles[i], common, *(v if isinstance(v, float) else v[rows] for v in by_rows))
            for i, rows in self.rows.items()
        ]
        while total and len(parts) > 1:
            parts = [dask.delayed(_add)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        results = dask.compute(*parts)
        return results[0] if total else results

    def _remembered(self, name: str, key: Values, compute: Callable[[], Array]) -> Array:
        """Solvers often ask twice in a row, for a restricted problem and then for the whole one."""
        old, answer = self._recent.get(name, (None, None))
        if answer is None or not np.array_equal(old, key):
            self._recent[name] = old, answer = np.copy(key), compute()
        return answer.copy()

    def apply(self, x: Array, task: Callable[..., Array]) -> Array:
        if not x.any():
            return np.zeros((self.shape[0], *x.shape[1:]))
        return self._remembered(task.__name__, x, lambda: np.concatenate(self.each(task, x)))

    def adjoint(self, y: Array, index: Array, task: Callable[..., Array]) -> Array:
        """The entries ``index`` of a sum over the rows."""
        if not (y.any() and len(index)):
            return np.zeros((len(index), *y.shape[1:]))
        if len(index) < _FEW_COLUMNS * self.shape[1]:
            return self.each(task, index, y, total=True)
        every = np.arange(self.shape[1])
        return self._remembered(task.__name__, y, lambda: self.each(task, every, y, total=True))[index]

    def gram(self, index: Array, weights: Values, others: Matrix) -> Array:
        """``C.T @ [diag(weights) @ C, others]`` for the columns ``C`` at a sorted index."""
        known, kept = self._recent.get("gram", (None, None))
        if uniform(weights) and known is not None and np.isin(index, known).all():
            at = np.searchsorted(known, index)
            return np.hstack([weights * kept[np.ix_(at, at)], self._cross(index, others)])
        product = self.each(_gram, index, 1.0 if uniform(weights) else weights, others, total=True)
        if uniform(weights):
            if len(index) ** 2 <= _LARGEST_KEPT:
                self._recent["gram"] = index, product[:, : len(index)].copy()
            product[:, : len(index)] *= weights
        return product

    def _cross(self, index: Array, others: Matrix) -> Array:
        return self.each(_adjoint, index, others, total=True) if others.shape[1] else np.zeros((len(index), 0))


def _add(*parts: Array) -> Array:
    return sum(parts[1:], parts[0])


def _local(block: Any, index: Array | None = None) -> Operator:
    """A block, or some of its columns, in double precision."""
    whole = wrap(sp.csr_array(block, dtype=float) if sp.issparse(block) else np.asarray(block, float))
    return whole if index is None or len(index) == whole.shape[1] else restrict(whole, index)


def _apply(block: Any, x: Array) -> Array:
    return _local(block).apply(x)


def _magnitude(block: Any, x: Array) -> Array:
    return _local(block).magnitude(x)


def _adjoint(block: Any, index: Array, y: Matrix) -> Array:
    return dense(_local(block, index).adjoint(y))


def _adjoint_magnitude(block: Any, index: Array, y: Array) -> Array:
    return _local(block).adjoint_magnitude(y, index)


def _squares(block: Any, index: Array, weights: Array) -> Array:
    return _local(block, index).column_squares(weights)


def _gram(block: Any, index: Array, weights: Values, others: Matrix) -> Array:
    part = _local(block, index)
    return np.hstack([dense(part.gram(weights)), dense(part.adjoint(others))])


def _first_fault(block: Any, _: None) -> tuple[Any, ...] | None:
    """What is wrong with the first entry that is not a finite number, and where it is."""
    if np.ma.is_masked(block):
        return "a masked entry", *np.argwhere(block.mask)[0]
    matrix = _local(block).matrix()
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix @ np.ones(matrix.shape[1])))
    for row in suspects:
        entries = dense(matrix[[row]])[0]
        for column in np.flatnonzero(~np.isfinite(entries)):
            return "NaN" if np.isnan(entries[column]) else "an infinite entry", row, column
    return None


class RowBlocks(Operator):
    """``left @ blocks @ right + extra``, where all but the blocks are small and at hand.

    That form is closed under what models and methods do to a design: weights and subsets of its rows, subsets and
    clusters of its columns, and an intercept.
    """

    explicit = False

    def __init__(self, blocks: RowPartition, left: Select, right: Matrix, extra: Operator | None = None) -> None:
        self.blocks, self.left, self.right, self.extra = blocks, left, sp.csr_array(right, copy=True), extra
        self.shape = (left.shape[0], right.shape[1])
        self.right.eliminate_zeros()
        self._used = np.flatnonzero(np.diff(self.right.indptr))

    @classmethod
    def from_dask(cls, name: str, array: Any) -> RowBlocks:
        """Check the array in one pass. It is neither gathered nor persisted."""
        if np.isnan(array.shape).any():
            raise ModelError(f"The shape of '{name}' is not known. Call compute_chunk_sizes() on it first.")
        if 0 in array.shape:
            raise ModelError(f"'{name}' is empty: its shape is {array.shape}.")
        if array.dtype.kind not in "fiub":
            raise ModelError(f"'{name}' has the type {array.dtype}. Only real data is supported.")
        blocks = RowPartition(array)
        for rows, fault in zip(blocks.rows.values(), blocks.each(_first_fault, None)):
            if fault is not None:
                position = [rows.start + int(fault[1]), int(fault[2])]
                raise ModelError(f"'{name}' has {fault[0]} at position {position}. Fill or drop it.")
        return cls(blocks, identity(blocks.shape[0]), sp.eye_array(blocks.shape[1], format="csr"))

    @property
    def has_gram(self) -> bool:
        return True

    @property
    def cost(self) -> float:
        """A pass has a large fixed cost, which favours a Gram matrix over many products."""
        return _PASS_OVERHEAD + float(self.blocks.shape[0]) * len(self._used)

    def describe(self) -> str:
        text = "Dask {} x {} in {} row blocks".format(*self.blocks.shape, len(self.blocks.rows))
        return text if self.extra is None else f"{text} plus {self.extra.describe()}"

    def apply(self, x: Array) -> Array:
        y = self.left.apply(self.blocks.apply(self.right @ x, _apply))
        return y if self.extra is None else y + self.extra.apply(x)

    def adjoint(self, y: Array) -> Array:
        x = self.right[self._used].T @ self.blocks.adjoint(self.left.adjoint(y), self._used, _adjoint)
        return x if self.extra is None else x + self.extra.adjoint(y)

    def magnitude(self, x: Array) -> Array:
        y = self.left.magnitude(self.blocks.apply(abs(self.right) @ x, _magnitude))
        return y if self.extra is None else y + self.extra.magnitude(x)

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        right = abs(self.right[:, index])
        used = np.flatnonzero(np.diff(right.indptr))
        rows = self.left.adjoint_magnitude(y, np.arange(self.blocks.shape[0]))
        x = right[used].T @ self.blocks.adjoint(rows, used, _adjoint_magnitude)
        return x if self.extra is None else x + self.extra.adjoint_magnitude(y, index)

    def column_squares(self, weights: Values = 1.0) -> Array:
        squares = self.blocks.adjoint(self.left.column_squares(weights), self._used, _squares)
        x = self.right[self._used].power(2).T @ squares
        return x if self.extra is None else x + self.extra.column_squares(weights)

    def gram(self, weights: Values) -> Matrix:
        extra = sp.csc_array((self.shape[0], 0) if self.extra is None else self.extra.sparse(), copy=True)
        extra.eliminate_zeros()
        touched = np.flatnonzero(np.diff(extra.indptr))
        product = np.zeros((self.shape[1],) * 2) if self.extra is None else dense(self.extra.gram(weights)).copy()
        if not len(self._used):
            return product
        others = sp.csr_array(self.left.matrix().T @ scale_rows(extra[:, touched], weights))
        inner = self.blocks.gram(self._used, collapse(self.left.column_squares(weights)), others)
        right = self.right[self._used]
        square, cross = np.split(right.T @ inner, [len(self._used)], axis=1)
        product += square @ right
        product[:, touched] += cross
        product[touched] += cross.T
        return product

    def after(self, right: Operator) -> Operator:
        if is_identity(right) or not right.explicit:
            return super().after(right)
        extra = None if self.extra is None else self.extra.after(right)
        return RowBlocks(self.blocks, self.left, self.right @ right.sparse(), extra)

    def under(self, left: Select) -> Operator:
        rows = left.after(self.left)
        assert isinstance(rows, Select)
        return RowBlocks(self.blocks, rows, self.right, None if self.extra is None else left.after(self.extra))

    def plus(self, others: list[Operator]) -> Operator:
        right, extras = self.right, [self.extra]
        for other in others:
            if other.explicit:
                extras.append(other)
            elif isinstance(other, RowBlocks) and (factor := self._multiple(other)) is not None:
                right = right + factor * other.right
                extras.append(other.extra)
            else:
                return super().plus(others)
        present = [extra for extra in extras if extra is not None]
        return RowBlocks(self.blocks, self.left, right, operators.add(present) if present else None)

    def _multiple(self, other: RowBlocks) -> float | None:
        """The factor, if another operator has a multiple of these rows of the same blocks."""
        same = other.blocks is self.blocks and np.array_equal(other.left.index, self.left.index)
        if not (same and uniform(self.left.scale) and uniform(other.left.scale) and self.left.scale != 0):
            return None
        return float(other.left.scale / self.left.scale)
