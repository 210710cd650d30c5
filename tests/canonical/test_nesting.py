"""Random compositions of atoms: what CVXPY accepts is accepted and solved, and what we call convex is convex."""

import cvxpy as cp
import numpy as np
import pytest

import polynewton as pn
from tests.language import judge
from tests.language.trees import tree_of

rng = np.random.default_rng(2)
DATA = {"A": rng.normal(size=(3, 3)), "b": rng.normal(size=3), "c": rng.normal(size=3), "w": np.array([2.0, 1.0, 0.5])}
DATA["P"] = np.abs(DATA["A"]).T @ np.abs(DATA["A"])
LEAVES = ["x", "(x - b)", "(A@x + c)", "(w*x + 1)", "x[::-1]", "(1 - x)"]
VECTORS = """abs(V); pos(V); neg(V); square(V); exp(V); logistic(V); huber(V); sqrt(V + 3); log(V + 3); log1p(V)
entr(V + 3); power(V + 3, -1); power(V, 4); power(abs(V), 1.5); maximum(V, V); maximum(V, c); minimum(V, V, 1); (-V)
(V + V); (V - V); (w*V); (c*V); (0*V); (P@V); cumsum(V); (V + S); (V - 1); kl_div(V + 3, V + 3); rel_entr(w, V + 3)
hstack([S, S, S]); max(vstack([V, V]), axis=0); norm(vstack([V, V]), 2, axis=0); V[[0, 0, 2]]"""
SCALARS = """sum(V); (w@V); norm1(V); norm2(V); norm_inf(V); norm(V, 3); max(V); min(V); sum_squares(V); quad_form(V, P)
log_sum_exp(V); sum_largest(V, 2); dotsort(V, c); dotsort(V, w); slope(V, w); tv(V); V[1]; (S + S); (-S); square(S)
pos(S - 1); maximum(S, S); group_norm(V, [[0, 1], [1, 2]])"""
FORMS = {"V": VECTORS.replace("\n", "; ").split("; "), "S": SCALARS.replace("\n", "; ").split("; ")}


def compose(rng, kind, depth):
    if depth <= 0:
        return rng.choice(LEAVES) + "[0]" * (kind == "S")
    form = rng.choice(FORMS[kind])
    return "".join(compose(rng, c, depth - rng.integers(1, 3)) if c in FORMS else c for c in form)


def is_dcp(text):
    """Zero times an atom is left out, since CVXPY then takes any curvature as affine."""
    return "(0*" not in text and judge.expression(text, x=cp.Variable(3), **DATA).is_convex()


def convex_model(seed):
    rng = np.random.default_rng(seed)
    parts = []
    for kind in ("S", rng.choice(["S", "V"])):
        while (
            not is_dcp(text := compose(rng, kind, 3))
            or not np.abs(tree_of(text, {"x": np.zeros(3)}, **DATA)[1]).max() < 100
        ):
            pass
        parts.append(text)
    level = tree_of(parts[1], {"x": np.zeros(3)}, **DATA)[1].max() + 0.3
    return f"sum_squares(x - 2*b) + {parts[0]} subject to {parts[1]} <= {level:.3f}"


def check_curvature(seed):
    rng = np.random.default_rng(seed)
    text = compose(rng, "S", 4)
    tree, _ = tree_of(text, {"x": np.zeros(3)}, **DATA)
    if is_dcp(text):
        assert pn.Problem(text, DATA, variables={"x": 3}).canonical.convex, text
    for u, v in rng.normal(size=(20, 2, 3)):
        with np.errstate(all="ignore"):
            first, second, middle = (tree.evaluate(point)[0] for point in (u, v, (u + v) / 2))
        if np.isfinite([first, second]).all():
            rise, noise = (first + second) / 2 - middle, 1e-9 * (1 + abs(first) + abs(second))
            assert (rise >= -noise or not tree.convex) and (rise <= noise or not tree.concave), text
            assert (first >= -noise or not tree.nonnegative) and (first <= noise or not tree.nonpositive), text


