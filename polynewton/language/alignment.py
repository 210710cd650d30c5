"""Follows labelled axes through a model, so that entries with different labels are never paired silently.

Operators and subscripts pair axes as NumPy does. In any other call, axes of equal length in different arguments are
taken to be paired, so an atom is checked without asking. It can only exempt an argument, by naming it ``unpaired``.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from polynewton.arrays import Shape
from polynewton.language.atoms import ATOMS
from polynewton.language.atoms.table import integer
from polynewton.language.builder import Builder
from polynewton.language.labels import Labels, Rigour
from polynewton.language.pairing import Axis, Origin, Pairing, VariableAxis, relaxed
from polynewton.language.syntax import Node, Syntax
from polynewton.language.tree import Constant


class _Operand(NamedTuple):
    shape: Shape
    axes: list[Axis]


def check_labels(syntax: Syntax, builder: Builder) -> dict[str, tuple[Any, ...]]:
    """Refuse labels that disagree. Return, for each axis of each variable, the index that it met, or None."""
    if not any(datum.labels for datum in builder.data.values()):
        return {name: (None,) * len(variable.shape) for name, variable in builder.variables.items()}
    tracker = _Tracker(builder)
    for root in (syntax.objective, *syntax.constraints):
        tracker.visit(root)
    found = {}
    for name, variable in builder.variables.items():
        met = [tracker.pairing.labels_of(VariableAxis(name, i), length) for i, length in enumerate(variable.shape)]
        found[name] = tuple(labels.index if labels else None for labels in met)
    return found


class _Tracker:
    def __init__(self, builder: Builder) -> None:
        self.builder, self.pairing = builder, Pairing()
        self._visited: dict[int, _Operand] = {}

    def visit(self, node: Node) -> _Operand:
        if node.key not in self._visited:
            self._visited[node.key] = self._operand(node)
        return self._visited[node.key]

    def _operand(self, node: Node) -> _Operand:
        shape = getattr(self.builder.values.get(node.key), "shape", None) or ()
        if node.kind == "name":
            return _Operand(shape, self._name(node.value, shape))
        if node.kind == "call":
            return _Operand(shape, self._call(node, shape))
        operands = [self.visit(child) for child in node.children]
        if node.kind == "keyword":
            return operands[0]
        if node.kind == "transposed":
            return _Operand(shape, operands[0].axes[::-1])
        if node.kind == "index":
            return _Operand(shape, self._index(node, operands, shape))
        if node.kind == "@":
            left, right = (operand.axes for operand in operands)
            self.pairing.pair(left[-1], right[0], node.span)
            return _Operand(shape, left[:-1] + right[1:])
        if node.kind == "sequence":
            if len({operand.shape for operand in operands}) != 1:
                return _Operand((), [])
            rows = self._broadcast(operands, node, Rigour.OVERLAPPING)
            return _Operand((len(operands), *rows.shape), [(), *rows.axes])
        return self._broadcast(operands, node)

    def _name(self, name: str, shape: Shape) -> list[Axis]:
        if name in self.builder.variables:
            return [(Origin(VariableAxis(name, i), length),) for i, length in enumerate(shape)]
        datum = self.builder.data.get(name)
        axes = (datum and datum.labels) or [None] * len(shape)
        return [(Origin(labels, length, labels.rigour),) if labels else () for labels, length in zip(axes, shape)]

    def _broadcast(self, operands: list[_Operand], node: Node, rigour: Rigour = Rigour.ALL) -> _Operand:
        shape = np.broadcast_shapes(*{operand.shape for operand in operands})
        axes: list[Axis] = [()] * len(shape)
        for operand in operands:
            for i in range(-len(operand.shape), 0):
                if operand.shape[i] == shape[i]:
                    axes[i] = self.pairing.pair(axes[i], relaxed(operand.axes[i], rigour), node.span)
        return _Operand(shape, axes)

    def _index(self, node: Node, operands: list[_Operand], shape: Shape) -> list[Axis]:
        """A mask is paired with the axes that it cuts. Integers give the result their own labels too."""
        target, *subscripts = operands
        if not target.shape or not shape:
            return [()] * len(shape)
        index, waiting = self.builder.subscripts(node), list(zip(target.axes, target.shape))
        axes: list[Axis] = []
        arrays = [own for part, own in zip(index, subscripts) if isinstance(part, np.ndarray)]
        for part, own in zip(index, subscripts):
            if part is None:
                axes.append(())
                continue
            is_mask = isinstance(part, np.ndarray) and part.dtype == bool
            cut = [waiting.pop(0) for _ in range(part.ndim if is_mask else 1)]
            for (axis, _), masking in zip(cut, own.axes if is_mask else ()):
                self.pairing.pair(axis, masking, node.span, Rigour.NAMED)
            if isinstance(part, slice):
                (axis, length), taken = cut[0], range(cut[0][1])[part]
                axes.append(axis if taken == range(length) else tuple(origin.moved(taken, part) for origin in axis))
            elif part.ndim == 1 and len(arrays) == 1:
                positions = np.flatnonzero(part) if is_mask else part
                moved = tuple(origin.moved(positions.tobytes(), positions) for origin in cut[0][0])
                axes.append(moved if is_mask or not own.axes else moved + relaxed(own.axes[0], Rigour.OVERLAPPING))
            elif part.ndim:
                return self._scattered(node, target, arrays, shape)
        axes += [axis for axis, _ in waiting]
        return axes if len(axes) == len(shape) else [()] * len(shape)

    def _scattered(self, node: Node, target: _Operand, arrays: list[_Operand], shape: Shape) -> list[Axis]:
        """The axes of ``X[rows, columns]``, or of the entries under a matrix of integers or truth values."""
        axes = _mixed(target.axes, tuple(child.key for child in node.children[1:]), len(shape))
        if all(array.shape == shape for array in arrays):
            own = self._broadcast(arrays, node, Rigour.OVERLAPPING).axes
            axes = [moved + labelled for moved, labelled in zip(axes, own)]
        return axes

    def _call(self, node: Node, shape: Shape) -> list[Axis]:
        if node.value in ("hstack", "vstack") and shape:
            return self._stack(node, shape)
        operands = {child: self.visit(child) for child in node.children}
        if len(operands) == 1 and not shape:  # A user's function, or a reduction to a number.
            return []
        atom = ATOMS[node.value]
        plain = [child for child in node.children if child.kind != "keyword"]
        bound = atom.bind(plain, {child.value: child for child in node.children if child.kind == "keyword"})
        bound.apply_defaults()
        exempt = [bound.arguments[name] for name in atom.unpaired]
        arrays = [operand for child, operand in operands.items() if operand.shape and child not in exempt]
        if atom.elementwise and np.broadcast_shapes(*(array.shape for array in arrays)) == shape:
            return self._broadcast(arrays, node).axes
        for first, second in itertools.combinations(arrays, 2):
            self._pair_by_length(first, second, node)
        if atom.name == "group_norm":
            self._check_group_weights(bound.arguments["groups"], bound.arguments["weights"], node)
        if not shape or not arrays:
            return [()] * len(shape)
        axis = bound.arguments.get("axis")
        axis = self.builder.visit(axis) if isinstance(axis, Node) else axis
        step = (atom.name, *(child.key for child, operand in operands.items() if operand is not arrays[0]))
        return _outcome(arrays[0], shape, None if axis is None else integer(axis, "The axis"), step)

    def _pair_by_length(self, first: _Operand, second: _Operand, node: Node) -> None:
        for (i, length), (j, other) in itertools.product(enumerate(first.shape), enumerate(second.shape)):
            if length == other and (i == j or first.shape != second.shape):
                # The rows and columns of a square matrix may name the same things in two ways.
                doubtful = any(map(_has_two_namings, (first, second)))
                rigour = Rigour.OVERLAPPING if doubtful else Rigour.NAMED
                self.pairing.pair(first.axes[i], second.axes[j], node.span, rigour)

    def _check_group_weights(self, groups: Node, weights: Node | None, node: Node) -> None:
        """The weights of a group norm are paired with the sorted values of its groups."""
        groups = groups.children[0] if groups.kind == "keyword" else groups
        value = self.builder.visit(groups)
        if weights is None or not isinstance(value, Constant) or value.nested and len(value.shape) == 2:
            return
        datum = self.builder.data.get(groups.value) if groups.kind == "name" else None
        names = np.unique(value.array) if datum is None or datum.categories is None else datum.categories
        sorted_groups = Origin(Labels("the sorted groups", names), len(names), Rigour.REORDERED)
        for axis in self.visit(weights).axes:
            self.pairing.pair((sorted_groups,), axis, node.span)

    def _stack(self, node: Node, shape: Shape) -> list[Axis]:
        """The parts follow each other along one axis, and are paired along the other."""
        listed = len(node.children) == 1 and node.children[0].kind == "sequence"
        parts = [self.visit(child) for child in (node.children[0] if listed else node).children]
        if len(parts) == 1:
            return _outcome(parts[0], shape, None, node.value)
        along = int(node.value == "hstack" and len(shape) == 2)
        padding = [len(shape) - len(part.shape) for part in parts]
        parts = [_Operand((1,) * n + part.shape, [()] * n + part.axes) for n, part in zip(padding, parts)]
        starts = itertools.accumulate((part.shape[along] for part in parts), initial=0)
        pieces = [own.moved("stack", part=start) for start, part in zip(starts, parts) for own in part.axes[along]]
        axes = [_joined([part.axes[along] for part in parts]) + tuple(pieces)] * len(shape)
        if len(shape) == 2:
            across = [_Operand((shape[1 - along],), [part.axes[1 - along]]) for part in parts]
            axes[1 - along] = self._broadcast(across, node, Rigour.OVERLAPPING).axes[0]
        return axes


def _labels(axis: Axis) -> Labels | None:
    return next((labels for origin in axis if (labels := origin.labels)), None)


def _has_two_namings(operand: _Operand) -> bool:
    if len(operand.shape) != 2 or operand.shape[0] != operand.shape[1]:
        return False
    rows, columns = map(_labels, operand.axes)
    return bool(rows and columns and not rows.equals(columns))


def _joined(pieces: Sequence[Axis]) -> Axis:
    """The labels of a stack, if all its pieces have names."""
    named = [labels for labels in map(_labels, pieces) if labels and not labels.is_numbering]
    if len(named) < len(pieces):
        return ()
    first, *others = indexes = [labels.index for labels in named]
    is_pandas = not any(isinstance(index, np.ndarray) for index in indexes)
    index = first.append(others) if is_pandas else np.concatenate([np.asarray(own, object) for own in indexes])
    return (Origin(Labels(", ".join(labels.name for labels in named), index), len(index), Rigour.REORDERED),)


def _mixed(axes: list[Axis], step: Hashable, rank: int) -> list[Axis]:
    """The axes after a step that moves entries in an unknown way. Two results of one step can still be compared."""
    return [tuple(origin.moved(step, part=i) for i, axis in enumerate(axes) for origin in axis)] * rank


def _outcome(argument: _Operand, shape: Shape, axis: int | None, step: Hashable) -> list[Axis]:
    """The axes of an atom's result: those of its argument that it leaves alone."""
    axes = [relaxed(own, Rigour.NAMED) for own in argument.axes]
    if axis is not None and len(shape) == len(axes) - 1:
        del axes[axis]
        return axes
    if axis is not None and len(shape) == len(axes):
        if shape[axis] != argument.shape[axis]:
            axes[axis] = tuple(origin.moved(step) for origin in axes[axis] if shape[axis] > 1)
        return axes
    long = [(length, own) for length, own in zip(argument.shape, axes) if length > 1]
    if [length for length, _ in long] != [length for length in shape if length > 1]:
        return _mixed(axes, step, len(shape))
    return [long.pop(0)[1] if length > 1 else () for length in shape]
