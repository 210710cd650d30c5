"""Regression."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.optimize
from numpy.random import Generator

from examples.benchmarks.atlas.case import Case, Peer, Point, case, direct
from examples.benchmarks.atlas.designs import Matrix, correlated, documents, one_hot, spikes
from examples.datasets import Array

FIT = "0.5*sum_squares(A@x + t - b)"


def fitted(estimator: Any, A: Matrix, y: Array) -> Point:
    estimator.fit(A, y)
    return {"x": np.ravel(estimator.coef_), "t": np.ravel(estimator.intercept_)[0]}


def elastic_net(A: Matrix, b: Array, ratio: float, ridge: float = 0.0) -> Case:
    m, n = A.shape
    lam = ratio * np.abs(A.T @ (b - b.mean())).max()
    options = {"alpha": (1 + ridge) * lam / m, "l1_ratio": 1 / (1 + ridge), "max_iter": 10**5}

    def sklearn(tol: float) -> Point:
        from sklearn.linear_model import ElasticNet

        return fitted(ElasticNet(tol=tol, precompute=isinstance(A, np.ndarray) and m > n, **options), A, b)

    def skglm(tol: float) -> Point:
        from skglm import ElasticNet

        return fitted(ElasticNet(tol=tol * lam / m, **options), A, b)

    model = FIT + " + lam*norm1(x)" + f" + {ridge / 2}*lam*sum_squares(x)" * (ridge > 0)
    return Case(
        model,
        {"x": (n,), "t": ()},
        {"A": A, "b": b, "lam": lam},
        solvers="",
        peers={"sklearn": sklearn, "skglm": skglm},
    )


@case
def ridge_tall(rng: Generator, scale: float) -> Case:
    from sklearn.linear_model import Ridge

    A = correlated(rng, int(20000 * scale), 500)
    b = A @ rng.normal(size=500) + rng.normal(size=len(A)) + 3
    return Case(
        FIT + " + 5*sum_squares(x)",
        {"x": (500,), "t": ()},
        {"A": A, "b": b},
        solvers="",
        peers={"sklearn": direct(lambda _: fitted(Ridge(10), A, b))},
    )


@case
def lasso_tall(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(100000 * scale), 200) + 1
    return elastic_net(A, A @ spikes(rng, 200, 40) + rng.normal(size=len(A)), 1e-3)


@case
def lasso_text(rng: Generator, scale: float) -> Case:
    A, signal = documents(rng, int(20000 * scale), int(50000 * scale))
    return elastic_net(A.tocsc(), signal + rng.normal(size=len(signal)), 0.003)


@case
def elastic_net_wide(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(500 * scale), int(20000 * scale), 0.8)
    return elastic_net(A, A @ spikes(rng, A.shape[1], 50) + rng.normal(size=len(A)), 0.01, 1.0)


@case
def poisson_claims(rng: Generator, scale: float) -> Case:
    A = one_hot(rng, int(200000 * scale), [200, 100, 50, 20, 10, 5])
    m, n = A.shape
    c = rng.poisson(np.exp(A @ rng.normal(0, 0.3, n) - 2)).astype(float)

    def glum(tol: float) -> Point:
        from glum import GeneralizedLinearRegressor as Model

        return fitted(Model(family="poisson", alpha=5 / m, l1_ratio=1, gradient_tol=tol), A, c)

    return Case(
        "sum(exp(A@x + t) - c*(A@x + t)) + 5*norm1(x)",
        {"x": (n,), "t": ()},
        {"A": A, "c": c},
        solvers="",
        peers={"glum": glum},
    )


@case
def multitask_lasso(rng: Generator, scale: float) -> Case:
    A = correlated(rng, 300, int(5000 * scale), 0.8)
    B = A[:, rng.choice(A.shape[1], 30)] @ rng.normal(size=(30, 20)) + rng.normal(size=(300, 20))
    lam = 0.03 * np.linalg.norm(A.T @ B, axis=1).max()

    def peer(module: str) -> Peer:
        def run(tol: float) -> Point:
            model = import_module(module).MultiTaskLasso(lam / 300, fit_intercept=False, tol=tol, max_iter=10**4)
            return model.fit(A, B).coef_.T

        return run

    return Case(
        "0.5*sum_squares(A@X - B) + lam*mixed_norm(X, 2, 1)",
        {"X": (A.shape[1], 20)},
        {"A": A, "B": B, "lam": lam},
        solvers="",
        peers={name.split(".")[0]: peer(name) for name in ("sklearn.linear_model", "skglm")},
        objective=lambda X: 0.5 * np.sum((A @ X - B) ** 2) + lam * np.linalg.norm(X, axis=1).sum(),
    )


PINBALL = "sum(maximum(0.8*(b - A@x - t), -0.2*(b - A@x - t)))"


@case
def quantile_tall(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(50000 * scale), 50)
    b = A @ rng.normal(size=50) + rng.standard_t(3, len(A))

    def statsmodels(tol: float) -> Point:
        from statsmodels.regression.quantile_regression import QuantReg

        found = QuantReg(b, np.column_stack([np.ones(len(b)), A])).fit(0.8, p_tol=tol).params
        return {"x": found[1:], "t": found[0]}

    return Case(PINBALL, {"x": (50,), "t": ()}, {"A": A, "b": b}, solvers="", peers={"statsmodels": statsmodels})


@case
def quantile_lasso_wide(rng: Generator, scale: float) -> Case:
    from sklearn.linear_model import QuantileRegressor

    A = correlated(rng, int(300 * scale), int(2000 * scale))
    b = A @ spikes(rng, A.shape[1], 20) + rng.standard_t(3, len(A))
    peer = direct(lambda _: fitted(QuantileRegressor(quantile=0.8, alpha=12 / len(b)), A, b))
    return Case(
        PINBALL + " + 12*norm1(x)", {"x": (A.shape[1],), "t": ()}, {"A": A, "b": b}, solvers="", peers={"sklearn": peer}
    )


@case
def huber_lasso(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(2000 * scale), int(5000 * scale))
    b = A @ spikes(rng, A.shape[1], 50) + rng.standard_t(2, len(A))

    def skglm(tol: float) -> Point:
        from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

        solver = solvers.AndersonCD(tol=tol, fit_intercept=False, max_iter=1000)
        return GeneralizedLinearEstimator(datafits.Huber(1.0), penalties.L1(50 / len(b)), solver).fit(A, b).coef_

    return Case(
        "sum(huber(A@x - b, 1)) + 100*norm1(x)",
        {"x": (A.shape[1],)},
        {"A": A, "b": b},
        solvers="",
        peers={"skglm": skglm},
    )


@case
def square_root_lasso(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(500 * scale), int(5000 * scale))
    b = A @ spikes(rng, A.shape[1], 30) + rng.normal(size=len(A))

    def skglm(tol: float) -> Point:
        from skglm.experimental import SqrtLasso

        return SqrtLasso(alpha=2.5, tol=tol, fit_intercept=False).fit(A, b).coef_

    return Case(
        "norm2(A@x - b) + 2.5*norm1(x)", {"x": (A.shape[1],)}, {"A": A, "b": b}, solvers="", peers={"skglm": skglm}
    )


@case
def nonnegative_least_squares(rng: Generator, scale: float) -> Case:
    A = rng.random((int(2000 * scale), int(1000 * scale)))
    b = A @ np.abs(spikes(rng, A.shape[1], 100)) + rng.normal(size=len(A))
    return Case(
        "sum_squares(A@x - b) subject to x >= 0",
        {"x": (A.shape[1],)},
        {"A": A, "b": b},
        solvers="",
        peers={"scipy": direct(lambda _: scipy.optimize.nnls(A, b)[0])},
    )


@case
def compositional_lasso(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(300 * scale), int(2000 * scale))
    b = A @ spikes(rng, A.shape[1], 20) + rng.normal(size=len(A))
    return Case(
        "0.5*sum_squares(A@x - b) + 30*norm1(x) subject to sum(x) == 0",
        {"x": (A.shape[1],)},
        {"A": A, "b": b},
        solvers="CLARABEL OSQP",
    )


@case
def overlapping_groups(rng: Generator, scale: float) -> Case:
    n = 7 * int(300 * scale) + 3
    A, groups = correlated(rng, 300, n), [list(range(i, i + 10)) for i in range(0, n - 9, 7)]
    b = A[:, :60] @ rng.normal(size=60) + rng.normal(size=300)
    return Case(
        "0.5*sum_squares(A@x - b) + 100*group_norm(x, g)",
        {"x": (n,)},
        {"A": A, "b": b, "g": groups},
        solvers="CLARABEL SCS",
    )


@case
def dantzig_selector(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(200 * scale), int(1000 * scale))
    b = A @ spikes(rng, A.shape[1], 15) + 0.5 * rng.normal(size=len(A))
    return Case(
        "norm1(x) subject to norm_inf(A.T@(A@x - b)) <= 25", {"x": (A.shape[1],)}, {"A": A, "b": b}, solvers="HIGHS"
    )
