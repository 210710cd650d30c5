import numpy as np
import pytest
from sklearn.linear_model import LassoLarsIC

import polynewton as pn

rng = np.random.default_rng(2)
A = rng.standard_normal((16, 6))
b = A[:, :3] @ [2.0, -1.0, 0.5] + rng.standard_normal(16)
FIT = "0.5*sum_squares(A@x - b)"


@pytest.mark.parametrize(
    ("model", "design"),
    [
        (f"{FIT} + lam*norm1(x)", A),
        (f"{FIT} + lam*norm1(x)", np.hstack([A, A[:, :2]])),
        (f"{FIT} + lam*norm1(x) + 2*sum_squares(x)", A),
        (f"{FIT} + lam*sum_squares(diff(x))", A),
        (f"{FIT} + lam*group_norm(x, [0, 0, 1, 1, 2, 2])", A),
        (f"{FIT} + lam*group_norm(x, [[0, 1, 2], [2, 3], [3, 4, 5]])", A),
        (f"{FIT} + lam*slope(x, [6, 5, 4, 3, 2, 1])", A),
        (f"{FIT} + lam*norm1(x) subject to sum(x) == 1", A),
        (f"{FIT} subject to norm2(x) <= lam/2", A),
        (f"{FIT} + lam*tv(x)", np.eye(16)),
        (f"{FIT} + lam*norm1(diff(x, 2))", np.eye(16)),
        (f"{FIT} + lam*norm1(x) + sum_squares(x)", np.eye(16)),
    ],
)
def test_degrees_of_freedom_are_the_divergence_of_the_fit(model, design):
    problem = pn.Problem(model, A=design, b=b, lam=1.7)
    freedom = problem.path("lam", [1.7]).criteria(variance=1.0).degrees_of_freedom[0]
    fitted, divergence = design @ problem.solve().x, 0.0
    for i in range(16):
        problem.update(b=b + 1e-5 * np.eye(16)[i])
        divergence += (design @ problem.solve().x - fitted)[i] / 1e-5
    assert freedom == pytest.approx(divergence, abs=1e-3)


@pytest.mark.parametrize("name", ["aic", "bic"])
def test_the_criteria_agree_with_least_angle_regression(name):
    reference = LassoLarsIC(name, fit_intercept=False, noise_variance=0.8).fit(A, b)
    problem = pn.Problem("mean((A@x - b)**2)/2 + lam*norm1(x)", A=A, b=b, lam=1)
    criteria = problem.path("lam", reference.alphas_ * (1 + 1e-9)).criteria(variance=0.8)
    assert np.allclose(getattr(criteria, name), reference.criterion_)
    assert getattr(criteria, f"best_{name}") == pytest.approx(reference.alpha_)
    assert name.upper() in repr(criteria)


def test_the_variance_is_estimated_from_the_closest_fit():
    criteria = pn.Problem(f"{FIT} + lam*norm1(x)", A=A, b=b, lam=1).path("lam", [5.0, 1.0, 0.0]).criteria()
    assert criteria.variance == pytest.approx(np.linalg.lstsq(A, b)[1][0] / 10)


def test_the_response_tells_squared_terms_apart():
    path = pn.Problem(f"{FIT} + lam*sum_squares(x - c)", A=A, b=b, c=np.ones(6), lam=1).path("lam", [1.0])
    with pytest.raises(pn.ModelError, match="Name the response"):
        path.criteria()
    expected = np.trace(A @ np.linalg.solve(A.T @ A + 2 * np.eye(6), A.T))
    assert path.criteria("b").degrees_of_freedom[0] == pytest.approx(expected)


def test_other_losses_are_refused():
    path = pn.Problem("sum(huber(A@x - b)) + lam*sum_squares(x)", A=A, b=b, lam=1).path("lam", [1.0])
    with pytest.raises(pn.ModelError, match="need a squared loss"):
        path.criteria()
