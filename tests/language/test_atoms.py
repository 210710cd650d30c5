import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import special

import polynewton as pn
from polynewton.language.atoms import ATOMS
from tests.language import judge
from tests.language.trees import tree_of

rng = np.random.default_rng(0)
POINT = {"x": rng.normal(size=4), "y": rng.normal(size=4), "X": rng.normal(size=(3, 4)), "t": np.array(0.7)}
POINT |= {"p": rng.uniform(0.5, 2, 4), "q": rng.uniform(0.5, 2, 4)}
A = rng.normal(size=(3, 4))
DATA = {"A": A, "P": A.T @ A, "N": np.abs(A).T @ np.abs(A), "c": rng.uniform(0.5, 2, 4), "k": rng.normal(size=3)}
DATA |= {"w": np.array([3.0, 2.0, 2.0, 0.5]), "g": [1, 0, 1, 5], "counts": np.array([0.0, 1.0, 3.0, 0.0])}

REDUCTIONS = ["sum", "mean", "max", "min", "norm1", "norm_inf", "log_sum_exp", "sum_squares"]
AS_IN_CVXPY = [
    *(f"{name}({rest})" for name in REDUCTIONS for rest in ("x", "X", "X, axis=0", "X, axis=1, keepdims=True")),
    *(f"{name}({v})" for name in ("square", "logistic", "exp", "abs", "pos", "neg", "huber") for v in "xXt"),
    *(f"{name}(p)" for name in ("entr", "log", "log1p", "sqrt", "inv_pos")),
    *(f"power(p, {exponent})" for exponent in (-2, -1, -0.5, 0, 0.25, 1, 1.5, 2, 3, 4)),
    *(f"norm({v}, {order})" for v in ("x", "X") for order in (1, "'inf'", "inf", "'fro'")),
    *"""diff(x); diff(x, 2); diff(x, k=3); diff(x, 0); diff(X); diff(X, axis=1); diff(X, 2, 1); cumsum(x); cumsum(X)
    cumsum(X, axis=1); multiply(c, x); multiply(A, X); reshape(X, (2, 6)); reshape(X, (6, 2), order='F')
    reshape(x, (-1, 2)); reshape(X, 12); hstack([x, y]); hstack([X, A]); hstack([x, c, t]); vstack([x, y])
    vstack([X, x, c]); hstack([abs(x), c, y]); convolve(k, x); convolve(c, exp(x)); quad_form(x, P)
    quad_form(x - c, -P); quad_form(abs(x), N); huber(x, 0.3); huber(x, M=2); kl_div(p, q); kl_div(c, p)
    kl_div(p, c); kl_div(counts, p); rel_entr(p, q); rel_entr(p, t); rel_entr(counts, p); rel_entr(p, c)
    maximum(x, y); maximum(x, 0); maximum(x, c); maximum(x, y, t, 0.1); maximum(abs(x), exp(y)); minimum(x, y)
    minimum(X, 0, t); sum_largest(x, 2); sum_largest(X, 5); sum_largest(x, 2.5)
    sum_largest(abs(x), 2); dotsort(x, w); dotsort(x, k); dotsort(X, -w); dotsort(abs(x), w); dotsort(abs(x), k)
    tv(x); tv(X); norm(x); norm2(x); norm2(abs(x)); norm(x, 3); norm(x, p=1.5); norm(X, 2, axis=0)
    norm(X, 1, axis=1); norm(X, 'inf', axis=0); norm2(X, axis=1); mixed_norm(X, 2, 1); mixed_norm(X, 1, 2)
    mixed_norm(X, 'inf', 1); slope(x, w); oscar(x, 0.5, 2); pairwise_norm1(x); group_norm(x, g)
    group_norm(x, g, [1, 2, 3]); group_norm(x, [[0, 1, 2], [2, 3]]); group_norm(x, [[0, 1], [1, 3]], [2, 1])
    square(log_sum_exp(abs(x))); square(kl_div(p, q) + 1); max(w*abs(x)); square(maximum(x, 1))""".replace(
        "\n", ";"
    ).split(";"),
]


@pytest.mark.parametrize("text", [text.strip() for text in AS_IN_CVXPY])
def test_value_shape_and_curvature_are_cvxpys(text):
    variables = {name: cp.Variable(value.shape, value=value) for name, value in POINT.items()}
    expected = judge.expression(text, **variables, **DATA)
    tree, value = tree_of(text, POINT, **DATA)
    assert tree.shape == expected.shape
    np.testing.assert_allclose(value, expected.value, rtol=1e-12, atol=1e-14)
    assert (tree.convex, tree.concave) == (expected.is_convex(), expected.is_concave())
    if text != "quad_form(x - c, -P)":
        np.testing.assert_allclose(tree_of(text, {}, **POINT, **DATA)[1], value, rtol=1e-12, atol=1e-14)


