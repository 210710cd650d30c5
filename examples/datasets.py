"""Loaders for the public data sets that the tests, examples and benchmarks use.

The files are not part of the repository. They are read from the folder named by the environment
variable ``POLYNEWTON_DATA``, by default ``../shared/data`` relative to the repository.
"""

import csv
import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import comb
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import io, sparse

Array = NDArray[np.float64]
Order = Literal["C", "F"]

#: Name of an expansion -> (LIBSVM file, degree).
POLYNOMIALS = {
    "mpg7": ("mpg_scale", 7),
    "housing7": ("housing_scale", 7),
    "bodyfat7": ("bodyfat_scale", 7),
    "abalone7": ("abalone_scale", 7),
    "space_ga9": ("space_ga_scale", 9),
    "pyrim5": ("pyrim_scale", 5),
    "triazines4": ("triazines_scale", 4),
}

# Start of a file's path -> where it is published.
_SOURCES = {
    "libsvm/": "the LIBSVM Data collection of Chang and Lin",
    "colon": "the GitHub repository YuqiaWU/HpgSRN",
    "prostate": "the R package ElemStatLearn (data set `prostate`)",
    "phoneme": "the R package ElemStatLearn (data set `phoneme`, classes aa and ao)",
    "cameraman": "the GitHub repository MatOpt/SuiteLasso",
    "smlm/bundled": "the ISBI 2013 localisation microscopy challenge of the EPFL Biomedical Imaging Group",
    "smlm/cel0": "the GitHub repository esoubies/SMLM-CEL0",
    "maros_meszaros/optimal_values": "the GitHub repository osqp/osqp_benchmarks",
    "maros_meszaros/": "the GitHub repository qpsolvers/maros_meszaros_qpbenchmark",
    "public_sets/": "the GitHub repository oxfordcontrol/ClarabelBenchmarks",
}

# The Maros-Meszaros files write infinity as 1e20, or as a number just under it.
INFINITE_BOUND = 1e19


class MissingData(FileNotFoundError):
    """A data file is absent. The message says where it is published."""


@dataclass(frozen=True)
class Samples:
    """Features ``X`` (one row a sample), responses ``y``, and the published training mask ``train``."""

    X: Array
    y: Array
    train: NDArray[np.bool_]
    feature_names: tuple[str, ...] = ()


@dataclass(frozen=True)
class FrameStack:
    """Microscope ``frames`` with their pixel size and Gaussian PSF width (nm) and the camera's baseline."""

    frames: Array
    pixel_size: float
    fwhm: float
    baseline: float


@dataclass(frozen=True)
class SimulatedFrame:
    """One 64 x 64 ``acquisition``, with its ``psf`` and ``ground_truth`` on a 256 x 256 grid."""

    acquisition: Array
    psf: Array
    ground_truth: Array


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise ``x'Px/2 + q'x + r`` subject to ``l <= Ax <= u``; ``optimum`` is the published value."""

    P: sparse.csc_array
    q: Array
    r: float
    A: sparse.csc_array
    l: Array  # noqa: E741
    u: Array
    optimum: float


def data_folder() -> Path:
    """Return the folder that holds the data files."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("POLYNEWTON_DATA") or default)


