"""ZeroFPR."""

import itertools

import numpy as np
import pytest

import polynewton as pn
from tests.methods.convex_cases import PENALTIES, least_squares, optimum


@pytest.mark.parametrize(("rows", "gain", "unit"), [(40, 1.0, 1.0), (15, 1e6, 1e-5)])
@pytest.mark.parametrize("name", PENALTIES)
def test_it_reaches_clarabels_optimum_in_any_units(name, rows, gain, unit):
    result = least_squares(name, rows, gain=gain, unit=unit).solve("zerofpr")
    assert result.status == "optimal"
    assert result.value == pytest.approx(gain**2 * optimum(name, rows), rel=1e-6)


def test_it_needs_far_fewer_iterations_than_the_proximal_gradient_method():
    problem = least_squares("l1", 40)
    plain, accelerated = (problem.solve(method, warm_start=False).iterations for method in ("ista", "zerofpr"))
    assert accelerated < plain / 4


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_subset_when_the_signal_is_clear(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 8))
    b = A[:, :3] @ [2.0, -1.5, 1.0] + 0.2 * rng.standard_normal(40)
    subsets = (list(s) for size in range(1, 9) for s in itertools.combinations(range(8), size))
    best = min(0.5 * np.linalg.lstsq(A[:, subset], b)[1][0] + len(subset) for subset in subsets)
    result = pn.Problem("0.5*sum_squares(A@x - b) + norm0(x)", A=A, b=b).solve("zerofpr")
    assert result.status == "stationary"
    assert result.value == pytest.approx(best)


def test_it_stays_inside_the_domain_of_a_poisson_loss():
    counts = np.array([4.0, 0.5, 30.0])
    result = pn.Problem("sum(kl_div(y, x)) + 3*norm1(x)", y=counts).solve("zerofpr", x0=np.full(3, 100.0))
    assert result.x == pytest.approx(counts / 4)


def test_a_step_that_is_too_long_is_shortened():
    assert least_squares("l1", 40).solve("zerofpr", step=1e3, memory=3).value == pytest.approx(optimum("l1", 40))
