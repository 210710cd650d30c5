"""The stages that stand before the interior point method, against Clarabel on the model as it was written."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn
from polynewton.auto import costs, dense_quadratic, fenchel_dual, residual_norm
from polynewton.auto.screening import rounds

pytestmark = pytest.mark.filterwarnings("ignore::polynewton.errors.ConvergenceWarning", "ignore:Solution may be")

rng = np.random.default_rng(0)
TALL, WIDE = rng.standard_normal((900, 6)), rng.standard_normal((25, 600))
TEXT = sp.diags_array(1.0 * (np.arange(80) > 0)) @ sp.random_array((80, 200), density=0.15, rng=rng, format="csr")
POINTS = rng.standard_normal((70, 3))
KERNEL = np.exp(-0.5 * ((POINTS[:, None] - POINTS) ** 2).sum(axis=2))
SIDES = np.sign(POINTS[:, 0] * POINTS[:, 1] + 0.2)
DATA = {
    "T": TALL,
    "b": TALL @ np.arange(6.0) + rng.standard_t(3, 900),
    "W": WIDE,
    "d": WIDE[:, :3] @ [3.0, -2.0, 1.0] + 0.3 * rng.standard_normal(25),
    "exact": WIDE[:, :3] @ [3.0, -2.0, 1.0],
    "c": rng.uniform(0.1, 1.0, 600),
    "S": TEXT,
    "y": np.sign(rng.standard_normal(80) + 0.5),
    "r": 2 + rng.standard_normal(80),
    "K": KERNEL,
    "Q": KERNEL * np.outer(SIDES, SIDES),
    "s": SIDES,
    "C": rng.random((40, 40)),
    "p": 40 * rng.dirichlet(np.ones(40)),
    "groups": np.arange(600).reshape(-1, 3),
    "overlaps": np.arange(0, 597, 4)[:-1, None] + np.arange(8),
}
DATA["Y"] = sp.csr_array(sp.diags_array(DATA["y"]) @ TEXT)
for array in (TALL, WIDE, KERNEL, TEXT.data):
    array.flags.writeable = False
SIZES = {"x": 6, "w": 600, "v": 200, "a": 70, "t": (), "X": (40, 40)}
MODELS = [
    ("dual_ascent", "0.5*sum_squares(v) + sum(pos(1 - Y@v))"),
    ("dual_ascent", "0.5*sum_squares(v) + sum(pos(1 - Y@v - y*t))"),
    ("dual_ascent", "sum_squares(v - 0.1) + 0.3*norm1(v) + sum(pos(1 - Y@v))", "v >= -0.2"),
    ("dual_ascent", "2*sum_squares(v) + sum(pos(abs(S@v + t - r) - 0.3))"),
    ("dual_ascent", "9*sum_squares(w) + norm1(W@w - d)"),
    ("residual_norm", "norm2(W@w - d) + 2*norm1(w)"),
    ("residual_norm", "norm2(W@w - d) + 0.1*norm1(w)"),
    ("residual_norm", "norm2(W@w + t - d) + 3*group_norm(w, groups)"),
    ("residual_norm", "norm2(W@w - d) + 90*norm1(w)"),
    ("residual_norm", "norm1(w)", "norm2(W@w - d) <= 2"),
    ("residual_norm", "norm1(w)", "W@w == exact"),
    ("residual_norm", "norm1(w)", "W@w == d"),
    ("residual_norm", "sum(x)", "norm2(T@x - b) <= 90", "x >= 0"),
    ("residual_norm", "sum_squares(x - 1)", "norm2(T@x - b) <= 900"),
    ("pairwise_descent", "0.5*quad_form(a, Q) - sum(a)", "a >= 0", "a <= 3", "s@a == 0"),
    ("pairwise_descent", "quad_form(a, K)", "a >= 0", "a <= 0.05", "sum(a) == 1"),
    ("pairwise_descent", "0.5*quad_form(a, K) - s@a + 0.2*norm1(a)", "a >= -2", "a <= 2", "sum(a) == 0"),
    ("screening", "sum(maximum(0.8*(b - T@x - t), -0.2*(b - T@x - t)))"),
    ("screening", "sum(pos(abs(T@x - b) - 0.5)) + norm1(x)"),
    ("screening", "norm_inf(T@x - b)"),
    ("screening", "sum_largest(T@x, 30)", "sum(x) == 1", "x >= 0"),
    ("screening", "sum(x)", "T@x <= 1"),
    ("screening", "sum(logistic(x - 3)) + sum_squares(x - 2)", "T@x <= 1"),
    ("screening", "norm1(W@w + t - d) + 9*norm1(w)"),
    ("screening", "sum(pos(d - W@w)) + 6*group_norm(w, groups)"),
    ("screening", "sum_squares(W@w - d) + 20*norm1(w)", "sum(w) == 0"),
    ("screening", "sum_squares(W@w - d) + 70*group_norm(w, overlaps)"),
    ("screening", "sum_squares(W@w - d) + 9000*group_norm(w, overlaps)"),
    ("screening", "c@w", "W@w == d", "w >= 0"),
    ("screening", "trace_cost(X)", "sum(X, axis=0) == p", "sum(X, axis=1) == 1", "X >= 0"),
]


@pytest.fixture
def small_models_count(monkeypatch):
    """Without fixed costs the stages take models that Clarabel solves at once."""
    for module in (fenchel_dual, residual_norm, rounds):
        monkeypatch.setattr(module, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(dense_quadratic, "_LEAST_ORDER", 0)
    monkeypatch.setattr(dense_quadratic, "_LEAST_ENTRANTS", 16)
    monkeypatch.setattr(fenchel_dual, "_FAR_BUDGET_SHARE", 10.0)
    monkeypatch.setattr(costs, "_ITERATION_OVERHEAD", 0.0)
    monkeypatch.setattr(costs, "_PER_ROW", 4e6)
    monkeypatch.setattr(rounds, "_BUDGET_SHARE", 3.0)


def both(objective, constraints):
    """The model for polynewton, and for CVXPY."""
    text = objective.replace("trace_cost(X)", "sum(C*X)") + " subject to " * bool(constraints) + ", ".join(constraints)
    names = set(compile(f"[{objective}, {', '.join(constraints)}]", "", "eval").co_names) | (
        {"C"} if "X" in text else set()
    )
    shapes = {name: shape for name, shape in SIZES.items() if name in names}
    scope = vars(cp) | DATA | {name: cp.Variable(shape) for name, shape in shapes.items()}
    scope["group_norm"] = lambda w, groups: cp.sum(cp.norm(w[groups], 2, axis=1))
    scope["trace_cost"] = lambda X: cp.sum(cp.multiply(DATA["C"], X))
    reference = cp.Problem(cp.Minimize(eval(objective, scope)), [eval(text, scope) for text in constraints])
    data = {name: DATA[name].tolist() if name in ("groups", "overlaps") else DATA[name] for name in names & set(DATA)}
    return pn.Problem(text, data, variables=shapes), reference


@pytest.mark.usefixtures("small_models_count")
@pytest.mark.parametrize("case", MODELS, ids=lambda case: ", ".join(case))
def test_a_stage_ends_with_the_optimum_and_its_exact_structure(case):
    name, objective, *constraints = case
    problem, reference = both(objective, constraints)
    reference.solve("CLARABEL")
    result = problem.solve()
    stages = [stage.name for stage in result.stages if stage.name not in ("presolve", "polish")]
    assert stages == [name] and result.status == "optimal" and result.exact, result.stages
    assert result.value == pytest.approx(reference.value, rel=1e-6)
    for again in (problem.solve(), problem.solve(tol=1e-6, warm_start=False)):
        assert again.status == "optimal" and again.value == pytest.approx(reference.value, rel=1e-5)


@pytest.mark.usefixtures("small_models_count")
@pytest.mark.parametrize(
    "case",
    [
        ("infeasible", "norm1(x)", "norm2(T@x - b) <= 1"),
        ("infeasible", "sum(x)", "T@x <= -1"),
        ("infeasible", "c@w", "W@w == 1000*d", "w >= 0", "w <= 1"),
        ("unbounded", "-c@w", "W@w == d", "w >= 0"),
        ("unbounded", "norm2(T@x - b) - 100*sum(x)"),
    ],
    ids=lambda case: ", ".join(case),
)
def test_a_model_without_a_solution_is_handed_over_and_proved_so(case):
    status, objective, *constraints = case
    problem, reference = both(objective, constraints)
    reference.solve("CLARABEL")
    assert problem.solve().status == reference.status == status


@pytest.mark.usefixtures("small_models_count")
def test_a_loose_tolerance_ends_the_dual_ascent_by_its_gap():
    problem = both(MODELS[0][1], [])[0]
    loose, tight = problem.solve(tol=1e-4), problem.solve(warm_start=False)
    assert not loose.exact and loose.iterations < tight.iterations
    assert 0 <= loose.value - tight.value <= loose.gap <= 1e-4 * loose.value


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_basis_pursuit_recovers_a_sparse_signal_with_exact_zeros(form):
    design, signal = np.random.default_rng(1).standard_normal((150, 3000)), np.zeros(3000)
    signal[::400] = np.arange(1.0, 9.0)
    result = pn.Problem("norm1(x) subject to A@x == b", A=form(design), b=design @ signal).solve()
    assert [stage.name for stage in result.stages] == ["residual_norm"]
    np.testing.assert_allclose(result.x, signal, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("model", "shape", "route"),
    [
        ("sum_squares(x) + sum(pos(1 - A@x))", (3000, 100), "dual_ascent"),
        ("sum_squares(x) + sum(pos(1 - A@x))", (60, 10), "interior_point"),
        ("norm1(A@x - 1)", (10000, 40), "screening"),
        ("norm1(A@x - 1)", (600, 500), "interior_point"),
        ("norm2(A@x - 1) + norm1(x)", (100, 1000), "residual_norm"),
    ],
)
def test_the_route_depends_on_size_and_shape(model, shape, route):
    assert pn.Problem(model, A=np.random.default_rng(2).standard_normal(shape)).canonical.methods.auto == route


def test_the_softness_of_a_ball_stays_near_its_bound_yet_soon_gives_up_on_an_infeasible_one():
    search, over_radius = residual_norm._Search(1.0, is_ball=True), 1.5
    mismatch = (over_radius - 1) / (over_radius + 1)
    search.update(0.0, mismatch)
    assert 0.5 / over_radius < search.softness < 1 / over_radius
    for _ in range(11):
        search.update(0.0, mismatch)
    assert search.softness < 1e-9
