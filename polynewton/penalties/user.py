"""The base class for a user's own penalty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from polynewton.arrays import EPS, Array, Shape, Values, largest, returned, signs
from polynewton.errors import ModelError
from polynewton.penalties.base import ON_BOUNDARY, Proximable, one_step, quotient_step
from polynewton.systems.face import Face

_DOMAIN_ROUNDING = 1e-13
"""A point this far outside the domain, relative to its size, is outside by rounding only."""
_VANISHING_STEP, _SHORT_STEP = 1e-100, 1e-12
"""The prox of a vanishing step is a projection. The second step serves a prox that overflows at the first."""
_SHORTENING, _MOST_SHORTENINGS = 10.0, 16
"""A difference quotient loses a digit with each shortening, and has sixteen to lose."""
_QUOTIENTS_AGREE = 0.5
"""A jump of the prox changes the quotient tenfold, so a relative change below this shows that there is none."""
_NUDGE = 1e-8
"""The relative size of a finite difference: the root of the precision balances truncation and rounding."""
_CURVATURES_AGREE = 0.1
"""Two estimates of a curvature within this share of each other are of the same number."""
_LEAST_CURVATURE = 1e-7
"""A smaller curvature, times the step, is within the rounding of a nudge."""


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
    opaque = True

    def __init__(self, penalty: Penalty, shape: Shape, weight: float) -> None:
        self.penalty, self.shape, self.weight = penalty, shape, weight
        self.size = int(np.prod(shape))

    def describe(self) -> str:
        return type(self.penalty).__name__

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self.shape).copy()

    def _value(self, x: Array) -> float:
        return self.weight * float(returned(self.penalty, "value", self.penalty.value(self._shaped(x)), 1)[0])

    def value(self, x: Array) -> float:
        value = self._value(x)
        if value < np.inf or not np.isfinite(x.sum()):
            return value
        near = self.project(x)
        if not largest(near - x) <= _DOMAIN_ROUNDING * largest(x):
            return np.inf
        # Rounding has left the point just outside the domain, as a projection onto a ball often does.
        for inside in (near, (1.0 - _DOMAIN_ROUNDING) * near):
            if (value := self._value(inside)) < np.inf:
                return value
        raise ModelError(
            f"{self.describe()}.value is not finite at a point that its prox leaves in place. "
            "If it tests a constraint, let the test allow for rounding."
        )

    def prox(self, v: Array, step: Values) -> Array:
        result = self.penalty.prox(self._shaped(v), one_step(step) * self.weight)
        return returned(self.penalty, "prox", result, self.size)

    def project(self, x: Array) -> Array:
        """The prox for a vanishing step. It knows the domain even if the value leaves the constraints out."""
        near, finite = self.prox(x, _VANISHING_STEP / self.weight), self._value(x) < np.inf
        if not np.isfinite(near.sum()):
            return x if finite else self.prox(x, _SHORT_STEP / self.weight)
        return x if finite and largest(near - x) <= ON_BOUNDARY * largest(x) else near

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        return self._quotient(x, z)[0]

    def _quotient(self, x: Array, z: Array) -> tuple[Array, float]:
        """``(prox(x + step*z) - x)/step``, and a step so short that the prox does not jump within it.

        The step falls until two quotients agree. One from a shortened step is raised by its rounding error, so
        that rounding never makes it vanish.
        """
        step = quotient_step(x, z)
        last = (self.prox(x + step * z, step) - x) / step
        if not np.isfinite(last.sum()):
            raise ModelError(f"{self.describe()}.prox returned numbers that are not finite, for the step {step:.1e}.")
        best = last, step
        for _ in range(_MOST_SHORTENINGS):
            step /= _SHORTENING
            noise = EPS * np.abs(x) / step
            if largest(best[0]) <= largest(noise):
                break
            quotient = (self.prox(x + step * z, step) - x) / step
            if largest(quotient - last) <= _QUOTIENTS_AGREE * largest(last):
                if last is best[0]:  # The first quotient is confirmed, and needs no allowance for rounding.
                    return last, _SHORTENING * step
                return quotient + np.copysign(noise, quotient), step
            last, raised = quotient, quotient + np.copysign(noise, quotient)
            best = (raised, step) if largest(raised) < largest(best[0]) else best
        return best

    def face(self, x: Array, z: Array) -> Face:
        answer = self.penalty.subspace(self._shaped(x), self._shaped(z / self.weight))
        if answer is None:
            return self._probe(x, z)
        parts = answer if isinstance(answer, dict) else {"free": answer}
        if unknown := set(parts) - {"free", "labels", "curvature"}:
            raise ModelError(
                f"{self.describe()}.subspace returned the key {unknown.pop()!r}; it may use free, labels and curvature."
            )
        members, cluster = self._members(parts.get("free", np.ones(self.size, bool))), None
        if "labels" in parts:
            labels = returned(self.penalty, "subspace", parts["labels"], self.size)
            cluster = np.unique(labels[members], return_inverse=True)[1]
        curvature = parts.get("curvature", 0.0)
        curvature = returned(self.penalty, "subspace", curvature, self.size if np.ndim(curvature) else 1)
        curvature = self.weight * np.broadcast_to(curvature, self.size)
        return Face(self.size, members, cluster, curvature=Face(self.size, members, cluster).mean(curvature))

    def _members(self, answer: Any) -> Array:
        free = np.asarray(answer).ravel()
        if free.dtype == bool and free.size == self.size:
            return np.flatnonzero(free)
        if free.size == 0 or (free.dtype.kind in "iu" and free.min() >= 0 and free.max() < self.size):
            return np.unique(free.astype(np.intp))
        raise ModelError(
            f"{self.describe()}.subspace must give the free entries as a boolean mask of {self.size} entries, "
            f"or as whole-number indices below {self.size}."
        )

    def _probe(self, x: Array, z: Array) -> Face:
        """Read the face off differences of the prox. That is exact for separable penalties and for ties."""
        step = self._quotient(x, z)[1]
        centre = x + step * z
        nudges = _NUDGE * (largest(x) or 1.0) * np.random.default_rng(0).uniform(1.0, 2.0, (2, self.size))
        nudges *= [signs(self.size, seed) for seed in range(2)]
        base = self.prox(centre, step)
        moved = np.array([self.prox(centre + nudge, step) for nudge in nudges])
        members = np.flatnonzero((moved != base).all(axis=0))
        change = (moved - base)[:, members]
        first, cluster = np.unique(np.abs(moved[0, members]), return_index=True, return_inverse=True)[1:]
        if len(first) < len(members):
            return Face(self.size, members, cluster, np.sign(change[0]))
        ratios = nudges[:, members] / change - 1.0
        # A curvature counts if both nudges find it; otherwise it belongs to a coupling between entries.
        sizes = np.abs(ratios[0])
        agreed = (np.abs(ratios[0] - ratios[1]) < _CURVATURES_AGREE * sizes) & (sizes > _LEAST_CURVATURE)
        return Face(self.size, members, curvature=np.where(agreed & (ratios[0] > -1.0), ratios[0] / step, 0.0))
