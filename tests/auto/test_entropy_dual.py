"""Entropies under linear constraints, against Sinkhorn's scaling, closed forms and Clarabel."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import polynewton as pn
from tests.language.judge import clarabel

TRANSPORT = "sum(C*X) - e*sum(entr(X)) subject to sum(X, axis=0) == a, sum(X, axis=1) == b"
RNG = np.random.default_rng(0)
COSTS, MARGINS = RNG.random((12, 12)), RNG.dirichlet(np.ones(12), 2)
Z, Q = 1.0 * (RNG.random((4, 40)) < 0.4), RNG.uniform(0.5, 2, 40)
TOTALS = Z @ (Q * RNG.uniform(0.7, 1.8, 40))


def solved(problem):
    result = problem.solve()
    assert result.status == "optimal" and {stage.name for stage in result.stages} <= {"entropy_dual", "polish"}
    return result


def test_every_entry_of_a_transport_plan_has_the_digits_of_sinkhorns():
    (a, b), plan = MARGINS, np.exp(-COSTS / 0.02)
    for _ in range(5000):
        plan *= a / plan.sum(axis=0)
        plan *= (b / plan.sum(axis=1))[:, None]
    assert plan.min() < 1e-15
    np.testing.assert_allclose(solved(pn.Problem(TRANSPORT, C=COSTS, e=0.02, a=a, b=b)).x, plan, rtol=1e-8)


def test_unbalanced_transport_matches_its_scaling_iteration():
    """See Chizat, Peyre, Schmitzer and Vialard, "Scaling algorithms for unbalanced optimal transport problems"."""
    model = "sum(C*X) - 0.05*sum(entr(X)) + sum(kl_div(sum(X, axis=0), a)) + sum(kl_div(sum(X, axis=1), b))"
    (a, b), kernel, u = MARGINS, np.exp(-COSTS / 0.05 - 1), np.ones(12)
    for _ in range(1000):
        v = (a / (u @ kernel)) ** (1 / 1.05)
        u = (b / (kernel @ v)) ** (1 / 1.05)
    np.testing.assert_allclose(solved(pn.Problem(model, C=COSTS, a=a, b=b)).x, u[:, None] * kernel * v, rtol=1e-8)


def test_a_tiny_entropy_leaves_the_best_assignment():
    result = solved(pn.Problem(TRANSPORT, C=COSTS, e=1e-5, a=1, b=1))
    assert result.x.argmax(axis=1).tolist() == linear_sum_assignment(COSTS)[1].tolist()


@pytest.mark.parametrize(
    "model",
    [
        "sum(kl_div(x, q)) subject to Z@x == t",
        "sum(kl_div(x, q)) subject to Z@x == t, x <= 1.4*q, x >= 0.9*q",
        "sum(q*rel_entr(x, q)) subject to abs(Z@x - t) <= 0.05*t",
        "q@x - sum(entr(2*x)) - sum(entr(x[:9])) subject to Z@x >= t, sum(x) <= 40",
        "100*sum_squares(Z@x - t) + sum(kl_div(x, q))",
        "5*sum(kl_div(Z@x, t)) + q@x - 0.1*sum(entr(x)) subject to sum(x) <= 50",
    ],
)
def test_calibration_and_its_updates_match_clarabel(model):
    problem = pn.Problem(model, Z=Z, q=Q, t=TOTALS)
    for totals in (TOTALS, 0.97 * TOTALS):
        problem.update(t=totals)
        expected = clarabel(model, {"x": (40,)}, Z=Z, q=Q, t=totals).value
        assert solved(problem).value == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_a_row_may_force_entries_to_zero():
    result = pn.Problem("-sum(entr(x)) subject to sum(x[:2]) == 0, sum(x) == 1", variables={"x": 6}).solve()
    np.testing.assert_allclose(result.x, [0, 0, 0.25, 0.25, 0.25, 0.25], atol=1e-10)


def test_totals_that_no_positive_weights_meet_are_infeasible():
    with pytest.warns(pn.ConvergenceWarning):
        assert pn.Problem("sum(kl_div(x, q)) subject to Z@x == -t", Z=Z, q=Q, t=TOTALS).solve().status == "infeasible"


def test_bounds_may_pin_an_entry_to_the_edge_of_the_domain():
    result = pn.Problem("maximize sum(entr(x)) subject to x[0] == 0", variables={"x": 3}).solve()
    np.testing.assert_allclose(result.x, [0, 1 / np.e, 1 / np.e], atol=1e-7)
