"""Generated models, with a term or a constraint for each index."""

import numpy as np
import pytest

import polynewton as pn
from tests.language import judge

TERMS = [
    "(x[{i}] - x[{j}])**2",
    "0.3*abs(x[{i}] - 0.5)",
    "0.3*abs(x[{j}] - x[{i}])",
    "pos(1 - x[{i}] + 2*x[{j}])",
    "logistic(b[{i}]*x[{i}] + x[{j}])",
    "huber(x[{i}] + x[{j}], {j}/10)",
    "0.5*norm2(x[{i}:{k}])",
    "0.5*norm_inf(x[{i}:{k}])",
    "0.2*slope(x[{i}:{k}], [2, 1])",
    "maximum(x[{i}], -x[{j}], 0.1)",
    "log_sum_exp(x[{i}:{k}])",
    "quad_form(x[{i}:{k}] - 1, P)",
    "exp(0.1*square(x[{i}]))",
    "pos(norm1(P@x[{i}:{k}]) - 1)",
    "b[{i}]*x[{j}]",
]
CONSTRAINTS = [
    "x[{i}] >= 0.1*b[{j}]",
    "x[{i}] <= x[{j}]",
    "-0.5 <= x[{i}] + 2*x[{j}] <= 0.2",
    "x[{i}] + 0.5*x[{j}] == 1",
    "norm2(x[{i}:{k}]) <= 1",
    "norm1(x[{i}:{k}]) <= 1",
    "abs(x[{i}] - x[{j}]) <= 0.2",
    "exp(x[{i}]) + exp(x[{j}]) <= 2",
    "quad_form(x[{i}:{k}], P) <= 1",
]


def generated(pattern, count):
    parts = [pattern.format(i=i, j=i + 1, k=i + 2) for i in range(count)]
    rest = " subject to " + ", ".join(parts) if pattern in CONSTRAINTS else " + " + " + ".join(parts)
    data = {"b": np.random.default_rng(0).normal(size=count + 1), "P": np.array([[2.0, 1.0], [1.0, 1.0]])}
    return "sum_squares(x - b)" + rest, data


@pytest.mark.parametrize("pattern", TERMS + CONSTRAINTS)
def test_many_alike_become_a_few_terms_with_the_same_answer(pattern):
    text, data = generated(pattern, 15)
    canonical = judge.assert_agrees(text, {"x": 16}, **data).canonical
    assert len(canonical.smooth + canonical.prox + canonical.coupled) <= 6


@pytest.mark.parametrize("pattern", [TERMS[2], TERMS[6], CONSTRAINTS[2]])
def test_two_thousand_are_solved(pattern):
    problem = pn.Problem(*generated(pattern, 2000))
    assert "1999 more of its kind" in repr(problem.canonical)
    assert problem.solve().status == "optimal"


def test_terms_written_one_by_one_still_form_a_chain():
    canonical = pn.Problem(*generated(TERMS[2], 30)).canonical
    assert [term.atom for term in canonical.prox] == ["total variation"]


def test_counts_written_one_by_one_keep_their_prox():
    text, data = generated("norm0(x[{i}])", 20)
    expected = np.where(np.abs(data["b"]) > 1, data["b"], 0.0)[:20]
    np.testing.assert_allclose(pn.Problem(text, data).solve().x[:20], expected)
