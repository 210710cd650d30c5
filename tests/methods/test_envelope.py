"""The forward-backward envelope, and its lower bound without a prox."""

import numpy as np
import pytest

import polynewton as pn
from polynewton.steps.envelope import envelope, envelope_floor
from polynewton.steps.linesearch import prox_step


@pytest.mark.parametrize("penalty", ["norm1(x)", "2*norm_inf(x)", "tv(x)", "norm1(x) subject to x >= -0.1"])
def test_a_tangent_of_the_penalty_bounds_the_envelope_and_touches_it_at_its_own_point(penalty):
    rng, step = np.random.default_rng(0), 0.02
    data = {"A": rng.standard_normal((6, 10)), "b": rng.standard_normal(6)}
    program = pn.Problem(f"sum_squares(A@x - b) + {penalty}", data)._instance.form.program
    points = [program.smooth.at(scale * rng.standard_normal(10)) for scale in (0.01, 0.1, 1, 1, 10)]
    trials = [prox_step(point, program.penalty, step) for point in points]
    floors = np.array([[envelope_floor(point, known, program.penalty, step) for known in trials] for point in points])
    values = np.array([envelope(trial, program.penalty) for trial in trials])
    np.testing.assert_allclose(floors.diagonal(), values, rtol=1e-10)
    assert (floors <= values[:, None] + 1e-9).all()
