"""Signals and graphs."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy.random import Generator

from examples.benchmarks.atlas.case import Case, Point, case, direct
from examples.benchmarks.atlas.designs import neighbours, spikes
from examples.datasets import Array


def steps(rng: Generator, n: int, k: int) -> Array:
    return np.cumsum(spikes(rng, n, k))


@case
def tv_signal(rng: Generator, scale: float) -> Case:
    y = steps(rng, int(1e6 * scale), 1000) + rng.normal(size=int(1e6 * scale))

    def condat(_: None) -> Point:
        import condat_tv

        return condat_tv.tv_denoise(y, 10.0)

    return Case(
        "0.5*sum_squares(x - y) + 10*tv(x)", {"x": y.shape}, {"y": y}, solvers="", peers={"condat_tv": direct(condat)}
    )


@case
def isotonic(rng: Generator, scale: float) -> Case:
    y = np.sqrt(np.linspace(0, 9, int(1e6 * scale))) + rng.normal(size=int(1e6 * scale))
    return Case(
        "sum_squares(x - y) subject to diff(x) >= 0",
        {"x": y.shape},
        {"y": y},
        solvers="",
        peers={"scipy": direct(lambda _: scipy.optimize.isotonic_regression(y).x)},
    )


@case
def convex_fit(rng: Generator, scale: float) -> Case:
    y = np.linspace(-2, 3, int(10000 * scale)) ** 2 + rng.normal(size=int(10000 * scale))
    return Case(
        "sum_squares(x - y) subject to diff(x, 2) >= 0",
        {"x": y.shape},
        {"y": y},
        solvers="CLARABEL PIQP",
        objective=lambda x: np.sum((x - y) ** 2) if np.diff(x, 2).min() > -1e-11 else np.inf,
    )  # Small violations add up.


@case
def robust_seasonal_trend(rng: Generator, scale: float) -> Case:
    n = 24 * int(800 * scale)
    y = np.cumsum(steps(rng, n, 20)) / 300 + np.sin(np.arange(n) * np.pi / 12) + 0.3 * rng.standard_t(2, n)
    model = "sum(huber(x + S@z - y, 0.5)) + 200*norm1(diff(x, 2)) subject to sum(z) == 0"
    return Case(
        model,
        {"x": (n,), "z": (24,)},
        {"y": y, "S": sp.eye(24, format="csr")[np.arange(n) % 24]},
        solvers="CLARABEL PIQP",
    )


@case
def spike_deconvolution(rng: Generator, scale: float) -> Case:
    kernel, n = np.exp(-np.arange(60) / 12), int(50000 * scale)
    y = np.convolve(kernel, np.abs(spikes(rng, n, n // 100))) + 0.2 * rng.normal(size=n + 59)

    def lbfgsb(tol: float) -> Point:
        def both(x: Array) -> tuple[float, Array]:
            r = np.convolve(kernel, x) - y
            return 0.5 * r @ r + 0.5 * x.sum(), np.correlate(r, kernel) + 0.5

        return scipy.optimize.minimize(both, np.zeros(n), jac=True, bounds=scipy.optimize.Bounds(0), tol=tol**1.5).x

    return Case(
        "0.5*sum_squares(convolve(k, x) - y) + 0.5*norm1(x) subject to x >= 0",
        {"x": (n,)},
        {"k": kernel, "y": y},
        solvers="",
        peers={"lbfgsb": lbfgsb},
        objective=lambda x: 0.5 * np.sum((np.convolve(kernel, x) - y) ** 2) + 0.5 * x.sum() + 1e9 * (x < 0).sum(),
    )


@case
def basis_pursuit(rng: Generator, scale: float) -> Case:
    A = rng.normal(size=(int(500 * scale), int(2000 * scale)))
    b = A @ spikes(rng, A.shape[1], len(A) // 6)

    def spgl1(tol: float) -> Point:
        import spgl1

        return spgl1.spg_bp(A, b, opt_tol=tol, bp_tol=tol, iter_lim=10**5)[0]

    return Case(
        "norm1(x) subject to A@x == b", {"x": (A.shape[1],)}, {"A": A, "b": b}, solvers="", peers={"spgl1": spgl1}
    )


@case
def basis_pursuit_denoising(rng: Generator, scale: float) -> Case:
    A = rng.normal(size=(int(500 * scale), int(2000 * scale)))
    b, sigma = A @ spikes(rng, A.shape[1], len(A) // 10) + 0.1 * rng.normal(size=len(A)), 0.1 * np.sqrt(len(A))

    def spgl1(tol: float) -> Point:
        import spgl1

        return spgl1.spg_bpdn(A, b, sigma, opt_tol=tol, iter_lim=10**5)[0]

    return Case(
        "norm1(x) subject to norm2(A@x - b) <= sigma",
        {"x": (A.shape[1],)},
        {"A": A, "b": b, "sigma": sigma},
        solvers="",
        peers={"spgl1": spgl1},
    )


@case
def tv_graph(rng: Generator, scale: float) -> Case:
    points = rng.random((int(50000 * scale), 2))
    y = np.floor(3 * points[:, 0]) + (np.hypot(*(points.T - 0.5)) < 0.3) + 0.5 * rng.normal(size=len(points))
    return Case(
        "0.5*sum_squares(x - y) + 0.3*norm1(D@x)",
        {"x": y.shape},
        {"y": y, "D": neighbours(points, 5)},
        solvers="CLARABEL PIQP",
    )


@case
def convex_clustering(rng: Generator, scale: float) -> Case:
    P = 3 * rng.normal(size=(6, 4))[rng.integers(0, 6, int(1500 * scale))] + rng.normal(size=(int(1500 * scale), 4))
    return Case(
        "0.5*sum_squares(X - P) + 0.5*sum(norm(D@X, 2, axis=1))",
        {"X": P.shape},
        {"P": P, "D": neighbours(P, 6)},
        solvers="CLARABEL SCS",
    )
