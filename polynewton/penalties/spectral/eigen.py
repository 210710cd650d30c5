"""Functions of eigenvalues. Each is finite only on symmetric matrices, so a subgradient can have any skew part."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from polynewton.arrays import Array, Values
from polynewton.penalties.base import Multipliers, Proximable
from polynewton.penalties.lifting import Lift
from polynewton.penalties.separable import box
from polynewton.penalties.sorted_sum import SortedSum
from polynewton.penalties.spectral import lifts
from polynewton.penalties.spectral.base import LARGEST_LIFTED, Pairs, SpectralPenalty, align_runs
from polynewton.penalties.spectral.decomposition import Spectrum, eigenpairs, rounding_radius, symmetric_part
from polynewton.systems.face import Face

_LEAST_EIGENVALUE = 1e-60
"""Stands in for a smaller one under a logarithm, so that values, slopes and curvatures stay finite for the methods."""


class EigenPenalty(SpectralPenalty):
    """The inner function must not depend on the order of its entries, and may confine them only to be nonnegative."""

    constrained = True

    def __init__(self, order: int, inner: Proximable, name: str) -> None:
        super().__init__((order, order), inner, name)
        self.order, self.liftable = order, order <= LARGEST_LIFTED

    def _symmetric(self, x: Array) -> Array:
        return symmetric_part(x.reshape(self.shape)).ravel()

    def _decompose(self, x: Array) -> Spectrum:
        return eigenpairs(x.reshape(self.shape))

    def _aligned(self, x: Array, z: Array) -> tuple[Spectrum, Array]:
        spectrum = self.spectrum(x)
        vectors, diagonal, _ = align_runs(spectrum, z.reshape(self.shape), self.order)
        return Spectrum(vectors, spectrum.values, vectors), diagonal

    def _curvatures(self, pairs: Pairs) -> Array:
        return np.where(np.tri(self.order, dtype=bool), np.inf, pairs.curvatures(1.0))

    def project(self, x: Array) -> Array:
        symmetric = self._symmetric(x)
        x = x if np.array_equal(symmetric, x) else symmetric
        return super().project(x) if self.inner.constrained and not _is_semidefinite(x.reshape(self.shape)) else x

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        return super().subgradient_residual(x, self._symmetric(z))


class SymmetricMatrices(EigenPenalty):
    """The constraint that a matrix is symmetric, and positive semidefinite if that is asked for."""

    def __init__(self, order: int, is_semidefinite: bool) -> None:
        name = "semidefinite cone" if is_semidefinite else "symmetric matrices"
        super().__init__(order, box(order, 0.0 if is_semidefinite else -np.inf), name)
        self.is_semidefinite = is_semidefinite

    def value(self, x: Array) -> float:
        return 0.0

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        """Near a solution ``z`` is negative semidefinite on the null space already, which needs no eigenvectors."""
        matrix = symmetric_part(z.reshape(self.shape))
        if not self.is_semidefinite:
            return matrix.ravel()
        spectrum = self.spectrum(x)
        null = spectrum.left[:, spectrum.values <= 0]
        within = null.T @ matrix @ null
        if not _is_semidefinite(-within):
            within = (own := eigenpairs(within)).compose(np.minimum(own.values, 0.0)).reshape(within.shape)
        return (matrix - symmetric_part(null @ within @ null.T)).ravel()

    def lift(self) -> Lift:
        return lifts.symmetric(self.order, self.is_semidefinite)

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        return Multipliers(np.zeros(self.size), z - self.subgradient_residual(x, z))


def _is_semidefinite(matrix: Array) -> bool:
    """Whether no eigenvalue is negative beyond the rounding of the diagonal, by a Cholesky factor."""
    shift = rounding_radius(matrix.diagonal(), len(matrix))
    try:
        return not matrix.any() or bool(np.isfinite(np.linalg.cholesky(matrix + shift * np.eye(len(matrix))).sum()))
    except np.linalg.LinAlgError:
        return False


class LargestEigenvalues(EigenPenalty):
    """``weight`` times the sum of the ``count`` largest eigenvalues. The count may be fractional."""

    def __init__(self, order: int, count: float, weight: float) -> None:
        name = "largest eigenvalue" if count == 1 else "sum of the largest eigenvalues"
        super().__init__(order, SortedSum(weight * np.clip(count - np.arange(order), 0.0, 1.0), name), name)
        self.count, self.weight = count, weight

    def domain(self) -> Proximable:
        return SymmetricMatrices(self.order, is_semidefinite=False)

    def lift(self) -> Lift:
        return lifts.largest_eigenvalues(self.order, self.count, self.weight)


class NegativeLogDet(EigenPenalty):
    """``-weight * log(det(X))``."""

    def __init__(self, order: int, weight: float) -> None:
        super().__init__(order, _NegativeLogs(order, weight), "negative log-determinant")
        self.weight, self.liftable = weight, 2 * order <= LARGEST_LIFTED

    def _snapped(self, values: Array, radius: float) -> Array:
        return values

    def _root(self, x: Array) -> Array | None:
        """The Cholesky factor, which costs a tenth of the eigenvectors; None if the matrix is not clearly inside."""
        root, failure = lapack.dpotrf(symmetric_part(x.reshape(self.shape)), lower=1)
        return root if not failure and root.diagonal().min() ** 2 > _LEAST_EIGENVALUE else None

    def _weighted_inverse(self, root: Array) -> Array:
        lower = self.weight * lapack.dpotri(root, lower=1)[0]
        return (lower + np.tril(lower, -1).T).ravel()

    def value(self, x: Array) -> float:
        root = self._root(x)
        return super().value(x) if root is None else -2.0 * self.weight * float(np.log(root.diagonal()).sum())

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        root = self._root(x)
        return super().subgradient_residual(x, z) if root is None else self._symmetric(z) + self._weighted_inverse(root)

    def support_point(self, z: Array) -> Array:
        if (root := self._root(-z)) is not None:
            return self._weighted_inverse(root)
        spectrum = self._decompose(-z)
        inverses = self.weight / np.maximum(spectrum.values[::-1], _LEAST_EIGENVALUE)
        vectors = spectrum.left[:, ::-1]
        return self._rebuilt(Spectrum(vectors, inverses, vectors), inverses)

    def domain(self) -> Proximable:
        return SymmetricMatrices(self.order, is_semidefinite=True)

    def lift(self) -> Lift:
        return lifts.negative_log_det(self.order, self.weight)

    def recession(self) -> Proximable:
        return self.domain()


class _NegativeLogs(Proximable):
    polyhedral = False
    constrained = True

    def __init__(self, size: int, weight: float) -> None:
        self.size, self.weight = size, weight

    def describe(self) -> str:
        return "negative logarithms"

    def value(self, x: Array) -> float:
        return -self.weight * float(np.log(np.maximum(x, _LEAST_EIGENVALUE)).sum())

    def prox(self, v: Array, step: Values) -> Array:
        product = self.weight * step
        larger_root = 0.5 * (np.abs(v) + np.hypot(v, 2.0 * np.sqrt(product)))
        return np.where(v >= 0, larger_root, product / larger_root)

    def project(self, x: Array) -> Array:
        return np.maximum(x, 0.0)

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        return z + self.weight / np.maximum(x, _LEAST_EIGENVALUE)

    def face(self, x: Array, z: Array) -> Face:
        return Face(self.size, np.arange(self.size), curvature=self.weight / np.maximum(x, _LEAST_EIGENVALUE) ** 2)
