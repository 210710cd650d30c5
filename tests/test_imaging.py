"""Large coupled models solved by products alone, against Clarabel's optima."""

import functools
import threading

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import polynewton as pn
from polynewton.program.iterate import Iterate
from polynewton.steps.primal_dual import workers
from polynewton.steps.primal_dual.iteration import PrimalDual

SIDE = 46
RNG = np.random.default_rng(0)
ROWS, COLUMNS = np.indices((SIDE, SIDE)) / SIDE
CLEAN = 0.2 + 0.5 * (np.hypot(ROWS - 0.4, COLUMNS - 0.5) < 0.3) + 0.25 * COLUMNS
Y = CLEAN + 0.1 * RNG.normal(size=CLEAN.shape)
MASK = 1.0 * (RNG.random(Y.shape) < 0.5)
G = sp.diags([0.2, 0.5, 0.3], [-1, 0, 1], (SIDE, SIDE), format="csr")
COUNTS = 1.0 * RNG.poisson(G @ (30 * (CLEAN > 0.5) * CLEAN) @ G.T)
STEP = sp.eye(SIDE, format="csr")[1:] - sp.eye(SIDE, format="csr")[:-1]
D = sp.vstack([sp.kron(STEP, sp.eye(SIDE)), sp.kron(sp.eye(SIDE), STEP)], format="csr")
WEIGHTS = RNG.uniform(0.02, 0.2, D.shape[0])
SHUFFLED = D[:, RNG.permutation(Y.size)]
DATA = {
    "Y": Y,
    "M": MASK,
    "G": G,
    "C": COUNTS,
    "K": aslinearoperator(D),
    "S": aslinearoperator(SHUFFLED),
    "w": WEIGHTS,
    "y": Y.ravel(),
}


def squares(u):
    return 0.5 * cp.sum_squares(u)


MODELS = {
    "0.5*sum_squares(X - Y) + 0.1*tv(X)": lambda X: (squares(X - Y) + 0.1 * cp.tv(X), []),
    "0.5*sum_squares(X - Y) + 0.1*tv(X) + 0.1*norm1(X) subject to X <= 0.6": lambda X: (
        squares(X - Y) + 0.1 * cp.tv(X) + 0.1 * cp.sum(cp.abs(X)),
        [X <= 0.6],
    ),
    "tv(X) subject to M*X == M*Y": lambda X: (cp.tv(X), [X[MASK > 0] == Y[MASK > 0]]),
    "0.5*sum_squares(M*(X - Y)) + 0.05*tv(X)": lambda X: (squares(cp.multiply(MASK, X - Y)) + 0.05 * cp.tv(X), []),
    "0.5*sum_squares(G@X@G.T - Y) + 0.05*tv(X)": lambda X: (squares(G @ X @ G.T - Y) + 0.05 * cp.tv(X), []),
    "sum(huber(G@X - Y, 0.05)) + 0.05*tv(X)": lambda X: (cp.sum(cp.huber(G @ X - Y, 0.05)) + 0.05 * cp.tv(X), []),
    "sum(G@X@G.T + 0.1 - C*log(G@X@G.T + 0.1)) + 0.1*tv(X) subject to X >= 0": lambda X: (
        cp.sum(G @ X @ G.T + 0.1 - cp.multiply(COUNTS, cp.log(G @ X @ G.T + 0.1))) + 0.1 * cp.tv(X),
        [X >= 0],
    ),
    "sum(X - C*log(X)) + 0.3*tv(X)": lambda X: (cp.sum(X - cp.multiply(COUNTS, cp.log(X))) + 0.3 * cp.tv(X), []),
    "sum(logistic(X) - M*X) + 0.3*tv(X) subject to X >= -3, X <= 3": lambda X: (
        cp.sum(cp.logistic(X) - cp.multiply(MASK, X)) + 0.3 * cp.tv(X),
        [X >= -3, X <= 3],
    ),
    "tv(X) subject to norm(X - Y, 'fro') <= 4.5": lambda X: (cp.tv(X), [cp.norm(X - Y, "fro") <= 4.5]),
    "tv(X) subject to norm(G@X - Y, 'fro') <= 4.5": lambda X: (cp.tv(X), [cp.norm(G @ X - Y, "fro") <= 4.5]),
    "sum(abs(X - Y)) + 0.6*norm1(diff(X, axis=0)) + 0.4*norm1(diff(X, axis=1))": lambda X: (
        cp.sum(cp.abs(X - Y)) + 0.6 * cp.sum(cp.abs(STEP @ X)) + 0.4 * cp.sum(cp.abs(X @ STEP.T)),
        [],
    ),
    "0.5*sum_squares(X - Y) + 0.2*tv(X[:23], X[23:])": lambda X: (squares(X - Y) + 0.2 * cp.tv(X[:23], X[23:]), []),
    "0.5*sum_squares(x - y) + 0.1*norm1(K@x)": lambda x: (squares(x - Y.ravel()) + 0.1 * cp.norm1(D @ x), []),
    "0.5*sum_squares(x - y) + norm1(w*(S@x))": lambda x: (
        squares(x - Y.ravel()) + cp.norm1(cp.multiply(WEIGHTS, SHUFFLED @ x)),
        [],
    ),
}


def shape_of(model):
    return {"X": Y.shape} if "X" in model else {"x": (Y.size,)}


@functools.cache
def reference(model):
    variable = cp.Variable(*shape_of(model).values())
    objective, constraints = MODELS[model](variable)
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL"), variable.value


def problem(model):
    return pn.Problem(model, variables=shape_of(model), **DATA)