x, p = POINT["x"], POINT["p"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sigmoid(x)", special.expit(x)),
        ("tanh(x)", np.tanh(x)),
        ("sin(x)", np.sin(x)),
        ("cos(x)", np.cos(x)),
        ("norm0(x*[1, 0, 2, 0])", 2),
        ("sum(abs(x)**0.5)", np.sqrt(np.abs(x)).sum()),
        ("mcp([0.5, -1, 7]*t/0.7, 1, 3)", (0.5 - 0.25 / 6) + (1 - 1 / 6) + 1.5),
        ("scad([0.5, -2, 7]*t/0.7, 1, 3)", 0.5 + (12 - 4 - 1) / 4 + 2),
        ("x**3", x**3),
        ("1/x", 1 / x),
        ("2**x", 2**x),
    ],
)
def test_other_atoms_have_their_textbook_values(text, expected):
    tree, value = tree_of(text, POINT)
    np.testing.assert_allclose(value, expected, rtol=1e-12)
    assert not tree.concave and tree.convex == (text == "2**x")


def test_huber_is_twice_scipys():
    np.testing.assert_allclose(tree_of("huber(x, 0.3)", POINT)[1], 2 * special.huber(0.3, x))


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(
    "text",
    """-x**2; 2**-t; 2**t**2; -t**-2; x - y - c; x/c*y; x/c/2; A@x*k; 2*A@x; -A@x; A@x/2; x@A.T; k@X; X@c; X.T@k; A.T@X
    X@A.T; (A@X.T)[1]; x@y; X@x; X@X.T; x*y; x*(1 - x); (x - c)*(2*x + 1); X + x; X - k[:, None]; X*k[:, None]; t*A@x
    x[0]; x[-1]; x[1:]; x[:-1]; x[::2]; x[::-1]; x[-3:9]; x[[3, 0, 0]]; x[None]; x[:, None]; X[1]; X[:, 2]; X[1, 2]
    X[1:, ::2]; X[[0, 2], [1, 3]]; X.T[1:]; x[mask]; X[grid]; X[:, mask]; A[1]@x; A[:, 1:]@x[1:]; (A + A)@x; (A - 1)@x
    (A.T@A)@x; (A/2)@x; (A*A)@x; (k[:, None]*A)@x; +x; --x; x@(A.T@A)@x; x.T@A.T@A@x; (x - c)@(P@x + c); x@P@y
    x[:, None].T@P@x[:, None]; (A**2)@x; A.T[0]@k*x; A[0, 1]*x; X - A""".replace("\n", ";").split(";"),
)
def test_operators_and_indexing_are_numpys(text, kind):
    data = DATA | {"mask": np.array([True, False, True, True]), "grid": A > 0}
    expected = eval(text.strip(), POINT | data)
    tree, value = tree_of(text, POINT, **data | {"A": kind(A), "P": kind(DATA["P"])})
    assert tree.shape == np.shape(expected)
    np.testing.assert_allclose(value, expected, rtol=1e-12, atol=1e-13)


def test_a_caret_is_a_power_and_binds_like_one():
    np.testing.assert_allclose(tree_of("-2*x^2 + x²", POINT)[1], -(x**2))


@pytest.mark.parametrize(
    ("text", "atom"),
    [
        ("sum(log(1 + exp(A@x)))", "logistic"),
        ("sum(log(exp(-k*(A@x)) + 1))", "logistic"),
        ("sum(log1p(exp(A@x)))", "logistic"),
        ("-sum(log(sigmoid(A@x)))", "logistic"),
        ("-sum(log(1 - 1/(1 + exp(-A@x))))", "logistic"),
        ("log(sum(exp(A@x)))", "log_sum_exp"),
        ("sum(pos(1 - A@x)**2)", "squared hinge"),
        ("sum(maximum(0, 1 - A@x)**2)", "squared hinge"),
        ("sum_squares(neg(A@x))", "squared hinge"),
        ("sum(minimum(A@x - k, 0)**2)", "squared hinge"),
        ("norm2(A@x - k)**2", "square"),
        ("(A@x - k)@(A@x - k)", "square"),
        ("sum(abs(A@x - k)**2)", "square"),
        ("sum(x*(x - c))", "square"),
        ("sum(x*log(x))", "entr"),
        ("0.5*x@P@x", "quadratic form"),
        ("x.T@(P@x)", "quadratic form"),
        ("x@(0.5*P@x + c)", "quadratic form"),
        ("x.T@A.T@A@x", "quadratic form"),
        ("sum(sqrt(1 + (A@x - k)**2))", "elementwise composition"),
    ],
)
def test_spellings_of_a_smooth_convex_loss_are_recognised(text, atom):
    canonical = pn.Problem(text, DATA, variables={"x": 4}).canonical
    assert canonical.convex and not canonical.prox and not canonical.coupled
    assert canonical.smooth[0].atom == atom


