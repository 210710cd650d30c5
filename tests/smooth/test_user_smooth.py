"""A user's own smooth function, and its checker."""

import warnings

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import polynewton as pn
from tests.methods.convex_cases import design

A, B = design(60)


def own(value, gradient, hessian_product=None, shape=None):
    methods = {"value": value, "gradient": gradient} | ({"hessian_product": hessian_product} if hessian_product else {})
    return type("Mine", (pn.Smooth,), {"shape": shape, **{k: staticmethod(v) for k, v in methods.items()}})()


SOFTPLUS = own(lambda u: np.logaddexp(0, u).sum(), lambda u: 0.5 + 0.5 * np.tanh(u / 2))
ENTROPY = own(lambda x: np.sum(x * np.log(x)), lambda x: np.log(x) + 1)
SQUARES = own(lambda x: 0.5 * np.sum((A @ x - B) ** 2), lambda x: A.T @ (A @ x - B), shape=(24,))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_every_method_that_fits_agrees_with_the_built_in_loss(scale):
    expected = pn.Problem("sum(logistic(-y*(A@x))) + 2*norm1(x)", A=A, y=np.sign(B)).solve().x
    problem = pn.Problem("f(-y*(A@x)) + lam*norm1(x)", f=SOFTPLUS, A=scale * A, y=np.sign(B), lam=2 * scale)
    for method in problem.canonical.methods:
        result = problem.solve(method, warm_start=False)
        assert result.status == "stationary"
        assert scale * result.x == pytest.approx(expected, abs=1e-5), method


@pytest.mark.parametrize("rest", ["", "+ 2*norm1(diff(x, 2))", "subject to A[:3]@x == 0", "+ norm0(x)"])
def test_a_function_of_the_whole_variable_combines_with_other_terms(rest):
    expected = pn.Problem(f"0.5*sum_squares(A@x - b) {rest}", A=A, b=B).solve()
    assert pn.Problem(f"f(x) {rest}", f=SQUARES, A=A).solve().value == pytest.approx(expected.value)


@pytest.mark.parametrize("method", ["auto", "pgipn", "lsssn", "lsssn_h"])
@pytest.mark.parametrize("product", [None, rosen_hess_prod])
def test_rosenbrocks_valley_is_followed_to_its_end(method, product):
    result = pn.Problem("f(x)", f=own(rosen, rosen_der, product, shape=(6,))).solve(method)
    assert result.x == pytest.approx(np.ones(6))


def test_a_matrix_argument_keeps_its_shape():
    target = A[:3, :2]
    function = own(lambda X: np.cosh(X - target).sum(), lambda X: np.sinh(X - target), shape=(3, 2))
    assert pn.Problem("f(X) subject to X >= 0", f=function).solve().x == pytest.approx(np.maximum(target, 0))


@pytest.mark.parametrize("method", ["auto", "fista", "zerofpr"])
def test_the_edge_of_the_domain_does_not_pass_for_a_stationary_point(method):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 30))
    b = A @ np.repeat([0.0, 1.0, 0.0, -0.5, 0.0], 6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pn.ConvergenceWarning)
        problem = pn.Problem("0.5*sum_squares(A@x - b) + f(x)", A=A, b=b, f=ENTROPY)
        result = problem.solve(method, x0=np.ones(30), max_iter=150)
    gradient = A.T @ (A @ result.x - b) + np.log(result.x) + 1
    assert result.status != "stationary" or np.abs(gradient[result.x > 1e-3]).max() < 1e-5


@pytest.mark.parametrize("x", [[1.0, 2.0], [1e-9, 1.0], [1e7, 3e7]])
def test_the_default_hessian_product_adapts_its_step(x):
    x, v = np.array(x), np.array([1.0, -2.0])
    with np.errstate(all="ignore"):
        assert np.abs(ENTROPY.hessian_product(x, v) - v / x).max() < 1e-4 * np.abs(v / x).max()


def test_the_default_hessian_product_survives_a_tiny_argument():
    assert SOFTPLUS.hessian_product(np.array([1e-14, 0.0]), np.ones(2)) == pytest.approx([0.25, 0.25], rel=1e-4)


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (own(rosen, rosen_der, rosen_hess_prod), [0.3, -1.0, 2.0]),
        (own(rosen, rosen_der, rosen_hess_prod), [1.0, 1.0, 1.0]),
        (SQUARES, np.linalg.lstsq(A, B)[0]),
        (SOFTPLUS, [0.0, 0.0]),
        (SOFTPLUS, [1e-12, 0.0]),
        (ENTROPY, [1e-4, 1.0]),
        (own(np.sum, np.ones_like, lambda x, v: 0 * v), [[1.0, 2.0], [3.0, 4.0]]),
    ],
)
def test_the_checker_passes_right_derivatives(function, x):
    assert function.check(x) < 1e-5


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (own(rosen, lambda x: 1.001 * rosen_der(x)), "gradient differs"),
        (own(rosen, lambda x: 0 * x), "gradient differs"),
        (own(lambda x: 1e-20 * rosen(x), lambda x: 0 * x), "gradient differs"),
        (own(rosen, rosen_der, lambda x, v: v), "hessian_product differs"),
        (own(rosen, lambda x: x[:2]), "gradient must return 3 real numbers"),
        (own(np.square, rosen_der), "value must return one real number"),
        (own(lambda x: np.inf, rosen_der), "not finite"),
    ],
)
def test_the_checker_names_what_is_wrong(function, message):
    with pytest.raises(pn.ModelError, match=message):
        function.check([0.3, -1.0, 2.0])


def test_a_users_own_exception_passes_through():
    with pytest.raises(ZeroDivisionError):
        pn.Problem("f(x)", f=own(rosen, lambda x: 1 // 0, shape=(3,))).solve()
