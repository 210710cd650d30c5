"""Infers the shape of the one undeclared variable, by pushing the shapes of the data down to it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape
from polynewton.errors import ModelError, locate
from polynewton.language.atoms import ATOMS
from polynewton.language.atoms.table import axis_of, expression, integer, integers
from polynewton.language.builder import Builder
from polynewton.language.data import Datum
from polynewton.language.syntax import Node, Syntax
from polynewton.language.tree import Constant, check_size
from polynewton.penalties.user import Penalty
from polynewton.smooth.user import Smooth

Partial = tuple[int | None, ...]
"""A shape with unknown sizes."""


class _Trailing(tuple[int | None, ...]):
    """The last sizes of a shape that may have more axes. Any other wanted vector may be flat or a column."""


_MOST_CANDIDATES = 8
"""The model is built with each candidate shape in turn, so only this many are tried."""
_MOST_HINTS = 50
"""Hints are combined in pairs, so only this many are read."""
_OF_SQUARE_MATRICES = {"trace", "diag", "lambda_max", "lambda_min", "lambda_sum_largest", "log_det", "matrix_frac"}


class _Hints:
    def __init__(self, name: str, data: dict[str, Datum]) -> None:
        self.name, self.constants = name, Builder(data, {})
        self.firm: dict[Partial, None] = {}
        self.weak: dict[Partial, None] = {}
        """Shapes under which ``x[i]`` is a row. It is read as an entry where that builds."""
        self.weighted: dict[Partial, None] = {}
        """Shapes under which a matrix in a '*' weights the entries. A hint of a vector outranks them."""
        self.named: list[list[Array | None]] = []
        """For each subscript of the variable, the positions that it names along each axis, unless it is open-ended."""
        self.whole = False
        """Whether the variable stands without a subscript."""
        self.reduced = False
        """Whether the variable stands in an operation that is meant for arrays."""
        self._contains: dict[int, bool] = {}

    def contains(self, node: Node) -> bool:
        if node.key not in self._contains:
            own = node.kind == "name" and node.value == self.name
            self._contains[node.key] = own or any(map(self.contains, node.children))
        return self._contains[node.key]

    def shape(self, node: Node) -> Shape:
        return self.constants.expression(node).shape

    def push(self, node: Node, want: Partial | None) -> None:
        """Note what follows for the variable if the node has the wanted shape."""
        try:
            if self.contains(node):
                self._descend(node, want)
        except ModelError as error:
            locate(error, span=node.span)
            raise

    def _descend(self, node: Node, want: Partial | None) -> None:
        if node.kind == "name":
            self.whole = True
            if want is not None:
                self.firm[want] = None
        elif node.kind == "@":
            self._product(node.children[0], node.children[1], want or ())
        elif node.kind == "transposed":
            self.push(node.children[0], want[::-1] if want else None)
        elif node.kind == "index":
            self._index(node, list(want or ()))
        elif node.kind == "call":
            self._call(node, want)
        elif node.kind == "sequence":
            for child in node.children:
                self.push(child, want[1:] if want else None)
        elif node.kind == "*" and len(want or ()) < 2:
            self._times(node, want)
        else:
            self._elementwise(node, want)

    def _times(self, node: Node, want: Partial | None) -> None:
        """``matrix * x`` is most often a slip for '@', which must not turn the variable into a matrix."""
        shape = next((self.shape(child) for child in node.children if not self.contains(child)), ())
        direct = any(map(self._keeps_shape, node.children))
        if len(shape) < 2 or min(shape) == 1 or not (direct or want or shape[0] == shape[1]):
            self._elementwise(node, want)
            return
        for child in node.children:
            self.push(child, shape[1:] if want else None)
        if direct and not want:
            self.weighted[shape] = None

    def _keeps_shape(self, node: Node) -> bool:
        """Whether the variable is reached through operations that act entry by entry."""
        if node.kind == "name":
            return node.value == self.name
        atom = ATOMS.get(node.value) if node.kind == "call" else None
        entrywise = node.kind in ("sum", "*", "/", "**") or (atom is not None and atom.elementwise)
        return entrywise and any(map(self._keeps_shape, node.children))

    def _elementwise(self, node: Node, want: Partial | None) -> None:
        """A named number that is added says that the other terms are numbers too, unless an array says more."""
        for child in node.children:
            if not self.contains(child) and self.constants.visit(child) is not None:
                if (shape := self.shape(child)) or (node.kind == "sum" and child.kind == "name"):
                    want = _broadcast(shape, want or ()) if shape else want or ()
        for child in node.children:
            self.push(child, want)

    def _product(self, left: Node, right: Node, want: Partial) -> None:
        self.reduced = True
        if not self.contains(left) and (shape := self.shape(left)):
            self.push(right, (shape[-1], *(() if want == (1,) else want[len(shape) - 1 :])))
        elif not self.contains(right) and (shape := self.shape(right)):
            leading = () if want == (1,) else want[: max(len(want) - len(shape) + 1, 0)]
            self.push(left, _Trailing((*leading, shape[0])))
        else:
            self.push(left, None)
            self.push(right, None)

    def _index(self, node: Node, wanted: list[int | None]) -> None:
        self.reduced = True
        target, parts = node.children[0], node.children[1:]
        if any(map(self.contains, parts)):
            raise ModelError(f"An index cannot depend on the variable '{self.name}'.", node.span)
        index = self.constants.subscripts(node)
        sizes: list[int | None] = []
        for part in index:
            keeps_axis = part is None or isinstance(part, slice) or part.ndim > 0
            count = wanted.pop(0) if wanted and keeps_axis else None
            sizes += [] if part is None else _lengths(part, count)
        is_entry = all(isinstance(part, np.integer) for part in index)
        if target.kind != "name":
            self.push(target, tuple(sizes if is_entry else sizes + wanted))
            return
        (self.weak if is_entry and wanted else self.firm)[tuple(sizes + wanted)] = None
        self.named.append([_named_positions(part) for part in index if part is not None])

    def _call(self, node: Node, want: Partial | None) -> None:
        datum = self.constants.data.get(node.value)
        if datum is not None and isinstance(datum.value, Smooth | Penalty):
            declared = datum.value.shape
            inner = None if declared is None else tuple(np.atleast_1d(declared).tolist())
        elif node.value not in ATOMS:
            raise self.constants.unknown_function(node)
        elif ATOMS[node.value].elementwise:
            self.reduced |= node.value == "cumsum"
            self._elementwise(node, want)
            return
        elif node.value in ("hstack", "vstack"):
            self._stack(node, want or ())
            return
        else:
            try:
                inner = self._shape_inside(node, want or ())
            except ModelError:  # Building the model reports it, with its place.
                inner = None
        self.reduced = True
        for child in node.children:
            self.push(child, inner)

    def _stack(self, node: Node, want: Partial) -> None:
        """The one part with the variable has the length that the others leave."""
        self.reduced = True
        parts = node.children[0].children if node.children[0].kind == "sequence" else node.children
        varying = [part for part in parts if self.contains(part)]
        shapes = [self.shape(part) for part in parts if not self.contains(part)]
        axis = int(node.value == "hstack" and len(want) == 2)
        inner = None
        if len(varying) == 1 and len(want) > (node.value == "vstack") and (length := want[axis]):
            taken = sum(shape[axis] if len(shape) == len(want) else 1 for shape in shapes)
            inner = tuple(length - taken if i == axis else size for i, size in enumerate(want))
        elif len(want) == 2 and node.value == "vstack" and want[0] == len(parts):
            inner = want[1:]
        for part in varying:
            self.push(part, inner)

    def _shape_inside(self, node: Node, want: Partial) -> Partial | None:
        """What a call of an atom implies for the shape of its argument with the variable, if anything."""
        if len(node.children) == 1 and node.value == "diag" and want:
            return want[:1] if len(want) == 2 else want * 2
        if (len(node.children) == 1 and node.value != "diff") or node.value == "tv":
            return None
        plain = [child for child in node.children if child.kind != "keyword"]
        named = {child.value: child for child in node.children if child.kind == "keyword"}
        arguments = ATOMS[node.value].bind(plain, named).arguments
        fixed = {name: self.constants.visit(child) for name, child in arguments.items() if not self.contains(child)}
        if node.value != "group_norm" or "groups" not in fixed:
            return _argument_shape(node.value, fixed, want)
        groups = fixed["groups"]
        ragged = isinstance(groups, list) and any(expression(group).shape for group in groups)
        if not ragged and (shape := (labels := expression(groups)).shape):
            if len(shape) == 1 or (shape[1] == 1 and not getattr(labels, "nested", False)):
                return shape[:1]
        if node.children[0].kind == "name":
            members = [integers(group, "An index").ravel() for group in (groups if ragged else [groups])]
            self.named.append([_named_positions(np.concatenate(members))])
        return None

    def from_subscripts(self) -> Partial:
        """The shape that ends at the last entries named."""
        rank = max(map(len, self.named), default=0)
        return tuple(self._extent([axes[i] for axes in self.named if i < len(axes)]) for i in range(rank))

    def _extent(self, subscripts: list[Array | None]) -> int | None:
        """If the variable also stands whole, the subscripts must name every position, and more than one."""
        closed = [positions for positions in subscripts if positions is not None]
        if len(closed) < len(subscripts):
            return None
        named = np.unique(np.concatenate(closed))
        return int(named[-1]) + 1 if not self.whole or 1 < len(named) == named[-1] + 1 else None


def _broadcast(shape: Shape, want: Partial) -> Partial:
    if shape == (*want, 1) and len(want) == 1 and not isinstance(want, _Trailing):
        return shape
    pairs = itertools.zip_longest(shape[::-1], want[::-1], fillvalue=1)
    return _Trailing([wanted if size == 1 else size for size, wanted in pairs][::-1])


def _argument_shape(atom: str, fixed: dict[str, Any], want: Partial) -> Partial | None:
    """The shape of an atom's argument, from its fixed arguments and the shape that its result should have."""
    if atom == "diff" and want:
        axis = axis_of(fixed.get("axis", 0), Constant(np.zeros((1,) * len(want))))
        order = integer(fixed.get("k", 1), "k")
        return tuple(size + order if size and i == axis else size for i, size in enumerate(want))
    if atom == "reshape" and "shape" in fixed:
        sizes = integers(fixed["shape"], "shape").ravel().tolist()
        if len(want) == len(sizes):
            sizes = [size if size > 0 else wanted or -1 for size, wanted in zip(sizes, want)]
        return (math.prod(sizes),) if min(sizes) > 0 else None
    if atom == "convolve" and want and want[0] and fixed:
        return (want[0] + 1 - expression(next(iter(fixed.values()))).size, *want[1:])
    if atom in ("quad_form", "matrix_frac") and "P" in fixed:
        return expression(fixed["P"]).shape[:1]
    if atom == "cox" and "time" in fixed:
        return expression(fixed["time"]).shape[:1]
    if atom == "slope" and "w" in fixed:
        return expression(fixed["w"]).shape
    axis = None if fixed.get("axis") is None else integer(fixed["axis"], "axis")
    if atom == "geo_mean" and axis is None and fixed.get("p") is not None:
        return expression(fixed["p"]).shape
    if atom == "quad_over_lin" and "x" in fixed:
        return ()
    if axis is not None and want:
        return (None, want[-1]) if axis in (0, -2) else (want[0], None)
    return (None, None) if axis in (1, -2) or atom == "mixed_norm" else None


