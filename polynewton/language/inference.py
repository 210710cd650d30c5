"""Guesses the shape of the one undeclared variable, by pushing the shapes of the data down to it."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from polynewton.arrays import Shape
from polynewton.errors import ModelError
from polynewton.language.atoms import ATOMS
from polynewton.language.atoms.table import axis_of, constant, expression, integer, integers
from polynewton.language.builder import Builder
from polynewton.language.data import Datum
from polynewton.language.syntax import Node, Syntax
from polynewton.language.tree import Constant
from polynewton.penalties.user import Penalty
from polynewton.smooth.user import Smooth

Partial = tuple[int | None, ...]
"""A shape with unknown sizes."""

_MOST_CANDIDATES = 8


class _Hints:
    def __init__(self, name: str, data: dict[str, Datum]) -> None:
        self.name, self.constants = name, Builder(data, {})
        self.firm: dict[Partial, None] = {}
        self.least: list[Shape] = []
        """Shapes that are just large enough for an index."""
        self.reduced = False
        """Whether the variable stands in an atom that is meant for arrays."""
        self.scalar = False
        """Whether a named number is added to it."""
        self._contains: dict[int, bool] = {}

    def contains(self, node: Node) -> bool:
        if node.key not in self._contains:
            own = node.kind == "name" and node.value == self.name
            self._contains[node.key] = own or any([self.contains(child) for child in node.children])  # noqa: C419
        return self._contains[node.key]

    def shape(self, node: Node) -> Shape:
        return self.constants.expression(node).shape

    def push(self, node: Node, want: Partial | None) -> None:
        """Note what follows for the variable if the node has the wanted shape."""
        if not self.contains(node):
            return
        if node.kind == "name":
            if want:
                self.firm[want] = None
        elif node.kind == "@":
            self._product(node.children[0], node.children[1], want)
        elif node.kind == "transposed":
            self.push(node.children[0], want and want[::-1])
        elif node.kind == "index":
            self._index(node, want)
        elif node.kind == "call":
            self._call(node, want)
        elif node.kind == "sequence":
            for child in node.children:
                self.push(child, want and want[1:])
        else:
            self._elementwise(node, list(node.children), want)

    def _elementwise(self, node: Node, operands: list[Node], want: Partial | None) -> None:
        fixed = [child for child in operands if not self.contains(child)]
        self.scalar |= node.kind == "sum" and any(child.kind == "name" for child in fixed)
        for shape in map(self.shape, fixed):
            if len(shape) > len(want or ()) or (shape and want and len(shape) == len(want) and None in want):
                want = shape
        for child in operands:
            self.push(child, want)

    def _product(self, left: Node, right: Node, want: Partial | None) -> None:
        if not self.contains(left) and (shape := self.shape(left)):
            self.push(right, (shape[-1], *(want or ())[len(shape) - 1 :]))
        elif not self.contains(right) and (shape := self.shape(right)):
            self.push(left, (*(want or ())[: max(len(want or ()) - len(shape) + 1, 0)], shape[0]))
        else:
            self.reduced = True
            self.push(left, None)
            self.push(right, None)

    def _index(self, node: Node, want: Partial | None) -> None:
        self.reduced = True
        if any(map(self.contains, node.children[1:])):
            raise ModelError(f"An index cannot depend on the variable '{self.name}'.", node.span)
        sizes, least, wanted = [], [], list(want or ())
        for part in self.constants.subscripts(node):
            if part is None:
                wanted = wanted[1:]
                continue
            count = wanted.pop(0) if wanted and (isinstance(part, slice) or np.ndim(part)) else None
            size, reach = _length_for(part, count)
            sizes.append(size)
            least.append(size or reach)
        self.push(node.children[0], tuple(sizes + wanted))
        if node.children[0].kind == "name" and not wanted:
            self.least.append(tuple(least))

    def _call(self, node: Node, want: Partial | None) -> None:
        datum = self.constants.data.get(node.value)
        if datum is not None and isinstance(datum.value, Smooth | Penalty):
            self.reduced = True
            declared = datum.value.shape
            for child in node.children:
                self.push(child, None if declared is None else tuple(np.atleast_1d(declared).tolist()))
            return
        if node.value not in ATOMS:
            raise self.constants.unknown_function(node)
        atom = ATOMS[node.value]
        if atom.elementwise:
            self._elementwise(node, list(node.children), want)
            return
        self.reduced = True
        if len(node.children) == 1 and node.value not in ("diff", "convolve"):
            self.push(node.children[0], None)
            return
        plain = [child for child in node.children if child.kind != "keyword"]
        named = {child.value: child for child in node.children if child.kind == "keyword"}
        try:
            arguments = atom.bind(plain, named)
            fixed = {
                k: self.constants.visit(n) for k, n in arguments.items() if isinstance(n, Node) and not self.contains(n)
            }
            inner = self._argument_shape(node.value, fixed, want)
        except ModelError:  # Building the model reports it, with its place.
            inner = None
        for child in node.children:
            self.push(child, inner)

    def _argument_shape(self, atom: str, fixed: dict[str, Any], want: Partial | None) -> Partial | None:
        if atom == "diff" and want:
            axis = axis_of(fixed.get("axis", 0), Constant(np.zeros((1,) * len(want))))
            order = integer(fixed.get("k", 1), "k")
            return tuple(size + order if size and i == axis else size for i, size in enumerate(want))
        if atom == "reshape" and "shape" in fixed:
            sizes = integers(fixed["shape"], "shape").ravel().tolist()
            known = sizes if min(sizes) > 0 else want
            return (math.prod(known),) if known and None not in known else None  # type: ignore[arg-type]
        if atom == "convolve" and want and want[0] and fixed:
            return (want[0] + 1 - expression(next(iter(fixed.values()))).size,)
        if atom == "quad_form" and "P" in fixed:
            return expression(fixed["P"]).shape[:1]
        if atom in ("slope", "dotsort") and "w" in fixed:
            shape = constant(fixed["w"], "w").shape
            self.least.append(shape)
            return shape if atom == "slope" else None
        if atom == "group_norm" and "groups" in fixed:
            groups = fixed["groups"]
            if not isinstance(groups, list) or not any(isinstance(g, list) or expression(g).shape for g in groups):
                if len(shape := expression(groups).shape) == 1:
                    return shape
            parts = groups if isinstance(groups, list) else [groups]
            self.least.append((max(int(integers(part, "index").max()) for part in parts) + 1,))
        if fixed.get("axis") is not None and want and len(want) == 1:
            return (None, want[0]) if integer(fixed["axis"], "axis") in (0, -2) else (want[0], None)
        return None


def _length_for(part: Any, count: int | None) -> tuple[int | None, int]:
    """The length of an axis from which a subscript takes ``count`` entries, and the least length that it needs."""
    if not isinstance(part, slice):
        if part.dtype == bool:
            return (len(part), len(part)) if part.ndim else (None, 1)
        return None, int(np.max(np.maximum(part + 1, -part)))
    start, stop = part.start or 0, part.stop or 0
    open_ended = start >= 0 >= stop and part.step in (None, 1) or (part.step == -1 and not start and not stop)
    return (count + start - stop if count and open_ended else None), max(abs(start) + 1, abs(stop))


def candidate_shapes(syntax: Syntax, name: str, data: dict[str, Datum]) -> list[Shape]:
    """The shapes worth trying for the variable, the likeliest first."""
    hints = _Hints(name, data)
    for root in (syntax.objective, *syntax.constraints):
        hints.push(root, None)
    partial = list(hints.firm)[:50]
    candidates = [shape for shape in partial if None not in shape]
    for first, second in itertools.permutations([s for s in partial if len(s) == 2 or None not in s], 2):
        if len(first) == 2 and None in first:  # A vector's length is a matrix's number of rows.
            candidates.append((first[0] or second[0], first[1] or (second[1] if len(second) == 2 else None)))
    complete: list[Any] = [shape for shape in candidates if all(size is not None and size > 0 for size in shape)]
    if not complete and hints.least:
        rank = max(map(len, hints.least))
        complete = [tuple(map(max, zip(*(shape for shape in hints.least if len(shape) == rank))))]
    if not complete and (hints.scalar or not hints.reduced):
        complete = [()]
    if not complete:
        raise ModelError(
            f"The shape of '{name}' cannot be inferred from the data. Declare it, as in variables={{'{name}': (10,)}}.",
            syntax.names[name],
        )
    ranked = sorted(dict.fromkeys(complete), key=lambda shape: -len(shape))
    return [shape for shape in ranked if len(shape) <= 2][:_MOST_CANDIDATES] or [()]
