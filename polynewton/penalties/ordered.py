"""Penalties that depend on the order of the entries, and their sums with a separable one."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from polynewton.arrays import Array, Values
from polynewton.penalties.base import Multipliers, Proximable, one_step
from polynewton.penalties.lifting import Lift, join_lifts
from polynewton.penalties.separable import Separable
from polynewton.systems.face import Face


class Ordered(Proximable):
    """A function whose subdifferential can only grow when an increasing map is applied to every entry."""

    @abstractmethod
    def loose_face(self, x: Array, z: Array, left: Array, right: Array) -> Face:
        """The effective subspace when a separable function, with these one-sided derivatives, is added."""

    def effective_face(self, x: Array, z: Array) -> Face:
        return self.loose_face(x, z, np.zeros(self.size), np.zeros(self.size))


class Layered(Proximable):
    """A penalty plus a separable one, whose prox is the one's followed by the other's.

    That holds for an ordered penalty followed by a uniform separable one (the fused and the clustered lasso),
    and for a positively homogeneous separable one followed by a group norm (the sparse group lasso). See
    Yu, "On decomposing the proximal map".
    """

    def __init__(self, joint: Proximable, separable: Separable) -> None:
        self.joint, self.separable, self.size = joint, separable, joint.size
        self.polyhedral = joint.polyhedral and separable.polyhedral
        self.constrained = joint.constrained or separable.constrained
        self.liftable = joint.liftable
        self._layers = (joint, separable) if isinstance(joint, Ordered) else (separable, joint)

    def describe(self) -> str:
        return f"{self.joint.describe()} + {self.separable.describe()}"

    def value(self, x: Array) -> float:
        return self.joint.value(x) + self.separable.value(x)

    def prox(self, v: Array, step: Values) -> Array:
        first, second = self._layers
        step = one_step(step) if isinstance(first, Ordered) else step
        return second.prox(first.prox(v, step), step)

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        first, second = self._layers
        return second.subgradient_residual(x, first.subgradient_residual(x, z))

    def face(self, x: Array, z: Array) -> Face:
        return self.joint.face(x, z).without(self.separable.held(x))

    def effective_face(self, x: Array, z: Array) -> Face:
        if isinstance(self.joint, Ordered):
            return self.joint.loose_face(x, z, *self.separable.subdifferential(x))
        residual = self.separable.subgradient_residual(x, z)
        moving = np.zeros(self.size, bool)
        moving[self.joint.face(x, residual).members] = True
        held = np.where(moving, self.separable.held(x, z) & self.separable.held(x), residual == 0)
        return self.joint.effective_face(x, residual).without(held)

    def pool(self, metric: Array) -> Values:
        return self.joint.pool(metric)

    def project(self, x: Array) -> Array:
        return self.separable.project(self.joint.project(x))

    def snap(self, x: Array, radius: Values) -> Array:
        return self.separable.snap(self.joint.snap(x, radius), self.pool(np.broadcast_to(radius, x.shape)))

    def steepness(self) -> Values:
        return self.joint.steepness() + self.separable.steepness()

    def select(self, x: Array, violation: Array, count: int) -> Array:
        if isinstance(self.joint, Ordered):
            return super().select(x, violation, count)
        return self.joint.select(x, violation, count)

    def restrict(self, index: Array) -> Proximable:
        return self if len(index) == self.size else Layered(self.joint.restrict(index), self.separable.restrict(index))

    def lift(self) -> Lift:
        every = np.arange(self.size)
        return join_lifts(self.size, [(every, self.joint.lift()), (every, self.separable.lift())])

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        if not isinstance(self.joint, Ordered):
            return self.separable.multipliers(x, z)
        return Multipliers(
            self.separable.multipliers(x, self.joint.subgradient_residual(x, z)).bounds,
            self.joint.multipliers(x, z).own,
        )
