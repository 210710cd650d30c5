"""Logistic losses that one direction lowers for ever, while the penalties along it cancel."""

import numpy as np
import pytest

import polynewton as pn


@pytest.mark.parametrize(
    "rest",
    [
        "norm1(x) - x[0]",
        "norm1(x) - x[0] subject to B@x[:5] == 0",
        "abs(x[5] - x[0])",
        "abs(x[5] - x[0]) subject to B@x[:5] <= 1",
    ],
)
def test_a_ray_of_constant_penalty_is_found(rest):
    rng = np.random.default_rng(1)
    X, B = rng.normal(size=(30, 5)), rng.normal(size=(2, 5))
    y = np.sign(X[:, 0])  # The first feature separates the rows in which it is not zero.
    X[:, 0] += 0.2 * y
    X[:12, 0], B[:, 0], y[:12] = 0.0, 0.0, rng.choice([-1, 1], 12)
    data = {"X": X, "y": y} | ({"B": B} if "B" in rest else {})
    with pytest.warns(pn.ConvergenceWarning, match="no minimiser exists"):
        pn.Problem(f"sum(logistic(-y*(X@x[:5]))) + {rest}", data, variables={"x": 6}).solve()
