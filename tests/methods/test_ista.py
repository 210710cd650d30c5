import numpy as np
import pytest

import polynewton as pn
from polynewton.methods.ista import MOMENTUM_RULES
from tests.methods.convex_cases import PENALTIES, design, least_squares, optimum


@pytest.mark.parametrize("method", ["ista", "fista", "newton_ista", "newton_fista", "ssnal", "admm", "interior_point"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_method_reaches_clarabels_optimum_in_any_units(penalty, method):
    for rows, gain, unit in ((40, 1.0, 1.0), (30 if method == "ista" else 15, 1e5, 1e-4)):
        result = least_squares(penalty, rows, gain=gain, unit=unit).solve(method)
        assert result.status == "optimal"
        assert result.value / gain**2 == pytest.approx(optimum(penalty, rows), rel=1e-7, abs=1e-8)


def logistic_lasso():
    A, b = design(80)
    y = np.sign(b + 2 * np.random.default_rng(1).standard_normal(80))
    return pn.Problem("sum(logistic(-y*(A@x))) + 2*norm1(x)", A=A, y=y)


def test_newton_ista_converges_quadratically_on_a_logistic_loss():
    solution, points = logistic_lasso().solve(tol=1e-13).x, []
    start = solution * (1 + 0.3 * np.cos(np.arange(len(solution))))
    options = {"switch": np.inf, "safeguard": False, "tol": 1e-13}
    logistic_lasso().solve("newton_ista", x0=start, callback=lambda p: points.append(p.x), **options)
    errors = np.linalg.norm(np.array(points) - solution, axis=1)
    errors = errors[(errors > 1e-14) & (errors < 0.1)]
    assert len(errors) >= 3
    assert (errors[1:] <= 3 * errors[:-1] ** 2).all()


def test_safeguarded_newton_ista_ends_in_a_quadratic_tail_too():
    solution, points = logistic_lasso().solve(tol=1e-13).x, []
    logistic_lasso().solve("newton_ista", tol=1e-13, callback=lambda p: points.append(p.x))
    errors = np.linalg.norm(np.array(points) - solution, axis=1)
    tail = errors[(errors > 1e-14) & (errors < 1e-2)]
    assert len(tail) >= 2 and (tail[1:] <= 3 * tail[:-1] ** 2).all()


@pytest.mark.parametrize("momentum", MOMENTUM_RULES)
@pytest.mark.parametrize("options", [{}, {"backtracking": False}, {"step": 2e-3}, {"switch": 1e-3, "safeguard": False}])
def test_step_and_momentum_rules_agree(momentum, options):
    result = least_squares("l1", 40).solve("newton_fista", momentum=momentum, **options)
    assert result.value == pytest.approx(optimum("l1", 40), rel=1e-8)


@pytest.mark.parametrize("method", ["newton_ista", "newton_fista"])
def test_safeguard_converges_from_far_away(method):
    far = 30 * np.cos(np.arange(24))
    np.testing.assert_allclose(logistic_lasso().solve(method, x0=far).x, logistic_lasso().solve().x, atol=1e-9)


def test_degenerate_example_of_remark_3_4_is_solved_exactly():
    result = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[2, -1]).solve("newton_ista", x0=[1.1, -0.1])
    assert result.x.tolist() == [pytest.approx(1, abs=1e-15), 0]
    assert result.subspace.dim == 2 and result.tilt_stable
