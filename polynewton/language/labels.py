"""Follows pandas labels through a model, so that rows with different labels are never paired silently."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from polynewton.errors import ModelError
from polynewton.language.atoms import ATOMS
from polynewton.language.builder import Builder
from polynewton.language.syntax import Node, Syntax


class Labels(NamedTuple):
    """The datum that an axis has its labels from, and the labels. A variable's axis has its name and its number."""

    name: str
    labels: Any
    cut: bool = False


Axis = Labels | None


class _Tracker:
    def __init__(self, builder: Builder, shapes: dict[int, tuple[int, ...]]) -> None:
        self.builder, self.shapes = builder, shapes
        self.met: dict[Labels, Labels] = {}

    def axes(self, node: Node) -> list[Axis]:
        shape = self.shapes.get(node.key, ())
        operands = [(self.axes(child), self.shapes.get(child.key, ())) for child in node.children]
        result: list[Axis] = [None] * len(shape)
        if node.kind == "name":
            datum = self.builder.data.get(node.value)
            labels = range(len(shape)) if datum is None else datum.labels
            return result if labels is None else [Labels(node.value, index) for index in labels]
        if node.kind == "transposed":
            return operands[0][0][::-1]
        if node.kind == "index":
            return self._selected(operands[0][0], self.builder.subscripts(node), len(shape))
        if node.kind == "@":
            (left, _), (right, _) = operands
            self.pair(left[-1], right[0], node)
            return left[:-1] + right[1:]
        atom = ATOMS.get(node.value) if node.kind == "call" else None
        if node.kind in ("sum", "*", "/", "**", "constraint", "keyword") or (atom and atom.elementwise):
            for axes, own_shape in operands:
                for i in range(-min(len(axes), len(shape)), 0):
                    if own_shape[i] == shape[i]:
                        result[i] = self.pair(result[i], axes[i], node)
        return result

    def _selected(self, axes: list[Axis], index: tuple[Any, ...], rank: int) -> list[Axis]:
        """A cut axis keeps all its labels: a lag such as ``y[1:] - y[:-1]`` pairs different rows on purpose."""
        waiting = list(axes)
        result: list[Axis] = []
        for part in index:
            axis = None if part is None or not waiting else waiting.pop(0)
            if isinstance(part, slice) and part == slice(None):
                result.append(axis)
            elif part is None or isinstance(part, slice) or np.ndim(part):
                result.append(axis._replace(cut=True) if axis and not isinstance(axis.labels, int) else None)
        result += waiting
        return result if len(result) == rank else [None] * rank

    def pair(self, first: Axis, second: Axis, node: Node) -> Axis:
        if first is None or second is None:
            return first or second
        if isinstance(first.labels, int):
            first, second = second, first
        if isinstance(first.labels, int):
            return first
        direct = not (first.cut or second.cut or isinstance(second.labels, int))
        if isinstance(second.labels, int):
            second = self.met.setdefault(second, first)
        # Data that meet only through a variable or a subscript are wrong if they have the same labels in another order.
        if not first.labels.equals(second.labels) and (direct or set(first.labels) == set(second.labels)):
            raise _disagreement(first, second, node)
        return first


def _disagreement(first: Labels, second: Labels, node: Node) -> ModelError:
    at = next((i for i, (a, b) in enumerate(zip(first.labels, second.labels)) if str(a) != str(b)), 0)
    return ModelError(
        f"The pandas indexes of '{first.name}' and '{second.name}' disagree: at position {at} they are "
        f"{first.labels[at]} and {second.labels[at]}. Align them, or pass .to_numpy() to pair by position.",
        node.span,
    )


def check_labels(syntax: Syntax, builder: Builder, shapes: dict[int, tuple[int, ...]]) -> None:
    """``shapes`` has the shape of each node, by its key."""
    tracker = _Tracker(builder, shapes)
    for root in (syntax.objective, *syntax.constraints):
        tracker.axes(root)
