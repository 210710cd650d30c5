"""Means, ratios, running maxima and cone constraints in model strings."""

import cvxpy as cp
import numpy as np
import pytest

import polynewton as pn
from tests.differential import conic

rng = np.random.default_rng(0)
B, w = rng.uniform(0.5, 2.0, (3, 2)), np.array([1.0, 0.0, 3.0])


@pytest.mark.parametrize(
    "text",
    [
        "geo_mean(X, [1, 2, 3, 4, 0, 6])",
        "geo_mean(X, w, axis=0)",
        "geo_mean(X, axis=1, keepdims=True)",
        "harmonic_mean(X)",
        "pnorm(X, 0.5)",
        "pnorm(X, -2)",
        "-pnorm(X, 3)",
        "-inv_prod(X)",
        "-xexp(X)",
        "-cummax(X)",
        "-cummax(X, axis=1)",
        "-cvar(X[:, 0], 0.5)",
        "-quad_over_lin(X, X[0, 1], axis=0)",
        "-quad_over_lin(X, 3)",
    ],
)
def test_an_atom_has_cvxpys_value_of_data_and_of_a_variable(text):
    expected = eval(text, vars(cp) | {"X": cp.Constant(B), "w": w}).value
    np.testing.assert_allclose(
        pn.Problem(f"sum_squares(y - {text})", {"X": B, "w": w}, variables={"y": np.shape(expected)}).solve().x,
        expected,
    )
    result = pn.Problem(f"maximize sum({text}) subject to X == B", B=B, w=w).solve()
    assert result.status == "optimal" and result.value == pytest.approx(expected.sum(), rel=1e-7)


def test_a_weighted_geometric_mean_spends_the_budget_in_proportion_along_a_path():
    prices, shares = np.array([1.0, 2.0, 4.0]), np.array([0.2, 0.3, 0.5])
    problem = pn.Problem("maximize geo_mean(x, a) subject to p@x <= budget", a=shares, p=prices, budget=2.0)
    result = problem.solve()
    assert result.status == "optimal" and "cones" in str(problem.canonical)
    np.testing.assert_allclose(result.x, 2 * shares / prices, rtol=1e-7)
    assert result.duals[0] == pytest.approx(np.prod((shares / prices) ** shares))
    np.testing.assert_allclose(problem.path("budget", [3.0, 1.0]).x, np.outer([3, 1], shares / prices), rtol=1e-7)


@pytest.mark.parametrize("atom", ["-geo_mean(x)", "-harmonic_mean(x)", "sum(xexp(x))", "quad_over_lin(x, x[0])"])
def test_a_domain_holds_without_weight(atom):
    result = pn.Problem(f"sum_squares(x - b) + 0*({atom})", b=[-1.0, 2.0]).solve()
    np.testing.assert_allclose(result.x, [0, 2], atol=1e-8)


@pytest.mark.parametrize(
    "cone",
    ["ExpCone(x[0], x[1], x[2])", "PowCone3D(x[0], x[1], x[2], 0.3)", "PowConeND(x[:2], x[2], a)", "SOC(x[0], x[1:])"],
)
def test_the_dual_of_a_projection_onto_a_cone_is_the_displacement(cone):
    b, a, x = np.array([1.0, 0.5, -2.0]), np.array([0.3, 0.7]), cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum_squares(x - b)), [eval(cone, vars(cp) | {"x": x, "a": a})]).solve(solver=cp.CLARABEL)
    result = pn.Problem(f"0.5*sum_squares(x - b) subject to {cone}", b=b, a=a).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, x.value, atol=1e-3)
    np.testing.assert_allclose(result.duals[0], result.x - b, atol=1e-7)


def test_many_cones_in_a_row_are_joined_and_keep_their_duals():
    b = rng.standard_normal((14, 3))
    cones = ", ".join(f"PowCone3D(X[{i}, 0], X[{i}, 1], X[{i}, 2], 0.4)" for i in range(14))
    result = pn.Problem(f"0.5*sum_squares(X - b) subject to {cones}", b=b).solve()
    np.testing.assert_allclose(result.duals, result.x - b, atol=1e-7)


def test_the_new_names_can_still_be_data_variables_and_functions():
    assert pn.Problem("sum_squares(SOC - cvar) subject to SOC <= geo_mean", cvar=[3.0], geo_mean=1).solve().x == [1]

    class Squares(pn.Smooth):
        def value(self, x):
            return x @ x

        def gradient(self, x):
            return 2 * x

    own = Squares()
    np.testing.assert_allclose(pn.Problem("SOC(x) + sum_squares(x - b)", SOC=own, b=[2.0, 4.0]).solve().x, [1, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("geo_mean(x)", "not convex"),
        ("-geo_mean(abs(x))", "not convex"),
        ("-geo_mean(x, [1, 2])", "a weight for each entry"),
        ("-geo_mean(x, [1, -1, 1])", "must not be negative"),
        ("harmonic_mean(-w)", "must not be negative"),
        ("pnorm(x, 0)", "no order 0"),
        ("cvar(x, 1)", "below 1"),
        ("quad_over_lin(x, x)", "one number"),
        ("quad_over_lin(x, 0)", "above 0"),
        ("sum(xexp(abs(x) - 1))", "not convex"),
        ("sum(ExpCone(x, x, x))", "constraint by itself"),
        ("0 subject to SOC(1, x) <= 0", "constraint by itself"),
        ("0 subject to norm1(x)", "comparison"),
        ("0 subject to SOC(1, abs(x))", "affine"),
        ("0 subject to PowCone3D(x, x, x, 1)", "between 0 and 1"),
        ("0 subject to PowConeND(x, 1, w)", "add up to 1"),
    ],
)
def test_a_misuse_is_refused_with_its_cause(text, cause):
    with pytest.raises(pn.ModelError, match=cause):
        pn.Problem(f"sum_squares(x - w) + {text}", w=w).solve()


def test_random_models_get_no_false_status():
    verdicts = {seed: conic.judge(seed) for seed in range(20)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.fault or not verdict.settled} == {}
