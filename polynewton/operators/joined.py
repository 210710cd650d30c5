"""Stored matrices side by side, such as a design and its intercept. They are never copied into one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, add_up, spread, uniform
from polynewton.operators.base import Operator, Product, Select, Sum
from polynewton.operators.matrices import dense, scale_rows
from polynewton.operators.stored import Dense, Sparse

_WIDEST_BORDER = 16
"""Up to this many columns beside a matrix are held densely, and cost its Gram matrix one more pass."""


@dataclass(frozen=True)
class Placed:
    """``factor * operator @ x[window]``."""

    operator: Operator
    window: slice
    factor: float = 1.0

    def times(self, array: Matrix) -> Matrix:
        return array if self.factor == 1 else self.factor * array


class Joined(Operator):
    """A stored matrix and a few dense columns, each on its own window of the vector."""

    spelling: Operator

    def __init__(self, main: Placed, borders: list[Placed], width: int, spelling: Operator) -> None:
        self.main, self.borders, self.parts, self.spelling = main, borders, [main, *borders], spelling
        self.shape = (main.operator.shape[0], width)
        self.stored_dense, self.stored_sparse = main.operator.stored_dense, main.operator.stored_sparse

    @property
    def cost(self) -> float:
        return sum(part.operator.cost for part in self.parts)

    def describe(self) -> str:
        return self.spelling.describe()

    def _side_by_side(self, pieces: list[Array]) -> Array:
        result = np.zeros((self.shape[1], *pieces[0].shape[1:]))
        for part, piece in zip(self.parts, pieces):
            result[part.window] = piece
        return result

    def apply(self, x: Array) -> Array:
        return add_up([part.operator.apply(part.times(x[part.window])) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return self._side_by_side([part.times(part.operator.adjoint(y)) for part in self.parts])

    def magnitude(self, x: Array) -> Array:
        return add_up([part.operator.magnitude(abs(part.factor) * x[part.window]) for part in self.parts])

    def adjoint_magnitude(self, y: Array, index: Array) -> Array:
        result = np.zeros((len(index), *y.shape[1:]))
        for part, places, own in self._split(index):
            result[places] = abs(part.factor) * part.operator.adjoint_magnitude(y, own)
        return result

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._side_by_side([part.factor**2 * part.operator.column_squares(weights) for part in self.parts])

    def _split(self, index: Array) -> list[tuple[Placed, Array, Array]]:
        """Each part that has some of these columns, with their places in the index and in the part."""
        found = [(p, np.flatnonzero((index >= p.window.start) & (index < p.window.stop))) for p in self.parts]
        return [(part, places, index[places] - part.window.start) for part, places in found if len(places)]

    def columns(self, index: Array) -> Matrix:
        split = self._split(index)
        if self.stored_dense:
            result = np.zeros((self.shape[0], len(index)), order="F")
            for part, places, own in split:
                result[:, places] = part.times(part.operator.columns(own))
            return result
        pieces = [sp.csc_array(part.times(part.operator.columns(own))) for part, _, own in split]
        untouched = np.ones(len(index), bool)
        for _, places, _ in split:
            untouched[places] = False
        pieces.append(sp.csc_array((self.shape[0], int(untouched.sum()))))
        order = np.concatenate([*(places for _, places, _ in split), np.flatnonzero(untouched)])
        stacked = sp.hstack(pieces, format="csc")
        return stacked if (np.diff(order) > 0).all() else stacked[:, np.argsort(order)]

    def take_rows(self, index: Array) -> Operator:
        main, *borders = (Placed(part.operator.take_rows(index), part.window, part.factor) for part in self.parts)
        return Joined(main, borders, self.shape[1], self.spelling.take_rows(index))

    def gram(self, weights: Values) -> Matrix:
        main = self.main
        inner = main.times(main.times(main.operator.gram(weights)))
        if sp.issparse(inner):
            return super().gram(weights)
        result = np.zeros((self.shape[1],) * 2)
        result[main.window, main.window] = inner
        for border in self.borders:
            crossed = self.adjoint(scale_rows(border.times(border.operator.matrix()), weights))
            result[:, border.window], result[border.window] = crossed, crossed.T
        return result


def summands(operator: Operator, factor: float = 1.0) -> list[tuple[float, Operator, Select | None]]:
    """The operator as a sum of ``factor * middle @ select``. A summand that only selects is its own middle."""
    operator = operator.spelling or operator
    if isinstance(operator, Sum):
        return [summand for term in operator.terms for summand in summands(term, factor)]
    if isinstance(operator, Product):
        left, right = operator.left, operator.right
        if isinstance(left, Select) and isinstance(left.where, slice) and left.shape[0] == left.shape[1]:
            if uniform(left.scale):
                return summands(right, factor * float(left.scale))
        if isinstance(right, Select):
            return [_selecting(summand, right) for summand in summands(left, factor)]
    return [(factor, operator, None)]


def _selecting(summand: tuple[float, Operator, Select | None], right: Select) -> tuple[float, Operator, Select | None]:
    factor, middle, select = summand
    if isinstance(middle, Select):
        return factor, middle.after(right), None
    combined = right if select is None else select.after(right)
    assert isinstance(combined, Select)
    return factor, middle, combined


def joined(operator: Operator) -> Operator:
    """The operator as a `Joined`, if it is one stored matrix beside a few columns; else as it is."""
    if not isinstance(operator, Sum | Product):
        return operator
    parts = [_placed(*summand) for summand in summands(operator)]
    placed = sorted((part for part in parts if part), key=lambda part: -part.operator.shape[1])
    if len(placed) < len(parts) or sum(part.operator.shape[1] for part in placed[1:]) > _WIDEST_BORDER:
        return operator
    windows = sorted((part.window.start, part.window.stop) for part in placed)
    if any(earlier[1] > later[0] for earlier, later in zip(windows, windows[1:])):
        return operator
    borders = [Placed(Dense(dense(part.operator.matrix())), part.window, part.factor) for part in placed[1:]]
    return Joined(placed[0], borders, operator.shape[1], operator)


def _placed(factor: float, middle: Operator, select: Select | None) -> Placed | None:
    """A summand as a stored matrix on one window of the vector; None if it is not that."""
    if isinstance(middle, Select):
        first, last, rows = int(middle.index.min()), int(middle.index.max()), middle.shape[0]
        if last - first >= _WIDEST_BORDER:
            return None
        border = np.zeros((rows, last + 1 - first))
        border[np.arange(rows), middle.index - first] = spread(middle.scale, rows)
        return Placed(Dense(border), slice(first, last + 1), factor)
    if not isinstance(middle, Dense | Sparse):
        return None
    if select is None:
        return Placed(middle, slice(0, middle.shape[1]), factor)
    is_window = isinstance(select.where, slice) and uniform(select.scale)
    return Placed(middle, select.where, factor * float(select.scale)) if is_window else None  # type: ignore[arg-type]
