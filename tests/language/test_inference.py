import numpy as np
import pytest

import polynewton as pn

rng = np.random.default_rng(0)
SHAPES = {"A": (5, 3), "b": (5,), "a": (5,), "c": (3,), "B": (5, 2), "C": (2, 4), "E": (5, 4), "D": (2, 3), "k": (2,)}
DATA = {name: rng.uniform(1, 2, shape) for name, shape in (SHAPES | {"one": (1,), "column": (5, 1)}).items()}
DATA |= {"P": np.eye(3), "s": 2.0, "seen": [0, 2, 5], "mask": DATA["B"] > 0, "lists": [[0, 1], [1, 2, 3]]}


def inferred(text):
    names = pn.Problem(text, DATA).canonical
    return eval(repr(names).splitlines()[0].partition("of shape ")[2].partition(";")[0])


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("sum_squares(A@x - b) + norm1(D@x)", (3,)),
        ("norm1(D@x) + sum_squares(A@x - B)", (3, 2)),
        ("sum_squares(A@x - column)", (3, 1)),
        ("sum_squares(x@A.T - b)", (3,)),
        ("sum_squares(A@x@C - E)", (3, 2)),
        ("sum_squares(x.T - B)", (2, 5)),
        ("sum_squares(x - column) + tv(x)", (5, 1)),
        ("sum_squares(x - B) + tv(x)", (5, 2)),
        ("sum_squares(x - k) + sum_squares(x - B)", (5, 2)),
        ("sum_squares(x - column) + sum_squares(x - B)", (5, 2)),
        ("sum(x) subject to x >= one, x >= b", (5,)),
        ("sum(x) subject to c@x <= one, x >= 0", (3,)),
        ("sum(x) subject to sum(x, axis=0) == k, sum(x, axis=1) == b", (5, 2)),
        ("sum_squares(x - k) subject to sum(x, 1, keepdims=True) == column", (5, 2)),
        ("sum_squares(A@x[1:] + x[0] - b)", (4,)),
        ("sum_squares(A@x[:-1] + x[-1] - b) + norm1(x[:-1])", (4,)),
        ("sum_squares(A@x[:3] + B@x[3:] - b)", (5,)),
        ("sum_squares(x[0]*a + x[1] - b)", (2,)),
        ("sum_squares(x[0]*exp(-x[1]*a) - b) subject to x >= 0", (2,)),
        ("(x[0] - 1)**2 + (x[1] - 2)**2 subject to sum(x) == 1", (2,)),
        ("sum_squares(A@x[0] - b) + sum_squares(A@x[1] - a)", (2, 3)),
        ("sum_squares(A@x[:, 0] - b) + sum_squares(A@x[:, 1] - a)", (3, 2)),
        ("sum_squares(x[mask] - 1)", (5, 2)),
        ("sum_squares(x[1:] - x[:-1] - b)", (6,)),
        ("sum_squares(diff(x, 2) - b)", (7,)),
        ("sum_squares(diff(x, axis=1) - B)", (5, 3)),
        ("sum_squares(cumsum(x, axis=None) - b)", (5,)),
        ("sum_squares(convolve(k, x) - b)", (4,)),
        ("sum_squares(reshape(x, (5, 2)) - B)", (10,)),
        ("sum_squares(reshape(x, (-1, 2)) - B)", (10,)),
        ("sum_squares(A@hstack([x, 1]) - b)", (2,)),
        ("sum_squares(vstack(x, k) - B)", (4, 2)),
        ("quad_form(x, P)", (3,)),
        ("x@P@x", (3,)),
        ("norm1(c*x)", (3,)),
        ("sum(B*abs(x - 1))", (5, 2)),
        ("sum(logistic(-B*(A@x))) + mixed_norm(x, 2, 1)", (3, 2)),
        ("sum(B*x) + mixed_norm(x - k, 2, 1)", (5, 2)),
        ("sum_squares(B*x - B)", (5, 2)),
        ("slope(x, [3, 2, 1])", (3,)),
        ("group_norm(x, [0, 0, 1])", (3,)),
        ("group_norm(x, lists) + sum_squares(x - 1)", (4,)),
        ("sum(kl_div(b, x))", (5,)),
        ("(x - 1)**2 + abs(x)", ()),
        ("sum_squares(x - s) + norm1(x)", ()),
        ("x subject to x >= b", ()),
    ],
)
def test_the_shape_follows_from_the_data(text, shape):
    assert inferred(text) == shape


@pytest.mark.parametrize(
    "text",
    [
        "norm1(x)",
        "sum_squares(x - 1) + s*norm1(x)",
        "sum_squares(x) + s",
        "sum_squares(x) subject to sum(x) == s",
        "sum_squares(sum(x) - b)",
        "x@x",
        "sum_squares(x[1:] - x[:-1])",
        "x[0] + norm1(x)",
        "x[-1]**2 + x[0]**2",
        "sum_squares(x[seen] - c) + tv(x)",
        "dotsort(x, c) subject to sum(x) == 1",
        "sum_squares(sum(x, axis=0) - k)",
    ],
)
def test_a_shape_that_the_data_leave_open_is_never_guessed(text):
    with pytest.raises(pn.ModelError, match="cannot be inferred"):
        pn.Problem(text, DATA)


def test_hints_that_disagree_give_both_shapes():
    with pytest.raises(pn.ModelError, match=r"\(3,\) and \(5,\)|\(5,\) and \(3,\)"):
        pn.Problem("sum_squares(A@x - b) + norm1(b*x)", DATA)


@pytest.mark.parametrize("text", ["sum_squares(P*x - c)", "sum_squares(P@x - c) + norm1(P*x)", "norm1(P*(P@x - c))"])
def test_a_star_for_a_product_does_not_make_the_variable_a_matrix(text):
    with pytest.raises(pn.ModelError, match="write '@'"):
        pn.Problem(text, DATA)


def test_a_forgotten_datum_is_never_a_second_variable():
    with pytest.raises(pn.ModelError, match="'lam'"):
        pn.Problem("sum_squares(A@x - b) + lam*norm1(x)", DATA)
