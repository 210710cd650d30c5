"""Each rule fires when its condition holds and not when it almost does. Either way the answer is Clarabel's."""

import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn
from polynewton.language.data import admit
from polynewton.language.model import build_model
from polynewton.language.syntax import parse
from tests.language import judge

N = 6
rng = np.random.default_rng(1)
FIRST = np.diff(np.eye(N), axis=0)
LOSS = "0.5*sum_squares(A@x - b)"
DATA = {"A": rng.normal(size=(9, N)), "b": 4 * rng.normal(size=9), "c": rng.normal(size=N), "w": rng.uniform(0.5, 2, N)}
DATA |= {
    "s": np.linspace(2, 0.5, N),
    "g": [0, 0, 1, 1, 2, 2],
    "u": np.array([1.0, 0, 2, 0, 1, 1]),
    "G": rng.normal(size=(2, N)),
}


def changed(matrix, row, column, value):
    result = matrix.copy()
    result[row, column] = value
    return result


def check(rest, **data):
    return judge.assert_agrees(f"{LOSS} {rest}", {"x": N}, **DATA | data).canonical


CHAINS = {
    "plain": FIRST,
    "signs and weights": np.array([[1], [-2], [0.5], [-1], [3]]) * FIRST,
    "rows in any order": FIRST[[3, 0, 4, 2, 1]],
    "columns in any order": FIRST[:, [3, 0, 5, 4, 2, 1]],
    "a link missing": FIRST[[0, 1, 3, 4]],
    "a link twice": FIRST[[0, 1, 2, 2, 3, 4]],
    "a zero row": np.vstack([FIRST, np.zeros(N)]),
    "above the identity": np.vstack([FIRST, 0.5 * np.eye(N)]),
}
NEARLY_CHAINS = {
    "one entry off by a hair": (changed(FIRST, 2, 3, 1 + 1e-12), "mixes entries"),
    "a sum": (changed(FIRST, 2, 2, 1.0), "mixes entries"),
    "a third entry": (changed(FIRST, 4, 0, 1e-9), "mixes entries"),
    "a cycle": (np.vstack([FIRST, np.eye(N)[0] - np.eye(N)[-1]]), "cycle"),
    "a branch": (np.vstack([FIRST[:-1], np.eye(N)[2] - np.eye(N)[-1]]), "branch"),
    "above unequal weights": (np.vstack([FIRST, np.diag(DATA["w"])]), "differ along the chain"),
    "above one row of the identity": (np.vstack([FIRST, np.eye(N)[0]]), "differ along the chain"),
    "second differences": (np.diff(FIRST, axis=0), "mixes entries"),
}


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("name", CHAINS)
def test_a_difference_matrix_is_total_variation(name, kind):
    canonical = check("+ 2*norm1(D@x)", D=kind(CHAINS[name]))
    assert not canonical.coupled and "total variation" in [term.atom for term in canonical.prox]


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("name", NEARLY_CHAINS)
def test_a_matrix_that_is_almost_differences_stays_coupled(name, kind):
    matrix, reason = NEARLY_CHAINS[name]
    assert reason in check("+ 2*norm1(D@x)", D=kind(matrix)).coupled[0].rule


@pytest.mark.parametrize("matrix", [np.diag(DATA["c"]), np.diag(DATA["u"]), np.eye(N)[[4, 1, 2]], sp.eye_array(N)])
def test_a_diagonal_matrix_is_a_weighted_norm(matrix):
    assert not check("+ 2*norm1(D@x - 0.1)", D=matrix).coupled


