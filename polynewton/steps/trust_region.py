"""The search directions of Gfrerer's GSSN: a reduced Newton system, solved within a radius."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import TINY, Array, Values, length
from polynewton.systems import factors
from polynewton.systems.krylov import conjugate_gradients
from polynewton.systems.reduced import ReducedSystem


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
        return self._cut(u if -np.inf < self.gradient @ u < 0 else -self.radius * self._downhill())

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
            min(20 + 5 * face.width, limit),
            lambda residual: face.project(weights * residual),
            self.radius,
        )
        if result.negative_curvature is None or not np.isfinite(result.negative_curvature.sum()):
            return self._cut(result.solution / root)
        return self._on_plane(face.project(weights * rhs), result.negative_curvature) / root

    def _apply(self, scaled: Array) -> Array:
        return self.system.apply(scaled / self.root) / self.root

    def _downhill(self) -> Array:
        return self.gradient / self.root**2 / (length(self.gradient / self.root) + TINY)

    def _cut(self, u: Array) -> Array:
        return u * min(1.0, self.radius / (length(self.root * u) + TINY))

    def _on_plane(self, first: Array, negative_curvature: Array) -> Array:
        """The problem (5.42), on the span of two scaled directions."""
        spanning = np.column_stack(
            [first / (length(first) + TINY), negative_curvature / (length(negative_curvature) + TINY)]
        )
        vectors, values, _ = np.linalg.svd(spanning, full_matrices=False)
        basis = vectors[:, values > 1e-8]
        matrix = np.array([self._apply(column) for column in basis.T]).reshape(-1, len(first)) @ basis
        if not matrix.size or not np.isfinite(matrix.sum()):
            return np.zeros(len(first))
        return basis @ ball_minimum(matrix, basis.T @ (self.gradient / self.root), self.nonconvex_radius)


def ball_minimum(matrix: Array, gradient: Array, radius: float) -> Array:
    """The global minimiser of a small quadratic on a ball, by bisection on the multiplier of the ball."""
    values, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T))
    pull, gaps = -vectors.T @ gradient, values - min(values[0], 0.0)
    high = length(pull) / radius + TINY
    low = 1e-30 * high
    for _ in range(45):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if length(pull / (gaps + middle)) > radius else (low, middle)
    u = pull / (gaps + high)
    if values[0] < 0:  # The minimiser is on the sphere, even if the gradient has no part along the first vector.
        u[0] = np.copysign(np.sqrt(max(radius * radius - u[1:] @ u[1:], 0.0)), u[0])
    return vectors @ u
