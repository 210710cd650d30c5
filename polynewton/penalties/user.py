"""The base class for a user's own penalty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape, Values, largest, returned, signs
from polynewton.errors import ModelError
from polynewton.linear.face import Face
from polynewton.penalties.base import Proximable, one_step


class Penalty(ABC):
    """A nonsmooth function of your own. Pass an instance as data, and call it on a variable by that name.

    Define `value` and `prox`; `subspace` is optional and makes the Newton methods fast. Nothing is known of the
    function's convexity, so a certified result is ``"stationary"``: a fixed point of the proximal gradient map.

    Attributes
    ----------
    shape : tuple of int, optional
        The shape of the argument, from which a variable's shape can be inferred.

    Examples
    --------
    >>> import numpy as np, polynewton as pn
    >>> class L1(pn.Penalty):
    ...     def value(self, x):
    ...         return np.abs(x).sum()
    ...     def prox(self, v, step):
    ...         return v - np.clip(v, -step, step)
    ...     def subspace(self, y, z):
    ...         return y != 0
    >>> pn.Problem("0.5*sum_squares(x - b) + g(x)", g=L1(), b=[3.0, 0.5]).solve().x
    array([2., 0.])
    """

    shape: Shape | None = None

    @abstractmethod
    def value(self, x: Array) -> float:
        """The value; infinity outside the domain."""

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """A minimiser of ``value(x) + sum((x - v)**2) / (2*step)``, shaped like ``v``."""

    def subspace(self, y: Array, z: Array) -> Any:
        """The entries along which the function is smooth at ``y``, for the subgradient ``z``.

        Return a boolean mask shaped like ``y``, or the flat indices of those entries. For entries that move
        together, or a function that curves, return a dict with any of the keys ``"free"`` (the mask or
        indices), ``"labels"`` (integers shaped like ``y``; equal labels move together) and ``"curvature"``
        (the second derivative of each entry). The default, None, has them estimated from the prox.
        """
        return None


class UserPenalty(Proximable):
    """``weight * penalty(x)``."""

    convex = False
    polyhedral = False
    constrained = True

    def __init__(self, penalty: Penalty, shape: Shape, weight: float) -> None:
        self.penalty, self.shape, self.weight = penalty, shape, weight
        self.size = int(np.prod(shape))

    def describe(self) -> str:
        return type(self.penalty).__name__

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self.shape).copy()

    def value(self, x: Array) -> float:
        return self.weight * float(returned(self.penalty, "value", self.penalty.value(self._shaped(x)), 1)[0])

    def prox(self, v: Array, step: Values) -> Array:
        result = self.penalty.prox(self._shaped(v), one_step(step) * self.weight)
        return returned(self.penalty, "prox", result, self.size)

    def project(self, x: Array) -> Array:
        return x if np.isfinite(self.value(x)) else self.prox(x, 1e-12 / self.weight)

    def face(self, x: Array, z: Array) -> Face:
        answer = self.penalty.subspace(self._shaped(x), self._shaped(z / self.weight))
        if answer is None:
            return self._probe(x, z)
        parts = answer if isinstance(answer, dict) else {"free": answer}
        free = np.asarray(parts.get("free", np.ones(self.size, bool))).ravel()
        members = np.flatnonzero(free) if free.dtype == bool else np.unique(free.astype(np.intp))
        fits = (
            free.size == self.size if free.dtype == bool else ((free >= 0) & (free < self.size) & (free % 1 == 0)).all()
        )
        if not fits or set(parts) - {"free", "labels", "curvature"}:
            raise ModelError(f"{self.describe()}.subspace must return a mask, indices or a dict; see its docstring.")
        cluster = None
        if "labels" in parts:
            labels = returned(self.penalty, "subspace", parts["labels"], self.size)
            cluster = np.unique(labels[members], return_inverse=True)[1]
        curvature = self.weight * np.broadcast_to(parts.get("curvature", 0.0), self.shape).ravel()
        return Face(self.size, members, cluster, curvature=Face(self.size, members, cluster).mean(curvature))

    def _probe(self, x: Array, z: Array) -> Face:
        """Read the face off a difference of the prox. That is exact for separable penalties and for ties."""
        step = 1e-3 * (largest(x) or 1.0) / (largest(z) or 1.0)
        nudge = 1e-7 * (largest(x) or 1.0) * signs(self.size) * np.linspace(1.0, 2.0, self.size)
        centre = x + step * z
        change = self.prox(centre + nudge, step) - self.prox(centre, step)
        members = np.flatnonzero(change)
        first, cluster = np.unique(np.abs(x + change)[members], return_index=True, return_inverse=True)[1:]
        if len(first) < len(members):
            return Face(self.size, members, cluster, np.sign(change[members]))
        ratio = nudge[members] / change[members]
        curved = (np.abs(ratio - 1.0) > 1e-7) & (ratio > 0)
        return Face(self.size, members, curvature=np.where(curved, (ratio - 1.0) / step, 0.0))
