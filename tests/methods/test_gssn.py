import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn
from polynewton.steps.trust_region import ball_minimum
from tests.methods.convex_cases import PENALTIES, SIZE, design, error_ratios, least_squares, optimum

HALF = "0.5*sum_squares(A@x - b) + mu*sum(abs(x)**0.5)"


def nearly_equal_columns(seed):
    rng = np.random.default_rng(seed)
    return np.cos(np.outer(np.linspace(0, 3, 40), rng.uniform(0, 12, 200))), rng.standard_normal(40)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("rows", [60, 12])
@pytest.mark.parametrize("direction", ["cg", "exact"])
def test_reaches_the_optimum_of_clarabel(name, rows, direction):
    result = least_squares(name, rows).solve("gssn", direction=direction)
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum(name, rows), rel=1e-6, abs=1e-7)
    assert result.iterations < 60


@pytest.mark.parametrize("name", ["l1", "groups", "simplex"])
@pytest.mark.parametrize(("gain", "unit"), [(1e6, 1e-6), (1e-7, 1e5), (1.0, 1e9)])
def test_units_of_the_data_do_not_matter(name, gain, unit):
    result = least_squares(name, 12, gain=gain, unit=unit).solve("gssn", max_iter=60)
    assert result.value / gain**2 == pytest.approx(optimum(name, 12), rel=1e-6)


def test_columns_of_very_different_sizes_do_not_matter():
    (A, b), sizes = design(60), 10.0 ** np.linspace(-5, 5, SIZE)
    problem = pn.Problem("0.5*sum_squares(A@x - b) + norm1(s*x)", A=A * sizes, b=b, s=sizes)
    assert problem.solve("gssn", max_iter=60).value == pytest.approx(optimum("l1", 60), rel=1e-6)


@pytest.mark.parametrize("name", ["l1", "groups", "total_variation"])
@pytest.mark.parametrize(("direction", "ratio"), [("cg", 2e-2), ("exact", 1e-3)])
def test_the_tail_is_superlinear(name, direction, ratio):
    assert error_ratios(least_squares(name, 60), "gssn", direction=direction, damping=False)[-1] < ratio


def test_the_damping_fades_so_that_the_ratios_of_errors_keep_falling():
    ratios = error_ratios(least_squares("l1", 60), "gssn", direction="exact")
    assert (ratios[-3:] < 0.5 * ratios[-4:-1]).all()


def test_a_loss_with_a_domain_is_never_left():
    rng, x = np.random.default_rng(0), cp.Variable(10, nonneg=True)
    A, counts = rng.random((30, 10)), rng.poisson(3.0, 30)
    expected = cp.Problem(cp.Minimize(cp.sum(A @ x) - counts @ cp.log(A @ x) + cp.sum(x))).solve("CLARABEL")
    result = pn.Problem("sum(A@x) - c@log(A@x) + sum(x) subject to x >= 0", A=A, c=counts).solve("gssn")
    assert result.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("operator", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("direction", ["cg", "exact"])
def test_the_half_norm_ends_at_a_second_order_point(operator, direction):
    A, b = design(12)
    result = pn.Problem(HALF, A=operator(A), b=b, mu=0.2).solve("gssn", direction=direction)
    x, columns = result.x[result.x != 0], A[:, result.x != 0]
    assert result.status == "stationary"
    np.testing.assert_allclose(columns.T @ (b - columns @ x), 0.1 * np.sign(x) / np.sqrt(np.abs(x)), rtol=1e-6)
    assert np.linalg.eigvalsh(columns.T @ columns - np.diag(0.05 * np.abs(x) ** -1.5))[0] > 0


def test_restarts_never_lose_and_often_gain():
    gains = []
    for seed in range(5):
        A, b = nearly_equal_columns(seed)
        plain, restarted = (pn.Problem(HALF, A=A, b=b, mu=0.2).solve("gssn", restarts=flag) for flag in (False, True))
        assert restarted.status == "stationary"
        assert restarted.iterations > plain.iterations
        gains.append(plain.value - restarted.value)
    assert min(gains) > -1e-9
    assert max(gains) > 1e-2


def test_damping_saves_iterations_on_nearly_equal_columns():
    A, b = nearly_equal_columns(0)
    problem = pn.Problem("0.5*sum_squares(A@x - b) + 0.1*norm1(x)", A=A, b=b)
    damped = problem.solve("gssn")
    with pytest.warns(pn.ConvergenceWarning):
        problem.solve("gssn", damping=False, warm_start=False, max_iter=damped.iterations)


@pytest.mark.parametrize(
    ("matrix", "gradient"),
    [
        ([[2, 1], [1, 3]], [1, -1]),
        ([[2, 1], [1, 3]], [9, -9]),
        ([[1, 2], [2, -1]], [1, 1]),
        ([[1, 0], [0, -1]], [1, 0]),
    ],
)
def test_the_two_dimensional_subproblem_beats_a_grid_of_the_disc(matrix, gradient):
    matrix, gradient = np.array(matrix, float), np.array(gradient, float)
    angles, radii = np.meshgrid(np.linspace(0, 2 * np.pi, 700), np.linspace(0, 2, 100))
    grid = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    u = ball_minimum(matrix, gradient, 2.0)
    assert np.linalg.norm(u) <= 2 + 1e-9
    assert u @ (gradient + 0.5 * matrix @ u) <= (grid * (gradient + 0.5 * grid @ matrix)).sum(axis=1).min() + 1e-9


@pytest.mark.parametrize("option", [{"alpha": 1}, {"direction": "lu"}, {"step": -1}, {"min_radius": 1e6}])
def test_options_out_of_range_are_named(option):
    with pytest.raises(pn.ModelError, match=f"{next(iter(option))} must be"):
        least_squares("l1", 60).solve("gssn", **option)
