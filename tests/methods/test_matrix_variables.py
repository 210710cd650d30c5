"""Smooth losses of a matrix variable, of a tall design and of sparse counts, against CVXPY and SciPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.special import expit, softmax

import polynewton as pn
from polynewton.operators import matrices
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.stored import Dense
from polynewton.runtime import OutOfTime, deadline
from polynewton.steps.lagged_gram import LaggedGram
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.lower_bounds import gains_at_most

PENALTIES = {
    "0.5*sum_squares(X)": lambda X: 0.5 * cp.sum_squares(X),
    "0.7*norm1(X)": lambda X: 0.7 * cp.sum(cp.abs(X)),
    "2*mixed_norm(X, 2, 1)": lambda X: 2 * cp.sum(cp.norm(X, 2, axis=1)),
}
LOSSES = {
    "w@log_sum_exp(A@X + t, axis=1) - sum(w[:, None]*Y*(A@X + t))": lambda U, Y, w: (
        w @ cp.log_sum_exp(U, axis=1) - cp.sum(cp.multiply(w[:, None] * Y, U))
    ),
    "sum(w[:, None]*square(5*Y - A@X - t))": lambda U, Y, w: w @ cp.sum(cp.square(5 * Y - U), axis=1),
    "sum(logistic((1 - 2*Y)*(A@X + t)))": lambda U, Y, w: cp.sum(cp.logistic(cp.multiply(1 - 2 * Y, U))),
}


def classes(rng, A, count):
    scores = A @ rng.normal(size=(A.shape[1], count)) + rng.gumbel(size=(A.shape[0], count))
    return np.eye(count)[scores.argmax(axis=1)]


def counts(rng, height, width, words):
    frequency = 1 / (np.arange(width) + 10.0)
    columns = rng.choice(width, height * words, p=frequency / frequency.sum())
    return sp.csr_array((np.ones(len(columns)), (np.repeat(np.arange(height), words), columns)), (height, width))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_matrix_variable_reaches_the_optimum_of_clarabel(loss, penalty, is_sparse):
    rng = np.random.default_rng(0)
    A = counts(rng, 60, 400, 8) if is_sparse else rng.normal(size=(40, 105))
    Y, w = classes(rng, A, 3), rng.uniform(0.5, 2, A.shape[0])
    data = {"A": A, "Y": Y} | ({"w": w} if "w" in loss else {})
    result = pn.Problem(f"{loss} + {penalty}", variables={"X": (A.shape[1], 3), "t": (3,)}, **data).solve()
    X, t = cp.Variable((A.shape[1], 3)), cp.Variable((1, 3))
    scores = A @ X + np.ones((len(Y), 1)) @ t
    expected = cp.Problem(cp.Minimize(LOSSES[loss](scores, Y, w) + PENALTIES[penalty](X))).solve("CLARABEL")
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        "sum(log_sum_exp(A@X, axis=1)) - sum(Y*(A@X))",
        "sum(log_sum_exp(X.T@A.T, axis=0)) - sum(Y.T*(X.T@A.T))",
        "sum(log_sum_exp((A@X).T, axis=0)) - sum((A.T@Y)*X)",
    ],
)
def test_every_spelling_of_multinomial_ridge_zeroes_the_gradient_without_a_kronecker_matrix(loss, monkeypatch):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(300, 60))
    Y = classes(rng, A, 4)
    problem = pn.Problem(f"{loss} + sum_squares(X)/2", variables={"X": (60, 4)}, A=A, Y=Y)
    monkeypatch.setattr("polynewton.operators.structured.Along.columns", None)
    X = problem.solve()["X"]
    np.testing.assert_allclose(A.T @ (softmax(A @ X, axis=1) - Y) + X, 0.0, atol=1e-8)


@pytest.mark.parametrize("constraint", ["sum(X, axis=0) == 1", "sum(exp(X)) <= 10"])
def test_a_multinomial_loss_under_coupled_constraints_reaches_the_optimum_of_clarabel(constraint):
    rng = np.random.default_rng(9)
    A, X = rng.normal(size=(40, 4)), cp.Variable((4, 3))
    Y = classes(rng, A, 3)
    model = f"sum(log_sum_exp(A@X, axis=1)) - sum(Y*(A@X)) + norm1(X) subject to {constraint}"
    result = pn.Problem(model, variables={"X": (4, 3)}, A=A, Y=Y).solve()
    objective = cp.sum(cp.log_sum_exp(A @ X, axis=1)) - cp.sum(cp.multiply(Y, A @ X)) + cp.sum(cp.abs(X))
    limit = cp.sum(cp.exp(X)) <= 10 if "exp" in constraint else cp.sum(X, axis=0) == 1
    assert result.status == "optimal"
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(objective), [limit]).solve("CLARABEL"), rel=1e-6)


def test_a_product_from_the_right_matches_the_closed_form():
    rng = np.random.default_rng(8)
    A, B, w = rng.normal(size=(30, 50)), rng.normal(size=(4, 50)), rng.random((4, 50))
    X = pn.Problem("sum(w*square(X@A - B)) + sum_squares(X)", variables={"X": (4, 30)}, A=A, B=B, w=w).solve()["X"]
    expected = [np.linalg.solve(A * own @ A.T + np.eye(30), A @ (own * b)) for own, b in zip(w, B)]
    np.testing.assert_allclose(X, expected, atol=1e-10)


def test_many_right_hand_sides_match_their_separate_fits():
    rng = np.random.default_rng(2)
    A, B = rng.normal(size=(50, 20)), rng.normal(size=(50, 30))
    X = pn.Problem("sum_squares(A@X - B) subject to X >= 0", variables={"X": (20, 30)}, A=A, B=B).solve()["X"]
    np.testing.assert_allclose(X.T, [scipy.optimize.nnls(A, b)[0] for b in B.T], atol=1e-10)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", list(LOSSES)[:2])
def test_a_matrix_variable_on_dask_has_the_optimum_of_the_array(loss, penalty):
    da = pytest.importorskip("dask.array")
    rng = np.random.default_rng(3)
    A = rng.normal(size=(90, 12))
    data, shapes = {"Y": classes(rng, A, 3), "w": rng.uniform(0.5, 2, 90)}, {"X": (12, 3), "t": (3,)}
    here, there = (
        pn.Problem(f"{loss} + {penalty}", variables=shapes, A=design, **data).solve()
        for design in (A, da.from_array(A, chunks=(45, 12)))
    )
    assert there.status == "optimal"
    assert there.value == pytest.approx(here.value, rel=1e-9)


@pytest.mark.parametrize("tol", [1e-8, 1e-4])
def test_a_lasso_on_counts_with_an_intercept_meets_the_optimality_conditions(tol):
    rng = np.random.default_rng(4)
    A = counts(rng, 2000, 4000, 30)
    b = A @ (rng.normal(size=4000) * (rng.random(4000) < 0.1)) + rng.normal(size=2000)
    result = pn.Problem("0.5*sum_squares(b - A@x - t) + norm1(x)", {"A": A, "b": b}, variables={"x": 4000, "t": ()})
    result = result.solve(tol=tol)
    x, residual = result["x"], b - A @ result["x"] - result["t"]
    assert result.status == "optimal" and abs(residual.mean()) < 10 * tol
    assert np.abs(A.T @ residual).max() <= 1 + 100 * tol
    np.testing.assert_allclose((A.T @ residual)[x != 0], np.sign(x[x != 0]), atol=100 * tol)


@pytest.mark.parametrize("has_rare_column", [False, True])
def test_a_tall_logistic_ridge_zeroes_the_gradient(has_rare_column):
    rng = np.random.default_rng(5)
    A = rng.normal(size=(12_000, 60))
    A[5:, 0] *= not has_rare_column
    y = np.sign(A @ rng.normal(0, 0.3, 60) + rng.logistic(size=len(A)))
    model = "sum(logistic(-y*(A@x + t))) + sum_squares(x)/2"
    result = pn.Problem(model, variables={"x": (60,), "t": ()}, A=A, y=y).solve()
    slope = -y * expit(-y * (A @ result["x"] + result["t"]))
    np.testing.assert_allclose([*(A.T @ slope + result["x"]), slope.sum()], 0.0, atol=1e-8)


def test_a_lagged_gram_matrix_stays_within_a_tenth_of_the_hessian():
    rng = np.random.default_rng(6)
    design = Dense(rng.normal(size=(4000, 130)) * np.logspace(0, 4, 130))
    weights, lagged = rng.random(4000), LaggedGram()
    for _ in range(6):
        gram = lagged.matrix(Hessian(130, [WeightedGram(design, weights)]))
        ratios = scipy.linalg.eigvalsh(gram, design.array.T * weights @ design.array)
        assert ratios.min() >= 0.9 and ratios.max() <= 1.1
        weights = weights * np.where(rng.random(4000) < 0.1, 3.0, 1.03)
    assert not lagged.is_exact


@pytest.mark.parametrize("ridge", [0.0, 50.0])
def test_the_cheap_bound_on_a_newton_gain_is_never_below_the_gain(ridge):
    rng = np.random.default_rng(7)
    A, rhs = rng.normal(size=(1000, 10)), rng.normal(size=10)
    hessian, face = Hessian(10, [WeightedGram(Dense(A), 1.0)]).shifted(ridge), Face(10, np.arange(10))
    gain = 0.5 * rhs @ np.linalg.solve(A.T @ A + ridge * np.eye(10), rhs)
    assert not gains_at_most(hessian, face, rhs, 0.99 * gain)
    assert gains_at_most(hessian, face, rhs, 50 * gain)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_nonnegative_fit_needs_no_second_stage(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(80, 200))
    b = A[:, :8] @ rng.random(8) + 0.01 * rng.normal(size=80)
    result = pn.Problem("sum_squares(A@x - b) subject to x >= 0", A=A, b=b).solve()
    assert result.status == "optimal" and {stage.name for stage in result.stages} <= {"working_set", "polish"}
    assert result.value == pytest.approx(scipy.optimize.nnls(A, b)[1] ** 2, abs=1e-20)


def test_a_gram_matrix_sees_the_time_limit():
    dense, sparse = np.ones((3000, 40)), sp.random_array((3000, 60), density=0.05, rng=0, format="csr")
    for build in (
        lambda: matrices.gram(dense, 1.0),
        lambda: matrices.gram(sparse, np.ones(3000)),
        lambda: Columnwise(Dense(dense[:5]), 2, np.arange(80)).gram(1.0),
    ):
        with deadline(-1.0), pytest.raises(OutOfTime):
            build()
