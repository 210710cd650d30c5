"""Nesterov-Todd scaling for many second-order cones at once. A vector holds the heads, then the tails."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix
from polynewton.operators.matrices import selection


class ConeAlgebra:
    def __init__(self, labels: Array, count: int) -> None:
        self.labels, self.count = labels, count
        self.owner = np.concatenate([np.arange(count), labels])

    def tails(self, a: Array, b: Array) -> Array:
        """The inner product of the tails, for each cone."""
        return np.bincount(self.labels, a[self.count :] * b[self.count :], self.count)

    def join(self, heads: Array, tails: Array) -> Array:
        return np.concatenate([heads, tails])

    def margin(self, a: Array) -> Array:
        return a[: self.count] - np.sqrt(self.tails(a, a))

    def size(self, a: Array) -> Array:
        """The root of the determinant."""
        margin = self.margin(a)
        return np.sqrt(margin * (2 * a[: self.count] - margin))

    def product(self, a: Array, b: Array) -> Array:
        n, labels = self.count, self.labels
        return self.join(a[:n] * b[:n] + self.tails(a, b), a[labels] * b[n:] + b[labels] * a[n:])

    def quotient(self, b: Array, a: Array) -> Array:
        """The ``c`` with ``product(a, c) == b``."""
        n = self.count
        heads = (a[:n] * b[:n] - self.tails(a, b)) / self.size(a) ** 2
        return self.join(heads, (b[n:] - heads[self.labels] * a[n:]) / a[self.labels])

    def rotate(self, w: Array, a: Array, sign: float = 1.0) -> Array:
        """The hyperbolic rotation that takes the unit to ``w``, or with ``sign`` -1 its inverse, applied to ``a``."""
        n, overlap = self.count, sign * self.tails(w, a)
        return self.join(w[:n] * a[:n] + overlap, a[n:] + (sign * (a[:n] + overlap / (1 + w[:n])))[self.labels] * w[n:])

    def approach(self, a: Array, direction: Array) -> float:
        """One over the step at which ``a`` leaves a cone along the direction; at most zero if it never does."""
        size = self.size(a)[self.owner]
        return float(-self.margin(self.rotate(a / size, direction / size, -1.0)).min())


class ConeScaling:
    """The matrix ``W`` with ``W @ dual == inv(W) @ slack``."""

    def __init__(self, cones: ConeAlgebra, slack: Array, dual: Array) -> None:
        self.cones, n = cones, cones.count
        slack_size, dual_size = cones.size(slack), cones.size(dual)
        s, z = slack / slack_size[cones.owner], dual / dual_size[cones.owner]
        self.w = (
            cones.join(s[:n] + z[:n], s[n:] - z[n:]) / np.sqrt(2 + 2 * (s[:n] * z[:n] + cones.tails(s, z)))[cones.owner]
        )
        self.w[:n] = np.sqrt(1 + cones.tails(self.w, self.w))
        self.factor = np.sqrt(slack_size / dual_size)
        self.middle = self.apply(dual)

    def apply(self, a: Array) -> Array:
        return self.factor[self.cones.owner] * self.cones.rotate(self.w, a)

    def solve(self, a: Array) -> Array:
        return self.cones.rotate(self.w, a, -1.0) / self.factor[self.cones.owner]

    def diagonalised(self) -> tuple[Matrix, Matrix, Array]:
        """The rows, slack and compliance whose quadratic is that of ``inv(W)**2``.

        There are rows for its two extreme eigenvectors, and one for each tail entry. The slack frees the tail rows
        along ``w``, which leaves the eigenspace between the two.
        """
        cones, n, labels = self.cones, self.cones.count, self.cones.labels
        tail = self.w[n:] + 1e-100
        norms = np.sqrt(np.bincount(labels, tail**2, n)) + TINY
        unit, size = tail / norms[labels], len(self.w)
        extremes = [
            sp.csr_array(
                (np.sqrt(0.5) * cones.join(np.ones(n), sign * unit), (cones.owner, np.arange(size))), (n, size)
            )
            for sign in (1.0, -1.0)
        ]
        stretch = self.w[:n] + norms
        inverse_weight = np.concatenate([self.factor * stretch, self.factor / stretch, self.factor[labels]]) ** 2
        slack = sp.vstack([sp.csr_array((2 * n, n)), selection(labels, n, unit)], format="csr")
        return sp.vstack([*extremes, selection(np.arange(n, size), size)], format="csr"), slack, inverse_weight
