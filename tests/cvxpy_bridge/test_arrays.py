"""Expressions of more than two dimensions."""

import cvxpy as cp
import numpy as np
import pytest

from polynewton.cvxpy import translate
from tests.cvxpy_bridge.judge import compare

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
rng = np.random.default_rng(0)
B, C = rng.uniform(0.5, 2.0, (2, 2, 3, 3))

EXPRESSIONS = {
    "broadcasts": lambda X: cp.abs(cp.multiply(C[0], X) / C - X[:, :1] + C[0, 0]),
    "moves": lambda X: cp.concatenate([X.T, cp.swapaxes(X, 0, 2), cp.reshape(X, (3, 3, 2), order="F")], axis=1),
    "stacks of matrices": lambda X: cp.stack([X[0], X[1].T]),
    "sums": lambda X: cp.sum(X, axis=(0, 2), keepdims=True) + cp.sum(X, axis=-1)[:, :, None] + cp.sum(X),
    "reductions": lambda X: cp.max(X, axis=1) + cp.norm1(X, axis=2) + cp.sum_squares(X, axis=1) + cp.norm_inf(X),
    "running": lambda X: cp.cumsum(X, axis=1) + cp.cummax(X, axis=2),
    "means": lambda X: -cp.geo_mean(X, [1, 2, 3, 0, 1, 1], axis=(0, 2)),
    "products": lambda X: C @ X + X @ C[0] + C[1] @ X,
    "traces": cp.trace,
    "einsum": lambda X: cp.einsum("ijk,ikl->jl", X, C),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_has_cvxpys_value_in_each_entry(name):
    X = cp.Variable(B.shape, value=B)
    expression = EXPRESSIONS[name](X)
    expected, top = expression.value, cp.Variable(expression.shape)
    problem = cp.Problem(cp.Minimize(cp.sum(top)), [expression <= top, X == B])
    problem.solve(method="polynewton")
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(top.value, expected, rtol=1e-6)


def test_bounds_parameters_and_duals_have_the_arrays_shape():
    X, target = cp.Variable(B.shape, bounds=[0.7, C + 0.5]), cp.Parameter(B.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X <= 1.5, cp.sum(X, axis=0) >= 2])
    for target.value in (B, C):
        assert compare(problem, problem) == ("equal", "")


def test_a_variable_may_have_the_name_of_an_atom():
    charge = cp.Variable(name="SOC")
    assert translate(cp.Problem(cp.Minimize(cp.abs(charge - 2)))).solve()["SOC"] == 2
