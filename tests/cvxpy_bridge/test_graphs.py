"""Shared, deep and degenerate graphs, and parameters that change."""

import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn
from polynewton.cvxpy import atoms, translate
from polynewton.cvxpy.translation import Translation

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


def solved(objective, constraints=(), **options):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    value = problem.solve(method="polynewton", **options)
    assert problem.status == cp.OPTIMAL
    return value


def storage(steps, state_variables=False):
    prices, u = np.sin(np.arange(steps) / 4), cp.Variable(steps)
    level, constraints = 0.5, []
    for t in range(steps):
        level = 0.99 * level + u[t]
        if state_variables:
            constraints.append(level == (level := cp.Variable()))
        constraints += [level >= 0, level <= 2]
    return cp.Problem(cp.Minimize(prices @ u + cp.sum_squares(u)), constraints)


def test_a_long_recurrence_has_the_value_and_duals_of_its_state_space_form():
    problem, reference = storage(168), storage(168, state_variables=True)
    assert problem.solve(method="polynewton") == pytest.approx(reference.solve(solver=cp.CLARABEL), rel=1e-7)
    bounds = [own for own in reference.constraints if isinstance(own, cp.constraints.Inequality)]
    assert np.allclose([own.dual_value for own in problem.constraints], [own.dual_value for own in bounds], atol=1e-3)


@pytest.mark.filterwarnings("ignore::polynewton.ConvergenceWarning")
def test_a_start_is_given_for_the_users_variable_alone():
    problem = storage(20)
    problem.solve(method="polynewton", x0=np.full(20, 0.01), max_iter=0)
    assert np.allclose(problem.variables()[0].value, 0.01)


def test_sparse_constants_are_evaluated_as_their_entries():
    X, identity = cp.Variable((2, 2)), sp.eye_array(2)
    assert solved(cp.sum_squares(X) + cp.sum(cp.maximum(X, identity)), [X - identity >= 0]) == pytest.approx(4)


def test_the_matrix_of_a_recurrence_grows_linearly():
    def entries(steps):
        return sum(term.operator.sparse().nnz for term in translate(storage(steps))._instance.form.program.coupled)

    assert entries(160) < 2.2 * entries(80)


@pytest.mark.parametrize(
    ("step", "at_zero"),
    [(lambda s: cp.abs(s) / 2 + 0.5, 1.0), (lambda s: cp.maximum(s / 2, 0.25) + 1, 2.0)],
    ids=["abs", "maximum"],
)
def test_deeply_nested_atoms_are_solved(step, at_zero):
    x = cp.Variable()
    state = cp.abs(x)
    for _ in range(45):
        state = step(state)
    assert solved(state + cp.abs(x)) == pytest.approx(at_zero, abs=1e-7)


def test_a_graph_may_be_deeper_than_the_recursion_limit():
    x, limit = cp.Variable(), sys.getrecursionlimit()
    state = x
    sys.setrecursionlimit(20_000)  # CVXPY needs this to build the problem.
    try:
        for _ in range(limit):
            state = -state
        problem = cp.Problem(cp.Minimize(cp.square(state - 3) + cp.square(x - (-1) ** limit)))
    finally:
        sys.setrecursionlimit(limit)
    assert problem.solve(method="polynewton") == pytest.approx(2)


def test_an_expression_that_is_used_twice_in_every_step_is_not_written_out():
    x = cp.Variable(2)
    state = x
    for _ in range(14):
        state = state / 2 + state[::-1] / 2
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 3])), [state <= 1])
    assert problem.solve(method="polynewton") == pytest.approx(2)
    assert len(problem.solver_stats.extra_stats._instance.syntax.text) < 10_000


def test_a_variable_is_its_id():
    x = cp.Variable()
    copy = pickle.loads(pickle.dumps(x >= 1))
    assert solved(cp.square(x - 2), [copy]) == pytest.approx(0, abs=1e-12)
    assert solved(cp.square(x), [copy]) == pytest.approx(1)
    assert x.value == copy.variables()[0].value == pytest.approx(1)


def test_a_constraint_that_is_listed_twice_shares_its_dual():
    x = cp.Variable()
    twice = x >= 1
    assert solved(cp.square(x), [twice, twice]) == pytest.approx(1)
    assert twice.dual_value == pytest.approx(1)


@pytest.mark.parametrize("exponent", [1.5, 3, 6, 10, 12])
def test_a_power_that_is_not_one_of_two_confines_its_base(exponent):
    x = cp.Variable()
    assert solved(cp.square(x + 2) + x**exponent) == pytest.approx(4)