@pytest.mark.parametrize(
    ("rest", "rule"),
    [
        ("+ norm1(w*x) + u@abs(x - c) + sum(pos(x - 1)) subject to -0.5 <= x <= w", "separable"),
        ("+ norm1(x) + 2*norm_inf(x)", "uniform l1 weight added"),
        ("+ oscar(x, 1, 0.3) + slope(-x, s)", "sorted l1"),
        ("+ dotsort(abs(x), s) + max(abs(x)) + sum_largest(abs(x), 2)", "sorted l1"),
        ("+ slope(x, s) subject to 0 <= x <= 1", "sorted sum"),
        ("+ tv(x) + norm1(x) subject to -0.3 <= x <= 0.4", "fused lasso"),
        ("+ tv(x) + norm1(x - 0.2) + sum(neg(x))", "fused lasso"),
        ("+ sum(abs(x[1:] - x[:-1]))", "total variation"),
        ("+ w[1:]@pos(diff(x))", "total variation"),
        ("+ tv(x[:3]) + tv(x[3:])", "total variation"),
        ("+ tv(x[1:]) + abs(x[0] - 1)", "total variation"),
        ("+ 0.3*pairwise_norm1(x) + norm1(x)", "sorted sum"),
        ("+ 3*max(x) - 2*min(x)", None),
        ("+ 2*sum_largest(x, 2) + dotsort(-x, s)", "sorted sum"),
        ("+ 3*group_norm(x, g) + norm1(w*x) subject to x[:3] >= 0", "separable map, then group"),
        ("+ 3*norm2(x[:2]) + 2*norm2(-2*x[2:])", "group shrinkage"),
        ("+ 3*norm2(x - c)", "towards the shift"),
        ("+ norm1(x) + sum_squares(w*x)", "elastic net"),
        ("subject to diff(x) >= 0", "isotonic"),
        ("subject to x[:-1] >= 1*x[1:], -0.2 <= x <= 0.3", "isotonic"),
        ("+ tv(x) + norm1(x) subject to -2*diff(x) <= 0", "isotonic"),
        ("subject to diff(x[:4]) == 0", "isotonic"),
        ("subject to norm2(x) <= 0.5", "Euclidean ball"),
        ("subject to 3*norm2(2*x - c) + 1 <= 2", "Euclidean ball"),
        ("subject to sum_squares(x) <= 0.2", "Euclidean ball"),
        ("subject to norm1(w*x) <= 1, -0.3 <= x <= 0.3", "l1 ball"),
        ("subject to 1 >= 2*norm1(x - c)", "l1 ball"),
        ("subject to norm_inf(x - c) <= 0.5", "clip"),
        ("subject to abs(x) <= 0.3*w", "clip"),
        ("subject to sum(x) == 1, x >= 0", "projection"),
        ("subject to 3 == 2*w@x, 0 <= x <= 0.6", "projection"),
        ("subject to c@x >= 4", "projection"),
        ("subject to -2*x <= w, x >= -0.3, x[1:3] <= 0, x[4] == 0.1", "clip"),
        ("subject to 0.3 >= x >= -0.2*w", "clip"),
    ],
)
def test_terms_merge_into_one_exact_prox(rest, rule):
    canonical = check(rest)
    assert not canonical.coupled
    assert rule is None or any(rule in term.rule for term in canonical.prox)


