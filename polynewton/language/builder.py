"""Evaluates a syntax tree on data, which gives the typed tree."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Shape
from polynewton.errors import ModelError, locate, suggest
from polynewton.language import algebra, nonlinear, products, quadratic
from polynewton.language.atoms import ATOMS
from polynewton.language.atoms.table import expression, integer, integers, number
from polynewton.language.checks import check_result
from polynewton.language.data import Datum, infinity_error
from polynewton.language.floors import Floors
from polynewton.language.functions import Apply, External
from polynewton.language.syntax import CONSTANTS, Node
from polynewton.language.tree import Affine, Constant, Expr, check_size
from polynewton.operators import Select
from polynewton.penalties.user import Penalty
from polynewton.smooth.kernels import Exp
from polynewton.smooth.user import Smooth

_MAX_ENTRIES_IN_ALL = 1_000_000_000
_CARRY_INFINITY = ("name", "sum", "*", "/", "transposed", "index", "sequence", "keyword")
_CALLS_WITH_INFINITY = ("hstack", "vstack", "reshape")
_OTHER_NAMES = {
    "sum_abs": "norm1",
    "l1": "norm1",
    "l2": "norm2",
    "l0": "norm0",
    "relu": "pos",
    "hinge": "pos",
    "softplus": "logistic",
    "expit": "sigmoid",
    "ln": "log",
    "conv": "convolve",
}


class Builder:
    """Nodes that are spelled alike give the same object, which lets later stages see that they are equal."""

    def __init__(self, data: dict[str, Datum], variables: dict[str, Shape]) -> None:
        self.data = data
        self.size = check_size((sum(math.prod(shape) for shape in variables.values()),))
        self.variables: dict[str, Affine] = {}
        start = 0
        for name, shape in variables.items():
            self.variables[name] = Affine(shape, Select(slice(start, start + math.prod(shape)), self.size))
            start += math.prod(shape)
        self.values: dict[int, Any] = {}
        self.infinities: dict[int, str] = {}
        self.floors = Floors(self.size)
        self._entries = 0

    def inherit(self, earlier: Builder, stale: frozenset[int]) -> None:
        """Take over the values of another build with the same variables, except the stale ones."""
        self.variables = earlier.variables
        self.values = {key: value for key, value in earlier.values.items() if key not in stale}
        self.infinities = {key: where for key, where in earlier.infinities.items() if key not in stale}

    def visit(self, node: Node) -> Any:
        if node.key in self.values:
            return self.values[node.key]
        try:
            for child in node.children:
                self.visit(child)
                if child.key in self.infinities:
                    self._carry_infinity(node, child)
            value = _VISITORS[node.kind](self, node)
            if node.children and isinstance(value, Expr):
                check_result(value, node.span, self.infinities.get(node.key))
                self._count_entries(value)
                if isinstance(value, Constant) and self._moves_truth_values(node):
                    value.boolean = True
        except ModelError as error:
            locate(error, span=node.span)
            raise
        if isinstance(value, Expr) and value.span is None and node.kind != "name":
            value.span = node.span
        self.values[node.key] = value
        return value

    def expression(self, node: Node) -> Expr:
        value = self.visit(node)
        if isinstance(value, str) and node.kind == "name":
            raise ModelError(f"'{node.value}' is text ({value[:20]!r}), where a real number is needed.", node.span)
        try:
            return expression(value)
        except ModelError as error:
            if node.kind == "name":
                ragged = isinstance(value, list)
                cause = "Its rows differ in length." if ragged else error.args[0]
                error = ModelError(f"'{node.value}' is not an array of numbers. {cause}")
            raise locate(error, span=node.span) from None

    def _moves_truth_values(self, node: Node) -> bool:
        """Whether the node only rearranges a mask. Read as numbers, its entries would be the indices 0 and 1."""
        if node.kind in ("index", "transposed") or (node.kind, node.value) == ("call", "reshape"):
            parts = node.children[:1]
        elif node.kind == "call" and node.value in ("hstack", "vstack"):
            parts = node.children[0].children if node.children[0].kind == "sequence" else node.children
        else:
            return False
        return all(getattr(self.values[part.key], "boolean", False) for part in parts)

    def _count_entries(self, value: Expr) -> None:
        self._entries += 0 if isinstance(value, Constant) and len(value.shape) == 2 else value.size
        if self._entries > _MAX_ENTRIES_IN_ALL:
            raise ModelError(f"Together, the expressions are too large; the limit is {_MAX_ENTRIES_IN_ALL:,} entries.")

    def _carry_infinity(self, node: Node, child: Node) -> None:
        where = self.infinities[child.key]
        if node.kind == "call" and node.value in ("norm", "pnorm", "mixed_norm") and child is not node.children[0]:
            return
        allowed = node.kind in _CARRY_INFINITY or (node.kind == "call" and node.value in _CALLS_WITH_INFINITY)
        if not allowed or (node.kind in ("*", "/") and not isinstance(self.values[child.key], Constant | list)):
            raise locate(infinity_error(where), span=child.span)
        self.infinities[node.key] = where

    def _name(self, node: Node) -> Any:
        if node.value in self.variables:
            return self.variables[node.value]
        if node.value in self.data:
            datum = self.data[node.value]
        else:
            value = CONSTANTS[node.value]
            datum = Datum(Constant(value), "This is infinite") if isinstance(value, float) else Datum(value)
        if datum.infinity:
            self.infinities[node.key] = datum.infinity
        return datum.value

    def _operands(self, node: Node) -> list[Expr]:
        return [self.expression(child) for child in node.children]

    def _sum(self, node: Node) -> Expr:
        terms = self._operands(node)
        return algebra.add(
            [term if sign == "+" else algebra.scale(term, -1.0) for sign, term in zip(node.value, terms)]
        )

    def _times(self, node: Node) -> Expr:
        left, right = self._operands(node)
        if sorted((len(left.shape), len(right.shape))) == [1, 2] and min(left.size, right.size) > 1:
            raise ModelError(
                f"'*' multiplies entry by entry, which is ambiguous for the shapes {left.shape} and {right.shape}. "
                "For the matrix product write '@'. To scale rows write v[:, None], and for columns v[None, :]."
            )
        return nonlinear.multiply(left, right)

    def _divide(self, node: Node) -> Expr:
        left, right = self._operands(node)
        if not isinstance(right, Constant):
            return nonlinear.multiply(left, self._raise(right, -1.0))
        if not right.array.all():
            raise ModelError("This divides by zero.", node.children[1].span)
        if isinstance(left, Constant) and len(left.shape) < 2:
            algebra.common_shape([left, right])
            return Constant(left.value / right.array)
        return nonlinear.multiply(left, Constant(1.0 / right.array))

    def _power(self, node: Node) -> Expr:
        base, exponent = self._operands(node)
        if isinstance(base, Constant) and sp.issparse(base.value) and isinstance(exponent, Constant):
            if not exponent.shape and exponent.array > 0:
                return nonlinear.power(base, float(exponent.array))
        if not isinstance(base, Constant):
            return self._raise(base, number(exponent, "The exponent of an expression with a variable"))
        algebra.common_shape([base, exponent])
        if isinstance(exponent, Constant):
            return Constant(base.array**exponent.array)
        if not (base.array > 0).all():
            raise ModelError("A power with a variable exponent needs a positive base.")
        return Apply(Exp(), nonlinear.multiply(Constant(np.log(base.array)), exponent))

    def _raise(self, base: Expr, exponent: float) -> Expr:
        convex_if_positive = exponent < 0 or exponent % 2 != 0
        return nonlinear.power(base, exponent, convex_if_positive and self.floors.keep_above(base, 0.0))

    def _matrix_product(self, node: Node) -> Expr:
        left, right = self._operands(node)
        if isinstance(left, Affine) and isinstance(right, Affine):
            shape = products.product_shape(left.shape, right.shape)
            if math.prod(shape) == 1 and (form := self._quadratic(node, left, right)):
                return algebra.broadcast(form, shape)
        return nonlinear.matrix_product(left, right)

    def _quadratic(self, node: Node, left: Affine, right: Affine) -> Expr | None:
        """The inner product of two affine vectors as a quadratic form, where it is one."""
        first, second = node.children
        form = None
        if first.kind == "@":
            vector, matrix = self._operands(first)
            form = quadratic.as_quad_form(vector, matrix, right)
        if form is None and second.kind == "@":
            form = quadratic.as_quad_form(left, *self._operands(second))
        return form or quadratic.expanded_product(left, right)

    def _slice(self, node: Node) -> slice:
        bounds: list[int | None] = [None] * 3
        for position, child in zip(node.value, node.children):
            value = self.visit(child)
            bounds[position] = None if value is None else integer(value, "The bound of a slice")
        return slice(*bounds)

    def subscripts(self, node: Node) -> tuple[Any, ...]:
        def convert(value: Any) -> Any:
            if value is None or isinstance(value, slice):
                return value
            if isinstance(value, list) and value and all(isinstance(item, bool) for item in value):
                return np.array(value)
            return (
                value.array != 0 if isinstance(value, Constant) and value.boolean else integers(value, "An index")[()]
            )

        index = tuple(convert(self.visit(child)) for child in node.children[1:])
        if len(index) > 1 or getattr(self.values.get(node.children[0].key), "shape", ())[1:] != (1,):
            # NumPy takes a column of truth values only as the mask of a column. Elsewhere it masks one axis.
            index = tuple(part[:, 0] if _is_column_mask(part) else part for part in index)
        check_size((math.prod(len(part) for part in index if isinstance(part, np.ndarray) and part.ndim == 2),))
        return index

    def _index(self, node: Node) -> Any:
        target, index = self.visit(node.children[0]), self.subscripts(node)
        if isinstance(target, list) and len(index) == 1 and isinstance(index[0], np.integer):
            if -len(target) <= index[0] < len(target):
                return target[index[0]]
        return algebra.subscript(self.expression(node.children[0]), index)

    def _call(self, node: Node) -> Expr:
        name = node.value
        arguments = [self._argument(child) for child in node.children if child.kind != "keyword"]
        keywords = {child.value: self.visit(child) for child in node.children if child.kind == "keyword"}
        if len(arguments) + len(keywords) < len(node.children):
            raise ModelError("A keyword argument is repeated.")
        function = self.data[name].value if name in self.data else None
        if isinstance(function, Smooth | Penalty):
            if len(arguments) != 1 or keywords:
                raise ModelError(f"'{name}' takes one argument. Use hstack to pass it several variables.")
            result: Expr = External(function, expression(arguments[0]), isinstance(function, Smooth))
        elif name in ATOMS:
            result = ATOMS[name](arguments, keywords)
        else:
            raise self.unknown_function(node)
        return Constant(result.evaluate(np.zeros(0)).reshape(result.shape)) if _is_fixed(result) else result

    def _argument(self, node: Node) -> Any:
        value = self.visit(node)
        is_option = isinstance(value, str) and value.lower() in ("fro", "inf", "nuc", "c", "f")
        return self.expression(node) if isinstance(value, str) and node.kind == "name" and not is_option else value

    def unknown_function(self, node: Node) -> ModelError:
        name = node.value
        span = (node.span[0], node.span[0] + len(name))
        if name in self.data or name in self.variables:
            return ModelError(f"'{name}' is not a function. To multiply, write '{name}*(...)' or '{name}@(...)'.", span)
        hint = suggest(_OTHER_NAMES.get(name, name), list(ATOMS)) or " The atoms are listed in docs/atoms.md."
        return ModelError(f"There is no function called '{name}'.{hint}", span)


def _is_column_mask(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.dtype == bool and part.shape[1:] == (1,)


def _is_fixed(result: Expr) -> bool:
    """Whether the expression is built from constants alone, and is not folded yet."""
    return bool(result.children) and all(isinstance(child, Constant) or _is_fixed(child) for child in result.children)


_VISITORS: dict[str, Callable[[Builder, Node], Any]] = {
    "number": lambda builder, node: Constant(node.value),
    "string": lambda builder, node: node.value,
    "name": Builder._name,
    "sum": Builder._sum,
    "*": Builder._times,
    "/": Builder._divide,
    "**": Builder._power,
    "@": Builder._matrix_product,
    "transposed": lambda builder, node: algebra.transpose(builder.expression(node.children[0])),
    "index": Builder._index,
    "sequence": lambda builder, node: [builder.visit(child) for child in node.children],
    "keyword": lambda builder, node: builder.visit(node.children[0]),
    "slice": Builder._slice,
    "call": Builder._call,
}
