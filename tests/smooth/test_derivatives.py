"""Gradients and Hessians of the smooth part of a model, against finite differences."""

import numpy as np
import pytest

import polynewton as pn
from tests.language.trees import tree_of

rng = np.random.default_rng(0)
A = rng.normal(size=(6, 4))
DATA = {"A": A, "B": rng.uniform(0.1, 1, (6, 4)), "b": rng.normal(size=6), "s": rng.uniform(0.5, 2, 6), "P": A.T @ A}

KNOWN = """s@square(A@x - b); sum(logistic(-b*(A@x))); sum(huber(A@x - b, 1.3)); sum(exp(A@x) - s*(A@x))
sum(pos(1 - A@x)**2); sum(kl_div(s, B@x)); sum(kl_div(B@x, s)); -sum(log1p(B@x)); -sum(sqrt(B@x)); sum(power(B@x, -1.5))
sum(abs(A@x)**2.5); sum((A@x)**4); sum((A@x)**3); sum(1/(B@x)); sum(sigmoid(A@x)); sum(tanh(A@x))
sum(sin(A@x) + cos(2*A@x)); quad_form(2*x - 1, P); -3*x@P@x; x@(P@x + 1)"""
SYMBOLIC = """sum(log(1 + (A@x - b)**2/3)); mean((sigmoid(A@x) - b)**2); s@(1 - exp(-(A@x - b)**2))
sum(sqrt(s + (A@x)**2))
sum((A@x - b)*tanh(2*A@x + s)); sum(huber(logistic(A@x) - s)); sum(sin(x)/(2 + cos(x))); sum(entr(sigmoid(A@x)))"""
CHAIN_RULE = """log_sum_exp(A@x - b); sum(log_sum_exp(reshape(A@x, (2, 3)), axis=1)); s@((A@x)*(B@x))**2
sum(rel_entr(B@x, B@x[::-1])); sum_squares(A@tanh(x) - b); sum_squares(x)**2; log(1 + sum_squares(A@x - b))
quad_form(sin(x), P); sum_squares(x[0]*exp(-x[1]*s) - b); sum_squares(reshape(x, (2, 2))@reshape(x, (2, 2)) - 1)
100*sum((x[1:] - x[:-1]**2)**2); exp(log_sum_exp(x**2)/3); sum(cumsum(exp(x))**2)
sum_squares(hstack(x**2, x, 1) - 3)"""


def cases(texts, rule):
    return [(text, rule) for text in texts.replace("\n", "; ").split("; ")]


@pytest.mark.parametrize(
    ("text", "rule"),
    cases(KNOWN, "known loss") + cases(SYMBOLIC, "differentiated by SymPy") + cases(CHAIN_RULE, "chain rule"),
)
def test_derivatives_match_finite_differences(text, rule):
    problem = pn.Problem(text, DATA, variables={"x": 4})
    assert problem.canonical.smooth[0].rule == rule
    program, x, step = problem.canonical._form.program, np.array([0.3, 0.8, 0.5, 1.1]), 1e-6
    point = program.smooth.at(x)
    assert point.value + program.constant == pytest.approx(tree_of(text, {"x": x}, **DATA)[1], rel=1e-12)
    for unit in np.eye(4):
        ahead, behind = program.smooth.at(x + step * unit), program.smooth.at(x - step * unit)
        assert point.gradient @ unit == pytest.approx((ahead.value - behind.value) / (2 * step), rel=1e-6, abs=1e-6)
        change = (ahead.gradient - behind.gradient) / (2 * step)
        np.testing.assert_allclose(point.hessian.apply(unit), change, rtol=1e-6, atol=1e-6)
