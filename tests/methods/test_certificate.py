"""The certificate refuses wrong points, and judges right ones alike in any units."""

import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn

LASSO = "0.5*sum_squares(A@x - b) + lam*norm1(x)"
rng = np.random.default_rng(0)
A, B = rng.standard_normal((30, 10)), rng.standard_normal(30)


def judged(problem, x):
    """The result for a given point, with no step taken."""
    with pytest.warns(pn.ConvergenceWarning):
        return problem.solve(x0=x, max_iter=0)


@pytest.mark.parametrize(("data", "objective"), [(1e8, 1.0), (1e-8, 1.0), (1.0, 1e8), (1e4, 1e-8)])
def test_residual_does_not_change_with_the_units(data, objective):
    x, units = pn.Problem(LASSO, A=A, b=B, lam=2).solve().x * 1.001, np.geomspace(1e-6, 1e6, 10)
    model = "c*(0.5*sum_squares(A@x - b) + norm1(lam*x))"
    scaled = pn.Problem(model, A=data * A * units, b=data * B, lam=2 * data**2 * units, c=objective)
    assert judged(scaled, x / units).residual == pytest.approx(
        judged(pn.Problem(LASSO, A=A, b=B, lam=2), x).residual, rel=1e-3
    )


def test_gap_is_the_textbook_one_and_bounds_the_error():
    problem = pn.Problem(LASSO, A=A, b=B, lam=2)
    best = problem.solve()
    result = judged(problem, 0.9 * best.x)
    residual = B - A @ result.x
    dual = residual * min(1, 2 / np.abs(A.T @ residual).max())
    assert result.gap == pytest.approx(result.value - (B @ dual - dual @ dual / 2))
    assert result.gap >= result.value - best.value > 0


def test_an_almost_zero_entry_is_not_certified():
    problem = pn.Problem(LASSO, A=A, b=B, lam=2)
    x = problem.solve().x
    assert judged(problem, x).residual < 1e-12 < 1e-3 < judged(problem, np.where(x == 0, 1e-30, x)).residual


def test_a_point_far_out_in_the_null_space_is_not_excused_by_its_rounding():
    wide = A.T
    x = np.linalg.lstsq(wide, B[:10])[0] + 1e15 * np.linalg.svd(wide)[2][-1]
    assert judged(pn.Problem(LASSO, A=wide, b=B[:10], lam=0.01), x).residual > 1e-4


@pytest.mark.parametrize("condition", [1e6, 1e10])
def test_ill_conditioned_least_squares_is_the_true_minimum(condition):
    left, _, right = np.linalg.svd(A, full_matrices=False)
    design = left * np.geomspace(1, 1 / condition, 10) @ right
    result = pn.Problem("sum_squares(A@x - b)", A=design, b=B).solve()
    assert result.value == pytest.approx(np.sum((B - left @ (left.T @ B)) ** 2), rel=1e-15 * condition)


@pytest.mark.parametrize(("columns", "response"), [(1e3, 0), (1e6, 0), (0, 1e9), (1e6, 1e9)])
def test_offsets_that_an_intercept_absorbs_do_not_hide_the_penalty(columns, response):
    model, shapes = "0.5*sum_squares(A@x + t - b) + 3*norm1(x)", {"x": 10, "t": ()}
    plain = pn.Problem(model, A=A, b=B + A[:, 0], variables=shapes).solve()
    moved = pn.Problem(model, A=A + columns, b=B + A[:, 0] + response, variables=shapes).solve()
    x, residual = moved["x"], A @ moved["x"] - B - A[:, 0]
    assert np.array_equal(np.sign(x), np.sign(plain["x"]))
    assert 0.5 * len(B) * residual.var() + 3 * np.abs(x).sum() == pytest.approx(plain.value, rel=1e-8)


@pytest.mark.parametrize("penalty", ["norm_inf(x)", "tv(x)"])
def test_ties_among_columns_in_very_different_units_are_certified(penalty):
    years = np.arange(1980.0, 2010.0)
    design = np.column_stack([years, years**2, A[:, :3] * [1e-5, 1, 1e6]])
    model = f"sum_squares(A@x + t - b) + {penalty}"
    assert pn.Problem(model, A=design, b=B + A[:, 1], variables={"x": 5, "t": ()}).solve().status == "optimal"


@pytest.mark.parametrize("penalty", ["norm1(x)", "tv(x)"])
def test_zeros_and_ties_are_exact_without_strict_complementarity(penalty):
    for seed in range(80):
        draw = np.random.default_rng(seed)
        design = draw.integers(-1, 2, (draw.integers(2, 6), 5))
        x = pn.Problem(f"0.5*sum_squares(A@x - b) + {penalty}", A=design, b=draw.integers(-4, 5, len(design))).solve().x
        gaps = np.abs(np.diff(x) if penalty == "tv(x)" else x)
        assert ((gaps == 0) | (gaps > 1e-6)).all()


@pytest.mark.parametrize("penalty", ["+ 5*tv(x)", "subject to diff(x) >= 0", "+ 50*norm1(diff(x, 2))"])
def test_a_large_level_in_a_signal_only_shifts_the_solution(penalty):
    y = np.abs(np.linspace(-1, 2, 500)) + 0.3 * np.random.default_rng(0).standard_normal(500)
    plain, moved = (pn.Problem(f"0.5*sum_squares(x - y) {penalty}", y=y + level).solve().x for level in (0, 1e6))
    np.testing.assert_allclose(moved - 1e6, plain, atol=1e-6)


def test_order_storage_and_spelling_do_not_change_the_solution():
    K, order = rng.standard_normal((8, 10)), rng.permutation(30)
    expected = pn.Problem("0.5*sum_squares(A@x - b) + norm1(K@x) subject to x <= 0.1", A=A, b=B, K=K).solve().x
    for model, data in [
        ("norm1(K@x) + sum_squares(b - A@x)/2 subject to 0.1 >= x", {"A": A[order], "b": B[order], "K": K[::-1]}),
        ("sum((A@x - b)**2) + 2*sum(abs(K@x)) subject to 10*x - 1 <= 0", {"A": sp.csc_array(A), "K": sp.coo_array(K)}),
        ("maximize -norm2(A@x - b)**2 - 2*sum(maximum(K@x, -K@x)) subject to max(x) <= 0.1", {}),
        ("0.5*quad_form(x, A.T@A) - b@A@x + sum(pos(K@x) + neg(K@x)) subject to x <= 0.1", {}),
    ]:
        np.testing.assert_allclose(pn.Problem(model, {"A": A, "b": B, "K": K} | data).solve().x, expected, atol=1e-10)


def test_a_feature_that_separates_only_some_rows_leaves_no_minimiser():
    y = np.sign(B)
    design = np.column_stack([A[:, :2], y * (np.arange(30) < 3) + A[:, 0]])
    with pytest.warns(pn.ConvergenceWarning, match="no minimiser exists"):
        assert pn.Problem("sum(logistic(-y*(A@x)))", A=design, y=y).solve().status != "optimal"
