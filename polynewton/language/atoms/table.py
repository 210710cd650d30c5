"""The atom table, and the checks of arguments that atoms share."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.errors import ModelError
from polynewton.language import algebra
from polynewton.language.tree import Constant, Expr

AtomFunction = Callable[..., Expr]


@dataclass(frozen=True)
class Atom:
    name: str
    build: AtomFunction
    signature: inspect.Signature
    elementwise: bool
    """Whether the result has the shape of the arguments."""
    unpaired: tuple[str, ...] = ()
    """The parameters whose entries do not go with those of the other arguments, so that their labels say nothing."""

    def bind(self, arguments: list[Any], keywords: dict[str, Any]) -> inspect.BoundArguments:
        parameters = self.signature.parameters
        try:
            return self.signature.bind(*arguments, **keywords)
        except TypeError as error:
            usage = ", ".join(str(p.replace(annotation=p.empty)) for p in parameters.values())
            raise ModelError(f"Wrong arguments for {self.name}({usage}): {error}.") from None

    @cached_property
    def _takes_one_expression(self) -> bool:
        first, *others = self.signature.parameters.values()
        return first.annotation == "Expr" and all(other.default is not other.empty for other in others)

    def __call__(self, arguments: list[Any], keywords: dict[str, Any]) -> Expr:
        """Build the atom. Arguments that are annotated as expressions are checked to be."""
        if self._takes_one_expression and len(arguments) == 1 and not keywords:
            return self.build(expression(arguments[0]))
        bound = self.bind(arguments, keywords)
        for name, value in bound.arguments.items():
            if self.signature.parameters[name].annotation == "Expr":
                bound.arguments[name] = expression(value)
        return self.build(*bound.args, **bound.kwargs)


ATOMS: dict[str, Atom] = {}


def atom(
    name: str, *, elementwise: bool = False, unpaired: tuple[str, ...] = ()
) -> Callable[[AtomFunction], AtomFunction]:
    """Register a function from expressions to an expression as an atom."""

    def register(build: AtomFunction) -> AtomFunction:
        ATOMS[name] = Atom(name, build, inspect.signature(build), elementwise, unpaired)
        return build

    return register


def expression(value: Any) -> Expr:
    """The value as an expression. A list becomes a vector or a matrix."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, bool):
        return Constant(float(value))
    if not isinstance(value, list) or not value:
        found = "an empty list" if value == [] else repr(value)[:40] if isinstance(value, str | None) else "a function"
        raise ModelError(f"A number or an array is needed here, not {found}.")
    parts = [expression(part) for part in value]
    if any(part.shape != parts[0].shape for part in parts):
        raise ModelError("The items of this list differ in shape. To join them, use hstack.")
    return algebra.rearrange(algebra.concatenate(parts), lambda flat: flat.reshape(len(parts), *parts[0].shape))


def constant(value: Any, what: str) -> Array:
    result = expression(value) if not isinstance(value, float | int) else Constant(float(value))
    if not isinstance(result, Constant):
        raise ModelError(f"{what} must be data or a number; it cannot depend on a variable.")
    return result.array


def number(value: Any, what: str, least: float = -np.inf, strict: bool = False) -> float:
    array = constant(value, what)
    if array.size != 1:
        raise ModelError(f"{what} must be one number, but it has the shape {array.shape}.")
    result = float(array.item())
    if result < least or (strict and result == least):
        raise ModelError(f"{what} must be {'above' if strict else 'at least'} {least:g}, but it is {result:g}.")
    return result


def integers(value: Any, what: str) -> Array:
    array = constant(value, what)
    if not (np.abs(array) < 2**53).all() or (array % 1).any():
        raise ModelError(f"{what} must be a whole number, or whole numbers.")
    return array.astype(np.intp)


def integer(value: Any, what: str, least: float = -np.inf) -> int:
    return int(integers(number(value, what, least), what))


def axis_of(value: Any, argument: Expr) -> int | None:
    if value is None:
        return None
    axis, rank = integer(value, "The axis"), len(argument.shape)
    if not -rank <= axis < rank:
        raise ModelError(f"There is no axis {axis} in the shape {argument.shape}.")
    return axis % rank


def flag(value: Any, what: str = "keepdims") -> bool:
    return bool(number(value, what))
