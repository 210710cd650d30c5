"""Nonconvex penalties beside coupled terms, limits on nonzeros, and ratios, against enumeration and Clarabel."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize

import polynewton as pn
from polynewton.program.iterate import Iterate

RNG = np.random.default_rng(3)
A = RNG.standard_normal((14, 7)) + 0.7 * RNG.standard_normal((14, 1))
B, C = RNG.standard_normal((6, 7)), RNG.standard_normal((2, 7))
DATA = {"A": A, "b": A @ [0.6, 0, 0.3, 0, 0, -0.4, 0.5] + 0.4 * RNG.standard_normal(14), "B": B, "C": C}
DATA |= {"mu": 0.1 * RNG.random(7) - 0.02, "S": A.T @ A / 14}
LOSS = "0.5*sum_squares(A@x - b)"


def least_squares(design, target, pinned):
    basis = null_space(pinned) if len(pinned) else np.eye(design.shape[1])
    return 0.5 * np.sum((design @ basis @ np.linalg.lstsq(design @ basis, target, rcond=None)[0] - target) ** 2)


def masks(size):
    return map(np.array, itertools.product([False, True], repeat=size))


def clarabel(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def stationary(model, data=DATA, **options):
    result = pn.Problem(model, data).solve(**options)
    assert result.status == "stationary" and result.residual <= 1e-8
    return result


@pytest.mark.parametrize("k", [1, 3, 5])
def test_best_subset_is_the_best_of_all_subsets(k):
    best = min(least_squares(A, DATA["b"], np.eye(7)[~mask]) for mask in masks(7) if mask.sum() == k)
    result = stationary(f"{LOSS} subject to norm0(x) <= {k}")
    assert np.count_nonzero(result.x) == k and result.value == pytest.approx(best)


def test_a_limit_with_a_budget_and_bounds_finds_the_best_support_and_its_duals():
    x, free = cp.Variable(7), cp.Parameter(7, nonneg=True)
    budget = cp.sum(x) == 1
    reference = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - DATA["b"])), [budget, x >= 0, x <= 0.4 * free])

    def on(mask):
        free.value = 1.0 * mask
        return reference.solve(solver="CLARABEL")

    result = stationary(f"{LOSS} subject to sum(x) == 1, 0 <= x <= 0.4, norm0(x) <= 3")
    assert result.value == pytest.approx(min(on(mask) for mask in masks(7) if mask.sum() == 3))
    on(result.x != 0)
    assert result.duals[0] == pytest.approx(budget.dual_value, abs=1e-5) and result.duals[2] == 0


GRID = np.vstack([np.kron(np.diff(np.eye(2), axis=0), np.eye(3)), np.kron(np.eye(2), np.diff(np.eye(3), axis=0))])


@pytest.mark.parametrize("rows", [B, np.diff(np.eye(7), 2, axis=0), np.pad(GRID, ((0, 0), (0, 1)))])
def test_counting_the_rows_of_a_matrix_finds_the_best_pattern(rows):
    best = min(least_squares(A, DATA["b"], rows[~mask]) + 0.4 * mask.sum() for mask in masks(len(rows)))
    assert stationary(f"{LOSS} + 0.4*norm0(B@x)", DATA | {"B": rows}).value == pytest.approx(best)


def test_the_plateaus_of_an_image_are_exact():
    truth = np.kron([[0.0, 2.0], [1.0, 0.0]], np.ones((5, 5)))
    image = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)
    model = "0.5*sum_squares(X - Y) + 0.1*(norm0(diff(X, axis=0)) + norm0(diff(X, axis=1)))"
    means = image.reshape(2, 5, 2, 5).mean(axis=(1, 3))
    result = stationary(model, {"Y": image})
    assert len(np.unique(result.x)) == 4 and result.x == pytest.approx(np.kron(means, np.ones((5, 5))))


@pytest.mark.parametrize("seed", range(3))
def test_absolute_errors_with_counted_jumps_find_the_best_segments(seed):
    y = np.random.default_rng(seed).standard_t(2, 9) + np.repeat([0, 3, 1], 3)
    cuts = (np.split(y, 1 + np.flatnonzero(mask)) for mask in masks(8))
    best = min(sum(np.abs(part - np.median(part)).sum() + 1.5 for part in parts) - 1.5 for parts in cuts)
    assert stationary("norm1(x - y) + 1.5*norm0(diff(x))", {"y": y}).value == pytest.approx(best)


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        ("mcp(x, 2, 0.4)", lambda size: np.maximum(2 - size / 0.4, 0)),
        ("scad(x, 0.5, 3)", lambda size: np.clip((1.5 - size) / 2, 0, 0.5)),
        ("sum(abs(x)**0.5)", lambda size: 0.5 / np.sqrt(size + 1e-8 * (size == 0))),
    ],
)
@pytest.mark.parametrize("rest", ["subject to C@x <= -0.2, sum(x) == 1", "+ 0.5*norm1(C@x)"])
def test_a_concave_penalty_ends_at_the_minimiser_of_its_own_tangent(penalty, slope, rest):
    found, x = stationary(f"{LOSS} + {penalty} {rest}").x, cp.Variable(7)
    tangent = 0.5 * cp.sum_squares(A @ x - DATA["b"]) + slope(np.abs(found)) @ cp.abs(x)
    if rest.startswith("+"):
        clarabel(tangent + 0.5 * cp.norm1(C @ x))
    else:
        clarabel(tangent, [C @ x <= -0.2, cp.sum(x) == 1])
    assert found == pytest.approx(x.value, abs=1e-4)


def test_the_certificate_refuses_too_many_nonzeros_an_unused_place_and_a_poor_fit():
    program = pn.Problem("0.5*sum_squares(x - c) subject to norm0(x) <= 2", c=[3.0, 2.0, 1.0]).canonical._form.program

    def passes(x):
        return Iterate.at(program, np.array(x), [np.array([3.0, 2.0, 1.0]) - x]).passes(1e-8)

    assert passes([3.0, 2.0, 0.0])
    assert not any(map(passes, ([3.0, 2.0, 1.0], [3.0, 2.0, 1e-15], [3.0, 0.0, 0.0], [3.0, 1.9, 0.0])))


def test_limits_add_up_and_count_shifted_entries():
    model = "sum_squares(x - c) subject to 2*(norm0(x[:2]) + norm0(x[2:] - 1)) <= 5"
    assert stationary(model, {"c": [3.0, 0.5, 1.2, -1.0]}).x.tolist() == [3, 0, 1, -1]


def test_a_path_over_the_limit_runs_from_zero_to_least_squares():
    path = pn.Problem(f"{LOSS} subject to norm0(x) <= k", DATA, k=1).path("k", [0, 2, 4, 7])
    assert [np.count_nonzero(result.x) for result in path.results] == [0, 2, 4, 7]
    assert [result.status for result in path.results] == ["optimal", "stationary", "stationary", "optimal"]


@pytest.mark.parametrize("rest", ["subject to norm0(x) <= k", "+ mcp(x, k/1.5, 0.4) subject to sum(x) == 1"])
def test_sensitivities_agree_with_finite_differences(rest):
    result, direction = stationary(f"{LOSS} {rest}", DATA | {"k": 3.0}), np.cos(np.arange(14))
    low, high = (
        stationary(f"{LOSS} {rest}", DATA | {"k": 3.0, "b": DATA["b"] + step * direction}, x0=result.x, tol=1e-11).x
        for step in (-1e-4, 1e-4)
    )
    assert result.sensitivity("b", direction) == pytest.approx((high - low) / 2e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "status"),
    [
        (f"{LOSS} subject to norm0(x) <= 2, sum(x) >= 2, sum(x) <= 1", "infeasible"),
        (f"{LOSS} subject to norm0(x) <= -1", "infeasible"),
        ("mu@x subject to norm0(x) <= 2", "unbounded"),
        (f"{LOSS} subject to norm0(x) <= 2, sum(x) == 1, x <= 0.3", "optimal_inaccurate"),
        ("maximize (mu@x - 1)/norm2(A@x) subject to sum(x) == 1, x >= 0", "optimal_inaccurate"),
    ],
)
def test_a_model_without_a_solution_is_not_called_stationary(model, status):
    with pytest.warns(pn.ConvergenceWarning):
        result = pn.Problem(model, DATA).solve()
    assert result.status == status
    assert "ssnal" not in [stage.name for stage in result.stages]


@pytest.mark.parametrize("limit", ["norm0(x) >= 2", "norm0(x) == 2", "mcp(x, 1, 3) <= 2", "norm0(x) <= sum(x)"])
def test_other_nonconvex_constraints_are_refused(limit):
    with pytest.raises(pn.ModelError):
        pn.Problem(f"{LOSS} subject to {limit}", DATA)


@pytest.mark.parametrize(
    ("risk", "in_cvxpy"),
    [("sqrt(quad_form(x, S))", lambda y: cp.norm2(A @ y) / np.sqrt(14)), ("norm1(A@x)", lambda y: cp.norm1(A @ y))],
)
@pytest.mark.parametrize("floor", [0.0, -0.5])
def test_a_ratio_reaches_the_optimum_of_its_homogeneous_form(risk, in_cvxpy, floor):
    y, limits = cp.Variable(7), f"subject to sum(x) == 1, x >= {floor}"
    least_risk = clarabel(in_cvxpy(y), [DATA["mu"] @ y == 1, y >= floor * cp.sum(y)])
    assert stationary(f"maximize mu@x/{risk} {limits}").value == pytest.approx(1 / least_risk)
    assert stationary(f"{risk}/(mu@x) {limits}").value == pytest.approx(least_risk)


def test_a_ratio_over_a_norm_may_stand_beside_other_terms():
    result = stationary("maximize mu@x/norm2(A@x) - 0.1*sum_squares(x) subject to sum(x) == 1, x >= 0")
    reference = minimize(
        lambda x: 0.1 * x @ x - DATA["mu"] @ x / np.linalg.norm(A @ x),
        np.full(7, 1 / 7),
        bounds=[(0, 1)] * 7,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-12,
    )
    assert result.value == pytest.approx(-reference.fun)