def test_curvature_is_sound_and_covers_cvxpys():
    for seed in range(400):
        check_curvature(seed)


@pytest.mark.parametrize("seed", range(30))
def test_nested_atoms_reach_clarabels_objective(seed):
    judge.assert_agrees(convex_model(seed), {"x": 3}, **DATA)


@pytest.mark.parametrize(
    "text",
    [
        "maximize w@log(x) subject to sum(x) == 1, x[0] <= 0.3",
        "maximize min(A@x - b) - norm2(x) subject to -1 <= x <= 0.1",
        "sum_squares(x - b) subject to sum_largest(x, 2) <= -2, max(x) <= -1.1",
        "sum_squares(x - b) subject to x[0] <= w*x - 1, 3*x[1] >= c",
        "sum_squares(x - b) subject to pos(A@x + 1) <= 0.5*w, norm_inf(x) <= 5",
        "sum_squares(x - b) subject to quad_form(x - c, P) <= 0.5, sum(entr(x + 3)) >= -20",
        "sum_squares(x - b) subject to norm(x, 1.5) <= 0.3",
        "sum_squares(x - b) subject to 2*norm2(A@x - c) <= x[0] + 1",
        "sum_squares(x - b) + 0.5*norm(A@x, 3)",
        "sum_squares(x - b) + 50*norm(x, 2.5)",
        "sum_squares(x) - log(1 - sum(square(x - 5)))",
        "sum_squares(x) - sum(log(log(x)))",
        "sum_squares(x - b) + sum(power(x, 3))",
    ],
)
def test_constraints_have_clarabels_duals(text):
    judge.assert_agrees(text, {"x": 3}, **DATA)


def test_a_zero_weight_on_a_curved_term_keeps_the_rest():
    problem = pn.Problem("sum_squares(x + 3) + 2*sum(neg(x + lam*exp(x)))", lam=0.0, variables={"x": 2})
    np.testing.assert_allclose(problem.solve().x, -2.0, atol=1e-7)


@pytest.mark.parametrize("constraints", ["x >= 0, 1/x <= 2", "1/x <= 2, x >= 0"])
def test_a_bound_shows_a_power_convex_wherever_it_stands(constraints):
    result = pn.Problem(f"x**3 subject to {constraints}").solve()
    assert result.status == "optimal" and result.x == pytest.approx(0.5)


@pytest.mark.parametrize(
    "text", ["sum(x**3)", "sum(1/x)", "x[0]*x[1]", "x@A@x", "sum(sqrt(exp(x)))", "sum(c*x**2)", "sum((x**2 - 1)**2)"]
)
def test_smooth_models_that_are_not_convex_are_not_called_so(text):
    assert not pn.Problem(text, DATA | {"c": [1, -1, 1]}, variables={"x": 3}).canonical.convex


@pytest.mark.parametrize(
    "text",
    ["abs(norm1(x) - 1)", "sqrt(norm1(x))", "min(x)", "sum(x) subject to norm2(x) >= 1", "sum(x) subject to x**2 == 1"],
)
def test_what_no_method_fits_is_refused_with_a_caret(text):
    with pytest.raises(pn.ModelError, match=r"(?s)convex.*\^"):
        pn.Problem(text, variables={"x": 3})


@pytest.mark.parametrize(
    "model", ["sum_squares(x + 2) subject to w@log(x) >= 0", "sum_squares(x + 2) subject to log(x)[0] >= 0"]
)
def test_entries_without_weight_stay_in_the_domain_of_a_nested_atom(model):
    data = {"w": [100.0, 0.0]} if "w" in model else {}
    result = pn.Problem(model, data, variables={"x": 2}).solve()
    assert result.status == "optimal" and result.x == pytest.approx([1, 0], abs=1e-7)