@pytest.mark.parametrize("exponent", [2, 4, 8])
def test_a_power_of_two_takes_a_negative_base(exponent):
    x = cp.Variable()
    assert solved(exponent * x + x**exponent) == pytest.approx(1 - exponent)


CONFINED = {
    "log": lambda x: -cp.log(x),
    "log1p": lambda x: -cp.log1p(x - 1),
    "sqrt": lambda x: -cp.sqrt(x),
    "entr": lambda x: -cp.entr(x),
    "inv_pos": cp.inv_pos,
    "cube": lambda x: x**3,
    "kl_div": lambda x: cp.kl_div(x, x + 1),
    "quad_over_lin": lambda x: cp.quad_over_lin(x, x),
    "inside a smooth atom": lambda x: cp.exp(-cp.log(x)),
    "inside a nonsmooth atom": lambda x: cp.pos(-cp.log(x)),
    "around a nonsmooth atom": lambda x: -cp.log(cp.minimum(x, 1)),
}


@pytest.mark.parametrize("name", CONFINED)
def test_an_atom_without_weight_keeps_its_domain(name):
    x, mu = cp.Variable(), cp.Parameter(nonneg=True, value=0.0)
    assert solved(cp.square(x + 2) + mu * CONFINED[name](x)) == pytest.approx(4)


@pytest.mark.parametrize("name", CONFINED)
def test_an_atom_without_weight_keeps_its_domain_in_a_constraint(name):
    x, mu = cp.Variable(), cp.Parameter(nonneg=True, value=0.0)
    assert solved(cp.square(x + 2), [mu * CONFINED[name](x) <= 1]) == pytest.approx(4)


def test_rows_and_columns_broadcast():
    x, column = cp.Variable(2), cp.Variable((2, 1))
    spread = x[:, None] <= x[None, :] + 1
    assert solved(cp.sum_squares(x - [0, 3]), [spread]) == pytest.approx(2)
    assert np.allclose(spread.dual_value, [[0, 0], [2, 0]])
    assert solved(cp.sum_squares(column - np.array([1.0, 2.0, 6.0]))) == pytest.approx(28)
    assert solved(cp.sum_squares(column), [column >= np.array([1.0, 2.0, 3.0])]) == pytest.approx(18)


def test_empty_expressions_add_nothing():
    x, unused, nothing = cp.Variable(3), cp.Variable(2, nonneg=True), np.zeros(3, bool)
    cost = cp.sum_squares(x - 1) + cp.sum(x[nothing]) + cp.norm1(x[:0]) + cp.sum(np.ones((2, 0)) @ unused[:0])
    assert solved(cost + cp.sum(cp.hstack([x[:0], x])), [x[nothing] >= 5, x[3:] == 1]) == pytest.approx(2.25)
    assert unused.value.tolist() == [0, 0]


def test_a_problem_without_variables_is_evaluated():
    level = cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Maximize(3 * level), [level <= 2.5])
    assert (problem.solve(method="polynewton"), problem.status) == (6, cp.OPTIMAL)
    level.value = 3.0
    with pytest.warns(pn.ConvergenceWarning):
        assert (problem.solve(method="polynewton"), problem.status) == (-np.inf, cp.INFEASIBLE)


def test_cvxpys_keywords_are_accepted():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True, value=2.0)
    keywords = {"solver": None, "ignore_dpp": True, "gp": False, "qcp": False, "requires_grad": False}
    assert solved(cp.square(x), [x >= 2], enforce_dpp=True, canon_backend="SCIPY", **keywords) == pytest.approx(4)
    with pytest.raises(cp.error.DPPError):
        solved(weight * weight * cp.square(x), enforce_dpp=True)


def test_results_have_cvxpys_types():
    x, diagonal = cp.Variable(), cp.Variable((2, 2), diag=True)
    constraints = [x >= 1, cp.trace(diagonal) == 1, diagonal <= 3, cp.hstack([x]) <= 2]
    problem = cp.Problem(cp.Minimize(cp.square(x) + cp.sum_squares(diagonal)), constraints)

    def types():
        values = [problem.value, x.value, diagonal.value, *(own.dual_value for own in constraints)]
        return [(type(value), np.shape(value)) for value in values]

    problem.solve(solver=cp.CLARABEL)
    expected = types()
    problem.solve(method="polynewton")
    assert types() == expected


@pytest.mark.filterwarnings("ignore::polynewton.ConvergenceWarning")
def test_duals_of_an_infeasible_problem_prove_it():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [x >= 1, cp.sum(x) <= 0])
    problem.solve(method="polynewton")
    bounds, budget = (constraint.dual_value for constraint in problem.constraints)
    assert problem.status == cp.INFEASIBLE and budget > 0
    np.testing.assert_allclose(bounds, [budget, budget])  # The only combination in which x cancels.


