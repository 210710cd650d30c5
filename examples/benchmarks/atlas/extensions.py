"""Spectral and survival models. Where no package is at hand, the peer is the textbook loop in NumPy."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy.random import Generator

from examples.benchmarks.atlas.case import Case, Peer, Point, case, with_ladder
from examples.benchmarks.atlas.designs import correlated, spikes
from examples.datasets import Array

ITERATIONS = [10, 20, 40, 80, 160, 320, 640, 1280]


def nuclear(X: Array) -> float:
    return np.linalg.svd(X, compute_uv=False).sum()


def shrink(X: Array, amount: float) -> Array:
    U, values, V = np.linalg.svd(X, full_matrices=False)
    return U * np.maximum(values - amount, 0) @ V


def fista(gradient: Callable[[Array], Array], step: float, lam: float, shape: tuple[int, int]) -> dict[str, Peer]:
    @with_ladder(ITERATIONS)
    def run(iterations: int) -> Point:
        X = Z = np.zeros(shape)
        age = 0
        for _ in range(iterations):
            X, old = shrink(Z - step * gradient(Z), step * lam), X
            age = 0 if np.vdot(Z - X, X - old) > 0 else age + 1
            Z = X + age / (age + 3) * (X - old)
        return X

    return {"fista": run}


def low_rank(rng: Generator, m: int, n: int, rank: int) -> Array:
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))


@case
def matrix_completion(rng: Generator, scale: float) -> Case:
    shape = int(600 * scale), int(400 * scale)
    Y, M = low_rank(rng, *shape, 8) + 0.5 * rng.normal(size=shape), (rng.random(shape) < 0.2).astype(float)
    return Case(
        "0.5*sum_squares(M*(X - Y)) + 12*normNuc(X)",
        {"X": shape},
        {"M": M, "Y": Y},
        solvers="",
        peers=fista(lambda X: M * (X - Y), 1.0, 12, shape),
        objective=lambda X: 0.5 * np.sum((M * (X - Y)) ** 2) + 12 * nuclear(X),
    )


@case
def reduced_rank_regression(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(500 * scale), 300, 0.9)
    B = A @ low_rank(rng, 300, 100, 5) / 10 + rng.normal(size=(len(A), 100))
    G, C = A.T @ A, A.T @ B
    return Case(
        "0.5*sum_squares(A@X - B) + 600*normNuc(X)",
        {"X": (300, 100)},
        {"A": A, "B": B},
        solvers="",
        peers=fista(lambda X: G @ X - C, 1 / np.linalg.norm(G, 2), 600, (300, 100)),
        objective=lambda X: 0.5 * np.sum((A @ X - B) ** 2) + 600 * nuclear(X),
    )


@case
def robust_pca(rng: Generator, scale: float) -> Case:
    n = int(300 * scale)
    Y, lam = low_rank(rng, n, n, 10) + 20 * spikes(rng, n * n, n * n // 20).reshape(n, n), n**-0.5

    @with_ladder(ITERATIONS)
    def admm(iterations: int) -> Point:
        S, Z, mu = np.zeros_like(Y), np.zeros_like(Y), Y.size / (4 * np.abs(Y).sum())
        for _ in range(iterations):
            X = shrink(Y - S + Z, 1 / mu)
            V = Y - X + Z
            Z = np.clip(V, -lam / mu, lam / mu)
            S = V - Z
        return X

    return Case(
        "normNuc(X) + lam*sum(abs(Y - X))",
        {"X": Y.shape},
        {"Y": Y, "lam": lam},
        solvers="",
        peers={"admm": admm},
        objective=lambda X: nuclear(X) + lam * np.abs(Y - X).sum(),
    )


@case
def graphical_lasso(rng: Generator, scale: float) -> Case:
    from sklearn.covariance import graphical_lasso

    n = int(300 * scale)
    S, W = np.corrcoef(correlated(rng, 200, n, 0.7).T), 1 - np.eye(n)

    def objective(X: Array) -> float:
        values = np.linalg.eigvalsh(X)
        return np.sum(S * X) - np.log(values).sum() + 0.1 * np.abs(W * X).sum() if values[0] > 0 else np.inf

    return Case(
        "sum(S*X) - log_det(X) + 0.1*sum(abs(W*X))",
        {"X": S.shape},
        {"S": S, "W": W},
        solvers="",
        peers={"sklearn": lambda tol: graphical_lasso(S, 0.1, tol=tol, enet_tol=tol / 1000, max_iter=30)[1]},
        objective=objective,
    )


@case
def nearest_correlation(rng: Generator, scale: float) -> Case:
    n = int(300 * scale)
    noise = rng.uniform(-0.2, 0.2, (n, n))
    G = np.corrcoef(correlated(rng, 50, n, 0.9).T) + noise + noise.T

    def dual(tol: float) -> Point:

        def cone(y: Array) -> Array:
            values, V = np.linalg.eigh(G + np.diag(y))
            return V * np.maximum(values, 0) @ V.T

        def both(y: Array) -> tuple[float, Array]:
            X = cone(y)
            return 0.5 * np.sum(X**2) - y.sum(), np.diag(X) - 1

        return cone(
            scipy.optimize.minimize(both, np.zeros(n), jac=True, method="L-BFGS-B", options={"gtol": tol, "ftol": 0}).x
        )

    def feasible(X: Array) -> bool:
        return np.abs(np.diag(X) - 1).max() < 1e-6 and np.linalg.eigvalsh(X)[0] > -1e-6

    return Case(
        "0.5*sum_squares(X - G) subject to X >> 0, diag(X) == 1",
        {"X": G.shape},
        {"G": G},
        solvers="",
        peers={"dual_lbfgs": dual},
        objective=lambda X: 0.5 * np.sum((X - G) ** 2) if feasible(X) else np.inf,
    )


@case
def cox_lasso(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(2000 * scale), int(1000 * scale))
    time = rng.exponential(np.exp(-0.5 * A @ spikes(rng, A.shape[1], 20)))
    event, order = (rng.random(len(A)) < 0.7).astype(float), np.argsort(-time)

    def objective(x: Array) -> float:
        risk = (A @ x)[order]
        return event[order] @ (np.logaddexp.accumulate(risk) - risk) + 30 * np.abs(x).sum()

    def skglm(tol: float) -> Point:
        from skglm import CoxEstimator

        return (
            CoxEstimator(30 / len(A), l1_ratio=1.0, method="breslow", tol=tol)
            .fit(A, np.column_stack([time, event]))
            .coef_
        )

    return Case(
        "cox(A@x, time, event) + 30*norm1(x)",
        {"x": (A.shape[1],)},
        {"A": A, "time": time, "event": event},
        solvers="",
        peers={"skglm": skglm},
        objective=objective,
    )
