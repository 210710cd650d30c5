"""The smooth part of a model, and what it is at one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import ROUNDING, Array, Values, add_up, is_constant
from polynewton.operators import Operator
from polynewton.operators.stored import restrict
from polynewton.runtime import cached_property
from polynewton.smooth.losses import GradientPart, Loss
from polynewton.systems.hessian import Hessian, WeightedGram

_FLOOR_SHARE = 1e-6
"""With the default tolerance, a size floored at this share asks for an error just above rounding."""


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """``loss(operator @ x + shift)``."""

    loss: Loss
    operator: Operator
    shift: Values = 0.0

    def argument(self, x: Array) -> Array:
        u = self.operator.apply(x)
        return u if is_constant(self.shift, 0.0) else u + self.shift


class SmoothSum:
    """A sum of smooth terms of a vector of ``size`` entries."""

    def __init__(self, size: int, terms: list[SmoothTerm]) -> None:
        self.size, self.terms = size, terms
        self.convex = all(term.loss.convex for term in terms)
        self.quadratic = all(term.loss.quadratic for term in terms)

    def at(self, x: Array) -> Point:
        return Point(self, x)

    def restrict(self, index: Array, x: Array, operators: list[Operator] | None = None) -> SmoothSum:
        """The function of the entries ``index``, the others held as in ``x``. Their columns may be given."""
        if len(index) == self.size and operators is None:
            return self
        held = x.copy()
        held[index] = 0.0
        moved = held.any()
        operators = operators or [restrict(term.operator, index) for term in self.terms]
        shifts = [term.argument(held) if moved else term.shift for term in self.terms]
        terms = [SmoothTerm(term.loss, part, shift) for term, part, shift in zip(self.terms, operators, shifts)]
        return SmoothSum(len(index), terms)


class Point:
    """A point, with the value and derivatives there, each computed when it is first asked for."""

    def __init__(self, function: SmoothSum, x: Array) -> None:
        self.function, self.x = function, x

    @cached_property
    def arguments(self) -> list[Array]:
        return [term.argument(self.x) for term in self.function.terms]

    @cached_property
    def values(self) -> list[float]:
        return [term.loss.value(u) for term, u in zip(self.function.terms, self.arguments)]

    @cached_property
    def value(self) -> float:
        """The value, or infinity outside the domain."""
        value = float(sum(self.values))
        return value if -np.inf < value < np.inf else np.inf

    @cached_property
    def gradient_parts(self) -> list[GradientPart]:
        return [
            GradientPart(part.operator.after(term.operator), part.slope, part.cancelled)
            for term, u in zip(self.function.terms, self.arguments)
            for part in term.loss.gradient_parts(u)
        ]

    @cached_property
    def gradient(self) -> Array:
        summands = [part.operator.adjoint(part.slope) for part in self.gradient_parts]
        return add_up(summands) if summands else np.zeros(len(self.x))

    @cached_property
    def hessian(self) -> Hessian:
        terms = [
            WeightedGram(part.outer.after(term.operator), part.core)
            for term, u in zip(self.function.terms, self.arguments)
            for part in term.loss.hessian(u)
        ]
        return Hessian(len(self.x), terms)

    def restricted(self, index: Array, operators: list[Operator] | None = None) -> Point:
        """This point, as one of the function of the entries ``index``."""
        inner = self.function.restrict(index, self.x, operators).at(self.x[index])
        inner.arguments, inner.values, inner.gradient = self.arguments, self.values, self.gradient[index]
        return inner

    def extended(self, index: Array, inner: Point) -> Point:
        """This point, with the entries ``index`` taken from a point of the restricted function."""
        x = self.x.copy()
        x[index] = inner.x
        point = self.function.at(x)
        point.arguments, point.values = inner.arguments, inner.values
        return point

    def damped(self, damping: float) -> Hessian:
        """The Hessian without negative diagonal cores, plus a multiple of the losses' `Loss.damping`."""
        terms = []
        for term, u in zip(self.function.terms, self.arguments):
            parts = term.loss.hessian(u)
            if not (term.loss.convex and term.loss.as_elementwise()):
                parts = Hessian(len(u), parts).clipped().terms
            if damping and (extra := term.loss.damping(u)) is not None:
                parts = [WeightedGram(extra.outer, parts[0].core + damping * extra.core)]
            terms += [WeightedGram(part.outer.after(term.operator), part.core) for part in parts]
        return Hessian(len(self.x), terms)

    def value_noise(self) -> float:
        """How much the value can change when ``x`` and the sums in it are rounded."""
        sizes = np.abs(self.x)
        linear = 0.0
        for part in self.gradient_parts:
            linear += float((np.abs(part.slope) + part.cancelled) @ part.operator.magnitude(sizes))
        return ROUNDING * (linear + sum(map(abs, self.values)))

    def gradient_sizes(self, index: Array) -> Array:
        """For some entries of the gradient, the sum of the sizes of the numbers that add up to them."""
        total = np.zeros(len(index))
        for part in self.gradient_parts:
            total += part.operator.adjoint_magnitude(floored(np.abs(part.slope) + part.cancelled), index)
        return total


def floored(sizes: Array, share: float = _FLOOR_SHARE) -> Array:
    """Sizes raised by a small share of the largest, so that an exact zero does not demand an exact answer."""
    return sizes + share * sizes.max(initial=0.0)
