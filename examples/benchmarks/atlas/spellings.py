"""Models as textbooks and forum questions write them, where another spelling is known to be quick; and small ones."""

import numpy as np
import scipy.optimize
from numpy.random import Generator

from examples.benchmarks.atlas.case import Case, Point, case, direct
from examples.benchmarks.atlas.designs import correlated, factor_model, spikes


@case
def battery_by_cumsum(rng: Generator, scale: float) -> Case:
    n = int(8760 * scale)
    price = 50 + 20 * np.sin(np.arange(n) * np.pi / 12) + 10 * rng.normal(size=n)
    return Case(
        "price@u subject to abs(u) <= 1, cumsum(u) >= 0, cumsum(u) <= 4",
        {"u": (n,)},
        {"price": price},
        solvers="CLARABEL HIGHS",
    )


@case
def portfolio_with_exposures(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, int(3000 * scale), 50)
    model = "5*(quad_form(f, Q) + d@square(w)) - mu@w subject to sum(w) == 1, f == F.T@w, norm1(w) <= 2"
    return Case(
        model,
        {"w": mu.shape, "f": (50,)},
        {"F": F, "Q": np.corrcoef(rng.normal(size=(50, 200))), "d": d, "mu": mu},
        solvers="CLARABEL OSQP PIQP",
    )


@case
def portfolio_variance_limit(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, int(500 * scale), 4)
    model = "-mu@w subject to sum(w) == 1, quad_form(w - index, V) <= 0.0009, w >= 0, w <= 0.05"
    return Case(model, {"w": mu.shape}, {"V": F @ F.T + np.diag(d), "mu": mu, "index": np.full(len(mu), 1 / len(mu))})


@case
def portfolio_cvar_limit(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, 20, 4)
    R = mu + rng.standard_t(5, (int(3000 * scale), 4)) @ F.T + np.sqrt(d) * rng.standard_t(5, (int(3000 * scale), 20))
    model = "-mu@w subject to sum_largest(-R@w, k)/k <= 0.4, sum(w) == 1, w >= 0"
    return Case(model, {"w": mu.shape}, {"R": R, "mu": mu, "k": (1 - 0.95) * len(R)}, solvers="CLARABEL HIGHS")


@case
def lasso_with_residuals(rng: Generator, scale: float) -> Case:
    from sklearn.linear_model import Lasso

    A = correlated(rng, int(500 * scale), int(5000 * scale))
    b = A @ spikes(rng, A.shape[1], 50) + rng.normal(size=len(A))

    def sklearn(tol: float) -> Point:
        x = Lasso(50 / len(b), fit_intercept=False, tol=tol, max_iter=10**5).fit(A, b).coef_
        return {"x": x, "r": A @ x - b}

    return Case(
        "0.5*sum_squares(r) + 50*norm1(x) subject to r == A@x - b",
        {"x": (A.shape[1],), "r": b.shape},
        {"A": A, "b": b},
        solvers="",
        peers={"sklearn": sklearn},
    )


@case
def svm_with_slacks(rng: Generator, scale: float) -> Case:
    A = correlated(rng, int(10000 * scale), 50)
    y = np.sign(A @ rng.normal(size=50) + 3 * rng.normal(size=len(A)))
    model = "0.5*sum_squares(x) + 0.1*sum(e) subject to y*(A@x + t) >= 1 - e, e >= 0"
    return Case(model, {"x": (50,), "t": (), "e": y.shape}, {"A": A, "y": y}, solvers="CLARABEL PIQP")


@case
def nonnegative_exact_fit(rng: Generator, scale: float) -> Case:
    A = rng.normal(size=(int(200 * scale), int(465 * scale)))
    b = A @ np.abs(spikes(rng, A.shape[1], 20)) + 0.01 * rng.normal(size=len(A))
    return Case(
        "1 + sum_squares(A@x - b) subject to x >= 0",
        {"x": (A.shape[1],)},
        {"A": A, "b": b},
        solvers="",
        peers={"scipy": direct(lambda _: scipy.optimize.nnls(A, b)[0])},
    )


@case
def small_cone_program(rng: Generator, scale: float) -> Case:
    data = {
        f"{name}{i}": rng.normal(size=shape) for i in range(3) for name, shape in (("A", (5, 10)), ("b", 5), ("c", 10))
    }
    cones = ", ".join(f"norm2(A{i}@x + b{i}) <= 0.1*c{i}@x + 6" for i in range(3))
    return Case(f"f@x subject to {cones}, sum(x) == 1", {"x": (10,)}, data | {"f": rng.normal(size=10)})


@case
def small_control(rng: Generator, scale: float) -> Case:
    data = {"A": np.array([[1, 0.1], [0, 1]]), "B": np.array([[0.005], [0.1]]), "start": np.array([3.0, rng.normal()])}
    model = (
        "sum_squares(X) + 0.1*sum_squares(U) subject to X[:, 1:] == A@X[:, :-1] + B@U, X[:, 0] == start, abs(U) <= 1"
    )
    return Case(model, {"X": (2, 21), "U": (1, 20)}, data, solvers="CLARABEL OSQP")