REFUSED = {
    "DCP": lambda x: solved(-cp.abs(x)),
    "has no value": lambda x: solved(cp.abs(x - cp.Parameter())),
    "denominator of quad_over_lin": lambda x: solved(cp.quad_over_lin(x, cp.Parameter(value=-1.0))),
    "divides by zero.* level / zero": lambda x: solved(cp.abs(x / cp.Parameter(name="zero", value=0.0))),
    "NaN": lambda x: solved(cp.abs(x - np.array([np.nan, 1]))[1]),
    "either solver": lambda x: solved(cp.abs(x), solver=cp.CLARABEL),
    "gp=True": lambda x: solved(cp.abs(x), gp=True),
    "simplex": lambda x: solved(cp.abs(x), algorithm="simplex"),
    "indicator": lambda x: solved(cp.transforms.indicator([x >= 0])),
    "FiniteSet": lambda x: cp.Problem(cp.Minimize(x), [cp.FiniteSet(x, [1, 2])]).solve(method="polynewton"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_every_refusal_has_both_types_and_names_its_cause(cause):
    with pytest.raises(cp.SolverError, match=cause) as caught:
        REFUSED[cause](cp.Variable(name="level"))
    assert isinstance(caught.value, pn.ModelError)


def test_a_fault_in_the_translation_is_not_reported_as_optimal(monkeypatch):
    x = cp.Variable()
    monkeypatch.setitem(atoms.RULES, "exp", atoms.RULES["logistic"])
    with pytest.raises(cp.SolverError, match="has the value"):
        solved(cp.exp(x) + cp.square(x))
    with pytest.raises(cp.SolverError, match="violates constraint 0"):
        solved(-x, [cp.exp(x) <= 2])
    monkeypatch.setattr(Translation, "imply", lambda *arguments: None)
    with pytest.raises(cp.SolverError, match="violates the domain of"):
        solved(cp.square(x + 2) + x**6)


def test_rounding_in_large_terms_that_cancel_is_no_fault():
    x = cp.Variable(3)
    assert solved(cp.sum_squares(x - [1, 2, 4]), [np.array([1e13, 1e13, -1e13]) @ x == 0]) == pytest.approx(1 / 3)


def test_a_changed_parameter_does_not_translate_again(monkeypatch):
    x, target, factors = cp.Variable(2), cp.Parameter(2, value=np.array([1.0, 4.0])), cp.Parameter((1, 1), value=[[1]])
    column = cp.kron(factors, x[:, None])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - cp.geo_mean(target))), [column <= 3])
    assert problem.solve(method="polynewton") == pytest.approx(0, abs=1e-12)
    monkeypatch.delattr(Translation, "node")
    target.value[0] = 4.0
    assert problem.solve(method="polynewton") == pytest.approx(2)
    factors.value = [[3]]
    assert problem.solve(method="polynewton") == pytest.approx(18)


def test_a_solve_after_a_refused_parameter_sees_every_change():
    x, target, divisor = cp.Variable(), cp.Parameter(value=1.0), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.square(x / divisor - target)))
    problem.solve(method="polynewton")
    target.value, divisor.value = 3.0, 0.0
    with pytest.raises(cp.SolverError):
        problem.solve(method="polynewton")
    divisor.value = 1.0
    problem.solve(method="polynewton")
    assert x.value == pytest.approx(3)


def test_a_translated_problem_does_all_that_a_written_one_does():
    rng = np.random.default_rng(0)
    data = {"A": rng.standard_normal((20, 3)), "b": rng.standard_normal(20), "lam": 1.0}
    A, b, lam = (cp.Parameter(np.shape(v), name=k, value=v, nonneg=k == "lam") for k, v in data.items())
    x = cp.Variable(3, name="x")
    own = translate(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + lam**2 * cp.norm1(x)), [x <= 0.1]))
    written = pn.Problem("sum_squares(A@x - b) + lam**2*norm1(x) subject to x <= 0.1", **data)

    def uses(problem):
        problem = pickle.loads(pickle.dumps(problem))
        problem.update(A=data["A"][:15], b=data["b"][:15], lam=0.5)
        result = problem.solve()
        losses = problem.cross_validate("lam", ["A", "b"], [2.0, 0.1], folds=3).losses
        return result.x, result.duals[0], result.sensitivity("lam"), losses

    for ours, expected in zip(uses(own), uses(written)):
        assert np.allclose(ours, expected)
    assert {term.source for term in own.canonical.prox} == {"norm1(x)", "x <= 0.1"}
    assert r"\left\|x\right\|_1" in own.canonical.latex()
