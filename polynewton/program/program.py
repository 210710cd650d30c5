"""The canonical form: ``smooth(x) + penalty(x) + sum(h(K @ x + k) for each coupled term)``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, Values, is_constant, spread
from polynewton.operators import Operator, widen
from polynewton.penalties.base import Proximable
from polynewton.penalties.separable import Separable
from polynewton.runtime import cached_property
from polynewton.smooth.curves import Curve
from polynewton.smooth.function import SmoothSum
from polynewton.systems.hessian import Hessian, WeightedGram

Fact = TypeVar("Fact")


@dataclass(frozen=True, eq=False)
class Coupled:
    """``penalty(operator @ x + offset + curve(x))``. Only an upper bound has a curve, and the curve is convex."""

    penalty: Proximable
    operator: Operator
    offset: Values = 0.0
    curve: Curve | None = None

    def _own(self, x: Array) -> Array:
        return x if self.curve is None or self.curve.width == len(x) else x[: self.curve.width]

    def argument(self, x: Array) -> Array:
        u = self.operator.apply(x)
        u = u if is_constant(self.offset, 0.0) else u + self.offset
        return u if self.curve is None else u + self.curve.value(self._own(x))

    def majorant(self, x: Array, dual: Array) -> Coupled:
        """A convex term that, plus a constant, touches this one from above at ``x``."""
        return self

    def margin(self, x: Array) -> Array:
        """For a lower bound: how far above it the argument is."""
        assert isinstance(self.penalty, Separable)
        return self.argument(x) - self.penalty.lower

    def jacobian(self, x: Array) -> Operator:
        if self.curve is None:
            return self.operator
        return operators.add([self.operator, widen(self.curve.jacobian(self._own(x)), len(x))])

    def curvature(self, x: Array, dual: Array) -> list[WeightedGram]:
        """The term's share of the Hessian of the Lagrangian."""
        terms = [] if self.curve is None else self.curve.hessian(self._own(x), np.maximum(dual, 0.0))
        return [WeightedGram(widen(term.outer, len(x)), term.core) for term in terms]

    @property
    def explicit(self) -> bool:
        return self.operator.explicit and all(part.explicit for part in (self.curve.inputs if self.curve else ()))


@dataclass(frozen=True, eq=False)
class Program:
    smooth: SmoothSum
    penalty: Proximable
    coupled: list[Coupled] = field(default_factory=list)
    constant: float = 0.0
    domains: list[Coupled] = field(default_factory=list)
    """Lower bounds that must hold strictly for the smooth functions to be finite."""
    assumed: list[Coupled] = field(default_factory=list)
    """Lower bounds that no method enforces, but that the certificate checks."""
    parts: list[Coupled] = field(default_factory=list)
    """The terms that were merged into the penalty, one by one."""
    ridge: Values = 0.0
    """The quadratic that was merged into the penalty."""
    _facts: dict[Callable[[Program], Any], Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_facts": {}}

    def remembered(self, derive: Callable[[Program], Fact]) -> Fact:
        """``derive(self)``, computed once. It must depend on the program alone, and never change afterwards."""
        if derive not in self._facts:
            self._facts[derive] = derive(self)
        return self._facts[derive]

    @property
    def size(self) -> int:
        return self.smooth.size

    @property
    def convex(self) -> bool:
        return self.smooth.convex and self.penalty.convex and not self.has_nonconvex_coupling

    @cached_property
    def has_nonconvex_coupling(self) -> bool:
        return not all(term.penalty.convex for term in self.coupled)

    @property
    def polyhedral(self) -> bool:
        """Whether all the nonsmooth terms are."""
        return self.penalty.polyhedral and all(term.penalty.polyhedral and not term.curve for term in self.coupled)

    @property
    def has_constant_derivatives(self) -> bool:
        """Whether the Hessian and the coupled terms' Jacobians are the same at every point."""
        return self.smooth.quadratic and not any(term.curve for term in self.coupled)

    @cached_property
    def terms(self) -> list[Coupled]:
        """The coupled terms, and last the penalty as one more."""
        return [*self.coupled, Coupled(self.penalty, operators.identity(self.size))]

    @cached_property
    def floors(self) -> Array | None:
        """The value that a domain keeps each variable above, where it does so directly."""
        floors = np.full(self.size if self.domains else 0, -np.inf)
        for term in self.domains:
            if isinstance(select := term.operator, operators.Select):
                gain = spread(select.scale, select.shape[0])
                edges = spread(-term.margin(np.zeros(self.size)), len(gain))
                np.maximum.at(floors, select.index[gain > 0], edges[gain > 0] / gain[gain > 0])
        return floors if np.isfinite(floors).any() else None

    def is_inside(self, x: Array) -> bool:
        """Whether the point lies strictly within the domains."""
        return all((term.margin(x) > 0).all() for term in self.domains)

    def nonsmooth_value(self, x: Array) -> float:
        """The value of the penalty and the coupled terms, constraints aside."""
        priced = (term for term in self.coupled if not term.penalty.is_indicator)
        return self.penalty.value(x) + sum(term.penalty.value(term.argument(x)) for term in priced)

    def lagrangian_hessian(self, hessian: Hessian, x: Array, duals: list[Array]) -> Hessian:
        return hessian.plus([part for term, y in zip(self.coupled, duals) for part in term.curvature(x, y)])

    def zero_duals(self) -> list[Array]:
        return [np.zeros(term.penalty.size) for term in self.coupled]