@pytest.mark.parametrize(
    ("rest", "reason"),
    [
        ("+ norm1(w*x) + 2*norm_inf(x)", "differ between the entries"),
        ("+ norm1(x[1:]) + 2*norm_inf(x)", "differ between the entries"),
        ("+ norm1(x - 0.1) + 2*norm_inf(x)", "only with a plain l1"),
        ("+ sum(pos(x)) + slope(x, s)", "only with a plain l1"),
        ("+ slope(x, s) subject to -0.1 <= x", "only with a plain l1"),
        ("+ slope(w*x, s)", "weighted unequally"),
        ("+ 2*norm_inf(x - c)", "shifted"),
        ("+ norm_inf(x[:4]) + norm_inf(x[2:])", "another term"),
        ("+ tv(x) + norm1(w*x)", "differ along the chain"),
        ("+ tv(x) + norm1(x - c)", "differ along the chain"),
        ("+ tv(x) subject to x[0] >= 2", "differ along the chain"),
        ("+ tv(w*x)", "mixes entries"),
        ("+ norm1(diff(x) - 0.1)", "shifted"),
        ("+ tv(x) + norm2(x)", "another term"),
        ("+ tv(x) + norm_inf(x)", "another term"),
        ("+ 0.3*pairwise_norm1(x) + norm1(w*x)", "differ between the entries"),
        ("+ 3*group_norm(x, [[0, 1, 2], [2, 3, 4, 5]])", "more than once"),
        ("+ 3*norm2(x[:3]) + 3*norm2(x[2:])", "overlap"),
        ("+ 3*group_norm(w*x, g)", "weighted unequally"),
        ("+ 3*group_norm(x, g) + norm1(x - 0.1)", "centred at zero"),
        ("+ 3*group_norm(x, g) subject to x <= 0.1", "centred at zero"),
        ("+ 3*norm2(x - c) + norm1(x)", "centred at zero"),
        ("subject to diff(x) >= 0.1", "shifted"),
        ("subject to diff(x) >= 0, x <= 0.1*c", "differ along the chain"),
        ("subject to norm2(w*x) <= 0.5", "weights"),
        ("subject to norm2(x) <= 0.5, x >= -0.1", "another term"),
        ("+ norm1(x) subject to norm1(x - c) <= 1", "another term"),
        ("subject to norm1(G@x) <= 0.1", "mixes entries"),
        ("subject to sum_squares(G@x - 1) <= 0.1", "mixes entries"),
        ("+ norm1(x) subject to sum(x) == 1", "another term"),
        ("subject to 5 <= sum(x) <= 6", "another bound"),
        ("subject to G@x >= [1, -9], G@x <= [1, -3]", "mixes entries"),
        ("subject to sum(exp(x)) <= 3", "nonlinear"),
        ("subject to norm2(x[1:]) <= x[0]", "cone"),
    ],
)
def test_a_term_that_almost_fits_stays_coupled_and_says_why(rest, reason):
    assert any(reason in term.rule for term in check(rest).coupled)


def test_opposite_bounds_that_coincide_act_as_an_equality():
    pinned = pn.Problem(f"{LOSS} subject to -G@x <= -1, G@x <= 1", DATA).solve()
    equality = pn.Problem(f"{LOSS} subject to G@x == 1", DATA).solve()
    np.testing.assert_allclose(pinned.x, equality.x, atol=1e-10)
    np.testing.assert_allclose(pinned.duals[1] - pinned.duals[0], equality.duals[0], atol=1e-8)
    assert (pinned.duals[0] * pinned.duals[1] == 0).all()


def test_a_bound_stated_twice_shares_its_multiplier():
    result = pn.Problem("0.5*sum_squares(x - b) subject to x >= 0, 2*x >= 0, x >= -1", b=[-3.0, 1.0]).solve()
    np.testing.assert_allclose(result.duals[0] + 2 * result.duals[1], [3, 0])
    assert not result.duals[2].any()


@pytest.mark.parametrize(
    "rest",
    ["+ 99*norm1(w*(x - c))", "subject to w*(x - c) >= 0", "subject to 0 >= w*(c - x)/3", "+ 99*norm2(0.7*(x - c))"],
)
def test_a_weighted_shift_is_met_without_rounding(rest):
    w, c = np.random.default_rng(0).uniform(0.5, 2, (2, 50))
    np.testing.assert_array_equal(pn.Problem(f"sum_squares(x) {rest}", w=w, c=c).solve().x, c)


def test_infinite_bounds_mean_none():
    text = "0.5*sum_squares(x - b) subject to l <= x <= u, sum(x) <= inf, norm2(x) <= inf, exp(x) <= inf"
    result = pn.Problem(text, b=[-3.0, 5.0, 7.0], l=[0, -np.inf, -np.inf], u=[np.inf, 1, np.inf]).solve()
    np.testing.assert_allclose(result.x, [0, 1, 7])
    np.testing.assert_allclose(result.duals[0], [-3, 4, 0])


@pytest.mark.parametrize("rest", ["x >= 1, x <= 0", "0*x >= 1", "1 <= 0", "norm2(x) <= -1", "sum(x) == -1, x >= 0"])
def test_contradictions_are_infeasible(rest):
    with pytest.warns(pn.ConvergenceWarning):
        assert pn.Problem(f"{LOSS} subject to {rest}", DATA).solve().status == "infeasible"


