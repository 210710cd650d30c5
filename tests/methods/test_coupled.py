"""Coupled terms: published optima, exact structure, every method, and proofs that there is no solution."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import polynewton as pn
from examples import datasets
from tests.language import judge

rng = np.random.default_rng(0)
DATA = {"A": rng.standard_normal((30, 12)), "b": rng.standard_normal(30), "K": rng.standard_normal((16, 12))}


def clarabel(model, shape, **data):
    return judge.clarabel(model, {"x": shape}, **data).value


def test_maros_meszaros_problems_meet_their_published_optima():
    try:
        names = datasets.maros_meszaros_optima()
    except datasets.MissingData as error:
        pytest.skip(str(error))
    assert len(names) == 25
    for name in names:
        qp = datasets.maros_meszaros(name)
        data = {key: getattr(qp, key) for key in "PqrAlu"}
        result = pn.Problem("0.5*quad_form(x, P) + q@x + r subject to l <= A@x <= u", data).solve()
        assert result.status == "optimal", name
        assert result.value == pytest.approx(qp.optimum, rel=1e-6), name


@pytest.mark.parametrize(
    "model",
    [
        "0.5*sum_squares(A@x - b) + 0.7*norm1(K@x)",
        "0.5*sum_squares(A@x - b) + norm1(diff(x, 2)) + norm1(x)",
        "sum(logistic(A@x - b)) + 2*max(K@x) + 0.5*sum_squares(x)",
        "norm1(A@x - b) + norm1(x)",
        "norm2(A@x - b) + 0.3*norm1(x)",
    ],
)
def test_every_method_that_fits_agrees_with_clarabel(model):
    problem, best = pn.Problem(model, DATA), clarabel(model, 12, **DATA)
    assert {"ssnal", "admm", "interior_point"} <= set(problem.canonical.methods)
    assert {"fista", "newton_fista", "gssn", "lsssn", "pgipn", "zerofpr"} <= set(problem.canonical.methods)
    for method in problem.canonical.methods:
        assert problem.solve(method, warm_start=False).value == pytest.approx(best, rel=1e-7), method


@pytest.mark.parametrize("order", [2, 3, 4])
def test_trend_filtering_has_exact_knots(order):
    y = np.sin(np.linspace(0, 6, 300)) + 0.1 * np.random.default_rng(order).standard_normal(300)
    model = f"0.5*sum_squares(x - y) + {5**order}*norm1(diff(x, {order}))"
    result = pn.Problem(model, y=y).solve()
    bends = np.abs(np.diff(result.x, order))
    assert result.value <= clarabel(model, 300, y=y) * (1 + 1e-7)
    assert not ((bends > 1e-13) & (bends < 1e-9)).any()
    assert result.subspace.dim == order + np.count_nonzero(bends > 1e-13)


@pytest.mark.parametrize(
    "model",
    [
        "0.5*sum_squares(x - B) + 0.3*(norm1(diff(x)) + norm1(diff(x, axis=1)))",
        "0.5*sum_squares(x - B) + 9*norm1(diff(x)) + 0.1*sum(pos(diff(x, axis=1))) + 0.1*norm1(x)",
        "sum((B**2 + 0.1)*(x - B)**2) + 0.3*(norm1(diff(x)) + norm1(diff(x, axis=1)) + norm1(x[1:, 1:] - x[:-1, :-1]))",
    ],
)
@pytest.mark.parametrize("ties", [False, True])
def test_graph_denoising_matches_clarabel_with_exact_plateaus(model, ties):
    B = np.random.default_rng(1).standard_normal((14, 11)) + np.arange(11) // 4
    B = B.round() if ties else B
    problem = pn.Problem(model, B=B)
    result = problem.solve()
    assert problem.canonical.methods.auto == "graph_denoising"
    assert result.value == pytest.approx(clarabel(model, B.shape, B=B), rel=1e-7)
    jumps = np.abs(np.concatenate([np.diff(result.x, axis=axis).ravel() for axis in (0, 1)]))
    assert (jumps == 0).any() and not ((jumps > 0) & (jumps < 1e-9)).any()


@pytest.mark.parametrize("hidden", ["A", "K", "AK"])
def test_matrix_free_operators_give_the_dense_solution(hidden):
    model = "0.5*sum_squares(A@x - b) + 0.7*norm1(K@x)"
    operators = {name: aslinearoperator(DATA[name]) for name in hidden}
    np.testing.assert_allclose(
        pn.Problem(model, DATA | operators).solve().x, pn.Problem(model, DATA).solve().x, atol=1e-8
    )


@pytest.mark.parametrize(
    "model",
    ["norm1(x) subject to A@x == b", "norm1(x) subject to norm2(A@x - b) <= 1", "norm1(A@x - b) + 0.5*norm1(x)"],
)
def test_matrix_free_models_without_a_smooth_part_match_clarabel(model):
    A, b = DATA["A"].T, DATA["b"][:12]
    assert pn.Problem(model, A=aslinearoperator(A), b=b).solve().value == pytest.approx(clarabel(model, 30, A=A, b=b))


def test_an_operator_too_large_to_store_stays_matrix_free():
    size = 40_000
    K = LinearOperator((size, size), lambda v: 2 * v[::-1], lambda v: 2 * v[::-1], dtype=float)
    b = np.random.default_rng(0).standard_normal(size)
    x = pn.Problem("0.5*sum_squares(x - b) + 0.25*norm1(K@x)", K=K, b=b).solve().x
    np.testing.assert_allclose(x, b - np.clip(b, -0.5, 0.5), atol=1e-8)


def test_scattered_sparse_rows_are_solved_by_a_dense_factor():
    A = sp.random_array((700, 600), density=0.015, rng=0, format="csr")
    y = np.where(np.arange(700) % 2, 1.0, -1.0)
    model = "sum(pos(1 - y*(A@x))) + sum_squares(x)"
    assert pn.Problem(model, A=A, y=y).solve().value == pytest.approx(clarabel(model, 600, A=A, y=y), rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "ssnal", "admm", "interior_point"])
@pytest.mark.parametrize(
    ("model", "status"),
    [
        ("sum_squares(x) subject to A@x == b", "infeasible"),
        ("norm1(x) subject to norm2(x) <= 1, sum(x) >= 4", "infeasible"),
        ("sum(x) subject to x >= 1, x <= 1 - 1e-6", "infeasible"),
        ("sum(x) subject to K[:5]@x <= 1", "unbounded"),
        ("sum_squares(K[:5]@x) + sum(x) + 0.01*norm1(diff(x, 2))", "unbounded"),
    ],
)
def test_infeasible_and_unbounded_models_are_proved_so(model, status, method):
    with pytest.warns(pn.ConvergenceWarning, match=status):
        result = pn.Problem(model, DATA, variables={"x": 12}).solve(method)
    assert (result.status, result.value) == (status, np.inf if status == "infeasible" else -np.inf)


@pytest.mark.parametrize(
    ("model", "value"),
    [
        ("sum(x) subject to x >= 1, x <= 1", 12),
        ("sum_squares(x) subject to sum(x) >= 12, 2*sum(x) <= 24, mean(x) == 1", 12),
        ("sum(x) subject to diff(x) == 0, 1e-7*x[0] >= -1", -12e7),
        ("sum_squares(x - 1) subject to -1e20 <= K@x <= 1e20", 0),
    ],
)
def test_barely_feasible_or_barely_bounded_models_are_solved(model, value):
    assert pn.Problem(model, DATA, variables={"x": 12}).solve().value == pytest.approx(value, rel=1e-10, abs=1e-20)
