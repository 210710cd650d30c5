import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn
from tests.methods.convex_cases import PENALTIES, SIZE, design, error_ratios, least_squares, optimum

LASSO = "0.5*sum_squares(A@x - b) + norm1(x)"


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize(("method", "rows"), [("gdnm", 60), ("grnm", 60), ("grnm", 12)])
def test_reaches_the_optimum_of_clarabel(name, method, rows):
    result = least_squares(name, rows).solve(method)
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum(name, rows), rel=1e-6, abs=1e-7)
    assert result.iterations < 80


@pytest.mark.parametrize("method", ["gdnm", "grnm"])
@pytest.mark.parametrize(("gain", "unit"), [(1e6, 1e-6), (1e-7, 1e5), (1.0, 1e9)])
def test_units_of_the_data_do_not_matter(method, gain, unit):
    result = least_squares("sparse_groups", 60, gain=gain, unit=unit).solve(method, max_iter=30)
    assert result.value / gain**2 == pytest.approx(optimum("sparse_groups", 60), rel=1e-6)


@pytest.mark.parametrize("method", ["gdnm", "grnm"])
def test_columns_of_very_different_sizes_do_not_matter(method):
    (A, b), sizes = design(60), 10.0 ** np.linspace(-5, 5, SIZE)
    problem = pn.Problem("0.5*sum_squares(A@x - b) + norm1(s*x)", A=A * sizes, b=b, s=sizes)
    assert problem.solve(method, max_iter=40).value == pytest.approx(optimum("l1", 60), rel=1e-6)


@pytest.mark.parametrize("method", ["gdnm", "grnm"])
@pytest.mark.parametrize("name", ["l1", "groups", "total_variation"])
def test_the_tail_is_superlinear(method, name):
    assert error_ratios(least_squares(name, 60), method)[-1] < 1e-3


def test_the_iterates_are_those_of_algorithm_5_10():
    (A, b), gamma, points = design(60), 1e-3, []
    Q = np.linalg.inv(np.eye(SIZE) - gamma * A.T @ A)
    P, c = Q - np.eye(SIZE), -gamma * Q @ A.T @ b

    def prox(u):
        return u - np.clip(u, -gamma, gamma)

    def psi(u):
        return 0.5 * u @ P @ u + c @ u + gamma * np.abs(prox(u)).sum() + 0.5 * np.sum((u - prox(u)) ** 2)

    pn.Problem(LASSO, A=A, b=b).solve("gdnm", step=gamma, callback=lambda state: points.append(state.x.copy()))
    u = gamma * A.T @ b
    for point in points[:5]:
        gradient, size = Q @ u - prox(u) + c, 1.0
        direction = np.linalg.solve(np.where(prox(u)[:, None] != 0, P, Q), -gradient)
        while psi(u + size * direction) > psi(u) + 0.1 * size * gradient @ direction:
            size /= 2
        u = u + size * direction
        np.testing.assert_allclose(point, prox(u), atol=1e-9)


@pytest.mark.parametrize("method", ["gdnm", "grnm"])
@pytest.mark.parametrize(
    ("model", "reference"),
    [
        ("sum(pos(1 - sign*(A@x))**2) + sum_squares(x)", lambda t, b, x: cp.sum_squares(cp.pos(1 - t[1])) + t[2]),
        ("sum(logistic(-sign*(A@x))) + sum_squares(x)", lambda t, b, x: cp.sum(cp.logistic(-t[1])) + t[2]),
        ("sum(huber(A@x - b, 0.1))", lambda t, b, x: cp.sum(cp.huber(t[0] - b, 0.1))),
    ],
)
def test_objectives_with_a_lipschitz_gradient_need_no_second_derivative(method, model, reference):
    (A, b), x = design(60), cp.Variable(SIZE)
    terms = A @ x, cp.multiply(np.sign(b), A @ x), cp.sum_squares(x)
    expected = cp.Problem(cp.Minimize(reference(terms, b, x))).solve("CLARABEL")
    result = pn.Problem(model, A=A, b=b, sign=np.sign(b)).solve(method, max_iter=100)
    assert result.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["gdnm", "grnm"])
def test_a_matrix_free_design_gives_the_same_optimum(method):
    A, b = design(60)
    result = pn.Problem(LASSO, A=aslinearoperator(A), b=b).solve(method)
    assert result.value == pytest.approx(optimum("l1", 60), rel=1e-6)


def test_a_ridge_makes_a_wide_design_definite():
    assert least_squares("elastic_net", 12).solve("gdnm").value == pytest.approx(optimum("elastic_net", 12), rel=1e-6)


def test_a_singular_quadratic_is_sent_to_grnm():
    A, b = design(60)
    for problem in (least_squares("l1", 12), pn.Problem(LASSO, A=np.column_stack([A, A[:, 0]]), b=b)):
        with pytest.raises(pn.ModelError, match="singular.*grnm"):
            problem.solve("gdnm")


@pytest.mark.parametrize(
    ("model", "cause"), [("sum(logistic(A@x)) + norm1(x)", "quadratic"), ("sum_squares(A@x - 1) + norm0(x)", "convex")]
)
def test_other_models_are_refused(model, cause):
    with pytest.raises(pn.ModelError, match=f"does not fit.*{cause}"):
        pn.Problem(model, A=design(60)[0]).solve("grnm")


@pytest.mark.parametrize("option", [{"sigma": 0.5}, {"beta": 1}, {"step": 1.0}, {"regularization": 0}])
def test_options_out_of_range_are_named(option):
    with pytest.raises(pn.ModelError, match=f"{next(iter(option))} must be"):
        least_squares("l1", 60).solve("grnm", **option)
