"""Classification."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from examples.benchmarks.atlas.case import Case, Peer, Point, case
from examples.benchmarks.atlas.designs import Matrix, a9a, correlated, documents, one_hot, spikes
from examples.datasets import Array


def logistic(A: Matrix, y: Array, penalty: str, lam: float, solvers: Sequence[str]) -> Case:
    from sklearn.linear_model import LogisticRegression

    def peer(solver: str) -> Peer:
        options = {
            "C": 1 / lam,
            "l1_ratio": int("norm1" in penalty),
            "solver": solver,
            "fit_intercept": False,
            "max_iter": 10**4,
        }
        return lambda tol: LogisticRegression(tol=tol, **options).fit(A, y).coef_.ravel()

    return Case(
        f"sum(logistic(-y*(A@x))) + lam*{penalty}",
        {"x": (A.shape[1],)},
        {"A": A, "y": y, "lam": lam},
        solvers="",
        peers={solver: peer(solver) for solver in solvers},
    )


@case
def logistic_ridge_tall(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(50000 * scale), 200)
    y = np.sign(A @ spikes(rng, 200, 20) + rng.logistic(size=len(A)))
    return logistic(A, y, "sum_squares(x)/2", 1.0, ["lbfgs", "newton-cholesky"])


@case
def logistic_lasso_text(rng: Generator, scale: float) -> Case:
    A, signal = documents(rng, int(20000 * scale), int(50000 * scale))
    return logistic(A, np.sign(signal + rng.logistic(size=len(signal))), "norm1(x)", 0.3, ["liblinear"])


@case
def logistic_ridge_text(rng: Generator, scale: float) -> Case:
    A, signal = documents(rng, int(20000 * scale), int(50000 * scale))
    return logistic(
        A, np.sign(signal + rng.logistic(size=len(signal))), "sum_squares(x)/2", 0.1, ["liblinear", "lbfgs"]
    )


def multinomial(A: Matrix, labels: Array, penalty: str, lam: float, solvers: Sequence[str]) -> Case:
    from sklearn.linear_model import LogisticRegression

    Y = np.eye(labels.max() + 1)[labels]
    options = {"C": 1 / lam, "l1_ratio": int("norm1" in penalty), "fit_intercept": False, "max_iter": 10**5}

    def peer(solver: str) -> Peer:
        return lambda tol: LogisticRegression(tol=tol, solver=solver, **options).fit(A, labels).coef_.T

    return Case(
        f"sum(log_sum_exp(A@X, axis=1)) - sum(Y*(A@X)) + lam*{penalty}",
        {"X": (A.shape[1], Y.shape[1])},
        {"A": A, "Y": Y, "lam": lam},
        solvers="",
        peers={solver: peer(solver) for solver in solvers},
    )


@case
def multinomial_lasso(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(5000 * scale), 200)
    scores = A @ spikes(rng, 2000, 200).reshape(200, 10) + rng.gumbel(size=(len(A), 10))
    return multinomial(A, scores.argmax(1), "norm1(X)", 10.0, ["saga"])


@case
def multinomial_ridge(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(20000 * scale), 100)
    scores = A @ rng.normal(0, 0.2, (100, 10)) + rng.gumbel(size=(len(A), 10))
    return multinomial(A, scores.argmax(1), "sum_squares(X)/2", 1.0, ["lbfgs"])


def svm(A: Matrix, y: Array, C: float) -> Case:
    from sklearn.svm import LinearSVC

    def peer(tol: float) -> Point:
        return LinearSVC(loss="hinge", C=C, fit_intercept=False, tol=100 * tol, max_iter=10**6).fit(A, y).coef_.ravel()

    return Case(
        "0.5*sum_squares(x) + C*sum(pos(1 - y*(A@x)))",
        {"x": (A.shape[1],)},
        {"A": A, "y": y, "C": C},
        solvers="",
        peers={"liblinear": peer},
    )


@case
def svm_a9a(rng: Generator, scale: float) -> Case:
    return svm(*a9a(), 0.1 * scale)


@case
def svm_text(rng: Generator, scale: float) -> Case:
    A, signal = documents(rng, int(20000 * scale), int(50000 * scale))
    return svm(A, np.sign(signal + rng.logistic(size=len(signal))), 1.0)


@case
def svm_kernel_dual(rng: Generator, scale: float) -> Case:
    from sklearn.metrics.pairwise import rbf_kernel
    from sklearn.svm import SVC

    Z = rng.normal(size=(int(3000 * scale), 8))
    y = np.sign(np.sin(2 * Z[:, 0]) + Z[:, 1] * Z[:, 2] + 0.3 * rng.normal(size=len(Z)))
    K = rbf_kernel(Z, gamma=0.2)

    def libsvm(tol: float) -> Point:
        x, model = np.zeros(len(y)), SVC(C=10, kernel="precomputed", tol=tol).fit(K, y)
        x[model.support_] = np.abs(model.dual_coef_[0])
        return x

    return Case(
        "0.5*quad_form(x, Q) - sum(x) subject to x >= 0, x <= 10, y@x == 0",
        {"x": (len(y),)},
        {"Q": (K + K.T) / 2 * np.outer(y, y), "y": y},
        solvers="",
        peers={"libsvm": libsvm},
    )


@case
def monotone_logistic(rng: Generator, scale: float) -> Case:
    A = one_hot(rng, int(20000 * scale), [60, 60, 60])
    y = np.sign(A @ np.tile(np.linspace(-1, 2, 60), 3) + 1 + rng.logistic(size=A.shape[0]))
    model = (
        "sum(logistic(-y*(A@x))) + 5*norm1(diff(x[:60], 2)) + 0.01*sum_squares(x)"
        " subject to diff(x[60:120]) >= 0, diff(x[120:], 2) <= 0"
    )
    return Case(model, {"x": (180,)}, {"A": A, "y": y})
