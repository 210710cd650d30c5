"""Models with exponentials, logarithms and powers, against closed forms and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import polynewton as pn
from polynewton.program.conic_form import conic_form
from polynewton.program.iterate import Iterate

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(12, 6)), RNG.normal(size=12), RNG.normal(size=6)
P = A.T @ A / 12
CONSTRAINTS = {
    "sum(exp(A@x - b)) <= 30": lambda x: cp.sum(cp.exp(A @ x - B)) <= 30,
    "log_sum_exp(A@x) <= 3": lambda x: cp.log_sum_exp(A @ x) <= 3,
    "sum(logistic(A@x + b)) <= 14": lambda x: cp.sum(cp.logistic(A @ x + B)) <= 14,
    "sum(log(A@x + 2)) >= 5": lambda x: cp.sum(cp.log(A @ x + 2)) >= 5,
    "sum(log1p(A@x)) >= -2": lambda x: cp.sum(cp.log1p(A @ x)) >= -2,
    "sum(entr(x)) >= 1": lambda x: cp.sum(cp.entr(x)) >= 1,
    "sum(kl_div(x, x[::-1]/2 + 1)) <= 1": lambda x: cp.sum(cp.kl_div(x, x[::-1] / 2 + 1)) <= 1,
    "sum(abs(A@x - b)**1.5) <= 20": lambda x: cp.sum(cp.abs(A @ x - B) ** 1.5) <= 20,
    "sum(pos(A@x)**3) <= 2": lambda x: cp.sum(cp.pos(A @ x) ** 3) <= 2,
    "sum(sqrt(A@x + 1)) >= 11": lambda x: cp.sum(cp.sqrt(A @ x + 1)) >= 11,
    "sum(power(A@x + 1, -2)) <= 30": lambda x: cp.sum(cp.power(A @ x + 1, -2)) <= 30,
    "exp(sum_squares(x)) + quad_form(x, P) <= 4": lambda x: cp.exp(cp.sum_squares(x)) + cp.quad_form(x, P) <= 4,
    "sum(huber(A@x, 0.3)) + sum(exp(x)) <= 9": lambda x: cp.sum(cp.huber(A @ x, 0.3)) + cp.sum(cp.exp(x)) <= 9,
    "log(3 - sum(x**4)) >= x[0]": lambda x: cp.log(3 - cp.sum(x**4)) >= x[0],
}


def problem_of(model, **data):
    known = {name: value for name, value in {"A": A, "b": B, "c": C, "P": P}.items() if name in _names(model)}
    return pn.Problem(model, variables={"x": 6}, **known | data)


def _names(model):
    return "".join(letter if letter.isalnum() else " " for letter in model).split()


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_a_smooth_constraint_gives_clarabels_value_and_dual(constraint):
    result = problem_of(f"c@x + 0.1*norm1(x) subject to {constraint}, -5 <= x <= 5").solve()
    x = cp.Variable(6)
    theirs = CONSTRAINTS[constraint](x)
    value = cp.Problem(cp.Minimize(C @ x + 0.1 * cp.norm1(x)), [theirs, cp.abs(x) <= 5]).solve("CLARABEL")
    assert result.status == "optimal" and result.value == pytest.approx(value, abs=1e-6)
    assert np.ravel(result.duals[0]) == pytest.approx(np.ravel(theirs.dual_value), abs=2e-3)
    assert {stage.name for stage in result.stages} <= {"conic_form", "presolve", "interior_point", "polish"}
    assert result.stages[0].name == "conic_form" and result.iterations < 35


@pytest.mark.parametrize(
    "objective",
    ["sum(exp(exp(A@x)) + 2*logistic(-A@x))", "sum(exp(2*x + x**2))", "log_sum_exp(A@x) - sum(log(x + 1)) + 3"],
)
def test_the_conic_form_of_an_objective_has_the_value_that_newtons_method_finds(objective):
    from polynewton.driver.driver import Driver, Plan

    result = problem_of(objective).solve()
    driver = Driver(Iterate.at(conic_form(result._instance.form.program).program), Plan())
    assert driver.solve().objective == pytest.approx(result.value, rel=1e-7) and driver.certified


@pytest.mark.parametrize("g", [[1.0, 2.0], [3.0, 0.5, 1.0, 2.0]])
def test_a_relative_entropy_is_certified_with_entries_at_the_origin(g):
    model = "sum(rel_entr(w, w + g*p)) subject to sum(w) == 1, sum(p) == 1, w >= 0, p >= 0"
    result = pn.Problem(model, variables={"w": len(g), "p": len(g)}, g=np.array(g)).solve()
    assert result.status == "optimal" and result.value == pytest.approx(-np.log(1 + max(g)), abs=1e-8)
    assert result.subspace.dim <= 2 * len(g) - 2


@pytest.mark.parametrize(("shape", "power"), [((12, 6), 1.5), ((8, 20), 1.5), ((40, 10), 1.2)])
def test_a_power_below_two_is_certified_at_an_exact_fit(shape, power):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=shape)
    result = pn.Problem(f"sum(power(abs(A@x - b), {power}))", A=matrix, b=matrix @ rng.normal(size=shape[1])).solve()
    assert result.status == "optimal" and result.value < 1e-14


@pytest.mark.parametrize("weight", [1e-2, 1e-4, 1e-7])
def test_an_entropy_with_a_tiny_weight_gives_the_soft_minimum(weight):
    c = np.random.default_rng(2).normal(size=30)
    result = pn.Problem("c@x - t*sum(entr(x)) subject to sum(x) == 1, x >= 0", c=c, t=weight).solve()
    expected = c.min() - weight * np.log(np.exp((c.min() - c) / weight).sum())
    assert result.status == "optimal" and result.value == pytest.approx(expected, abs=1e-8)


@pytest.mark.filterwarnings("ignore:The status")
@pytest.mark.parametrize(
    ("model", "status"),
    [
        ("c@x subject to sum(exp(x)) <= 40", "unbounded"),
        ("c@x subject to log_sum_exp(x) <= 1", "unbounded"),
        ("-sum(x) subject to sum(log(x)) >= 1", "unbounded"),
        ("c@x subject to sum(exp(x)) <= 5, sum(x) >= 0", "infeasible"),
        ("c@x subject to sum(entr(x)) >= 2, sum(x) == 1", "infeasible"),
    ],
)
def test_a_model_without_a_solution_is_proved_so(model, status):
    assert problem_of(model).solve().status == status


def test_a_smooth_constraint_keeps_its_subspace_and_its_warm_start():
    problem = problem_of("-c@x subject to sum(exp(x)) <= 1", c=np.arange(1.0, 7.0))
    result = problem.solve()
    assert result.x == pytest.approx(np.log(np.arange(1, 7) / 21), abs=1e-10)
    assert result.exact and result.subspace.dim == 5 and result.duals[0] == pytest.approx(21)
    assert problem.solve().stages[0].name == "warm_start"


def test_a_conic_certificate_does_not_cover_a_point_that_breaks_the_models_constraint():
    from polynewton.driver.driver import Driver, Plan

    loose, tight = (problem_of(f"-sum(x) subject to sum(exp(x)) <= {limit}").solve() for limit in (7, 6))
    form = conic_form(loose._instance.form.program)
    conic = Driver(Iterate.at(form.program), Plan()).solve()
    for result, holds in ((loose, True), (tight, False)):
        program = result._instance.form.program
        assert Iterate(program, program.smooth.at(conic.x[:6]), reformulated=conic).passes(1e-8) == holds
