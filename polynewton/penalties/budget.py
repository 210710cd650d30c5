"""A box with one more constraint: the simplex, the l1 ball, a half-space, a hyperplane."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import EPS, Array, Values, length, spread
from polynewton.compiling import vectorised
from polynewton.operators.matrices import selection
from polynewton.penalties.base import ON_BOUNDARY, Multipliers, Proximable, worst
from polynewton.penalties.groups import directions
from polynewton.penalties.lifting import BoxRows, Lift, join_lifts
from polynewton.penalties.separable import Kink, Separable
from polynewton.runtime import cached_property
from polynewton.systems.face import Face

_MOST_ROOT_STEPS = 200
"""Enough for bisection alone to find a bracket and shrink it to rounding."""
_ROOT_ROUNDING = 4 * EPS
"""A value or a step this small, relative to its terms, is rounding."""
_BRACKET_GROWTH = 4
"""Without a bracket, the multiplier grows geometrically so that few steps find one."""


class Budget(Proximable):
    """``sum(max(left*x, right*x)) <= limit`` on a box; an equality if ``exact``, which needs ``left == right``."""

    constrained = is_indicator = True

    def __init__(self, bounds: Separable, left: Values, right: Values, limit: float, exact: bool = False) -> None:
        self.size, self.bounds, self.limit, self.exact = bounds.size, bounds, limit, exact
        self.left, self.right = spread(left, self.size), spread(right, self.size)
        self.spending = Separable(self.size, (Kink(self.left, self.right),))
        self.linear = bool((self.left == self.right).all())
        self._is_hyperplane = exact and not bounds.constrained

    def describe(self) -> str:
        if not self.linear:
            return "l1 ball" + " + box" * self.bounds.constrained
        if self.bounds.constrained:
            return "simplex" if self.exact else "half-space + box"
        return "hyperplane" if self.exact else "half-space"

    def value(self, x: Array) -> float:
        return 0.0

    def has_interior(self) -> bool:
        """Whether the box holds points strictly on each side that the constraint cares about."""
        ends = [
            np.where(self.right == 0, 0.0, spread(end, self.size)) for end in (self.bounds.lower, self.bounds.upper)
        ]
        if not self.linear:
            return self.spending.value(self.bounds.project(np.zeros(self.size))) < self.limit
        spent = self.right * np.array(ends)
        return bool(spent.min(axis=0).sum() < self.limit and (not self.exact or spent.max(axis=0).sum() > self.limit))

    def _rates(self, x: Array) -> Array:
        """The derivative of the spending along each entry that is free to move, and zero elsewhere."""
        return np.where(x > 0, self.right, self.left) * ~(self.bounds.held(x) | self.spending.held(x))

    def _overspent(self, x: Array) -> tuple[float, float]:
        spent = self.spending.values(x)
        return float(spent.sum()) - self.limit, float(np.abs(spent).sum()) + abs(self.limit)

    def prox(self, v: Array, step: Values) -> Array:
        if self._is_hyperplane:
            direction = step * self.right
            direction = direction / (direction @ self.right)
            x = v - (self.right @ v - self.limit) * direction
            return x - (self.right @ x - self.limit) * direction  # This restores the digits that a large v cancelled.

        x, rates, given = np.empty(self.size), np.empty(self.size), np.array([v, spread(step, self.size)])

        def balance(price: float) -> tuple[float, float, float]:
            return _spend_at(float(price), given, self._table, float(self.limit), x, rates)

        guess = length(v) + abs(self.limit) / length(self.right - 0.5 * self.left)
        price = _root(balance, self.exact, guess / length(step * (self.right - 0.5 * self.left)))
        over, _, slope = balance(price)
        if (price or self.exact) and slope:  # Restore the digits that a large v cancelled.
            return self.bounds.project(x - over / slope * (step * rates))
        return x

    @cached_property
    def _table(self) -> Array:
        return np.array([self.left, self.right, *(spread(end, self.size) for end in self.bounds.box())], float)

    def project(self, x: Array) -> Array:
        over, size = self._overspent(x)
        inside = (abs(over) if self.exact else over) <= ON_BOUNDARY * size
        return x if inside and (self.bounds.project(x) == x).all() else self.prox(x, 1.0)

    def pool(self, metric: Array) -> Values:
        return metric

    def _active(self, x: Array) -> bool:
        over, size = self._overspent(x)
        return self.exact or over >= -ON_BOUNDARY * size

    def _priced(self, price: float) -> Separable:
        kink = Kink(price * self.left, price * self.right)
        return Separable(self.size, (kink,), self.bounds.lower, self.bounds.upper)

    def _price(self, x: Array, z: Array) -> float:
        """The multiplier of the constraint that explains most of ``z``."""
        if not self._active(x):
            return 0.0
        if self._is_hyperplane:
            return float(self.right @ z / (self.right @ self.right))
        (left, right), is_free = self.spending.slopes(x), self._rates(x) != 0

        def balance(price: float) -> tuple[float, float, float]:
            residual = self._priced(price).subgradient_residual(x, z)
            rates = np.where(residual > 0, right, left) * ((residual != 0) | is_free)
            return float(rates @ residual), float(np.abs(rates) @ np.abs(z)), float(rates @ rates)

        return _root(balance, self.exact, length(z) / length(self.right - 0.5 * self.left))

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        if self._is_hyperplane:
            return z - self._price(x, z) * self.right
        return self._priced(self._price(x, z)).subgradient_residual(x, z)

    def face(self, x: Array, z: Array) -> Face:
        price = float(self._active(x))
        return self._within_budget(self._priced(price).face(x, z).members, x, price)

    def effective_face(self, x: Array, z: Array) -> Face:
        price = self._price(x, z)
        return self._within_budget(self._priced(price).effective_face(x, z).members, np.where(x == 0, z, x), price)

    def _within_budget(self, members: Array, side: Array, price: float) -> Face:
        rates = np.where(side > 0, self.right, self.left)[members]
        if not (price or self.exact) or not rates.any():
            return Face(self.size, members)
        return Face(self.size, members, normals=directions(np.zeros(len(members), int), rates / length(rates)))

    def snap(self, x: Array, radius: Values) -> Array:
        return self._priced(float(self._active(x))).snap(x, radius)

    def select(self, x: Array, violation: Array, count: int) -> Array:
        resting = (x == 0) & self._priced(1.0).held(x)
        return worst(violation, count, ~resting)

    def dual_slack(self, x: Array, z: Array) -> Array:
        return np.where(x == 0, self._priced(self._price(x, z)).dual_slack(x, z), -np.inf)

    def restrict(self, index: Array) -> Proximable:
        return Budget(self.bounds.restrict(index), self.left[index], self.right[index], self.limit, self.exact)

    def budget_rows(self) -> list[Array]:
        return [np.maximum(np.abs(self.left), np.abs(self.right))]

    def hyperplane(self) -> tuple[Proximable, Array, float] | None:
        return (self.bounds, self.right, self.limit) if self.exact else None

    def lift(self) -> Lift:
        size, every = self.size, np.arange(self.size)
        if self.linear:
            row = BoxRows(sp.csr_array(self.right[None]), -self.limit, -np.inf if self.exact else 0.0, np.inf)
            own = Lift(size, np.zeros(size), [row])
            if not self.bounds.constrained:
                return own
        else:
            spent = selection(size + every, 2 * size)
            rows = [selection(every, 2 * size, rate) - spent for rate in (self.left, self.right)]
            total = BoxRows(sp.csr_array(np.repeat([0.0, 1.0], size)[None]), -self.limit, 0.0, np.inf)
            own = Lift(size, np.zeros(2 * size), [BoxRows(sp.vstack(rows, format="csr"), 0.0, 0.0, np.inf), total])
        return join_lifts(size, [(every, own), (every, self.bounds.lift())])

    def recession(self) -> Proximable:
        free = self.left == self.right
        return Separable(self.size, (), np.where(free, -np.inf, 0.0), np.where(free, np.inf, 0.0))

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        price = self._price(x, z)
        return Multipliers(self._priced(price).multipliers(x, z).bounds, np.array([price]))


@vectorised
def _spend_at(
    price: float, given: Array, table: Array, limit: float, x: Array, rates: Array
) -> tuple[float, float, float]:
    """Fill in the prox at this multiplier and its `Budget._rates`, and return its balance as `_root` takes it.

    ``given`` has the argument and the steps, and ``table`` the two slopes and the two bounds.
    """
    spent = size = slope = 0.0
    for j in range(len(x)):
        v, step = given[0, j], given[1, j]
        left, right, lower, upper = table[0, j], table[1, j], table[2, j], table[3, j]
        unbounded = max(min(v - price * step * left, 0.0), v - price * step * right)
        entry = x[j] = min(max(unbounded, lower), upper)
        rate = right if entry > 0 else left
        spent, size = spent + rate * entry, size + abs(rate * entry)
        rates[j] = rate if lower < entry < upper and (entry != 0 or left == right) else 0.0
        slope += step * rates[j] ** 2
    return spent - limit, size + abs(limit), slope


def _root(balance: Callable[[float], tuple[float, float, float]], signed: bool, scale: float) -> float:
    """The zero of a decreasing piecewise linear function; without ``signed``, zero if the root is negative.

    ``balance`` gives the value, the size of its terms and the negated slope. Newton steps land exactly on the
    root once they reach its piece, and bisection guards them.
    """
    low, high, price = -np.inf, np.inf, 0.0
    for _ in range(_MOST_ROOT_STEPS):
        value, size, slope = balance(price)
        if abs(value) <= _ROOT_ROUNDING * size or (price == 0 and value < 0 and not signed):
            break
        low, high = (price, high) if value > 0 else (low, price)
        trial = price + value / slope if slope > 0 else np.nan
        if abs(trial - price) <= _ROOT_ROUNDING * abs(price):
            break
        if not low < trial < high:
            bracketed = np.isfinite(low) and np.isfinite(high)
            trial = (
                0.5 * (low + high) if bracketed else price + np.sign(value) * max(scale, _BRACKET_GROWTH * abs(price))
            )
        if not low < trial < high:
            break
        price = trial
    return price
