import itertools

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn
from polynewton.auto.nonconvex import route as nonconvex_route
from tests.methods.convex_cases import design, optimum

FIT = "0.5*sum_squares(A@x - b)"


def regression(rows, columns, nonzeros, seed=0, correlation=0.5, noise=0.1):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    x = np.zeros(columns)
    x[rng.choice(columns, nonzeros, replace=False)] = rng.choice([-1, 1], nonzeros) * rng.uniform(1, 2, nonzeros)
    return A, A @ x + noise * rng.standard_normal(rows), x


def symmetric(size, seed=0):
    matrix = np.random.default_rng(seed).standard_normal((size, size))
    return matrix + matrix.T


def solve(model, x0=None, **data):
    result = pn.Problem(model, **data).solve(x0=x0)
    assert result.status == "stationary"
    return result


class Rosenbrock(pn.Smooth):
    def value(self, x):
        return optimize.rosen(x)

    def gradient(self, x):
        return optimize.rosen_der(x)


class CurvedRosenbrock(Rosenbrock):
    def hessian_product(self, x, v):
        return optimize.rosen_hess_prod(x, v)


class L1(pn.Penalty):
    def value(self, x):
        return np.abs(x).sum()

    def prox(self, v, step):
        return v - np.clip(v, -step, step)


class Nuclear(pn.Penalty):
    def value(self, x):
        return np.linalg.norm(x, "nuc")

    def prox(self, v, step):
        left, values, right = np.linalg.svd(v, full_matrices=False)
        return left * np.maximum(values - step, 0) @ right


@pytest.mark.parametrize("seed", range(8))
def test_l0_finds_the_best_subset_of_correlated_columns(seed):
    A, b, _ = regression(20, 9, 4, seed, correlation=0.9, noise=0.7)
    subsets = (A[:, list(mask)] for mask in itertools.product([False, True], repeat=9))
    best = min(0.5 * np.sum((S @ np.linalg.lstsq(S, b)[0] - b) ** 2) + 0.5 * S.shape[1] for S in subsets)
    assert solve(f"{FIT} + 0.5*norm0(x)", A=A, b=b).value == pytest.approx(best)


@pytest.mark.parametrize("penalty", ["norm0(x)", "2*sum(abs(x)**0.5)", "80*mcp(x, 0.1, 3)", "80*scad(x, 0.1, 3.7)"])
@pytest.mark.parametrize("operator", [np.asarray, sparse.csc_array, aslinearoperator])
def test_the_support_of_a_wide_design_is_recovered(penalty, operator):
    A, b, truth = regression(80, 600, 10)
    np.testing.assert_array_equal(solve(f"{FIT} + {penalty}", A=operator(A), b=b).x != 0, truth != 0)


def test_the_minimum_is_fixed_by_a_proximal_gradient_step():
    A, b, _ = regression(40, 400, 25, noise=1.0)
    x, step = solve(f"{FIT} + 2*norm0(x)", A=A, b=b).x, 1 / np.linalg.norm(A, 2) ** 2
    v = x - step * A.T @ (A @ x - b)
    np.testing.assert_allclose(x, v * (v**2 > 4 * step), atol=1e-9)


def test_units_of_the_columns_and_the_response_do_not_matter():
    (A, b, _), sizes = regression(80, 600, 10), 10.0 ** np.linspace(-4, 6, 600)
    expected = solve(f"{FIT} + norm0(x)", A=A, b=b).x
    np.testing.assert_allclose(1e3 * sizes * solve(f"{FIT} + 1e-6*norm0(x)", A=A * sizes, b=1e-3 * b).x, expected)


def test_an_intercept_and_a_box_go_with_the_support():
    A, b, truth = regression(80, 600, 10)
    model = "0.5*sum_squares(A@w + t - b) + norm0(w) subject to -2.5 <= w <= 2.5"
    result = solve(model, A=A, b=b + 7, variables={"w": 600, "t": ()})
    np.testing.assert_array_equal(result["w"] != 0, truth != 0)
    assert result["t"] == pytest.approx(7, abs=0.1)


def test_denoising_is_one_exact_prox():
    b = np.random.default_rng(0).standard_normal(1000)
    np.testing.assert_allclose(solve("0.5*sum_squares(x - b) + norm0(x)", b=b).x, b * (b**2 > 2))


def test_jumps_are_recovered_from_few_measurements():
    rng, truth = np.random.default_rng(0), np.repeat([0.5, 1.5, 0.0, -1.0, 2.0], 60)
    A = rng.standard_normal((60, 300))
    x = solve(f"{FIT} + 5*norm0(diff(x))", A=A, b=A @ truth + 0.1 * rng.standard_normal(60)).x
    np.testing.assert_array_equal(np.flatnonzero(np.diff(x)), [59, 119, 179, 239])