def _lengths(part: Any, count: int | None) -> list[int | None]:
    """The lengths of the axes from which a subscript takes ``count`` entries."""
    if not isinstance(part, slice):
        return list(part.shape) if part.dtype == bool else [None]
    start, stop = part.start or 0, part.stop or 0
    open_ended = (start >= 0 >= stop and part.step in (None, 1)) or (part.step == -1 and not start and not stop)
    return [count + start - stop if count and open_ended else None]


def _named_positions(part: Any) -> Array | None:
    """The positions that a subscript takes, unless they depend on the length of the axis."""
    if not isinstance(part, slice):
        return None if part.dtype == bool or part.min() < 0 else part.ravel()
    start, stop, step = part.start or 0, part.stop or 0, part.step or 1
    return np.arange(start, check_size((stop,)), step) if 0 <= start < stop and step > 0 else None


def _completions(hints: Iterable[Partial]) -> list[Shape]:
    """The complete shapes among the hints, and those that two hints give together. The largest come first."""
    partial = list(hints)[:_MOST_HINTS]
    candidates = list(partial)
    for first, second in itertools.permutations(partial, 2):
        if len(first) == 2 and second:  # A vector's length can stand for either axis.
            candidates.append((first[0] or second[0], first[1] or second[-1]))
    shapes = [tuple(size or 0 for size in candidate) for candidate in candidates if 0 < len(candidate) <= 2]
    complete = dict.fromkeys(shape for shape in shapes if min(shape) > 0)
    return sorted(complete, key=lambda shape: (-len(shape), shape.count(1)))


def candidate_shapes(syntax: Syntax, name: str, data: dict[str, Datum]) -> list[Shape]:
    """The shapes worth trying for the variable, the likeliest first."""
    hints = _Hints(name, data)
    for root in (syntax.objective, *syntax.constraints):
        hints.push(root, None)
    known = list(hints.firm)
    if any(len(shape) == 2 for shape in known):
        known += hints.weighted
    if not (shapes := _completions(known)):
        known.append(hints.from_subscripts())
        shapes = _completions(known) or _completions([*known, *hints.weighted])
    if syntax.called & _OF_SQUARE_MATRICES or any({">>", "<<"} & set(node.value) for node in syntax.constraints):
        shapes += [(size, size) for hint in known for size in hint if size]
    if hints.weak:
        shapes += _completions([*known, *hints.weak])
    if not hints.reduced or (not shapes and () in hints.firm and not hints.named):
        shapes.append(())
    if not shapes:
        raise ModelError(
            f"The shape of '{name}' cannot be inferred from the data. Declare it, as in variables={{'{name}': (10,)}}.",
            syntax.names[name],
        )
    return list(dict.fromkeys(shapes))[:_MOST_CANDIDATES]
