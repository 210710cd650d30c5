"""Each reduction's point and duals, against Clarabel on the model as it was written."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn
from polynewton.driver.driver import Driver, Plan
from polynewton.presolve.factor_model import diagonal_and_factor
from polynewton.presolve.pipeline import presolve
from polynewton.presolve.structure import walk
from polynewton.program.iterate import Iterate
from tests.differential.judge import judge

pytestmark = pytest.mark.filterwarnings("ignore::polynewton.errors.ConvergenceWarning", "ignore:Solution may be")

rng = np.random.default_rng(0)
F = rng.standard_normal((120, 3))
DATA = {
    "A": rng.standard_normal((12, 6)),
    "b": rng.standard_normal(12),
    "v": np.array([2.0, -1.5, 1.0, 3.0, -2.0, 0.5]),
    "C": rng.standard_normal((2, 6)),
    "Q": np.eye(6) + 0.3,
    "V": F @ F.T + np.diag(rng.uniform(0.5, 1.0, 120)),
    "m": rng.standard_normal(120),
    "F": F,
    "G": rng.standard_normal((130, 3)),
    "W": np.eye(3) + 0.2,
    "T": np.tri(12),
    "D": sp.csr_array(rng.standard_normal((2, 6))),
    "B": rng.standard_normal((180, 120)),
}
DATA["E"] = -3 * DATA["C"]
SIZES = {"x": 6, "p": 6, "n": 6, "r": 12, "s": 12, "t": (), "w": 120, "u": 180}
FIT = "sum_squares(x - v)"
MODELS = [
    ("fixed variables", f"{FIT} + norm1(x)", "x[0] == 1", "C@x <= -1"),
    ("singleton rows", f"{FIT} + norm1(x)", "x[0] == 1", "x[:2] + 2*x[2:4] + 2*x[0] <= x[:2] + 1", "D@x <= 1"),
    ("forcing rows", FIT, "x >= 0", "x[0] + 2*x[3] <= 0", "x[0] + 2*x[3] >= -1", "C@x <= 1"),
    ("redundant rows", FIT, "abs(x) <= 1", "C@x <= 100", "D@x <= -0.5"),
    ("duplicate rows", FIT, "C@x <= -1", "E@x >= 4"),
    ("dependent rows", FIT, "C@x == 1", "(C[0] + 2*C[1])@x == 3", "(C[0] - C[1])@x == 0"),
    ("defined variables", "0.5*sum_squares(r) + norm1(x)", "r == A@x - b"),
    ("defined variables", "0.5*sum_squares(u - 1) + 9*norm1(w)", "2*u == B@w + 0.3"),
    ("defined variables", f"{FIT} + norm1(r)", "2*r == A@x - b"),
    ("defined variables", f"{FIT} + b@s", "A@x + s == 1", "s >= 0"),
    ("defined variables", FIT, "x[:2] == 2*x[2:4] + 1", "x <= 1.5", "C@x <= 0"),
    ("slacks", f"{FIT} + 0.5*sum(s)", "A@x - b >= 1 - 2*s", "s >= 0"),
    ("slacks", f"{FIT} - sum(s)", "s <= A@x - b", "s <= -3*(A@x) + 1"),
    ("slacks", "sum_squares(w - m) + 0.1*sum(u)", "B@w - 1 <= u", "-u <= B@w - 1"),
    ("insensitive losses", f"{FIT} + 2*sum(pos(abs(A@x - b) - 0.7))"),
    ("insensitive losses", f"{FIT} + norm1(x) + sum(pos(3*abs(A@x - b) - 1 - b**2))", "C@x <= -1"),
    ("squared slacks", f"{FIT} + 0.5*sum_squares(s)", "A@x - b >= 1 - 2*s", "s >= 0"),
    ("squared slacks", f"{FIT} + 0.5*sum_squares(s)", "A@x - b >= s"),
    ("singleton kinks", "sum_squares(A@x - b) + 3*sum(p) + sum(pos(x - 0.1))", "x <= p", "-p <= x"),
    ("singleton kinks", "sum_squares(A@x - b) + 3*sum(p)", "x <= p", "-p <= x"),
    ("split variables", f"{FIT} + sum(p + 2*n)", "x == p - n", "p >= 0", "n >= 0"),
    ("split variables", f"{FIT} + sum(r + s)", "A@x - b == r - s", "r >= 0", "s >= 0"),
    ("maximum", f"{FIT} + 2*t", "A@x - b <= t"),
    ("running sums", "sum_squares(r - 2*b)", "cumsum(r) >= 0", "cumsum(r) <= 1"),
    ("running sums", "sum_squares(r - 2*b) + norm1(T@r - 1)"),
    ("products", "sum_squares(w - m)", "G@(F.T@w) <= 1 + 0.1*G[:, 0]"),
    ("low rank plus diagonal", "quad_form(w - 0.1, V) + m@w", "F.T@w <= -1"),
    ("low rank plus diagonal", "quad_form(F.T@w - 1, W) + sum_squares(w - m)", "B[:2]@w == 1"),
    ("quadratic constraints", "v@x", "quad_form(x - v, Q) <= 2"),
    ("quadratic constraints", "m@w", "quad_form(w, V) <= 2"),
    ("quadratic constraints", "v@x", "quad_form(x, Q) + 2*sum_squares(A@x - b) <= C[0]@x + 40"),
    ("quadratic constraints", f"{FIT} + sum_squares(s)", "square(A@x - b) <= s"),
    ("curved epigraphs", f"{FIT} + 2*sum(s)", "square(A@x - b) <= 3*s + 1"),
    ("curved epigraphs", f"{FIT} - t", "2*quad_form(x - 1, Q) + t <= 1", "C@x <= -1"),
    ("curved epigraphs", f"{FIT} + 2*t", "norm2(A@x - b) <= 3*t - 1", "C@x <= -1"),
]


def both(objective, constraints):
    """The model for polynewton, and for CVXPY with its variables."""
    text = objective + " subject to " * bool(constraints) + ", ".join(constraints)
    names = set(compile(f"[{objective}, {', '.join(constraints)}]", "", "eval").co_names)
    shapes = {name: shape for name, shape in SIZES.items() if name in names}
    variables = {name: cp.Variable(shape) for name, shape in shapes.items()}
    scope = vars(cp) | DATA | variables
    reference = cp.Problem(cp.Minimize(eval(objective, scope)), [eval(text, scope) for text in constraints])
    return pn.Problem(text, {name: DATA[name] for name in names & set(DATA)}, variables=shapes), reference, variables


@pytest.mark.parametrize("case", MODELS, ids=lambda case: f"{case[0]}: {case[1]}")
def test_a_reduction_recovers_the_point_and_the_duals(case):
    name, objective, *constraints = case
    problem, reference, variables = both(objective, constraints)
    assert name in [record.name for record in problem.canonical.reductions] and name in str(problem.canonical)
    result = problem.solve()
    reference.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert result.status == "optimal" and result.stages[0].name == "presolve"
    assert result.value == pytest.approx(reference.value, rel=1e-7, abs=1e-7)
    for key, variable in variables.items():
        np.testing.assert_allclose(result[key], variable.value, atol=1e-4)
    if name not in ("forcing rows", "dependent rows"):  # Their duals are not unique.
        for ours, constraint in zip(result.duals, reference.constraints):
            np.testing.assert_allclose(ours, constraint.dual_value, atol=1e-3, rtol=1e-4)
    assert result.stages[0].reason == "certified", "the recovered point needed a polish"


@pytest.mark.parametrize("case", MODELS, ids=lambda case: f"{case[0]}: {case[1]}")
def test_a_solution_maps_forward_to_a_solution(case):
    problem = both(case[1], case[2:])[0]
    result, program = problem.solve(), problem.canonical._form.program
    presolved = presolve(program)
    reduced = presolved.forward(Iterate.at(program, *result._solution))
    assert reduced.objective == pytest.approx(result.value, abs=1e-8)
    assert reduced.certificate.residual < 1e-6
    assert presolve(presolved.reduced) is None


def test_residual_variables_leave_a_lasso_on_the_users_own_matrix():
    model, design = "0.5*sum_squares(r) + 9*norm1(x) subject to r == A@x - 1", np.tile(DATA["B"], (2, 10))
    problem = pn.Problem(model, A=design, variables={"x": 1200, "r": 360})
    assert problem.canonical.methods.auto == "working_set"
    program = problem.canonical._form.program
    (term,) = presolve(program).reduced.smooth.terms
    assert any(part is term.operator for part in walk(program.coupled[0].operator))


def test_a_lasso_on_a_running_sum_is_total_variation_denoising():
    signal = np.cumsum(np.random.default_rng(1).standard_normal(300))
    steps = pn.Problem("0.5*sum_squares(cumsum(u) - s) + 4*norm1(u)", s=signal).solve()
    levels = pn.Problem("0.5*sum_squares(x - s) + 4*norm1(diff(x)) + 4*abs(x[0])", s=signal).solve()
    assert steps.stages[0].name == "presolve" and steps.status == "optimal"
    np.testing.assert_allclose(np.cumsum(steps.x), levels.x, atol=1e-8)
    np.testing.assert_array_equal(steps.x[1:] == 0, np.diff(levels.x) == 0)


def test_slacks_of_active_rows_are_exactly_zero():
    for model in (MODELS[9], MODELS[11]):
        slack = both(model[1], model[2:])[0].solve()["s"]
        assert (slack == 0).any() and ((slack == 0) | (slack > 1e-6)).all()


@pytest.mark.parametrize(
    "constraints",
    [
        ["C@x <= 0", "E@x <= -1"],
        ["C@x == 1", "(C[0] + C[1])@x == 3", "(C[0] - C[1])@x == 0"],
        ["x[0] == 1", "x[0] + x[1:3] <= 0", "x[0] - x[1:3] <= 0"],
        ["x >= 0", "x[:2] + x[2:4] <= 0", "x[:2] + x[4:] == -1"],
    ],
)
def test_a_contradiction_is_left_for_the_solver_to_prove(constraints):
    assert both(FIT, constraints)[0].solve().status == "infeasible"


@pytest.mark.parametrize("seed", [5049, 5413, 5645, 6441])
def test_the_rounding_of_a_reduction_is_not_taken_for_a_contradiction(seed):
    verdict = judge(seed)
    assert verdict.settled and verdict.fault is None


def test_a_farkas_certificate_is_recovered():
    problem = both(FIT, ["x[0] == 1", "A@x + s == b - 9", "s >= 0", "A[:2]@x + x[0] >= 5", "C@x <= 9"])[0]
    program = problem.canonical._form.program
    presolved = presolve(program)
    driver = Driver(Iterate.at(program), Plan())
    driver.solve()
    assert presolved.steps and driver.status == "infeasible"
    pairs = list(zip(program.coupled, driver.verdict.multipliers))
    x = cp.Variable(program.size)
    combination = sum(term.operator.adjoint(y) for term, y in pairs)
    ends = [np.where(np.abs(y) < 1e-9, 0.0, np.where(y > 0, t.penalty.upper, t.penalty.lower)) for t, y in pairs]
    limit = sum(y @ end for (_, y), end in zip(pairs, ends))
    least = cp.Problem(cp.Minimize(combination @ x), [x[0] == 1, x[6:] >= 0, cp.abs(x) <= 1e3]).solve("CLARABEL")
    assert least - limit >= 0.99


def test_the_iteration_limit_counts_the_reduced_solve():
    for limit in range(1, 14):
        result = both(MODELS[11][1], MODELS[11][2:])[0].solve(max_iter=limit)
        assert result.iterations <= limit and [len(y) for y in result.duals] == [12, 12]


@pytest.mark.parametrize("k", [1.5, 3.0, 4.25])
def test_a_fractional_count_needs_no_more_rows_than_a_whole_one(k):
    problem, reference, _ = both(f"{FIT} + sum_largest(A@x, {k})", [f"sum_largest(A@x - b, {k}) <= 5"])
    assert problem.canonical._form.program.size == 6 + 12 + 1
    assert problem.solve().value == pytest.approx(reference.solve("CLARABEL"), rel=1e-6)


def test_a_factor_model_is_found_in_any_units_and_never_approximated():
    units = 10.0 ** np.linspace(-6, 6, 120)
    diagonal, factor = diagonal_and_factor(DATA["V"] * units * units[:, None])
    assert len(factor) == 3
    np.testing.assert_allclose(diagonal / units**2, np.diag(DATA["V"] - F @ F.T), rtol=1e-10)
    nearly = DATA["V"].copy()
    nearly[5, 77] = nearly[77, 5] = nearly[5, 77] + 1e-9
    assert diagonal_and_factor(nearly) is None and diagonal_and_factor(DATA["B"].T @ DATA["B"]) is None