def libsvm(name: str) -> tuple[sparse.csr_array, Array]:
    """Read a file in LIBSVM's text format.

    Parameters
    ----------
    name : str
        The file's name, such as ``"a9a"`` or ``"heart_scale"``.

    Returns
    -------
    X : scipy.sparse.csr_array
        One row a sample.
    y : ndarray
        Labels or responses.
    """
    lines = _locate(f"libsvm/{name}").read_text().splitlines()
    rows = [line.replace(":", " ").split() for line in lines if line.strip()]
    pairs = np.array([token for row in rows for token in row[1:]], dtype=float).reshape(-1, 2)
    starts = np.cumsum([0] + [len(row) // 2 for row in rows], dtype=np.int32)
    features = sparse.csr_array((pairs[:, 1].copy(), pairs[:, 0].astype(np.int32) - 1, starts))
    return features, np.array([row[0] for row in rows], dtype=float)


def monomials(features: Array, degree: int, order: Order = "F") -> Array:
    """Evaluate every monomial of the columns of `features`, from degree 0 to `degree`.

    Columns are sorted by degree, then lexicographically. Each block is written straight into the
    result, so nothing else of its size is allocated.

    Examples
    --------
    >>> monomials(np.array([[2.0, 3.0]]), 2)
    array([[1., 2., 3., 4., 6., 9.]])
    """
    n_samples, n_features = features.shape
    result = np.empty((n_samples, comb(n_features + degree, degree)), order=order)
    result[:, 0] = 1.0
    # Columns starts[j]:end are the monomials of the last degree that use no feature before j.
    starts, end = [0] * n_features, 1
    for _ in range(degree):
        position = end
        for j in range(n_features):
            factors = result[:, starts[j] : end]
            starts[j], position = position, position + factors.shape[1]
            np.multiply(factors, features[:, j, None], out=result[:, starts[j] : position])
        end = position
    return result


def polynomial(name: str, order: Order = "F") -> tuple[Array, Array]:
    """Build a polynomial expansion of a LIBSVM regression set.

    Parameters
    ----------
    name : str
        A key of `POLYNOMIALS`, such as ``"mpg7"``. The last digit is the degree.
    order : {"F", "C"}
        Memory order of the matrix.

    Returns
    -------
    A : ndarray
        Every monomial of the features that are not all zero, the constant included.
    b : ndarray
        Responses.
    """
    if name not in POLYNOMIALS:
        raise ValueError(f"unknown expansion {name!r}; choose from {', '.join(POLYNOMIALS)}")
    file, degree = POLYNOMIALS[name]
    stored, responses = libsvm(file)
    features = stored.toarray()
    return monomials(features[:, features.any(axis=0)], degree, order), responses


def colon() -> tuple[Array, Array]:
    """Return 62 x 2,000 standardised gene expressions and their labels, +1 or -1."""
    expressions = io.loadmat(_locate("colon.mat"))["colon"]
    return expressions, _vector(io.loadmat(_locate("colon_label.mat"))["colon_label"])


def prostate() -> Samples:
    """Return 97 x 8 clinical measures, not standardised, with the response ``lpsa``."""
    header, *rows = _locate("prostate.csv").read_text().splitlines()
    table = np.loadtxt(rows, delimiter=",")
    return Samples(table[:, :8].copy(), table[:, 8].copy(), table[:, 9] == 1, tuple(header.split(",")[:8]))


def phoneme() -> Samples:
    """Return 1,717 x 256 log-periodograms, labelled +1 for "aa" and -1 for "ao"."""
    with np.load(_locate("phoneme_aa_ao.npz")) as file:
        return Samples(file["X"], np.where(file["g"] == "aa", 1.0, -1.0), file["train"])


def cameraman() -> Array:
    """Return the 256 x 256 cameraman image with grey levels in [0, 1]. Needs Pillow."""
    path = _locate("cameraman.tif")
    from PIL import Image

    with Image.open(path) as image:
        return np.asarray(image, dtype=float) / 255.0


def smlm_tubes() -> FrameStack:
    """Return 361 frames of 64 x 64 pixels of bundled tubes at high density. There is no ground truth."""
    with np.load(_locate("smlm/bundled_tubes_hd_frames.npz")) as file:
        return FrameStack(file["frames"].astype(float), pixel_size=100.0, fwhm=258.2, baseline=100.0)


def smlm_toy() -> SimulatedFrame:
    """Return one frame of 82 emitters, with its ground truth."""
    with np.load(_locate("smlm/cel0_toy.npz")) as file:
        return SimulatedFrame(file["acquisition"], file["psf"], file["ground_truth"])


def maros_meszaros_optima() -> dict[str, float]:
    """Return the published optimal value of each Maros-Meszaros problem, by name."""
    with _locate("maros_meszaros/optimal_values.csv").open(newline="") as file:
        return {row["name"]: float(row["opt"]) for row in csv.DictReader(file)}


def maros_meszaros(name: str) -> QuadraticProgram:
    """Return the Maros-Meszaros problem `name`, such as ``"HS21"``, with infinite bounds restored."""
    file = io.loadmat(_locate(f"maros_meszaros/{name}.mat"))
    lower, upper = _vector(file["l"]), _vector(file["u"])
    return QuadraticProgram(
        P=sparse.csc_array(file["P"], dtype=float),
        q=_vector(file["q"]),
        r=float(file["r"].item()),
        A=sparse.csc_array(file["A"], dtype=float),
        l=np.where(lower <= -INFINITE_BOUND, -np.inf, lower),
        u=np.where(upper >= INFINITE_BOUND, np.inf, upper),
        optimum=maros_meszaros_optima()[name],
    )


def public_set(name: str, problems: Sequence[str] = ()) -> dict[str, Path]:
    """Return the files of a public test set, by problem.

    Parameters
    ----------
    name : {"maros_meszaros", "netlib", "netlib_infeasible", "cblib"}
        A folder of ``public_sets``.
    problems : sequence of str
        The problems wanted. By default, all that the folder holds.
    """
    folder, suffix = f"public_sets/{name}", ".cbf.gz" if name == "cblib" else ".mat"
    present = [path.name.removesuffix(suffix) for path in sorted((data_folder() / folder).glob(f"*{suffix}"))]
    if not (problems or present):
        raise _missing(f"{folder}/*{suffix}")
    return {problem: _locate(f"{folder}/{problem}{suffix}") for problem in problems or present}


def _vector(values: np.ndarray) -> Array:
    return np.asarray(values, dtype=float).ravel()


def _locate(name: str) -> Path:
    path = data_folder() / name
    if not path.is_file():
        raise _missing(name)
    return path


def _missing(name: str) -> MissingData:
    source = next(source for prefix, source in _SOURCES.items() if name.startswith(prefix))
    return MissingData(
        f"{data_folder() / name} does not exist. The data is published in {source}. "
        f"Save it under that name, or set POLYNEWTON_DATA to a folder that holds {name}."
    )
