"""Functions of singular values: the nuclear norm, the operator norm, and their balls."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Values, dot
from polynewton.penalties.base import Multipliers, Proximable, one_step
from polynewton.penalties.budget import Budget
from polynewton.penalties.lifting import Lift
from polynewton.penalties.separable import box, l1
from polynewton.penalties.sorted_sum import SortedNorm
from polynewton.penalties.spectral import lifts
from polynewton.penalties.spectral.base import LARGEST_LIFTED, Pairs, SpectralPenalty, align_runs
from polynewton.penalties.spectral.decomposition import Spectrum, complement, singular_triplets, triplets_above


class SingularPenalty(SpectralPenalty):
    """The inner function must not depend on the order or the signs of its entries."""

    def __init__(self, shape: tuple[int, int], inner: Proximable, name: str) -> None:
        super().__init__(shape, inner, name)
        self.constrained, self.liftable = inner.constrained, sum(shape) <= LARGEST_LIFTED

    def _decompose(self, x: Array) -> Spectrum:
        return singular_triplets(x.reshape(self.shape))

    def _snapped(self, values: Array, radius: float) -> Array:
        return super()._snapped(np.where(values <= radius, 0.0, values), radius)

    def _aligned(self, x: Array, z: Array) -> tuple[Spectrum, Array]:
        spectrum, matrix = self.spectrum(x), z.reshape(self.shape)
        rank = int(np.count_nonzero(spectrum.values))
        left, diagonal, right = align_runs(spectrum, matrix, rank)
        if nullity := len(spectrum.values) - rank:
            rest = singular_triplets(complement(matrix, left, right))
            left, right = np.hstack([left, rest.left[:, :nullity]]), np.hstack([right, rest.right[:, :nullity]])
            diagonal = np.concatenate([diagonal, rest.values[:nullity]])
        return Spectrum(left, spectrum.values, right), diagonal

    def _curvatures(self, pairs: Pairs) -> Array:
        count, opposed, curvatures = min(self.shape), pairs.curvatures(-1.0), np.empty(self.shape)
        curvatures[:count, :count] = np.where(np.tri(count, dtype=bool), opposed, pairs.curvatures(1.0))
        # Beyond the square, a vector turns into one without a value: the ratio is its own slope over its own value.
        curvatures[count:, :count], curvatures[:count, count:] = opposed.diagonal(), opposed.diagonal()[:, None]
        return curvatures


class NuclearNorm(SingularPenalty):
    """``weight`` times the sum of the singular values. Only those that survive the shrinkage are computed."""

    def __init__(self, shape: tuple[int, int], weight: float) -> None:
        super().__init__(shape, l1(min(shape), weight), "nuclear norm")
        self.weight = weight

    def prox(self, v: Array, step: Values) -> Array:
        cutoff = self.weight * one_step(step)
        kept = triplets_above(v.reshape(self.shape), cutoff)
        return self._rebuilt(kept, np.pad(kept.values - cutoff, (0, min(self.shape) - len(kept.values))))

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        spectrum, matrix = self.spectrum(x), z.reshape(self.shape)
        rank = int(np.count_nonzero(spectrum.values))
        left, right = spectrum.left[:, :rank], spectrum.right[:, :rank]
        rest = complement(matrix, left, right)
        beyond = triplets_above(rest, self.weight)
        return (matrix - rest - self.weight * left @ right.T).ravel() + beyond.compose(beyond.values - self.weight)

    def polar(self, z: Array) -> float:
        matrix = z.reshape(self.shape) / self.weight
        gram = matrix.T @ matrix if self.shape[0] >= self.shape[1] else matrix @ matrix.T
        return float(np.sqrt(np.linalg.eigvalsh(gram)[-1])) if np.isfinite(gram.sum()) else np.inf

    def lift(self) -> Lift:
        return lifts.nuclear_norm(self.shape, self.weight)


class OperatorNorm(SingularPenalty):
    """``weight`` times the largest singular value."""

    def __init__(self, shape: tuple[int, int], weight: float) -> None:
        super().__init__(shape, SortedNorm(weight * np.eye(1, min(shape))[0], "l-infinity"), "largest singular value")
        self.weight = weight

    def polar(self, z: Array) -> float:
        return float(self._decompose(z).values.sum() / self.weight)

    def lift(self) -> Lift:
        return lifts.operator_norm(self.shape, self.weight)


class SpectralBall(SingularPenalty):
    """The constraint that the nuclear norm, or else the operator norm, is at most a positive radius."""

    def __init__(self, shape: tuple[int, int], radius: float, is_nuclear: bool) -> None:
        count = min(shape)
        inner = Budget(box(count), -1.0, 1.0, radius) if is_nuclear else box(count, -radius, radius)
        super().__init__(shape, inner, f"{'nuclear' if is_nuclear else 'operator'} norm ball")
        self.radius, self.is_nuclear = radius, is_nuclear

    def value(self, x: Array) -> float:
        return 0.0

    def support_point(self, z: Array) -> Array:
        spectrum, count = self._decompose(z), min(self.shape)
        return self._rebuilt(spectrum, self.radius * (np.eye(1, count)[0] if self.is_nuclear else np.ones(count)))

    def lift(self) -> Lift:
        norm = lifts.nuclear_norm if self.is_nuclear else lifts.operator_norm
        return lifts.at_most(norm(self.shape, 1.0), self.radius)

    def recession(self) -> Proximable:
        return box(self.size, 0.0, 0.0)

    def multipliers(self, x: Array, z: Array) -> Multipliers:
        price = dot(z - self.subgradient_residual(x, z), x) / self.radius
        return Multipliers(np.zeros(self.size), np.array([max(price, 0.0)]))
