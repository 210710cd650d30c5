"""The search directions of Gfrerer's GSSN: a reduced Newton system, solved within a radius."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, Values, length
from polynewton.systems import factors
from polynewton.systems.krylov import conjugate_gradients
from polynewton.systems.reduced import ReducedSystem

_SPARE_PRODUCTS, _PRODUCTS_PER_UNKNOWN = 20, 5
"""Exact conjugate gradients take one product an unknown; with rounding they take a few times as many."""
_INDEPENDENT = 1e-8
"""Two unit vectors with a smaller singular value span a line, not a plane."""
_MULTIPLIER_RANGE = 1e-30
"""A multiplier below this share of its upper bound acts as zero."""
_BISECTIONS = 45
"""Bisections of the logarithm, which narrow that range to about twelve digits."""


@dataclass(frozen=True)
class Region:
    """The model ``gradient @ u + u @ system @ u / 2`` on the ball ``length(root * u) <= radius``."""

    system: ReducedSystem
    gradient: Array
    root: Values
    radius: float
    nonconvex_radius: float
    """The radius where the curvature is negative, so that nothing else bounds the step."""

    def exact(self) -> Array:
        """The Newton direction (5.39), cut to the radius."""
        u = self.system.solve(-self.gradient)
        return self._cut(u if -np.inf < self.gradient @ u < 0 else -self.radius * self._unit_gradient())

    def truncated(self, tolerance: float, limit: int) -> Array:
        """Algorithm 2: conjugate gradients with a diagonal preconditioner, to a relative residual."""
        system, face, root = self.system, self.system.face, self.root
        diagonal = np.abs(system.hessian.diagonal) + np.maximum(face.curvature, 0.0) + system.shift
        weights = (root * factors.unit_scale(diagonal)) ** 2
        rhs = -self.gradient / root
        result = conjugate_gradients(
            self._apply,
            rhs,
            tolerance * length(rhs),
            min(_SPARE_PRODUCTS + _PRODUCTS_PER_UNKNOWN * face.width, limit),
            lambda residual: face.project(weights * residual),
            self.radius,
        )
        if result.negative_curvature is None or not np.isfinite(result.negative_curvature.sum()):
            return self._cut(result.solution / root)
        return self._on_plane(face.project(weights * rhs), result.negative_curvature) / root

    def _apply(self, scaled: Array) -> Array:
        return self.system.apply(scaled / self.root) / self.root

    def _unit_gradient(self) -> Array:
        return self.gradient / self.root**2 / (length(self.gradient / self.root) + TINY)

    def _cut(self, u: Array) -> Array:
        return u * min(1.0, self.radius / (length(self.root * u) + TINY))

    def _on_plane(self, first: Array, second: Array) -> Array:
        """The problem (5.42), on the span of two scaled directions."""
        spanning = np.column_stack([first / (length(first) + TINY), second / (length(second) + TINY)])
        vectors, values, _ = np.linalg.svd(spanning, full_matrices=False)
        basis = vectors[:, values > _INDEPENDENT]
        matrix = np.array([self._apply(column) for column in basis.T]).reshape(-1, len(first)) @ basis
        if not matrix.size or not np.isfinite(matrix.sum()):
            return np.zeros(len(first))
        return basis @ ball_minimum(matrix, basis.T @ (self.gradient / self.root), self.nonconvex_radius)


def ball_minimum(matrix: Array, gradient: Array, radius: float) -> Array:
    """The global minimiser of a small quadratic on a ball, by bisection on the multiplier of the ball."""
    values, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T))
    rhs, gaps = -vectors.T @ gradient, values - min(values[0], 0.0)
    high = length(rhs) / radius + TINY
    low = _MULTIPLIER_RANGE * high
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if length(rhs / (gaps + middle)) > radius else (low, middle)
    u = rhs / (gaps + high)
    if values[0] < 0:  # The minimiser is on the sphere, even if the gradient has no part along the first vector.
        u[0] = np.copysign(np.sqrt(max(radius * radius - u[1:] @ u[1:], 0.0)), u[0])
    return vectors @ u
