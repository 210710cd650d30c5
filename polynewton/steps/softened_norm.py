"""A Euclidean norm, a ball or an equality softened to ``norm2(r)**2 / (2*s)``, and how the solution moves with s."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, Values, largest, length
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.smooth.function import Point, SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise
from polynewton.systems.reduced import ReducedSystem

_ON_KINK = 1e-11
"""A predicted entry this close to its kink, relative to the largest, is on it."""
_VANISHING = 1e-7
"""A predicted residual below this share of its terms is taken to vanish with the softness."""


@dataclass(frozen=True)
class Condition:
    """The softness s is right if ``norm2(argument - centre) == radius + weight*s``."""

    weight: float = 0.0
    radius: float = 0.0
    centre: Values = 0.0

    def length(self, softness: float) -> float:
        return self.weight * softness if self.weight else self.radius

    def root(self, base: Array, rate: Array) -> float:
        """The right softness if the residual is ``base + s*rate``. It is zero or infinite if there is none."""
        if not (self.weight or self.radius):
            return 0.0
        a, b, c = rate @ rate - self.weight**2, base @ rate, base @ base - self.radius**2
        if self.weight:
            return float(c / (np.sqrt(b * b - a * c) - b + TINY)) if a < 0 else np.inf
        if b * b < a * c or (c >= 0 and b >= 0):
            return 0.0
        return float((np.sqrt(b * b - a * c) - b) / a) if a > 0 else np.inf


def softened(program: Program, condition: Condition, softness: float) -> SmoothSum:
    """The smooth part, with the square in place of the one coupled term."""
    if softness == np.inf:
        return program.smooth
    term = program.coupled[0]
    square = Elementwise(term.penalty.size, Square(), 0.5 / softness, offset=term.offset - condition.centre)
    return SmoothSum(program.size, [*program.smooth.terms, SmoothTerm(square, term.operator)])


class Tangent:
    """The softened solution as an affine function of the softness, on the face of a point near one solution."""

    def __init__(self, program: Program, condition: Condition, point: Point, softness: float) -> None:
        self.program, self.condition, self.softness, self._signs = program, condition, softness, np.sign(point.x)
        term, penalty, z = program.coupled[0], program.penalty, -point.gradient
        self._face = face = penalty.face(point.x, z)
        self.x, self.velocity, self.rate = point.x, np.zeros(program.size), np.zeros(term.penalty.size)
        residual = self._softened_residual(point)
        self._size = length(residual - term.offset + condition.centre) + length(residual) + TINY
        if face.width:
            self._system, self._columns = ReducedSystem(point.hessian, face), face.restrict(term.operator)
            correction = self._system.solve(face.reduce(penalty.subgradient_residual(point.x, z)))
            self.x, residual = point.x + face.expand(correction), residual + self._columns.apply(correction)
            velocity = self._system.solve(self._columns.adjoint(residual) / softness**2)
            self.velocity, self.rate = face.expand(velocity), self._columns.apply(velocity)
        wanted = condition.length(softness)
        self.base = residual - softness * self.rate if softness < np.inf else residual
        """The residual is ``base + s*rate``."""
        self.mismatch = (
            (length(residual) - wanted) / (length(residual) + wanted + TINY) * (-1 if condition.weight else 1)
        )
        """The relative error of the condition, with the sign that is positive if the softness is too large."""

    def _residual(self, x: Array) -> Array:
        return self.program.coupled[0].argument(x) - self.condition.centre

    def _softened_residual(self, point: Point) -> Array:
        """The same at a point of the softened function, whose last term has made the product already."""
        if point.function is self.program.smooth:
            return self._residual(point.x)
        return point.arguments[-1] + self.program.coupled[0].offset - self.condition.centre

    def _snapped(self, x: Array) -> Array:
        return self.program.penalty.project(self.program.penalty.snap(x, _ON_KINK * largest(x)))

    def warm_start(self, softness: float) -> Array:
        """The predicted solution, except that entries stop at zero if that is a kink."""
        x = self.x + (softness - self.softness) * self.velocity if softness + self.softness < np.inf else self.x
        has_crossed = (x * self._signs < 0) & (self.program.penalty.kink_offsets(np.zeros(len(x))) == 0)
        return self._snapped(np.where(has_crossed, 0.0, x))

    def iterate(self, point: Point, softness: float) -> Iterate:
        """A point of the softened program as one of the original, with an estimate of its error."""
        residual = self._softened_residual(point)
        own = self.program.smooth.at(point.x)
        surplus = length(residual) - self.condition.length(softness)
        return self._estimated(own, residual / softness, point.gradient, abs(surplus) if softness < np.inf else surplus)

    def limit(self, root: float) -> Iterate | None:
        """The point and the dual at zero softness, if that is the root and the residual vanishes there."""
        program, face = self.program, self._face
        if self.condition.radius or root > _VANISHING * self.softness or length(self.base) > _VANISHING * self._size:
            return None
        x, dual, operator = self.x - self.softness * self.velocity, self.rate, program.coupled[0].operator
        if face.width:  # The normal equations lose digits, which one step of refinement restores.
            x = x - face.expand(self._system.solve(self._columns.adjoint(self._residual(x)) / self.softness))
            z = -program.smooth.at(x).gradient - operator.adjoint(dual)
            error = face.reduce(program.penalty.subgradient_residual(self.x, z))
            dual = dual + self._columns.apply(self._system.solve(error)) / self.softness
        point = program.smooth.at(self._snapped(x))
        if not np.isfinite(point.value):
            return None
        return self._estimated(point, dual, point.gradient + operator.adjoint(dual), length(self._residual(point.x)))

    def _estimated(self, point: Point, dual: Array, gradient: Array, condition_error: float) -> Iterate:
        violation = largest(self.program.penalty.subgradient_residual(point.x, -gradient))
        stationarity = violation / (largest(point.gradient) + largest(gradient) + violation + TINY)
        error = max(stationarity, condition_error / self._size)
        return Iterate(self.program, point, [dual], provisional_error=min(error, 1.0))
