"""Data for the benchmark models.

Dense matrices are in Fortran order and sparse designs in CSC format, which coordinate descent
reads without a copy. A ``fraction`` is the penalty weight over the smallest weight that gives zero;
for SLOPE and the fused lasso, over ``max |A'b|``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from examples import datasets
from examples.benchmarks.families import Data
from examples.datasets import Array

Design = tuple[Any, Array]

_SMALLEST_SIZE = 20


@dataclass(frozen=True)
class Variant:
    """A neighbour of an instance; the defaults give the instance itself.

    Attributes
    ----------
    scale : float
        Multiplies each dimension of synthetic data and the number of rows of real data.
    weight : float
        Multiplies the penalty weights.
    seed : int
        Seeds synthetic data, and the choice of rows of real data when `scale` is not 1.
    """

    scale: float = 1.0
    weight: float = 1.0
    seed: int = 0

    def size(self, nominal: int) -> int:
        """Scale a dimension."""
        return max(_SMALLEST_SIZE, round(self.scale * nominal))

    def rng(self) -> np.random.Generator:
        """Return a newly seeded generator."""
        return np.random.default_rng(self.seed)


def real_design(variant: Variant, design: Design) -> Design:
    """Take the variant's share of the rows of a data set, repeating rows if it asks for more."""
    matrix, b = design
    if variant.scale != 1:
        rows = np.sort(np.resize(variant.rng().permutation(b.size), variant.size(b.size)))
        matrix, b = matrix[rows], b[rows]
    return (matrix.tocsc() if sparse.issparse(matrix) else np.asfortranarray(matrix)), b


def gaussian_design(variant: Variant, rows: int, columns: int) -> Design:
    """Draw a matrix and a response with independent Gaussian entries."""
    rng = variant.rng()
    matrix = rng.standard_normal((variant.size(columns), variant.size(rows))).T
    return matrix, rng.standard_normal(matrix.shape[0])


def correlated_design(variant: Variant) -> Design:
    """Draw a 1,000 x 5,000 Gaussian matrix whose neighbouring columns have correlation 0.6."""
    rng, correlation = variant.rng(), 0.6
    matrix = rng.standard_normal((variant.size(5000), variant.size(1000))).T
    for j in range(1, matrix.shape[1]):
        matrix[:, j] = correlation * matrix[:, j - 1] + np.sqrt(1 - correlation**2) * matrix[:, j]
    return matrix, _planted_response(rng, matrix, variant.size(100))


def sparse_design(variant: Variant) -> Design:
    """Draw a 20,000 x 100,000 matrix of density 1e-3; other scales keep its 20 entries a column."""
    rng, shape = variant.rng(), (variant.size(20_000), variant.size(100_000))
    entries = 20 * shape[1]
    positions = tuple(rng.integers(size, size=entries, dtype=np.int32) for size in shape)
    matrix = sparse.csc_array((rng.standard_normal(entries), positions), shape=shape)
    return matrix, _planted_response(rng, matrix, variant.size(500))


def lasso(variant: Variant, design: Design, fraction: float) -> Data:
    """Return the data of a lasso."""
    matrix, b = design
    return {"A": matrix, "b": b, "lam": variant.weight * fraction * float(np.abs(matrix.T @ b).max())}


def logistic(variant: Variant, design: Design, fraction: float) -> Data:
    """Return the data of an l1 logistic regression, whose gradient at zero is half the lasso's."""
    return lasso(variant, design, fraction / 2)


def slope(variant: Variant, design: Design, fraction: float) -> Data:
    """Return the data of SLOPE with weights that fall linearly from 2 to 1."""
    return lasso(variant, design, fraction) | {"w": np.linspace(2.0, 1.0, design[0].shape[1])}


def group_lasso(variant: Variant, design: Design, fraction: float) -> Data:
    """Return the data of a group lasso with consecutive groups of 8."""
    matrix, b = design
    groups = np.arange(matrix.shape[1]) // 8
    largest = float(np.sqrt(np.bincount(groups, (matrix.T @ b) ** 2).max()))
    return {"A": matrix, "b": b, "groups": groups, "lam": variant.weight * fraction * largest}


def fused_phoneme(variant: Variant) -> Data:
    """Return a fused lasso on centred log-periodograms, with l1 at a tenth of the weight of TV."""
    samples = datasets.phoneme()
    matrix, b = real_design(variant, (samples.X, samples.y))
    data = lasso(variant, (matrix - matrix.mean(axis=0), b), 1e-3)
    return data | {"mu": 10 * data["lam"]}


def piecewise_linear(variant: Variant) -> Data:
    """Return trend filtering of 11 linear pieces over 100,000 points, with noise 0.5."""
    rng, n = variant.rng(), variant.size(100_000)
    trend = np.interp(np.linspace(0, 11, n), np.arange(12), 3 * rng.standard_normal(12))
    return {"D": _differences(n, 2), "b": trend + 0.5 * rng.standard_normal(n), "lam": 500 * variant.weight}


def piecewise_constant(variant: Variant) -> Data:
    """Return TV denoising of 100,000 points with a jump every 100, and noise 0.5."""
    rng, n = variant.rng(), variant.size(100_000)
    levels = rng.standard_normal(n // 100 + 1)[np.arange(n) // 100]
    return {"D": _differences(n, 1), "b": levels + 0.5 * rng.standard_normal(n), "lam": 2 * variant.weight}


def noisy_camera(variant: Variant) -> Data:
    """Return anisotropic TV denoising of scikit-image's camera at 256 x 256, with noise 0.1."""
    from skimage.data import camera
    from skimage.transform import resize

    side = variant.size(256)
    image = resize(camera(), (side, side)).ravel()
    chain, identity = _differences(side, 1), sparse.eye_array(side)
    grid = sparse.vstack(
        [sparse.kron(chain, identity, format="csr"), sparse.kron(identity, chain, format="csr")], format="csr"
    )
    noise = 0.1 * variant.rng().standard_normal(image.size)
    return {"D": grid, "b": image + noise, "lam": 0.1 * variant.weight}


def _planted_response(rng: np.random.Generator, matrix: Any, nonzeros: int) -> Array:
    truth = np.zeros(matrix.shape[1])
    truth[rng.choice(truth.size, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return matrix @ truth + 0.1 * rng.standard_normal(matrix.shape[0])


def _differences(n: int, order: int) -> sparse.csr_array:
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sparse.diags_array(list(stencil), offsets=range(order + 1), shape=(n - order, n), format="csr")
