"""An update that only moves bounds keeps the rest of the form, and must give what a new problem gives."""

import numpy as np
import pytest

import polynewton as pn
from tests.language.judge import clarabel

RNG = np.random.default_rng(0)
DATA = {"A": RNG.normal(size=(3, 6)), "C": RNG.normal(size=(3, 6)), "b": RNG.normal(size=6)}
LOSS = "sum_squares(x - b)/2"
KEPT = [
    f"{LOSS} subject to x[:3] == p, A@x <= 9",
    f"{LOSS} subject to x[:3] <= p, abs(x) <= 0.7, A@x <= 9",
    f"{LOSS} + norm1(x) subject to -2*x[:3] <= p + 2, x[::2] <= p",
    f"{LOSS} + norm1(C@x) subject to A@x == p, x <= 5",
    f"{LOSS} subject to p - 1 <= A@x + 0.5*C@x <= p, x[0] == p[0]",
    f"{LOSS} subject to A@x <= p, A@x <= 0.2, norm2(C@x) <= 1",
]
REBUILT = [
    f"{LOSS} subject to p*(A@x) <= 1",
    f"{LOSS} subject to abs(A@x) <= p + 2",
    f"{LOSS} + p@x[:3] subject to A@x <= p",
    f"{LOSS} + norm2(x) subject to A@x <= p",
    f"{LOSS} + tv(x) subject to x[:3] <= p",
    f"{LOSS} + sum(x[:3]**1.5) subject to x[:3] >= p",
]


@pytest.mark.parametrize("model", KEPT + REBUILT)
def test_updates_agree_with_clarabel_and_with_a_new_problem(model):
    data = {name: value for name, value in DATA.items() if name in model}
    problem = pn.Problem(model, data, p=np.full(3, 0.4))
    problem.solve()
    for p in np.random.default_rng(1).uniform(-0.6, 0.9, (5, 3)):
        smooth = problem._instance.form.program.smooth
        problem.update(p=p)
        assert (problem._instance.form.program.smooth is smooth) == (model in KEPT)
        result, fresh = problem.solve(), pn.Problem(model, data, p=p)
        assert result.value == pytest.approx(clarabel(model, {"x": (6,)}, p=p, **data).value, rel=1e-6, abs=1e-7)
        assert str(problem.canonical) == str(fresh.canonical)
        for own, other in zip(result.duals, fresh.solve().duals, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-6)


def test_bounds_that_come_to_contradict_each_other_are_infeasible_until_they_part():
    problem = pn.Problem("sum_squares(x) subject to x >= p, x <= 1", p=np.zeros(2))
    problem.update(p=[2.0, 0.5])
    with pytest.warns(pn.ConvergenceWarning, match="infeasible"):
        assert problem.solve().status == "infeasible"
    problem.update(p=[0.25, 0.5])
    assert problem.solve().x.tolist() == [0.25, 0.5]


def test_rows_whose_bounds_were_infinite_take_effect():
    problem = pn.Problem("sum_squares(x - 1) subject to A@x <= p", A=[[1, 1, 0], [0, 1, 1]], p=[np.inf, np.inf])
    assert problem.solve().value == 0
    problem.update(p=[1.0, np.inf])
    np.testing.assert_allclose(problem.solve().x, [0.5, 0.5, 1.0])


def test_a_bound_of_zero_on_differences_becomes_an_order():
    problem = pn.Problem("sum_squares(x - b) subject to diff(x) >= p", b=[3.0, 1.0, 2.0], p=0.5)
    problem.update(p=0.0)
    assert "isotonic" in str(problem.canonical)


def test_two_bounds_that_were_written_alike_both_move():
    problem = pn.Problem("sum_squares(x - 3) subject to x <= p, x <= q", variables={"x": 2}, p=0.0, q=0.0)
    problem.update(q=2.0)
    problem.update(p=1.0)
    assert problem.solve().x.tolist() == [1.0, 1.0]


def test_a_bound_is_not_taken_for_another_limit_on_the_same_rows():
    others = ", ".join(f"x[0] >= -{k}" for k in range(2, 14))
    problem = pn.Problem(f"sum_squares(x - 3) subject to x <= p, norm2(x) <= 0, {others}", variables={"x": 2}, p=0.0)
    problem.update(p=-1.0)
    with pytest.warns(pn.ConvergenceWarning, match="infeasible"):
        problem.solve()


def test_a_dual_follows_the_shape_of_its_constraint():
    problem = pn.Problem("sum_squares(x - 3) subject to reshape(x, (k, -1)) <= 1", variables={"x": 6}, k=2)
    problem.update(k=3)
    assert problem.solve().duals[0].shape == (3, 2)


def test_an_order_whose_bounds_are_all_infinite_has_zero_duals():
    result = pn.Problem("sum_squares(x - b) subject to diff(x) >= s", b=[3.0, 1.0, 2.0], s=-np.inf).solve()
    assert result.x.tolist() == [3, 1, 2] and result.duals[0].tolist() == [0, 0]


def test_an_earlier_result_keeps_its_own_bounds():
    problem = pn.Problem("sum_squares(x - 3) subject to x <= p", p=np.ones(2))
    first = problem.solve()
    problem.update(p=[5.0, 5.0])
    assert problem.solve().x.tolist() == [3.0, 3.0]
    np.testing.assert_allclose(first.sensitivity("p", [1.0, 2.0]), [1.0, 2.0], atol=1e-6)
