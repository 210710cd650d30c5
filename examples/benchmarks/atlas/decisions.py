"""Finance, control and planning."""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from examples.benchmarks.atlas.case import Case, case
from examples.benchmarks.atlas.designs import factor_model, neighbours


@case
def portfolio_factors(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, int(5000 * scale), 50)
    model = "5*(sum_squares(F.T@x) + d@square(x)) - mu@x subject to sum(x) == 1, x >= 0, x <= 0.02"
    return Case(model, {"x": mu.shape}, {"F": F, "d": d, "mu": mu}, solvers="CLARABEL OSQP PIQP")


@case
def portfolio_turnover(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, int(1000 * scale), 50)
    sectors = sp.eye(10, format="csr")[rng.integers(0, 10, len(mu))].T
    model = (
        "5*quad_form(x, P) - mu@x + 0.02*norm1(x - held)"
        " subject to sum(x) == 1, norm1(x) <= 1.6, abs(S@(x - held)) <= 0.03"
    )
    data = {"P": F @ F.T + np.diag(d), "mu": mu, "held": rng.dirichlet(np.ones(len(mu))), "S": sectors}
    return Case(model, {"x": mu.shape}, data, solvers="CLARABEL OSQP PIQP")


@case
def portfolio_risk_limit(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, int(3000 * scale), 50)
    model = (
        "-mu@x + 0.05*sum(abs(x - held)**1.5) subject to sum(x) == 1, x >= 0, norm2(hstack([F.T@x, root*x])) <= 0.12"
    )
    return Case(model, {"x": mu.shape}, {"F": F, "root": np.sqrt(d), "mu": mu, "held": rng.dirichlet(np.ones(len(mu)))})


@case
def portfolio_cvar(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, 100, 10)
    m = int(10000 * scale)
    R = mu + rng.standard_t(4, (m, 10)) @ F.T + np.sqrt(d) * rng.normal(size=(m, 100))
    model = f"sum_largest(-R@x, {m // 20})/{m // 20} subject to sum(x) == 1, x >= 0, mu@x >= 0.06"
    return Case(model, {"x": mu.shape}, {"R": R, "mu": mu}, solvers="CLARABEL HIGHS")


@case
def risk_parity(rng: Generator, scale: float) -> Case:
    F, d, mu = factor_model(rng, int(500 * scale), 20)
    return Case("0.5*quad_form(x, P) - mean(log(x))", {"x": mu.shape}, {"P": F @ F.T + np.diag(d)})


@case
def predictive_control(rng: Generator, scale: float) -> Case:
    states, inputs, horizon = 24, 8, int(60 * scale)
    A = np.eye(states) + 0.05 * rng.normal(size=(states, states))
    data = {
        "A": A / np.abs(np.linalg.eigvals(A)).max(),
        "B": 0.3 * rng.normal(size=(states, inputs)),
        "start": 2 * rng.normal(size=states),
    }
    model = (
        "sum_squares(X) + 0.1*sum_squares(U) + sum(abs(U))"
        " subject to X[:, 1:] == A@X[:, :-1] + B@U, X[:, 0] == start, abs(U) <= 0.4"
    )
    return Case(model, {"X": (states, horizon + 1), "U": (inputs, horizon)}, data, solvers="CLARABEL OSQP PIQP")


@case
def battery_year(rng: Generator, scale: float) -> Case:
    n = int(8760 * scale)
    price = 50 + 20 * np.sin(np.arange(n) * np.pi / 12) + 10 * rng.standard_t(3, n)
    model = (
        "price@(c - d) + 2*sum(c + d) subject to diff(e) == 0.95*c - d/0.95, e[0] == 0,"
        " e >= 0, e <= 4, c >= 0, c <= 1, d >= 0, d <= 1"
    )
    return Case(model, {"c": (n,), "d": (n,), "e": (n + 1,)}, {"price": price}, solvers="CLARABEL HIGHS PIQP")


@case
def network_flow(rng: Generator, scale: float) -> Case:
    points = rng.random((int(10000 * scale), 2))
    D = neighbours(points, 6)
    supply = D.T @ rng.uniform(-1, 1, D.shape[0])
    return Case(
        "cost@abs(x) subject to D.T@x == supply, abs(x) <= 1.5",
        {"x": (D.shape[0],)},
        {"D": D, "supply": supply, "cost": 100 * np.linalg.norm(D @ points, axis=1)},
        solvers="CLARABEL HIGHS PIQP",
    )


@case
def transport(rng: Generator, scale: float) -> Case:
    n = int(300 * scale)
    C = np.sum((rng.normal(size=(n, 1, 2)) - rng.normal(size=(n, 2))) ** 2, axis=2)
    p, q = n * rng.dirichlet(np.ones(n)), n * rng.dirichlet(np.ones(n))
    model = "sum(C*X) subject to sum(X, axis=1) == p, sum(X, axis=0) == q, X >= 0"
    return Case(model, {"X": C.shape}, {"C": C, "p": p, "q": q}, solvers="CLARABEL HIGHS")


@case
def survey_weights(rng: Generator, scale: float) -> Case:
    n = int(50000 * scale)
    Z = (rng.random((30, n)) < rng.uniform(0.1, 0.6, (30, 1))).astype(float)
    totals = Z @ rng.dirichlet(5 + 10 * Z[:5].sum(0)) * n
    return Case("-sum(entr(x)) subject to Z@x == totals, sum(x) == n", {"x": (n,)}, {"Z": Z, "totals": totals, "n": n})


@case
def obstacle_membrane(rng: Generator, scale: float) -> Case:
    side = int(200 * scale**0.5)
    grid = np.linspace(-1, 1, side)
    floor = 0.5 - np.add.outer(grid**2, grid**2) * 2 + 0.05 * np.sin(9 * grid)
    model = (
        "sum_squares(diff(X, axis=0)) + sum_squares(diff(X, axis=1))"
        " subject to X >= floor, X[0] == 0, X[-1] == 0, X[:, 0] == 0, X[:, -1] == 0"
    )
    return Case(model, {"X": floor.shape}, {"floor": floor}, solvers="CLARABEL PIQP")
