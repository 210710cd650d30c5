"""A symmetric function of a matrix's spectrum inherits its prox, subgradients and face from that of the vector.

See Lewis, "The convex analysis of unitarily invariant matrix functions", and for the curvature Ding, Sun, Sun and Toh,
"Spectral operators of matrices".
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from polynewton.arrays import Array, Values, largest, spread
from polynewton.penalties.base import TIGHT, Proximable, one_step
from polynewton.penalties.spectral.decomposition import Frame, Spectrum, eigenpairs, rounding_radius, runs, tied
from polynewton.systems.face import Face, join
from polynewton.systems.turned_face import LARGEST_STORED_FRAME, turned

LARGEST_LIFTED = 72
"""The interior point method holds a dense matrix of the fourth power of a cone's order, over four."""


class SpectralPenalty(Proximable):
    """``inner(spectrum(X))`` for the flat entries of a matrix ``X``.

    A stored matrix has no exactly repeated or zero values. So those within `rounding_radius` of each other or of a
    kink are taken to be equal to it, alike in the value, the subgradients and the face.
    """

    polyhedral = False
    spectral = True

    def __init__(self, shape: tuple[int, int], inner: Proximable, name: str) -> None:
        self.shape, self.inner, self.name = shape, inner, name
        self.size = shape[0] * shape[1]
        self.has_stored_face = self.size <= LARGEST_STORED_FRAME
        self._last: tuple[Array, Spectrum] | None = None
        """The latest matrix and its spectrum, since a prox is usually followed by questions about its result."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}

    @abstractmethod
    def _decompose(self, x: Array) -> Spectrum: ...

    @abstractmethod
    def _aligned(self, x: Array, z: Array) -> tuple[Spectrum, Array]:
        """The spectrum of ``x`` with the vectors that come closest to diagonalising ``z``, and that diagonal."""

    @abstractmethod
    def _curvatures(self, pairs: Pairs) -> Array:
        """The curvature along each coordinate of the `Frame` off the diagonal; infinity where it is fixed."""

    def describe(self) -> str:
        return self.name

    def spectrum(self, x: Array) -> Spectrum:
        """The decomposition, with exact zeros and ties."""
        if (last := self._last) is not None and np.array_equal(last[0], x):
            return last[1]
        return self._remember(x, self._decompose(x))

    def _remember(self, x: Array, spectrum: Spectrum) -> Spectrum:
        values = self._snapped(spectrum.values, rounding_radius(spectrum.values, max(self.shape)))
        exact = Spectrum(spectrum.left, values, spectrum.right)
        self._last = x.copy(), exact
        return exact

    def _snapped(self, values: Array, radius: float) -> Array:
        snapped = self.inner.snap(values, radius)  # This also clips what is far outside a bound, which must show.
        return tied(np.where(np.abs(snapped - values) <= radius, snapped, values), radius)

    def _rebuilt(self, spectrum: Spectrum, values: Array) -> Array:
        x = spectrum.compose(values)
        self._remember(x, Spectrum(spectrum.left, values, spectrum.right))
        return x

    def value(self, x: Array) -> float:
        return self.inner.value(self.spectrum(x).values)

    def prox(self, v: Array, step: Values) -> Array:
        spectrum = self._decompose(v)
        return self._rebuilt(spectrum, self.inner.prox(spectrum.values, one_step(step)))

    def project(self, x: Array) -> Array:
        if not self.inner.constrained:
            return x
        spectrum = self.spectrum(x)
        values = self.inner.project(spectrum.values)
        return x if np.array_equal(values, spectrum.values) else self._rebuilt(spectrum, values)

    def snap(self, x: Array, radius: Values) -> Array:
        spectrum = self.spectrum(x)
        values = self._snapped(spectrum.values, float(np.max(radius)))
        return x if np.array_equal(values, spectrum.values) else self._rebuilt(spectrum, values)

    def steepness(self) -> Values:
        return float(np.max(self.inner.steepness()))

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        spectrum, diagonal = self._aligned(x, z)
        return z - spectrum.compose(diagonal - self.inner.subgradient_residual(spectrum.values, diagonal))

    def face(self, x: Array, z: Array) -> Face:
        return self._face(x, z, is_effective=False)

    def effective_face(self, x: Array, z: Array) -> Face:
        return self._face(x, z, is_effective=True)

    def _face(self, x: Array, z: Array, is_effective: bool) -> Face:
        spectrum, diagonal = self._aligned(x, z)
        values = spectrum.values
        slopes = diagonal - self.inner.subgradient_residual(values, diagonal)
        own = (self.inner.effective_face if is_effective else self.inner.face)(values, slopes)
        curvatures = self._curvatures(Pairs(values, slopes, own))
        np.fill_diagonal(curvatures, np.inf)
        free, every = np.flatnonzero(np.isfinite(curvatures)), np.arange(self.size)
        off_diagonal = Face(self.size, free, curvature=curvatures.ravel()[free])
        on_diagonal = np.arange(len(values)) * (self.shape[1] + 1)
        return turned(join(self.size, [(on_diagonal, own), (every, off_diagonal)]), ((every, Frame(spectrum)),))


class Pairs:
    """The curvature of turning two spectral vectors into each other: a difference of slopes over one of values."""

    def __init__(self, values: Array, slopes: Array, face: Face) -> None:
        self.values, self.slopes = values, slopes
        self._is_alone, self._roots = np.zeros(len(values), bool), np.zeros(len(values))
        self._is_alone[face.members] = face.counts[face.labels] == 1
        self._roots[face.members] = np.sqrt(spread(face.curvature, face.width))[face.labels]

    def curvatures(self, sign: float) -> Array:
        """For each value against ``sign`` times each other one.

        Where both differences vanish, the pair can turn only if each value can move on its own.
        """
        gaps = np.abs(np.subtract.outer(self.values, sign * self.values))
        rises = np.abs(np.subtract.outer(self.slopes, sign * self.slopes))
        is_level = rises <= TIGHT * largest(self.slopes)
        ratios = np.divide(rises, gaps, out=np.full(gaps.shape, np.inf), where=gaps > 0)
        is_free = (gaps > 0) | np.outer(self._is_alone, self._is_alone)
        return np.where(is_level & is_free, np.outer(self._roots, self._roots), ratios)


def align_runs(spectrum: Spectrum, z: Array, count: int) -> tuple[Array, Array, Array]:
    """The first vectors, turned within each run of equal values to diagonalise ``z`` there, and that diagonal."""
    left = spectrum.left[:, :count].copy()
    right = left if spectrum.left is spectrum.right else spectrum.right[:, :count].copy()
    image = z @ right
    diagonal = np.einsum("ij,ij->j", left, image)
    for run in runs(spectrum.values[:count]):
        within = eigenpairs(left[:, run].T @ image[:, run])
        diagonal[run], left[:, run] = within.values, left[:, run] @ within.left
        if right is not left:
            right[:, run] = right[:, run] @ within.left
    return left, diagonal, right
