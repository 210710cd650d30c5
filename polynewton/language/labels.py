"""Follows pandas labels through a model, so that rows with different labels are never paired silently."""

from __future__ import annotations

from typing import Any

from polynewton.errors import ModelError
from polynewton.language.atoms import ATOMS
from polynewton.language.data import Datum
from polynewton.language.syntax import Node, Syntax

Axis = tuple[str, Any] | None
"""The datum that an axis has its labels from, and the labels. A variable's axis has its name and its number."""


class _Tracker:
    def __init__(self, data: dict[str, Datum], shapes: dict[int, tuple[int, ...]]) -> None:
        self.data, self.shapes = data, shapes
        self.met: dict[Axis, Axis] = {}

    def axes(self, node: Node) -> list[Axis]:
        shape = self.shapes.get(node.key, ())
        operands = [(self.axes(child), self.shapes.get(child.key, ())) for child in node.children]
        result: list[Axis] = [None] * len(shape)
        if node.kind == "name":
            datum = self.data.get(node.value)
            labels = range(len(shape)) if datum is None else datum.labels
            return result if labels is None else [(node.value, index) for index in labels]
        if node.kind == "transposed":
            return operands[0][0][::-1]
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

    def pair(self, first: Axis, second: Axis, node: Node) -> Axis:
        if first is None or second is None:
            return first or second
        if isinstance(first[1], int):
            first, second = second, first
        if isinstance(first[1], int):
            return first
        if isinstance(second[1], int):
            # Two data that meet only through a variable are wrong if they have the same labels in another order.
            second = self.met.setdefault(second, first)
            if second is None or set(first[1]) != set(second[1]):
                return first
        if not first[1].equals(second[1]):
            at = next((i for i, (a, b) in enumerate(zip(first[1], second[1])) if a != b), 0)
            raise ModelError(
                f"The pandas indexes of '{first[0]}' and '{second[0]}' disagree: at position {at} they are "
                f"{first[1][at]} and {second[1][at]}. Align them, or pass .to_numpy() to pair by position.",
                node.span,
            )
        return first


def check_labels(syntax: Syntax, data: dict[str, Datum], shapes: dict[int, tuple[int, ...]]) -> None:
    """``shapes`` has the shape of each node, by its key."""
    tracker = _Tracker(data, shapes)
    for root in (syntax.objective, *syntax.constraints):
        tracker.axes(root)
