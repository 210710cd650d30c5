import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import polynewton as pn

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 12))
b = A[:, :3] @ [2.0, -1.0, 0.5] + rng.standard_normal(30) + 1.0
w = np.linspace(2.0, 0.5, 12)
groups = np.arange(12) // 3
labels = np.where(b > 0.5, 1.0, -1.0)
g = A.T @ b
FIT = "0.5*sum_squares(A@x - b)"
LASSO = f"{FIT} + lam*norm1(x)"
DATA = {"A": A, "b": b, "w": w, "groups": groups, "y": labels, "lam": 1.0}


def dual_size(order):
    """For trend filtering, the largest entry of the dual that gives the polynomial fit."""
    return np.abs(np.linalg.lstsq(np.diff(np.eye(30), order, axis=0).T, b)[0]).max()


def fused_threshold():
    """The least t with A'b = u + D'v and |u|, |v| <= t."""
    pulls = np.hstack([np.eye(12), np.diff(np.eye(12), axis=0).T, np.zeros((12, 1))])
    limits = np.block([[np.eye(23), -np.ones((23, 1))], [-np.eye(23), -np.ones((23, 1))]])
    return linprog(np.eye(24)[-1], limits, np.zeros(46), pulls, g, bounds=(None, None)).fun


THRESHOLDS = {
    LASSO: np.abs(g).max(),
    f"{FIT} + norm1(lam*x)": np.abs(g).max(),
    "mean((A@x - b)**2)/2 + lam*norm1(x)": np.abs(g).max() / 30,
    f"{FIT} + lam*norm1(w*x)": np.abs(g / w).max(),
    f"{FIT} + lam*(0.3*norm1(x) + sum_squares(x))": np.abs(g).max() / 0.3,
    f"{FIT} + lam*group_norm(x, groups)": np.sqrt(np.bincount(groups, g**2)).max(),
    f"{FIT} + lam*slope(x, w)": (np.cumsum(np.sort(np.abs(g))[::-1]) / np.cumsum(w)).max(),
    f"{FIT} + lam*norm_inf(x)": np.abs(g).sum(),
    f"{FIT} + lam*(norm1(x) + tv(x))": fused_threshold(),
    f"{FIT} + mcp(x, lam, 3)": np.abs(g).max(),
    f"{FIT} + lam*norm1(x) subject to x <= 0": -g.min(),
    f"{FIT} + lam*sum(x) subject to x >= 0": g.max(),
    f"{FIT} + lam*norm1(x) subject to sum(x) == 0": np.ptp(g) / 2,
    f"maximize -{FIT} - lam*norm1(x)": np.abs(g).max(),
    f"{FIT} subject to norm1(x) <= lam": np.abs(np.linalg.lstsq(A, b)[0]).sum(),
    "norm1(x) subject to norm_inf(A.T@(A@x - b)) <= lam": np.abs(g).max(),
    f"lam*{FIT} + norm1(x)": 1 / np.abs(g).max(),
    "sum(logistic(-y*(A@x))) + lam*norm1(x)": np.abs(A.T @ labels).max() / 2,
    "norm2(A@x - b) + lam*norm1(x)": np.abs(g).max() / np.linalg.norm(b),
    "norm1(A@x - b) + lam*norm1(x)": np.abs(A.T @ np.sign(b)).max(),
    "0.5*sum_squares(x - b) + lam*tv(x)": dual_size(1),
    "0.5*sum_squares(x - b) + lam*norm1(diff(x, 2))": dual_size(2),
    "0.5*sum_squares(x - b) + lam*norm1(diff(x, 3))": dual_size(3),
}


