"""What happens when two axes are paired: labels are compared, and a variable remembers those that it met."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from polynewton.arrays import Array
from polynewton.errors import Span
from polynewton.language.labels import Labels, Rigour

_MOST_ORIGINS = 16
"""The origins kept for one axis. They have been compared with each other, and more would make long sums quadratic."""


class VariableAxis(NamedTuple):
    name: str
    axis: int


@dataclass(frozen=True)
class Origin:
    """An axis of a datum or a variable, from which an axis of an expression has its entries."""

    source: Labels | VariableAxis
    length: int
    """The length of the source."""
    rigour: Rigour = Rigour.ALL
    steps: tuple[Hashable, ...] = ()
    """The subscripts and atoms that moved the entries. Equal steps move them alike."""
    part: Hashable = None
    """Which of several origins of one axis this is, where they are stacked or flattened and so never meet."""
    positions: Array | None = field(default=None, compare=False)
    """The entries of the source that are left after the steps, if they are known."""

    def moved(self, step: Hashable, taken: Array | slice | None = None, part: Hashable = None) -> Origin:
        positions = None
        if taken is not None and isinstance(self.source, Labels) and (self.positions is not None or not self.steps):
            positions = (np.arange(self.length) if self.positions is None else self.positions)[taken]
        part = self.part if part is None else (self.part, part)
        return replace(self, steps=(*self.steps, step), part=part, positions=positions)

    @property
    def whole(self) -> Origin:
        return Origin(self.source, self.length, min(self.rigour, Rigour.OVERLAPPING))

    @property
    def labels(self) -> Labels | None:
        """The labels of the entries that are left, if they are known."""
        if not isinstance(self.source, Labels) or (self.steps and self.positions is None):
            return None
        return Labels(self.source.name, self.source.index[self.positions]) if self.steps else self.source


Axis = tuple[Origin, ...]
"""An axis of an expression. Without origins, nothing is known of it."""


def relaxed(axis: Axis, rigour: Rigour) -> Axis:
    return tuple(replace(origin, rigour=min(origin.rigour, rigour)) for origin in axis)


class Pairing:
    """Axes of variables that are paired form a group, and all data that meet one group must agree."""

    def __init__(self) -> None:
        self._leaders: dict[Origin, Origin] = {}
        self._met: dict[Origin, list[Origin]] = {}

    def pair(self, first: Axis, second: Axis, span: Span, rigour: Rigour = Rigour.ALL) -> Axis:
        """Check two axes that are paired entry by entry, and return the axis of the outcome."""
        for one in first:
            for other in second:
                if one != other and (one.part == other.part or None in (one.part, other.part)):
                    self._meet(one, other, span, min(rigour, one.rigour, other.rigour))
        origins = sorted(dict.fromkeys(first + second), key=lambda origin: bool(origin.steps))
        return tuple(origins[:_MOST_ORIGINS])

    def labels_of(self, variable: VariableAxis, length: int) -> Labels | None:
        """The labels that a whole axis of a variable was paired with. Names are preferred to a numbering."""
        met = self._met.get(self._leader(Origin(variable, length)), [])
        found = [labels for origin in sorted(met, key=lambda own: len(own.steps)) if (labels := origin.labels)]
        return min(found, key=lambda labels: labels.is_numbering, default=None)

    def _meet(self, one: Origin, other: Origin, span: Span, rigour: Rigour) -> None:
        if isinstance(one.source, Labels):
            one, other = other, one
        if isinstance(one.source, Labels):
            _compare(other, one, span, rigour)
            return
        if one.steps and _moved_alike(one, other):
            one, other = one.whole, other.whole
        leader = self._leader(one)
        if isinstance(other.source, Labels):
            self._note(leader, other, span)
        elif not (one.steps or other.steps) and (follower := self._leader(other)) != leader:
            self._leaders[follower] = leader
            for origin in self._met.pop(follower, []):
                self._note(leader, origin, span)

    def _leader(self, origin: Origin) -> Origin:
        origin = replace(origin, rigour=Rigour.ALL)
        while origin in self._leaders:
            origin = self._leaders[origin]
        return origin

    def _note(self, leader: Origin, origin: Origin, span: Span) -> None:
        met = self._met.setdefault(leader, [])
        if origin not in met:
            for earlier in met[:_MOST_ORIGINS]:
                if earlier.part == origin.part or None in (earlier.part, origin.part):
                    _compare(earlier, origin, span, min(Rigour.OVERLAPPING, earlier.rigour, origin.rigour))
            met.append(origin)


def _moved_alike(one: Origin, other: Origin) -> bool:
    return (one.steps, one.part, one.length) == (other.steps, other.part, other.length)


def _compare(one: Origin, other: Origin, span: Span, rigour: Rigour) -> None:
    """Different subscripts, as in ``y[1:] - y[:-1]``, pair different labels on purpose. Only a reordering is wrong."""
    first, second = one.source, other.source
    assert isinstance(first, Labels) and isinstance(second, Labels)
    if not (one.steps or other.steps):
        first.check(second, rigour, span)
        return
    if first.equals(second):
        return
    mine, theirs = one.labels, other.labels
    if mine and theirs:
        if mine.equals(theirs):
            return
        if not (mine.is_numbering or theirs.is_numbering):
            mine.check(theirs, Rigour.REORDERED, span)
    first.check(second, min(rigour, Rigour.OVERLAPPING) if _moved_alike(one, other) else Rigour.REORDERED, span)
