"""Models whose answer is one prox, at lengths where they take single passes."""

import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

import polynewton as pn
from polynewton.penalties import chain
from polynewton.penalties.chain import Chain
from polynewton.program.iterate import Iterate

SIZE = 12_000
RNG = np.random.default_rng(0)
SIGNAL = np.repeat(RNG.normal(size=12), 1000) + np.linspace(0, 5, SIZE) + RNG.normal(size=SIZE)


def assert_one_exact_prox(result):
    assert [stage.name for stage in result.stages] == ["prox"] and result.exact and result.status == "optimal"


@pytest.mark.parametrize("weights", [3.0, RNG.uniform(0, 5, SIZE - 1) * (RNG.random(SIZE - 1) < 0.99)])
def test_total_variation_meets_its_optimality_conditions(weights):
    result = pn.Problem("0.5*sum_squares(x - y) + norm1(w*diff(x))", y=SIGNAL, w=weights).solve()
    assert_one_exact_prox(result)
    sums, jumps = np.cumsum(result.x - SIGNAL), np.diff(result.x)
    assert abs(sums[-1]) < 1e-9 and (np.abs(sums[:-1]) <= weights + 1e-9).all()
    np.testing.assert_allclose(sums[:-1][jumps != 0], (weights * np.sign(jumps))[jumps != 0], atol=1e-9)


@pytest.mark.parametrize("weight", [1e-3, 0.5, 40.0, 1e9])
@pytest.mark.parametrize("y", [np.sin(np.linspace(0, 9, SIZE)), np.round(SIGNAL), 1e6 + SIGNAL], ids=range(3))
def test_smooth_tied_and_distant_signals_are_denoised_in_one_prox(y, weight):
    result = pn.Problem("0.5*sum_squares(x - y) + w*tv(x)", y=y, w=weight).solve()
    sums, jumps, rounding = np.cumsum(result.x - y), np.diff(result.x), 1e-12 * np.abs(y).sum()
    assert result.status == "optimal" and abs(sums[-1]) < rounding and np.abs(sums).max() <= weight + rounding
    np.testing.assert_allclose(sums[:-1][jumps != 0], weight * np.sign(jumps[jumps != 0]), atol=rounding)


@pytest.mark.parametrize(("constraint", "sign", "scale"), [("diff(x) >= 0", 1, 1), ("4*diff(x) <= 0", -1, 4)])
def test_isotonic_regression_has_the_known_point_and_duals(constraint, sign, scale):
    result = pn.Problem(f"sum_squares(x - y) subject to {constraint}", y=sign * SIGNAL).solve()
    assert_one_exact_prox(result)
    expected = isotonic_regression(SIGNAL)
    np.testing.assert_allclose(sign * result.x, expected, atol=1e-12)
    np.testing.assert_allclose(scale * result.duals[0], 2 * np.cumsum(SIGNAL - expected)[:-1], atol=1e-8)


def test_a_projection_is_one_prox():
    result = pn.Problem("sum_squares(x - y) subject to norm2(x) <= 2", y=SIGNAL).solve()
    assert_one_exact_prox(result)
    np.testing.assert_allclose(result.x, 2 * SIGNAL / np.linalg.norm(SIGNAL), atol=1e-14)


def test_a_warm_start_does_not_move_the_answer():
    problem = pn.Problem("0.5*sum_squares(x - y) + 3*tv(x)", y=SIGNAL)
    assert np.array_equal(problem.solve().x, problem.solve().x)


@pytest.mark.parametrize("weight", [2.9, 3.1])
def test_the_answer_to_a_nearby_weight_is_not_certified(weight):
    program = pn.Problem("0.5*sum_squares(x - y) + 3*tv(x)", y=SIGNAL)._instance.form.program
    other = pn.Problem("0.5*sum_squares(x - y) + w*tv(x)", y=SIGNAL, w=weight).solve().x
    assert not Iterate.at(program, other).passes(1e-6)


@pytest.mark.parametrize("noise", [0.0, 1e-3, 1.0])
@pytest.mark.parametrize("ends", [(-2.0, 1.0), (-np.inf, 0.5), (0.0, np.inf)])
def test_single_passes_agree_with_the_dynamic_programme(ends, noise, monkeypatch):
    def measures():
        penalty = Chain(SIZE, *ends)
        x = penalty.prox(SIGNAL, 1.0)
        z = SIGNAL - x + noise * np.cos(np.arange(SIZE))
        return x, penalty.value(x), penalty.subgradient_residual(x, z), penalty.multipliers(x, z).own

    fast = measures()
    monkeypatch.setattr(chain, "_LONG", np.inf)
    for own, expected in zip(fast, measures()):
        np.testing.assert_allclose(own, expected, atol=1e-8)
