"""Penalties placed on parts of a vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polynewton.arrays import Array, Values, take
from polynewton.penalties.base import Multipliers, Proximable, Unboxed
from polynewton.penalties.lifting import Lift, join_lifts
from polynewton.systems.face import Face
from polynewton.systems.turned_face import join


class Blocks(Proximable):
    """A sum of penalties, each of the entries at its index. The indices partition the vector."""

    def __init__(self, size: int, parts: list[tuple[Array, Proximable]]) -> None:
        self.size, self.parts = size, parts
        self.convex = all(part.convex for _, part in parts)
        self.polyhedral = all(part.polyhedral for _, part in parts)
        self.liftable = all(part.liftable for _, part in parts)
        self.constrained = any(part.constrained for _, part in parts)
        self.entrywise = all(part.entrywise for _, part in parts)
        self.opaque = any(part.opaque for _, part in parts)
        self.has_nonconvex_entries = any(part.has_nonconvex_entries for _, part in parts)
        self.spectral = any(part.spectral for _, part in parts)
        self.has_stored_face = all(part.has_stored_face for _, part in parts)
        self.counts_jumps = any(part.counts_jumps for _, part in parts)

    def _each(self, action: Callable[[Proximable, Array], Values]) -> Array:
        result = np.empty(self.size)
        for index, part in self.parts:
            result[index] = action(part, index)
        return result

    def describe(self) -> str:
        names = dict.fromkeys(part.describe() for _, part in self.parts)
        return "; ".join(name for name in names if name != "none")

    def value(self, x: Array) -> float:
        return sum(part.value(x[index]) for index, part in self.parts)

    def prox(self, v: Array, step: Values) -> Array:
        return self._each(lambda part, index: part.prox(v[index], take(step, index)))

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        return self._each(lambda part, index: part.subgradient_residual(x[index], z[index]))

    def face(self, x: Array, z: Array) -> Face:
        return join(self.size, [(i, part.face(x[i], z[i])) for i, part in self.parts])

    def effective_face(self, x: Array, z: Array) -> Face:
        return join(self.size, [(i, part.effective_face(x[i], z[i])) for i, part in self.parts])

    def pool(self, metric: Array) -> Values:
        return self._each(lambda part, index: part.pool(metric[index]))

    def project(self, x: Array) -> Array:
        return self._each(lambda part, index: part.project(x[index])) if self.constrained else x

    def domain(self) -> Proximable:
        return Blocks(self.size, [(index, part.domain()) for index, part in self.parts])

    def snap(self, x: Array, radius: Values) -> Array:
        return self._each(lambda part, index: part.snap(x[index], take(radius, index)))

    def steepness(self) -> Values:
        return self._each(lambda part, _: part.steepness())

    def polar(self, z: Array) -> float:
        return max(part.polar(z[index]) for index, part in self.parts)

    def select(self, x: Array, violation: Array, count: int) -> Array:
        return np.sort(np.concatenate([i[part.select(x[i], violation[i], count)] for i, part in self.parts]))

    def dual_slack(self, x: Array, z: Array) -> Array:
        return self._each(lambda part, index: part.dual_slack(x[index], z[index]))

    def restrict(self, index: Array) -> Proximable:
        position = np.full(self.size, -1)
        position[index] = np.arange(len(index))
        kept = [(position[own], np.flatnonzero(position[own] >= 0), part) for own, part in self.parts]
        return Blocks(len(index), [(new[local], part.restrict(local)) for new, local, part in kept if len(local)])

    def split(self) -> list[tuple[Array, Proximable]]:
        return self.parts

    def unboxed(self) -> Unboxed:
        parts = [(index, part.unboxed()) for index, part in self.parts]
        lower, upper = np.empty(self.size), np.empty(self.size)
        knots = np.full((max(len(part.knots) for _, part in parts), self.size), np.inf)
        for index, part in parts:
            lower[index], upper[index] = part.lower, part.upper
            for row, knot in zip(knots, part.knots):
                row[index] = knot
        return Unboxed(Blocks(self.size, [(index, part.penalty) for index, part in parts]), lower, upper, list(knots))

    def values(self, x: Array) -> Array:
        return self._each(lambda part, index: part.values(x[index]))

    def box(self) -> tuple[Values, Values]:
        return self._each(lambda part, _: part.box()[0]), self._each(lambda part, _: part.box()[1])

    def kink_offsets(self, x: Array) -> Array:
        return self._each(lambda part, index: part.kink_offsets(x[index]))

    def centres(self) -> Array:
        return self._each(lambda part, _: part.centres())

    def entry_gradient(self, curvature: Array) -> Array:
        return self._each(lambda part, index: part.entry_gradient(curvature[index]))

    def relaxed(self, weights: Array) -> Proximable:
        return Blocks(self.size, [(index, part.relaxed(weights[index])) for index, part in self.parts])

    def relaxed_jumps(self, gradient: Array, share: float) -> Proximable:
        return Blocks(self.size, [(index, part.relaxed_jumps(gradient[index], share)) for index, part in self.parts])

    def budget_rows(self) -> list[Array]:
        return [np.bincount(index, row, self.size) for index, part in self.parts for row in part.budget_rows()]

    def lift(self) -> Lift:
        return join_lifts(self.size, [(index, part.lift()) for index, part in self.parts])


class Centred(Proximable):
    """``penalty(x - centre)``, for penalties whose structure survives the rounding of that difference."""

    def __init__(self, penalty: Proximable, centre: Array) -> None:
        self.penalty, self.centre, self.size = penalty, centre, penalty.size
        self.polyhedral, self.constrained = penalty.polyhedral, penalty.constrained

    def describe(self) -> str:
        return f"shifted {self.penalty.describe()}"

    def value(self, x: Array) -> float:
        return self.penalty.value(x - self.centre)

    def prox(self, v: Array, step: Values) -> Array:
        return self.penalty.prox(v - self.centre, step) + self.centre

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        return self.penalty.subgradient_residual(x - self.centre, z)

    def face(self, x: Array, z: Array) -> Face:
        return self.penalty.face(x - self.centre, z)

    def effective_face(self, x: Array, z: Array) -> Face:
        return self.penalty.effective_face(x - self.centre, z)

    def pool(self, metric: Array) -> Values:
        return self.penalty.pool(metric)

    def project(self, x: Array) -> Array:
        shifted = x - self.centre
        projected = self.penalty.project(shifted)
        return x if projected is shifted else projected + self.centre

    def steepness(self) -> Values:
        return self.penalty.steepness()

    def budget_rows(self) -> list[Array]:
        return self.penalty.budget_rows()

    def lift(self) -> Lift:
        lift = self.penalty.lift()
        shift = np.concatenate([self.centre, np.zeros(lift.auxiliaries)])
        boxes = [replace(rows, offset=rows.offset - rows.matrix @ shift) for rows in lift.boxes]
        cones = [replace(rows, offset=rows.offset - rows.matrix @ shift) for rows in lift.cones]
        return Lift(self.size, lift.cost, boxes, cones)

    def recession(self) -> Proximable:
        return self.penalty.recession()

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        return self.penalty.multipliers(x - self.centre, z)
