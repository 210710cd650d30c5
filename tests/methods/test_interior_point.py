"""The interior point method: tolerance, degenerate faces, bad scaling, and proofs from its own iterates."""

import numpy as np
import pytest
import scipy.optimize

import polynewton as pn
from tests.language.judge import clarabel

LP = "c@x subject to A@x == b, x >= 0"


def degenerate_lp(seed, rows=30, columns=80):
    """A program with a known value, repeated rows, and zeros in both the solution and its reduced costs."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-2, 3, (rows, columns)) * (rng.random((rows, columns)) < 0.2) * 1.0
    A[-1], A[-2] = A[0], A[1] + A[2]
    kind = rng.integers(0, 3, columns)
    x, reduced = rng.integers(1, 4, columns) * (kind == 0), rng.integers(1, 4, columns) * (kind == 1)
    c = A.T @ rng.integers(-2, 3, rows) + reduced
    return {"A": A, "b": A @ x, "c": c}, c @ x


@pytest.mark.parametrize("spread", [0, 5])
@pytest.mark.parametrize("seed", range(5))
def test_a_degenerate_program_gets_exact_zeros_however_it_is_scaled(seed, spread):
    data, value = degenerate_lp(seed)
    rng = np.random.default_rng(seed)
    rows, columns = (10.0 ** rng.uniform(-spread, spread, size) for size in data["A"].shape)
    scaled = {"A": rows[:, None] * data["A"] * columns, "b": rows * data["b"], "c": columns * data["c"]}
    result = pn.Problem(LP, scaled).solve("interior_point")
    x = columns * result.x
    assert result.exact and result.value == pytest.approx(value, abs=1e-9)
    assert ((x == 0) | (x > 1e-9)).all() and (x == 0).any()


def test_a_loose_tolerance_ends_sooner_with_a_gap_that_bounds_the_error():
    rng = np.random.default_rng(0)
    model, B = "0.5*sum_squares(X - B) + 0.4*tv(X)", rng.standard_normal((12, 12)) + np.arange(12) // 6
    best = clarabel(model, {"X": B.shape}, B=B).value
    loose, tight = (pn.Problem(model, B=B).solve("interior_point", tol=tol) for tol in (1e-3, 1e-8))
    assert loose.status == "optimal" and not loose.exact and loose.iterations < tight.iterations
    assert 0 < loose.value - best <= loose.gap <= 1e-3 * loose.value


def test_without_the_polish_a_duality_gap_certifies_a_cone_program():
    rng = np.random.default_rng(0)
    model, data = "norm2(A@x - b) + 0.5*norm1(x)", {"A": rng.standard_normal((20, 30)), "b": rng.standard_normal(20)}
    result = pn.Problem(model, data).solve("interior_point", polish=False)
    assert [stage.name for stage in result.stages] == ["interior_point"] and not result.exact
    assert result.value == pytest.approx(clarabel(model, {"x": 30}, **data).value, rel=1e-8)


@pytest.mark.parametrize("method", ["auto", "interior_point", "admm"])
@pytest.mark.parametrize("seed", range(3))
def test_the_duals_of_an_infeasible_program_are_a_farkas_certificate(seed, method):
    rng = np.random.default_rng(seed)
    A, b = rng.random((8, 20)), rng.random(8) - np.eye(8)[0]
    assert scipy.optimize.linprog(np.zeros(20), A_eq=A, b_eq=b).status == 2
    with pytest.warns(pn.ConvergenceWarning, match="infeasible"):
        result = pn.Problem("sum(x) + norm1(x - 1) subject to A@x == b, x >= 0", A=A, b=b).solve(method)
    y, z = result.duals  # y'(A@x - b) - z'x is at most zero at a feasible point, and here it is a positive constant.
    assert z.min() >= 0 and -y @ b > 0
    assert np.abs(A.T @ y - z).max() <= 1e-8 * (-y @ b)
    assert method == "admm" or "diagnosis" not in [stage.name for stage in result.stages]


def test_the_certificate_covers_a_ball():
    with pytest.warns(pn.ConvergenceWarning, match="infeasible"):
        ball, plane = pn.Problem("sum(x) subject to norm2(x) <= 1, a@x >= 6", a=[3.0, 4.0]).solve().duals
    assert ball == pytest.approx(5 * plane) and plane > 0


def test_a_ray_is_read_from_the_iterates():
    data, _ = degenerate_lp(0)
    data["A"][:, 0], data["c"][0] = -data["A"][:, 1], -data["c"][1] - 1
    with pytest.warns(pn.ConvergenceWarning, match="unbounded"):
        result = pn.Problem(LP, data).solve("interior_point")
    assert result.value == -np.inf and result.stages[0].reason == "its iterates ran along a ray"


def test_an_obstacle_problem_takes_a_few_factorisations():
    floor = 0.5 - np.add.outer(*[np.linspace(-1, 1, 46) ** 2] * 2)
    model = "sum_squares(diff(X, axis=0)) + sum_squares(diff(X, axis=1)) + 1e-3*sum_squares(X) subject to X >= floor"
    result = pn.Problem(model, floor=floor).solve()
    assert result.stages[0].name == "interior_point" and result.exact
    assert result.value == pytest.approx(clarabel(model, {"X": floor.shape}, floor=floor).value, rel=1e-7)