def names(result):
    return [stage.name for stage in result.stages]


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("model", MODELS)
def test_the_gap_of_a_rough_answer_bounds_its_error(model, tol):
    result, optimum = problem(model).solve(tol=tol), reference(model)[0]
    assert result.status == "optimal" and not result.exact
    assert names(result) == ["primal_dual"] or ("norm(G@X" in model and tol < 1e-3)
    slack = (tol if "norm(G@X" in model else 3e-8) * abs(optimum)  # A coupled constraint is met to the tolerance.
    assert -slack <= result.value - optimum <= result.gap + 3e-8 * abs(optimum)
    assert result.gap <= 3 * tol * abs(optimum)


def test_the_default_tolerance_gives_the_point_itself():
    model = next(iter(MODELS))
    result = problem(model).solve()
    assert result.status == "optimal" and result.gap <= 1e-10 * result.value
    np.testing.assert_allclose(result.x, reference(model)[1], atol=2e-4)


def test_the_default_tolerance_keeps_exact_structure_on_polyhedral_rows():
    result = problem(next(model for model in MODELS if "abs" in model)).solve()
    assert result.exact and "primal_dual" not in names(result)


@pytest.mark.parametrize("image", [Y, 1000 + Y, np.full(Y.shape, 0.3)])
def test_a_heavy_weight_flattens_the_image_to_its_mean(image):
    result = pn.Problem("0.5*sum_squares(X - Y) + 50*tv(X)", Y=image).solve(tol=1e-5)
    assert names(result) == ["primal_dual"]
    np.testing.assert_allclose(result.x.ravel()[:-1], image.ravel()[:-1].mean(), atol=1e-3)  # The corner is free.


@pytest.mark.parametrize("unit", [1e-6, 255.0, 1e6])
def test_the_units_of_the_image_do_not_matter(unit):
    model = "0.5*sum_squares(G@X@G.T - Y) + 0.05*tv(X)"
    result = pn.Problem(model.replace("0.05", "lam"), G=G, Y=unit * Y, lam=0.05 * unit).solve(tol=1e-5)
    assert names(result) == ["primal_dual"]
    assert result.value == pytest.approx(unit**2 * reference(model)[0], rel=1e-5)


def test_newton_steps_take_over_when_there_is_no_solution():
    with pytest.warns(pn.ConvergenceWarning):
        result = problem("tv(X) subject to X >= 0, sum(X, axis=0) == -1").solve(tol=1e-4)
    assert result.status == "infeasible" and names(result)[0] == "primal_dual"


def test_a_solve_goes_on_from_where_a_limit_ended_it():
    model = "0.5*sum_squares(G@X@G.T - Y) + 0.05*tv(X)"
    own = problem(model)
    with pytest.warns(pn.ConvergenceWarning):
        assert own.solve(max_iter=2).status == "user_limit"
    assert own.solve(tol=1e-6).value == pytest.approx(reference(model)[0], rel=1e-6)


def test_threads_change_no_bit_and_end_with_the_solve(monkeypatch):
    model = "0.5*sum_squares(G@X@G.T - Y) + 0.05*tv(X)"
    alone, before = problem(model).solve(tol=1e-3).x, threading.active_count()
    monkeypatch.setattr(workers, "_LEAST_SHARE", 500)
    monkeypatch.setattr(workers, "_cores", lambda: 2)
    assert np.array_equal(problem(model).solve(tol=1e-3).x, alone)
    assert threading.active_count() == before


def test_channels_must_have_one_shape():
    with pytest.raises(pn.ModelError, match="channels of tv must have one shape"):
        problem("sum_squares(X - Y) + tv(X, X[1:])")


def test_channels_may_be_separate_variables():
    a, b = np.array([0.0, 3.0]), np.array([0.0, 4.0])
    result = pn.Problem(
        "0.5*sum_squares(u - a) + 0.5*sum_squares(v - b) + tv(u, v)", variables={"u": 2, "v": 2}, a=a, b=b
    ).solve()
    np.testing.assert_allclose([result["u"], result["v"]], [[0.6, 2.4], [0.8, 3.2]], atol=1e-8)


@pytest.mark.parametrize("tol", [1e-5, 1e-8])
def test_a_matrix_free_lasso_takes_few_products(tol):
    size, rng, products = 4096, np.random.default_rng(1), []
    keep = rng.random(size) < 0.3

    def forward(x):
        products.append(1)
        return scipy.fft.dct(x, norm="ortho") * keep

    F = LinearOperator((size, size), forward, lambda r: scipy.fft.idct(r * keep, norm="ortho"), dtype=float)
    b = F @ (rng.normal(size=size) * (rng.random(size) < 0.03))
    result = pn.Problem("0.5*sum_squares(F@x - b) + 0.005*norm1(x)", F=F, b=b).solve(tol=tol)
    assert len(products) < 200 and result.exact == (tol < 1e-6)
    residual = F @ result.x - b
    dual = residual * min(1.0, 0.005 / np.abs(F.T @ residual).max())
    assert result.value + 0.5 * dual @ dual + dual @ b <= 10 * tol * result.value


def test_steps_that_ran_away_go_back_to_those_of_the_best_run():
    program = pn.Problem("norm1(X - Y) + tv(X)", Y=Y)._instance.form.program
    with workers.Workers() as threads:
        state = PrimalDual(Iterate.at(program), threads, accelerates=False)
        best = [block.step for block in state.blocks]
        state.advance(10)
        state.rebalance(1000, 1e-3)
        state.shrink(1.0, 1e4)
        state.advance(10)
        state.rebalance(1000, 1e-2)
    assert best and [block.step for block in state.blocks] == best
