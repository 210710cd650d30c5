"""Data with the shape of real data: correlated, skewed, sparse."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from examples.datasets import Array, libsvm

Matrix = Array | sp.spmatrix


def correlated(rng: Generator, m: int, n: int, rho: float = 0.5) -> Array:
    """An m x n Gaussian matrix whose neighbouring columns have correlation `rho`."""
    A = rng.normal(size=(n, m))
    for j in range(1, n):
        A[j] = rho * A[j - 1] + np.sqrt(1 - rho**2) * A[j]
    return A.T


def spikes(rng: Generator, n: int, k: int) -> Array:
    """A vector of length n with k Gaussian entries."""
    x = np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.normal(size=k)
    return x


def documents(rng: Generator, m: int, n: int, words: int = 80) -> tuple[sp.csr_matrix, Array]:
    """Rows of unit norm whose columns follow Zipf's law, as tf-idf features do."""
    frequency = 1 / (np.arange(n) + 10.0)
    columns = rng.choice(n, m * words, p=frequency / frequency.sum())
    A = sp.csr_matrix((np.log(columns + 10.0), (np.repeat(np.arange(m), words), columns)), shape=(m, n))
    A = sp.diags(1 / sp.linalg.norm(A, axis=1)) @ A
    return A.tocsr(), A @ (10 * rng.normal(size=n) * (rng.random(n) < 0.1))


def one_hot(rng: Generator, m: int, levels: Sequence[int]) -> sp.csr_matrix:
    """Indicators of categorical features with skewed frequencies."""
    picks = [np.minimum(rng.geometric(3 / k, m) - 1, k - 1) for k in levels]
    return sp.hstack([sp.eye(k, format="csr")[pick] for k, pick in zip(levels, picks)], format="csr")


def a9a() -> tuple[sp.csr_matrix, Array]:
    """The census features of LIBSVM's a9a, and their labels."""
    A, y = libsvm("a9a")
    return sp.csr_matrix(A), y


def photograph(side: int, name: str = "camera") -> Array:
    """A square picture from scikit-image, with grey levels in [0, 1]."""
    import skimage.data
    import skimage.transform

    return skimage.transform.resize(getattr(skimage.data, name)(), (side, side), anti_aliasing=True)


def neighbours(points: Array, k: int) -> sp.csr_matrix:
    """The incidence matrix of the k-nearest-neighbour graph."""
    from scipy.spatial import cKDTree

    near = cKDTree(points).query(points, k + 1)[1]
    edges = np.unique(np.sort(np.column_stack([np.repeat(near[:, 0], k), near[:, 1:].ravel()]), axis=1), axis=0)
    nodes = sp.eye(len(points), format="csr")
    return nodes[edges[:, 0]] - nodes[edges[:, 1]]


def factor_model(rng: Generator, n: int, k: int) -> tuple[Array, Array, Array]:
    """Loadings with a market factor, specific variances, and expected returns."""
    F = 0.05 * rng.normal(size=(n, k)) / np.sqrt(np.arange(1, k + 1))
    F[:, 0] += 0.15
    return F, rng.uniform(0.01, 0.1, n), 0.05 + 0.03 * rng.normal(size=n)
