"""Elementwise compositions, differentiated once by SymPy.

A formula is a nested tuple, built from the model's tree: ``("u",)`` is the argument, ``("data", i)`` the i-th
parameter, and ``("+", ...)``, ``("*", ...)`` and ``(kernel, f)`` combine formulas. It holds no text from the
model, and every name in the generated code is made up here.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from polynewton.arrays import Array, Values
from polynewton.smooth.conic import AffineRows, ConicBuilder
from polynewton.smooth.kernels import Kernel

Formula = tuple[Any, ...]


class Composition(Kernel):
    name = "elementwise composition"
    has_data = True

    def __init__(
        self,
        formula: Formula,
        parameters: list[Values],
        convexity: int,
        conic: Callable[[ConicBuilder, AffineRows, int], AffineRows],
    ) -> None:
        self._conic = conic
        self.formula, self.parameters, self.convexity = formula, parameters, convexity

    def _derivative(self, order: int, u: Array) -> Array:
        function = _derive(self.formula, len(self.parameters))[order]
        return function(u, *(np.asarray(parameter) for parameter in self.parameters)) + np.zeros_like(u)

    def value(self, u: Array) -> Array:
        return self._derivative(0, u)

    def slope(self, u: Array) -> Array:
        return self._derivative(1, u)

    def curvature(self, u: Array) -> Values:
        return self._derivative(2, u)

    def conic_bound(self, builder: ConicBuilder, u: AffineRows) -> AffineRows:
        return self._conic(builder, u, self.convexity)


@functools.lru_cache(maxsize=256)
def _derive(formula: Formula, parameter_count: int) -> list[Callable[..., Array]]:
    with warnings.catch_warnings():  # SymPy adds a warning filter when it is imported.
        import sympy

    argument = sympy.Symbol("u", real=True)
    parameters = [sympy.Symbol(f"p{i}", real=True) for i in range(parameter_count)]
    implementations: dict[str, Callable[[Array], Values]] = {}

    @functools.cache
    def opaque(kernel: Kernel, order: int) -> Any:
        """A SymPy function that stands for a derivative of a kernel, and evaluates by its stable code."""
        name = f"k{len(implementations)}"
        implementations[name] = (kernel.value, kernel.slope, kernel.curvature)[order]
        return type(name, (sympy.Function,), {"fdiff": lambda self, argindex=1: opaque(kernel, order + 1)(*self.args)})

    def convert(part: Formula) -> Any:
        head, *rest = part
        if head == "u":
            return argument
        if head == "data":
            return parameters[rest[0]]
        operands = [convert(operand) for operand in rest]
        if isinstance(head, str):
            return sympy.Add(*operands) if head == "+" else sympy.Mul(*operands)
        native = head.symbolic(sympy, operands[0])
        return opaque(head, 0)(operands[0]) if native is None else native

    value = convert(formula)
    slope = value.diff(argument)
    derivatives = (value, slope, slope.diff(argument))
    modules = [implementations, {"exp": np.exp, "sin": np.sin, "cos": np.cos}]
    return [sympy.lambdify([argument, *parameters], d, modules, cse=True, docstring_limit=0) for d in derivatives]
