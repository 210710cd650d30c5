"""The labels along the axes of data, read from any container, and the test of whether two axes may be paired."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from polynewton.errors import ModelError, Span


class Rigour(IntEnum):
    """Which unequal labels are refused. Each level refuses what those before it do."""

    REORDERED = 0
    """The same labels in another order."""
    OVERLAPPING = 1
    """Labels with some in common. With none in common, position is the only way to pair them."""
    NAMED = 2
    """All, unless one side only numbers its entries from zero."""
    ALL = 3
    """All, as in pandas' own arithmetic."""


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels along one axis of a datum."""

    name: str
    index: Any
    """A pandas index, or a NumPy array."""
    rigour: Rigour = Rigour.NAMED

    @cached_property
    def members(self) -> frozenset[Any]:
        return frozenset(self.index)

    @cached_property
    def is_numbering(self) -> bool:
        """Whether the labels are 0, 1, 2, ..., which is what pandas gives to data without any."""
        return self.index.dtype.kind in "iu" and np.array_equal(self.index, np.arange(len(self.index)))

    def equals(self, other: Labels) -> bool:
        mine, theirs = self.index, other.index
        if mine is theirs or (hasattr(mine, "equals") and mine.equals(theirs)):
            return True
        return len(mine) == len(theirs) and _first_difference(self, other) is None

    def conflicts(self, other: Labels, rigour: Rigour) -> bool:
        """Whether pairing the two axes by position is refused. A single entry cannot be out of order."""
        if len(self.index) != len(other.index) or len(self.index) == 1 or self.equals(other):
            return False
        if rigour == Rigour.ALL:
            return True
        if rigour == Rigour.REORDERED or self.is_numbering or other.is_numbering:
            return self.members == other.members
        return rigour == Rigour.NAMED or not self.members.isdisjoint(other.members)

    def check(self, other: Labels, rigour: Rigour, span: Span | None = None) -> None:
        if self.conflicts(other, rigour):
            at = _first_difference(self, other)
            owners = f"'{self.name}' and '{other.name}'"
            if self.name == other.name:
                owners = f"the rows and columns of '{self.name}'"
            raise ModelError(
                f"The indexes of {owners} disagree: at position {at} their labels are {self.index[at]} and "
                f"{other.index[at]}. Align them, or pass .to_numpy() to pair by position.",
                span,
            )


def _first_difference(first: Labels, second: Labels) -> int | None:
    # As items of lists, missing labels equal themselves. pandas' NA refuses to be compared with anything else.
    for position, (mine, theirs) in enumerate(zip(first.index, second.index)):
        try:
            if [mine] != [theirs]:
                return position
        except TypeError:
            return position
    return None


def read_labels(name: str, value: Any) -> tuple[Labels | None, ...] | None:
    """The labels along each axis, or None if there are none. Containers are known by what they offer."""
    if isinstance(value, np.ndarray):
        return None
    if isinstance(value, list | tuple):
        return _of_rows(name, value)
    if hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray
        return tuple(Labels(name, value.indexes[dim]) if dim in value.indexes else None for dim in value.dims)
    if hasattr(value, "axes") and hasattr(value, "index"):  # pandas
        return tuple(Labels(name, index, Rigour.ALL) for index in value.axes)
    columns = list(getattr(value, "column_names", None) or getattr(value, "columns", ()))  # Arrow, polars
    if columns == [f"column_{i}" for i in range(len(columns))]:  # What polars calls columns without names.
        return None
    return None, Labels(name, np.fromiter(columns, object))


def _of_rows(name: str, rows: list[Any] | tuple[Any, ...]) -> tuple[Labels | None, ...] | None:
    """A list of labelled vectors is a matrix, whose columns they label together."""
    if not rows or np.ndim(rows[0]) != 1:
        return None
    found = [read_labels(f"{name}[{i}]", row) for i, row in enumerate(rows) if not isinstance(row, list | tuple)]
    labelled = [axes[0] for axes in found if axes and axes[0]]
    for labels in labelled[1:]:
        labelled[0].check(labels, Rigour.OVERLAPPING)
    return (None, Labels(name, labelled[0].index, Rigour.OVERLAPPING)) if labelled else None


def check_axes(given: Sequence[Labels | None] | None, owner: str, indexes: Sequence[Any]) -> None:
    """Refuse a value for a variable or a datum whose labels show that its entries are in another order."""
    if given is not None and len(given) == len(indexes):
        for own, index in zip(given, indexes):
            if own is not None and index is not None:
                own.check(Labels(owner, index), Rigour.OVERLAPPING)
