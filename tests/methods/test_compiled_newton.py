"""The compiled proximal Newton steps reach Clarabel's minimum on their own."""

import numpy as np
import pytest

import polynewton as pn
from polynewton.smooth.formulas import evaluate
from polynewton.smooth.kernels import Exp, Huber, Logistic
from polynewton.smooth.powers import AbsolutePower, PositivePower
from polynewton.steps.compiled_newton import compiled_steps
from tests.language.judge import clarabel

LOSSES = {
    "logistic": "sum(multiply(w, logistic(1 - multiply(y, A@x))))",
    "exponential": "sum(multiply(w, exp(-multiply(y, A@x))))",
    "poisson": "sum(exp(A@x) - multiply(w, A@x))",
    "huber": "sum(multiply(w, huber(A@x - y, 1.2)))",
    "squared hinge": "sum(multiply(w, square(pos(1 - multiply(y, A@x)))))",
    "cube": "sum(multiply(w, power(abs(A@x - y), 3)))",
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", ["norm1(x)", "norm1(x - 0.2) + sum_squares(x) subject to -0.1 <= x <= 0.3"])
def test_the_compiled_steps_alone_come_close_to_the_minimum(penalty, loss):
    rng = np.random.default_rng(0)
    data = {"A": rng.standard_normal((40, 12)), "y": rng.choice([-1.0, 1.0], 40), "w": rng.uniform(0.5, 2, 40)}
    model = f"{LOSSES[loss]} + {penalty}"
    program = pn.Problem(model, data)._instance.form.program
    point = compiled_steps(program.smooth.at(np.zeros(12)), program.penalty, 1e-6)
    value = point.value + program.penalty.value(point.x) + program.constant
    assert value == pytest.approx(clarabel(model, {"x": 12}, **data).value, rel=1e-8)


@pytest.mark.parametrize("loss", ["sum(exp(square(A@x - b)))", "sum(power(abs(A@x - b), 1.5))"])
def test_a_loss_without_a_formula_is_left_to_the_general_steps(loss):
    rng = np.random.default_rng(0)
    problem = pn.Problem(f"{loss} + 0.1*norm1(x)", A=rng.standard_normal((20, 4)), b=rng.uniform(-1, 1, 20))
    program = problem._instance.form.program
    start = program.smooth.at(np.zeros(4))
    assert compiled_steps(start, program.penalty, 1e-6) is start
    assert problem.solve().status == "optimal"


def test_a_whole_step_that_overshoots_is_dropped():
    program = pn.Problem("sum(exp(x) - 1000*x) + norm1(x)", variables={"x": 3})._instance.form.program
    start = program.smooth.at(np.zeros(3))
    assert compiled_steps(start, program.penalty, 1e-6) is start
    assert not start.x.any()


@pytest.mark.parametrize(
    "kernel",
    [Logistic(), Exp(), Huber(1.2), AbsolutePower(3), PositivePower(2), PositivePower(2.5)],
    ids=lambda k: k.name,
)
def test_a_formula_has_the_values_of_its_kernel_and_their_derivatives(kernel):
    u, step = np.array([-4.0, -1.5, -0.3, 0.2, 1.0, 5.0]), 1e-4
    value, slope, curvature = np.array([evaluate(*kernel.compiled_formula(), entry) for entry in u]).T
    behind, centre, ahead = (kernel.value(u + shift) for shift in (-step, 0.0, step))
    assert value == pytest.approx(centre, rel=1e-14)
    assert slope == pytest.approx((ahead - behind) / (2 * step), rel=1e-6)
    assert curvature == pytest.approx((ahead - 2 * centre + behind) / step**2, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("rows", [20, 80])
def test_the_compiled_steps_reach_the_minimum_on_nearly_equal_columns(rows):
    rng = np.random.default_rng(1)
    data = {"A": rng.standard_normal((rows, 1)) + 0.05 * rng.standard_normal((rows, 30))}
    data["y"], model = rng.choice([-1.0, 1.0], rows), "sum(logistic(-multiply(y, A@x))) + 0.05*norm1(x)"
    program = pn.Problem(model, data)._instance.form.program
    point = compiled_steps(program.smooth.at(np.zeros(30)), program.penalty, 1e-6)
    value = point.value + program.penalty.value(point.x)
    assert value == pytest.approx(clarabel(model, {"x": 30}, **data).value, rel=1e-8)
