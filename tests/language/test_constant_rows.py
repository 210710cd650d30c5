"""Rows of a constraint that hold no variable."""

import pytest

import polynewton as pn


@pytest.mark.parametrize(
    "constraint",
    [
        "hstack([x, 0.1 + 0.2]) == [1, 0.3]",
        "hstack([x, 0.1 + 0.2]) - [1, 0.3] == 0",
        "[-1, 0]*x + 0.1 + 0.2 <= [-0.7, 0.3]",
        "x >= 1, 0.1 + 0.2 - 0.3 <= 0",
        "x >= 1, 0 + (0 + (0.1 + 0.2 - 0.3)) <= 0",
        "[1, 0.1 + 0.2] <= hstack([x, 0.3]) <= inf",
    ],
)
def test_rounding_does_not_make_a_model_infeasible(constraint):
    assert pn.Problem(f"x**2 subject to {constraint}", variables={"x": ()}).solve().x == pytest.approx(1)


@pytest.mark.parametrize("constraint", ["hstack([x, 1e-20]) == [1, 0]", "hstack([x, 0.3 + 1e-12]) <= [1e20, 0.3]"])
def test_a_small_violation_that_is_not_rounding_does(constraint):
    with pytest.warns(pn.ConvergenceWarning):
        assert pn.Problem(f"x**2 subject to {constraint}", variables={"x": ()}).solve().status == "infeasible"


@pytest.mark.parametrize("constraint", ["1 <= hstack([x, 0.5]) <= 1e18", "1e18 >= hstack([x, 0.5]) >= 1"])
def test_a_huge_bound_on_the_other_side_excuses_no_violation(constraint):
    with pytest.warns(pn.ConvergenceWarning):
        assert pn.Problem(f"x**2 subject to {constraint}", variables={"x": ()}).solve().status == "infeasible"
