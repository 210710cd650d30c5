"""The compiled logistic steps reach Clarabel's minimum on their own."""

import numpy as np
import pytest

import polynewton as pn
from polynewton.auto.small_logistic import approach
from tests.language.judge import clarabel

LOSS = "sum(multiply(w, logistic(1 - multiply(y, A@x))))"


@pytest.mark.parametrize("penalty", ["norm1(x)", "norm1(x - 0.2) + sum_squares(x) subject to -0.1 <= x <= 0.3"])
def test_the_compiled_steps_alone_come_close_to_the_minimum(penalty):
    rng = np.random.default_rng(0)
    data = {"A": rng.standard_normal((40, 12)), "y": rng.choice([-1.0, 1.0], 40), "w": rng.uniform(0.5, 2, 40)}
    model = f"{LOSS} + {penalty}"
    program = pn.Problem(model, data)._instance.form.program
    point = approach(program.smooth.at(np.zeros(12)), program.penalty, 1e-6)
    value = point.value + program.penalty.value(point.x) + program.constant
    assert value == pytest.approx(clarabel(model, {"x": 12}, **data).value, rel=1e-8)
