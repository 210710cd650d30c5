"""LSSSN and LSSSN-H."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import polynewton as pn
from tests.methods.convex_cases import GROUPS, PENALTIES, design, error_ratios, least_squares, optimum

METHODS = ["lsssn", "lsssn_h"]


def logistic_problem(columns=1.0):
    A, b = design(80)
    return pn.Problem("mean(logistic(-y*(A@x))) + 0.02*norm1(s*x)", A=A * columns, y=np.sign(b), s=columns)


@pytest.fixture(scope="module")
def logistic_optimum():
    (A, b), x = design(80), cp.Variable(24)
    loss = cp.sum(cp.logistic(cp.multiply(-np.sign(b), A @ x))) / 80
    return cp.Problem(cp.Minimize(loss + 0.02 * cp.norm1(x))).solve("CLARABEL")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("rows", "gain", "unit"), [(40, 1.0, 1.0), (15, 1e-6, 1e5)])
@pytest.mark.parametrize("name", PENALTIES)
def test_it_reaches_clarabels_optimum_in_any_units(name, rows, gain, unit, method):
    result = least_squares(name, rows, gain=gain, unit=unit).solve(method, max_iter=2000)
    assert result.status == "optimal"
    assert result.value == pytest.approx(gain**2 * optimum(name, rows), rel=1e-6, abs=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"step": 10}, {"step": 1e-2}, {"adaptive": True}, {"cg_iterations": 3}])
def test_every_option_leads_to_the_logistic_optimum(method, options, logistic_optimum):
    assert logistic_problem().solve(method, **options).value == pytest.approx(logistic_optimum, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_columns_of_very_different_sizes_cost_few_iterations(method, logistic_optimum):
    result = logistic_problem(np.geomspace(1e-3, 1e3, 24)).solve(method, max_iter=150)
    assert result.value == pytest.approx(logistic_optimum, rel=1e-6)


@pytest.mark.parametrize("build", [logistic_problem, lambda: least_squares("groups", 40)])
def test_the_tail_with_the_exact_hessian_is_superlinear(build):
    ratios = error_ratios(build(), "lsssn_h")
    assert ratios[-1] < min(0.01, 0.1 * ratios[:-2].max())


@pytest.mark.parametrize("method", METHODS)
def test_group_sparse_sigmoid_least_squares_meets_its_optimality_conditions(method):
    A, b = design(120)
    labels, mu = 1.0 * (b > 0), 0.01
    model = "0.5*mean((sigmoid(A@x) - y)**2) + mu*group_norm(x, g)"
    result = pn.Problem(model, A=A, y=labels, mu=mu, g=GROUPS).solve(method)
    fit = expit(A @ result.x)
    gradients, groups = (A.T @ ((fit - labels) * fit * (1 - fit)) / 120).reshape(-1, 4), result.x.reshape(-1, 4)
    sizes = np.linalg.norm(groups, axis=1)
    active = sizes > 0
    assert result.status == "stationary" and 0 < active.sum() < 6
    assert gradients[active] == pytest.approx(-mu * groups[active] / sizes[active, None], abs=1e-8)
    assert np.linalg.norm(gradients[~active], axis=1).max() <= mu


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_the_solution_stays_there(method):
    problem = least_squares("fused", 40)
    assert problem.solve(method, x0=problem.solve().x).iterations == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_nonconvex_penalty_is_refused(method):
    with pytest.raises(pn.ModelError, match="needs a convex penalty.*pgipn"):
        pn.Problem("sum_squares(x - b) + norm0(x)", b=[1.0, 2.0]).solve(method)