@pytest.mark.parametrize("penalty", ["0", "norm1(x)", "2*norm0(x)"])
def test_the_student_loss_ignores_outliers(penalty):
    A, b, truth = regression(120, 20, 5)
    b[::8] += 50
    assert np.abs(solve(f"sum(log(1 + (A@x - b)**2/0.1)) + {penalty}", A=A, b=b).x - truth).max() < 0.1


def test_the_sigmoid_loss_does_as_well_as_scipy():
    A, b, _ = regression(100, 10, 3, noise=1.0)
    expected = optimize.minimize(lambda x: np.mean((1 / (1 + np.exp(-A @ x)) - (b > 0)) ** 2) + 1e-3 * x @ x, A[0] * 0)
    result = solve("mean((sigmoid(A@x) - y)**2) + 1e-3*sum_squares(x)", A=A, y=1.0 * (b > 0))
    assert result.value == pytest.approx(expected.fun, rel=1e-5)


def test_a_local_minimum_is_preferred_to_running_off_on_separable_data():
    A, b, _ = regression(100, 1000, 15)
    assert np.abs(solve("mean(logistic(-y*(A@x))) + mcp(x, 0.1, 3)", A=A, y=np.sign(b)).x).max() < 100


@pytest.mark.parametrize("lower", [-1.0, 0.0])
@pytest.mark.parametrize("gain", [1.0, 1e-9])
def test_no_single_entry_improves_an_indefinite_quadratic_on_a_box(lower, gain):
    P = symmetric(15)
    x = solve("quad_form(x, P) subject to lower <= x <= 1", P=gain * P, lower=lower).x
    moves = np.linspace(lower, 1, 41)[:, None] - x
    assert x @ P @ x < -10
    assert (2 * moves * (P @ x) + moves**2 * P.diagonal()).min() > -1e-7


def test_a_saddle_at_zero_is_left_for_the_lowest_eigenvector():
    P = symmetric(30)
    assert solve("quad_form(x, P) subject to norm2(x) <= 1", P=P).value == pytest.approx(np.linalg.eigvalsh(P)[0])


def test_a_maximum_at_zero_is_left():
    assert solve("sum(cos(x))", variables={"x": 5}).value == pytest.approx(-5)
    A, _, truth = regression(150, 10, 10)
    np.testing.assert_allclose(np.abs(solve("sum(((A@x)**2 - b)**2)", A=A, b=(A @ truth) ** 2).x), np.abs(truth))


def test_a_start_of_the_user_picks_the_basin():
    start = np.array([0.5, -2.0, 3.0])
    np.testing.assert_allclose(solve("sum((x**2 - 1)**2)", start, variables={"x": 3}).x, np.sign(start))


def test_an_unbounded_saddle_is_not_called_stationary():
    with pytest.warns(pn.ConvergenceWarning):
        assert pn.Problem("quad_form(x, P)", P=symmetric(5)).solve().iterations < 100


@pytest.mark.parametrize("function", [Rosenbrock(), CurvedRosenbrock()])
@pytest.mark.parametrize("penalty", ["0", "0.01*norm0(x)"])
def test_a_smooth_function_of_the_user_needs_no_hessian(function, penalty):
    np.testing.assert_allclose(solve(f"f(x) + {penalty}", f=function, variables={"x": 6}).x, 1.0, atol=1e-7)


def test_a_penalty_of_the_user_needs_only_its_prox():
    A, b = design(12)
    assert solve(f"{FIT} + g(x)", A=A, b=b, g=L1()).value == pytest.approx(optimum("l1", 12), rel=1e-6)


def test_a_penalty_whose_subspace_cannot_be_guessed_is_still_solved():
    rng, nuclear = np.random.default_rng(0), Nuclear()
    seen, B = rng.random((10, 8)) < 0.6, rng.standard_normal((10, 2)) @ rng.standard_normal((2, 8))
    X = solve("0.5*sum_squares(seen*(X - B)) + g(X)", seen=1.0 * seen, B=B, g=nuclear).x
    np.testing.assert_allclose(nuclear.prox(X - seen * (X - B), 1.0), X, atol=1e-6)


def test_a_method_that_stalls_hands_over_to_the_next(monkeypatch):
    monkeypatch.setattr(nonconvex_route, "descend", lambda start, settings: itertools.repeat(start))
    np.testing.assert_allclose(solve("f(x)", f=Rosenbrock(), variables={"x": 2}).x, 1.0, atol=1e-6)