@pytest.mark.parametrize("model", THRESHOLDS)
def test_the_path_starts_where_the_penalty_vanishes(model):
    path = pn.Problem(model, DATA).path("lam", count=4, ratio=0.1)
    assert path.values[0] == pytest.approx(THRESHOLDS[model], rel=1e-4)
    assert all(result.status in ("optimal", "stationary") for result in path.results)
    assert not np.allclose(path.x[0], path.x[1])


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("present", [0.0, 1e-6, 1e9])
def test_an_intercept_is_fitted_first_at_any_scale_and_present_weight(scale, present):
    model = "0.5*sum_squares(A@x + t - b) + lam*norm1(x)"
    path = pn.Problem(model, A=A, b=scale * b, lam=present, variables={"x": 12, "t": ()}).path("lam", count=3)
    assert path.values == pytest.approx(scale * np.abs(A.T @ (b - b.mean())).max() * np.geomspace(1, 1e-3, 3), 1e-8)
    assert not path["x"][0].any()
    assert path["t"].shape == (3,)
    assert path["t"][0] == pytest.approx(scale * b.mean())


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_trend_filtering_finds_its_weight_at_any_scale(scale):
    path = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(diff(x, 2))", b=scale * b, lam=1).path("lam", count=2)
    assert path.values[0] == pytest.approx(scale * dual_size(2), rel=1e-4)


def test_a_path_of_norm0_runs_from_no_entries_to_the_large_ones():
    path = pn.Problem("0.5*sum_squares(x - b) + lam*norm0(x)", b=b, lam=1).path("lam", count=5, ratio=0.01)
    assert not path.x[0].any()
    assert np.array_equal(path.x[-1] != 0, b**2 / 2 > path.values[-1])
    assert path.values[0] == pytest.approx(np.max(b**2) / 2, rel=0.1)


def test_each_point_is_the_soft_threshold_in_the_given_order():
    values = [0.5, 2.0, 0.0, 1.0]
    path = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=b, lam=1).path("lam", values)
    assert path.values.tolist() == values
    assert np.allclose(path.x, [b - np.clip(b, -lam, lam) for lam in values])


def test_a_path_leaves_the_problem_as_it_was():
    problem = pn.Problem(LASSO, DATA)
    before = pickle.dumps(problem.solve(warm_start=False).x)
    problem.path("lam", count=5)
    assert pickle.dumps(problem.solve(warm_start=False).x) == before


@pytest.mark.parametrize(
    "model",
    [
        f"{FIT} + lam*sum_squares(x)",
        f"{FIT} + lam*sum_squares(diff(x))",
        f"{FIT} + lam*sum_squares(x) + norm1(x)",
        f"{FIT} + lam*sum_squares(x) + norm1(diff(x, 2))",
        f"{FIT} + lam*sum(huber(x))",
        "0.5*sum_squares(A@x) + lam*norm1(x)",
        f"{FIT} + norm1(x) + lam",
    ],
)
def test_a_penalty_that_never_vanishes_asks_for_values(model):
    with pytest.raises(pn.ModelError, match="Pass the values"):
        pn.Problem(model, DATA).path("lam")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("lamb",), {}, "Did you mean 'lam'"),
        (("b",), {}, "single number"),
        (("lam", []), {}, "empty"),
        (("lam", [1.0, np.nan]), {}, "NaN"),
        (("lam", [1.0, np.inf]), {}, "finite"),
        (("lam", [-1.0]), {}, "negative weight"),
        (("lam",), {"count": 0}, "count"),
        (("lam",), {"ratio": 2}, "ratio"),
        (("lam",), {"tolerance": 1}, "no option 'tolerance'"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(pn.ModelError, match=message):
        pn.Problem(LASSO, DATA).path(*arguments, **options)


def test_uncertified_points_give_one_warning():
    with pytest.warns(pn.ConvergenceWarning, match="2 of the points, first at lam = 1") as caught:
        path = pn.Problem(LASSO, DATA).path("lam", [1.0, 0.5], method="fista", max_iter=1)
    assert len(caught) == 1
    assert [(result.method, result.status) for result in path.results] == [("fista", "user_limit")] * 2


def test_progress_is_shown_on_request(capsys):
    problem = pn.Problem(LASSO, DATA)
    problem.path("lam", count=3, progress=False)
    assert capsys.readouterr() == ("", "")
    problem.path("lam", count=3, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_a_path_pickles_and_prints():
    path = pn.Problem(LASSO, DATA).path("lam", count=3)
    copy = pickle.loads(pickle.dumps(path))
    assert np.array_equal(copy.x, path.x)
    assert "3 of 3" in repr(copy)
    assert "<table>" in copy._repr_html_()
