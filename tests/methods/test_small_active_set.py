"""Small models that are solved again and again with new data."""

import numpy as np
import pytest

import polynewton as pn
from tests.language.judge import clarabel

SHAPES = {"X": (2, 11), "U": (1, 10)}
PLANT = {"A": np.array([[1, 0.1], [0, 1]]), "B": np.array([[0.005], [0.1]])}
DYNAMICS = "subject to X[:, 1:] == A@X[:, :-1] + B@U, X[:, 0] == start, abs(U) <= 1"


@pytest.mark.parametrize(
    "effort", ["0.1*sum_squares(U)", "0.01*sum_squares(U) + 0.1*norm1(diff(U, axis=1)) + sum(abs(U))"]
)
def test_a_control_loop_follows_clarabel_from_warm_starts(effort):
    model, start = f"sum_squares(X) + {effort} {DYNAMICS}", np.array([1.0, 0.5])
    problem, routes = pn.Problem(model, PLANT, start=start, variables=SHAPES), []
    for _ in range(8):
        result = problem.solve()
        assert result.exact and result.value == pytest.approx(
            clarabel(model, SHAPES, start=start, **PLANT).value, rel=1e-7
        )
        routes.append(result.stages[-1].name)
        problem.update(start=(start := result["X"][:, 1]))
    assert effort != "0.1*sum_squares(U)" or routes[1:] == ["small_active_set"] * 7


def test_an_update_that_makes_the_model_infeasible_is_seen():
    problem = pn.Problem(
        f"sum_squares(X) + sum_squares(U) {DYNAMICS}, X <= 2", PLANT, start=[1.0, 0.0], variables=SHAPES
    )
    problem.solve()
    problem.update(start=[1.9, 1.9])
    with pytest.warns(pn.ConvergenceWarning, match="infeasible"):
        assert problem.solve().status == "infeasible"


def test_dense_rows_with_several_kinks_follow_clarabel():
    model = "sum_squares(A@x - b) + norm1(x) + sum(pos(x - 0.3)) + sum(pos(C@x - 0.1)) subject to E@x <= 0, x >= -0.4"
    routes = []
    for rng in map(np.random.default_rng, range(10)):
        data = {name: rng.normal(size=(rows, 8)) for name, rows in (("A", 12), ("C", 4), ("E", 3))}
        problem = pn.Problem(model, data, b=(b := 2 * rng.normal(size=12)))
        problem.solve()
        problem.update(b=(b := b + 0.2 * rng.normal(size=12)))
        result, expected = problem.solve(), clarabel(model, {"x": (8,)}, b=b, **data).value
        assert result.exact and result.value == pytest.approx(expected, rel=1e-7)
        routes.append(result.stages[-1].name)
    assert routes.count("small_active_set") >= 6
