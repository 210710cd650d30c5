"""What the interior point method asks of a cone.

A cone owns some rows ``u = B @ v + b`` and their multipliers ``y``. It keeps them optimal through pairs of a slack
``s`` and a dual slack ``z``, whose products are driven to zero together. Near a point that condition becomes

    ds + H @ dz = target

for a positive definite ``H`` with ``H @ z == s``. So ``target = -s`` is the predictor of every cone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from polynewton.arrays import Array, Matrix


@dataclass(frozen=True)
class Rotation:
    """The pattern of the rows ``[R, S]`` that stand for a cone's own in the KKT system, to make its weights diagonal.

    ``R`` applies to the cone's rows, and the ``extra`` columns ``S`` to free variables that only these rows have.
    """

    pattern: Matrix
    extra: int = 0


class Scaling(ABC):
    """A cone's linearised condition at one point."""

    inverse_weight: Array
    """The diagonal ``E`` of its rows in the KKT system: they change by ``E * dy + shift(target)``."""
    rotation_entries: Array = np.zeros(0)
    """The entries of the cone's `Rotation`, if it has one."""

    @abstractmethod
    def shift(self, target: Array) -> Array:
        """The change of the rows that the target causes while their multipliers stay."""

    @abstractmethod
    def corrector(self, product: float, ds: Array, dz: Array) -> Array:
        """What to add to the predictor's target to aim at this product, with the higher-order term of a direction."""

    @abstractmethod
    def changes(self, target: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        """``ds`` and ``dz``, given the change of the multipliers and what the solve says of the change of the rows."""

    def recentring(self, s: Array, z: Array, low: float, high: float) -> Array:
        """What to add to a target to bring the products of a trial point into a range. By default, nothing."""
        return np.zeros(len(s))


class Cone(ABC):
    """Many cones of one kind. Its methods change none of their arguments."""

    size: int
    """The number of rows."""
    pairs: int
    """The length of ``s`` and of ``z``."""
    degree: int
    """On the central path ``s @ z`` is this multiple of the barrier parameter."""
    blocks: Array | None = None
    """For each row, a label that it shares with the rows that must be scaled alike; None if each is on its own."""
    rotation: Rotation | None = None
    is_symmetric = True
    """If not, steps must keep to `is_central` points."""

    @classmethod
    def join(cls, cones: list[Self]) -> Self:
        """The cone whose rows are those of several, in order."""
        raise NotImplementedError

    def for_rows_divided(self, norms: Array) -> Self:
        """The same function of the variables, when each row is divided by its norm."""
        return self

    @abstractmethod
    def distance(self, u: Array) -> float:
        """About how far the rows are from where a solution could have them."""

    @abstractmethod
    def start(self, u: Array, margin: float, product: float) -> tuple[Array, Array, Array]:
        """``y``, ``s`` and ``z`` that are central for this product, with slacks near ``u`` but a margin inside."""

    @abstractmethod
    def values(self, y: Array, s: Array) -> Array:
        """What the rows would be if the point were feasible."""

    @abstractmethod
    def scaling(self, s: Array, z: Array) -> Scaling: ...

    @abstractmethod
    def longest_step(self, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
        """How far the direction can be followed inside the cone, up to a limit."""

    @abstractmethod
    def ray(self, y: Array, z: Array) -> Array:
        """The part of the multipliers that can grow without bound, as a proof of infeasibility needs."""

    def is_central(self, s: Array, z: Array, product: float) -> bool:
        """Whether a trial point is close enough to the central path to step to. Symmetric cones need no such test."""
        return True


class ConicCone(Cone):
    """A constraint ``u in K``, for which ``s`` stands for ``u`` and ``z`` is ``-y``."""

    def values(self, y: Array, s: Array) -> Array:
        return s

    def ray(self, y: Array, z: Array) -> Array:
        return -z