def test_a_constraint_that_always_holds_adds_no_term():
    assert not pn.Problem(f"{LOSS} + norm0(x) subject to 0 <= 1, u*x <= 1", DATA).canonical.coupled


@pytest.mark.parametrize(
    ("matrix", "note"),
    [
        (np.diff(np.eye(N), 2, axis=0), "differences of order 2"),
        (-2 * np.diff(np.eye(N), 3, axis=0), "differences of order 3"),
        (np.vstack([np.kron(np.eye(2), FIRST[:2, :3]), np.kron(FIRST[:1, :2], np.eye(3))]), "of a grid"),
        (NEARLY_CHAINS["a branch"][0], "of a graph"),
        (NEARLY_CHAINS["a cycle"][0], "of a graph"),
    ],
)
def test_structure_is_noted_in_coupled_terms(matrix, note):
    assert note in pn.Problem(f"{LOSS} + norm1(D@x)", DATA, D=matrix).canonical.coupled[0].operator


def test_update_checks_the_rules_again():
    text = f"{LOSS} + norm1(D@x) + norm1(w*x)"
    problem = pn.Problem(text, DATA | {"w": np.ones(N)}, D=FIRST)
    for matrix, weights, merged in [
        (FIRST, DATA["w"], False),
        (FIRST, np.ones(N), True),
        (FIRST + 0.1, np.ones(N), False),
    ]:
        problem.update(D=matrix, w=weights)
        assert merged == (not problem.canonical.coupled)
        judge.assert_result_agrees(
            problem.solve(), judge.clarabel(text, {"x": N}, **DATA | {"D": matrix, "w": weights})
        )


def test_new_data_reach_every_part_that_depends_on_them():
    text = "quad_form(x, G.T@G) + sum((x - c)**3) + sum_squares(x + 1) subject to x >= l"
    data = {name: admit(name, value) for name, value in (DATA | {"l": DATA["c"]}).items()}
    model = build_model(parse(text), data, {"x": (N,)})
    assert model.objective.convex
    assert not model.with_data(data | {"l": admit("l", DATA["c"] - 1)}).objective.convex
    x, doubled = DATA["w"] + 3, model.with_data(data | {"G": admit("G", 2 * DATA["G"])})
    change = doubled.objective.evaluate(x) - model.objective.evaluate(x)
    assert change[0] == pytest.approx(3 * np.sum((DATA["G"] @ x) ** 2))


def test_jumps_nonzeros_and_bounds_merge():
    text = "0.5*sum_squares(x - y) + 0.1*norm0(D@x) + 0.1*norm0(x) subject to x <= 4"
    problem = pn.Problem(text, y=[0.1, -0.1, 2.0, 2.2, 5.0, 5.0], D=-3 * FIRST)
    assert {"dynamic programme" in term.rule for term in problem.canonical.prox[1:]} == {True}
    np.testing.assert_allclose(problem.solve().x, [0, 0, 2.1, 2.1, 4, 4])


@pytest.mark.parametrize(
    "rest", ["norm0(G@x)", "norm0(diff(x, 2))", "mcp(diff(x), 1, 3)", "norm0(x) + tv(x)", "norm0(x) + norm1(G@x)"]
)
def test_a_nonconvex_term_without_a_prox_stays_coupled_and_is_solved(rest):
    problem = pn.Problem(f"{LOSS} + {rest}", DATA)
    assert any("nonconvex" in term.rule for term in problem.canonical.coupled)
    assert problem.canonical.methods == ("auto",) and problem.solve().status == "stationary"


def test_what_needs_a_prox_refuses_a_nonconvex_coupled_term():
    problem = pn.Problem(f"{LOSS} + norm0(G@x)", DATA)
    point = np.ones(DATA["G"].shape[1])
    with pytest.raises(pn.ModelError, match="nonconvex term has none"):
        problem.solve("fista")
    with pytest.raises(pn.ModelError, match="nonconvex term has no exact prox"):
        problem.canonical.prox_map(point, coupled=True)
    np.testing.assert_array_equal(problem.canonical.prox_map(point), point)
