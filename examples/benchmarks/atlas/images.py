"""Images, given by their pixels or through an operator."""

import numpy as np
import scipy.fft
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.linalg import LinearOperator

from examples.benchmarks.atlas.case import Case, Point, case, with_ladder
from examples.benchmarks.atlas.designs import photograph, spikes
from examples.datasets import Array

ANISOTROPIC = "(norm1(diff(X, axis=0)) + norm1(diff(X, axis=1)))"


@case
def tv_image(rng: Generator, scale: float) -> Case:
    Y = photograph(int(512 * scale**0.5))
    Y = Y + 0.1 * rng.normal(size=Y.shape)

    @with_ladder([20, 40, 80, 160, 320])
    def prox_tv(iterations: int) -> Point:
        import prox_tv

        return prox_tv.tv1_2d(Y, 0.1, n_threads=2, max_iters=iterations, method="kolmogorov")

    return Case(
        f"0.5*sum_squares(X - Y) + 0.1*{ANISOTROPIC}", {"X": Y.shape}, {"Y": Y}, solvers="", peers={"prox_tv": prox_tv}
    )


@case
def tv_image_isotropic(rng: Generator, scale: float) -> Case:
    Y = photograph(int(256 * scale**0.5))
    Y = Y + 0.1 * rng.normal(size=Y.shape)

    @with_ladder([300, 450, 600, 900, 1500, 3000])
    def primal_dual(iterations: int) -> Point:
        """Algorithm 2 of Chambolle and Pock 2011."""
        X, ahead, P, tau, sigma = Y, Y, np.zeros((2, len(Y) - 1, len(Y) - 1)), 1.0, 1 / 8
        for _ in range(iterations):
            P += sigma * (np.stack([ahead[1:, :-1], ahead[:-1, 1:]]) - ahead[:-1, :-1])
            P *= 0.1 / np.maximum(0.1, np.sqrt(P[0] ** 2 + P[1] ** 2))
            target = Y.copy()
            target[:-1, :-1] += P[0] + P[1]
            target[1:, :-1] -= P[0]
            target[:-1, 1:] -= P[1]
            move, theta = tau / (1 + tau) * (target - X), (1 + 0.7 * tau) ** -0.5
            X, ahead, tau, sigma = X + move, X + (1 + theta) * move, tau * theta, sigma / theta
        return X

    return Case(
        "0.5*sum_squares(X - Y) + 0.1*tv(X)", {"X": Y.shape}, {"Y": Y}, solvers="", peers={"primal_dual": primal_dual}
    )


@case
def tv_inpainting(rng: Generator, scale: float) -> Case:
    Y = photograph(int(192 * scale**0.5))
    known = (rng.random(Y.shape) < 0.5).astype(float)
    return Case("tv(X) subject to M*X == M*Y", {"X": Y.shape}, {"Y": Y, "M": known})


@case
def tv_deblurring(rng: Generator, scale: float) -> Case:
    n = int(128 * scale**0.5)
    G = sp.diags(np.array([1, 4, 6, 4, 1]) / 16, range(-2, 3), (n, n), format="csr")
    Y = G @ photograph(n) @ G.T + 0.01 * rng.normal(size=(n, n))
    return Case(
        "0.5*sum_squares(G@X@G.T - Y) + 0.002*tv(X) subject to X >= 0, X <= 1",
        {"X": Y.shape},
        {"G": G, "Y": Y},
        solvers="CLARABEL SCS",
    )


@case
def tv_impulse_noise(rng: Generator, scale: float) -> Case:
    Y = photograph(int(192 * scale**0.5))
    Y = np.where(rng.random(Y.shape) < 0.2, rng.integers(0, 2, Y.shape), Y)
    return Case(f"sum(abs(X - Y)) + 0.6*{ANISOTROPIC}", {"X": Y.shape}, {"Y": Y})


def cosine_samples(rng: Generator, side: int, share: float) -> LinearOperator:
    """A matrix-free operator: a random part of an image's cosine transform, with the lowest frequencies."""
    low = np.add.outer(np.arange(side), np.arange(side)) < side / 8
    keep = np.flatnonzero((rng.random((side, side)) < share) | low)

    def back(r: Array) -> Array:
        full = np.zeros(side * side)
        full[keep] = r.ravel()
        return scipy.fft.idctn(full.reshape(side, side), norm="ortho").ravel()

    return LinearOperator(
        (len(keep), side * side),
        lambda x: scipy.fft.dctn(x.reshape(side, side), norm="ortho").ravel()[keep],
        back,
        dtype=float,
    )


@case
def compressed_sensing_operator(rng: Generator, scale: float) -> Case:
    F = cosine_samples(rng, int(256 * scale**0.5), 0.25)
    n = F.shape[1]
    b = F @ spikes(rng, n, n // 40) + 0.005 * rng.normal(size=F.shape[0])

    @with_ladder([50, 100, 150, 200, 400, 800])
    def fista(iterations: int) -> Point:
        x = z = np.zeros(n)
        for k in range(iterations):
            v = z - F.T @ (F @ z - b)
            x, old = v - np.clip(v, -0.005, 0.005), x
            z = x + k / (k + 3) * (x - old)
        return x

    return Case(
        "0.5*sum_squares(F@x - b) + 0.005*norm1(x)",
        {"x": (n,)},
        {"F": F, "b": b},
        solvers="",
        peers={"fista": fista},
        objective=lambda x: 0.5 * np.sum((F @ x - b) ** 2) + 0.005 * np.abs(x).sum(),
    )


@case
def tv_reconstruction_operator(rng: Generator, scale: float) -> Case:
    side = int(128 * scale**0.5)
    F = cosine_samples(rng, side, 0.3)
    b = F @ photograph(side).ravel() + 0.01 * rng.normal(size=F.shape[0])
    d = sp.eye(side, format="csr")[1:] - sp.eye(side, format="csr")[:-1]
    D = sp.vstack([sp.kron(d, sp.eye(side)), sp.kron(sp.eye(side), d)], format="csr")

    @with_ladder([250, 500, 1000, 2000, 4000, 8000])
    def primal_dual(iterations: int) -> Point:
        x, y = F.T @ b, np.zeros(D.shape[0])
        for _ in range(iterations):
            x, old = x - (F.T @ (F @ x - b) + D.T @ y), x
            y = np.clip(y + D @ (2 * x - old) / 16, -0.005, 0.005)
        return x

    return Case(
        "0.5*sum_squares(F@x - b) + 0.005*norm1(D@x)",
        {"x": (side * side,)},
        {"F": F, "b": b, "D": D},
        solvers="",
        peers={"primal_dual": primal_dual},
        objective=lambda x: 0.5 * np.sum((F @ x - b) ** 2) + 0.005 * np.abs(D @ x).sum(),
    )