@pytest.mark.parametrize(
    "text",
    [
        "sum(x*log(x/c))",
        "sum(c*x*log(x))",
        "x@(log(x) - log(c) - 1)",
        "sum(x*(2*log(x) + c))",
        "sum((3 - x)*log(3 - x))",
        "sum(c*log(c/x))",
        "sum(log(1/x))",
        "sum(log(c + exp(x)))",
        "sum(log(1 + c*exp(x)))",
        "sum(c/exp(x) - log(c*exp(x)))",
        "-sum(log(exp(x)/(1 + exp(x))))",
        "log(sum(c*exp(x)))",
        "sum(log((exp(x - c) + exp(c - x))/2))",
        "sum(log(c*exp(x) + exp(-2*x)))",
    ],
)
def test_written_out_divergences_are_convex_and_keep_their_value(text):
    point = POINT["p"]
    problem = pn.Problem(f"{text} subject to x == point", DATA, point=point, variables={"x": 4})
    result = problem.solve()
    assert result.status == "optimal"
    assert result.value == pytest.approx(eval(text, {**vars(np), **DATA, "x": point}))


@pytest.mark.parametrize("text", ["sum((x - 1)*log(2 - x))", "sum(-c*x*log(x))", "sum(log(exp(x) - exp(-x)))"])
def test_what_only_resembles_a_divergence_is_not_called_convex(text):
    assert not pn.Problem(text, DATA, variables={"x": 4}).canonical.convex


@pytest.mark.parametrize(
    ("text", "spelled"),
    [
        ("sqrt(sum_squares(x))", "norm2(x)"),
        ("sqrt(mean((x - c)**2))", "norm2(x - c)/2"),
        ("sqrt(x**2)", "abs(x)"),
        ("sqrt(quad_form(x, P))", "norm2(A@x)"),
        ("sqrt(4*(x - c)@P@(x - c) + sum_squares(y))", "norm2(hstack(2*A@(x - c), y))"),
        ("sqrt(x**2 + 4*y**2)", "norm2(vstack(x, 2*y), axis=0)"),
        ("sqrt(sum(X**2, axis=1))", "norm2(X, axis=1)"),
        ("sqrt(x**2 + counts)", "norm2(vstack(x, sqrt(counts)), axis=0)"),
    ],
)
def test_the_root_of_a_sum_of_squares_is_a_norm(text, spelled):
    tree, value = tree_of(text, POINT, **DATA)
    assert tree.convex and not tree.smooth
    np.testing.assert_allclose(value, tree_of(spelled, POINT, **DATA)[1])


def test_a_handwritten_logistic_loss_does_not_overflow():
    assert tree_of("log(1 + exp(1000*t))", POINT)[1] == pytest.approx(700.0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("norm(X)", "largest singular value"),
        ("norm2(X)", "largest singular value"),
        ("norm(X, 3)", "induced"),
        ("norm(X, 'max')", "not supported"),
        ("norm(x, 0.5)", "gives no norm"),
        ("norm(x, 3.14159265)", "fraction"),
        ("A*x", "write '@'"),
        ("x + x[:, None]", r"\(4,\) and \(4, 1\)"),
        ("A@k", "transpose"),
        ("max(x, y)", "maximum"),
        ("sum(x, axis=1)", "no axis 1"),
        ("sum(x, dim=0)", "Wrong arguments"),
        ("huber(x, t)", "cannot depend on a variable"),
        ("diff(x, 4)", "more than k"),
        ("x[4]", "does not fit"),
        ("x[2:2]", "no entries"),
        ("x[0.5]", "whole number"),
        ("x/counts", "divides by zero"),
        ("group_norm(x, [0, 1])", "a label for each entry"),
        ("group_norm(x, [[0, 4]])", "index 4"),
        ("1e200*abs(x)*1e200", "overflow"),
        ("kl_div(-c, p)", "must not be negative"),
    ],
)
def test_a_misused_atom_is_refused_with_the_cause(text, cause):
    with pytest.raises(pn.ModelError, match=cause):
        tree_of(text, POINT, **DATA)


def test_every_atom_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "atoms.md").read_text(encoding="utf-8")
    assert set(ATOMS) <= set(re.findall(r"`(\w+)\(", manual))
