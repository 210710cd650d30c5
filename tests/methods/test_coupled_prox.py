"""The prox and the subspace of coupled terms, and the methods that they open to such terms."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn
from examples.papers.operators import OPERATORS, build, operator
from polynewton.methods.coupled_prox.penalty import CoupledPenalty
from polynewton.methods.coupled_prox.solver import Prox
from polynewton.operators.matrices import dense
from tests.language import judge

rng = np.random.default_rng(0)
SIZE = 12
DATA = {"K": rng.standard_normal((8, SIZE)), "T": rng.standard_normal((30, SIZE)), "g": np.arange(8) // 2}
DATA |= {"A": rng.standard_normal((20, SIZE)), "b": rng.standard_normal(20)}
SPLITTING = ["ista", "fista", "newton_ista", "newton_fista", "grnm", "gssn", "lsssn", "lsssn_h", "pgipn", "zerofpr"]
TERMS = [
    "+ norm1(K@x)",
    "+ 0.2*norm1(T@x - 1)",
    "+ norm1(diff(x, 2)) + 0.3*norm1(x)",
    "+ 0.5*norm1(K@x) + tv(x) subject to x >= -0.1",
    "+ 2*norm_inf(K@x)",
    "+ norm2(K[:4]@x) + norm2(K[3:]@x)",
    "subject to T@x <= 0.5, K[:2]@x == 0.2",
    "subject to sum(exp(K@x)) <= 7",
]


def clarabel(model, variables, data):
    return judge.clarabel(model, variables, **data).value


def assert_all_reach(problem, best, methods):
    for method in methods:
        result = problem.solve(method, polish=False, warm_start=False)
        assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6)), method


@pytest.mark.parametrize("terms", TERMS)
def test_the_prox_of_all_nonsmooth_terms_is_the_denoised_point(terms):
    v = 2 * np.random.default_rng(1).standard_normal(SIZE)
    denoising = f"sum_squares(x - v) {terms}"
    x = pn.Problem(f"sum_squares(A@x - b) {terms}", DATA).canonical.prox_map(v, 0.5, coupled=True)
    result = pn.Problem(denoising, DATA, v=v).solve()
    assert result.value == pytest.approx(clarabel(denoising, {"x": SIZE}, DATA | {"v": v}), rel=1e-6)
    np.testing.assert_allclose(x, result.x, atol=1e-7)


@pytest.mark.parametrize("terms", TERMS)
def test_the_face_and_its_curvature_give_the_derivative_of_the_prox(terms):
    program = pn.Problem(f"sum_squares(A@x - b) {terms}", DATA).canonical._form.program
    penalty = CoupledPenalty(program, Prox(np.zeros(SIZE), program.zero_duals()))
    v, direction = 2 * np.random.default_rng(2).standard_normal((2, SIZE))
    x = penalty.prox(v, 0.5)
    derivative = penalty.face(x, (v - x) / 0.5).jacobian(direction, 0.5)
    quotient = (penalty.prox(v + 1e-5 * direction, 0.5) - penalty.prox(v - 1e-5 * direction, 0.5)) / 2e-5
    np.testing.assert_allclose(derivative, quotient, atol=1e-5)


def test_by_default_the_prox_is_that_of_the_prox_terms_if_there_are_any():
    alone = pn.Problem("sum_squares(x) + norm1(D@x)", D=[[1.0, 2.0]]).canonical
    mixed = pn.Problem("sum_squares(x) + norm1(D@x) + norm1(x)", D=[[1.0, 2.0]]).canonical
    np.testing.assert_allclose(alone.prox_map([4, 9]), [3, 7])
    np.testing.assert_array_equal(alone.prox_map([4, 9], coupled=False), [4, 9])
    np.testing.assert_array_equal(mixed.prox_map([4, 9]), [3, 8])
    np.testing.assert_allclose(mixed.prox_map([4, 9], coupled=True), [2, 6])


def test_a_prox_or_subspace_that_does_not_exist_is_refused_with_its_cause():
    with pytest.raises(pn.ModelError, match="no prox"):
        pn.Problem("sum_squares(x) subject to T@x == 1", DATA).canonical.prox_map(np.ones(SIZE))
    canonical = pn.Problem("sum_squares(x) + norm1(K@x)", DATA).canonical
    for z in (np.ones(SIZE), DATA["K"].T @ np.full(8, 1.01)):
        with pytest.raises(pn.ModelError, match="not a subgradient"):
            canonical.effective_subspace(z)
    with pytest.raises(pn.ModelError, match="coupled must be"):
        canonical.prox_map(np.ones(SIZE), coupled="all")


@pytest.mark.parametrize("name", OPERATORS)
def test_the_prox_has_no_rounding_in_place_of_its_kinks(name):
    D, v = operator(name, 80, np.random.default_rng(0)), np.random.default_rng(1).standard_normal(80)
    x = pn.Problem("sum_squares(x) + 0.4*norm1(D@x)", D=D).canonical.prox_map(v)
    rows = np.abs(D @ x)
    assert (rows < 1e-14).any() and not ((rows > 1e-14) & (rows < 1e-7)).any()


@pytest.mark.parametrize("seed", range(8))
def test_the_effective_subspace_is_that_of_linear_programs_even_for_dependent_rows(seed):
    """The points with the subgradient ``D'y`` have ``y*(D@x) >= 0`` where ``|y| = 1``, and ``D@x = 0`` elsewhere."""
    rng = np.random.default_rng(seed)
    D = dense(operator(OPERATORS[1 + seed % 4], 20, rng))
    y = rng.choice([-1.0, 1.0, 0.3], len(D), p=[0.4, 0.4, 0.2])
    tight = np.abs(y) == 1
    signed = y[tight, None] * D[tight]
    cone = {"A_ub": -signed, "b_ub": 0 * y[tight], "A_eq": D[~tight], "b_eq": 0 * y[~tight], "bounds": (-1, 1)}
    stuck = np.array([linprog(-row, **cone).fun > -1e-7 for row in signed])
    expected = null_space(np.vstack([D[~tight], signed[stuck]]))
    subspace = pn.Problem("sum_squares(x) + norm1(D@x)", D=D).canonical.effective_subspace(D.T @ y)
    assert subspace.dim == expected.shape[1] == np.linalg.matrix_rank(np.hstack([subspace.basis, expected]), 1e-8)


@pytest.mark.parametrize("name", OPERATORS)
def test_every_method_certifies_a_generalised_lasso_alone(name):
    assert_all_reach(wide := build(name, 12, 20), wide.solve().value, SPLITTING[1:])
    assert_all_reach(tall := build(name, 60, 20), tall.solve().value, ["gdnm", "ista"])


@pytest.mark.parametrize("terms", TERMS[1:])
def test_the_newton_methods_take_every_kind_of_coupled_term(terms):
    model = f"0.5*sum_squares(A@x - b) {terms}"
    methods = ["newton_fista", "gdnm", "gssn", "lsssn_h", "pgipn"]
    assert_all_reach(pn.Problem(model, DATA), clarabel(model, {"x": SIZE}, DATA), methods)


def test_a_matrix_free_coupled_operator_gives_the_stored_solution():
    model = "0.5*sum_squares(A@x - b) + norm1(K@x)"
    problem = pn.Problem(model, DATA | {"K": aslinearoperator(DATA["K"])})
    assert_all_reach(problem, clarabel(model, {"x": SIZE}, DATA), ["gdnm"])


def test_a_prox_on_an_unchanged_face_takes_one_newton_step():
    result = build("second differences", 60, 20).solve("ista", polish=False)
    assert 0 < result.stages[0].inner_iterations < 3 * result.iterations


def test_grnm_takes_the_support_vector_machine_of_example_5_1():
    model, data = "0.5*sum_squares(w) + sum(pos(1 - y*(A@w + t)))", {"A": DATA["A"], "y": np.sign(DATA["b"])}
    assert_all_reach(
        pn.Problem(model, data, variables={"w": SIZE, "t": ()}), clarabel(model, {"w": SIZE, "t": ()}, data), ["grnm"]
    )


@pytest.mark.parametrize("norm", [1, 2, "inf"])
def test_gdnm_takes_the_convex_clustering_of_example_5_2(norm):
    points, pairs = DATA["A"][:5, :2], list(zip(*np.triu_indices(5, 1)))
    order = "'inf'" if norm == "inf" else norm
    fusion = " + ".join(f"0.2*norm(X[{i}] - X[{j}], {order})" for i, j in pairs)
    X = cp.Variable((5, 2))
    objective = 0.5 * cp.sum_squares(X - points) + 0.2 * sum(cp.norm(X[i] - X[j], norm) for i, j in pairs)
    problem = pn.Problem(f"0.5*sum_squares(X - P) + {fusion}", P=points)
    assert_all_reach(problem, cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), ["gdnm"])


@pytest.mark.parametrize("constraint", ["K[0]@x <= -1", "K@x == 1"])
def test_gdnm_takes_the_half_space_and_affine_set_of_example_5_3(constraint):
    model = f"0.5*sum_squares(A@x - b) subject to {constraint}"
    assert_all_reach(pn.Problem(model, DATA), clarabel(model, {"x": SIZE}, DATA), ["gdnm"])


@pytest.mark.parametrize("direction", ["cg", "exact"])
def test_gssn_finds_the_apex_of_the_cone_of_example_5_5(direction):
    problem = pn.Problem("0.5*x[0]**2 - 0.5*x[1]**2 subject to C@x <= 0", C=[[-1.0, -2.0], [-1.0, 2.0]])
    result = problem.solve("gssn", x0=[3.0, 1.0], direction=direction, polish=False)
    assert result.status == "stationary" and np.abs(result.x).max() < 1e-12


@pytest.mark.parametrize("terms", ["+ norm1(diff(x, 2)) subject to x >= 0", "subject to K[:3]@x == 0"])
def test_a_poisson_loss_may_have_a_coupled_term(terms):
    data = DATA | {"B": np.abs(DATA["A"]), "y": np.random.default_rng(0).poisson(8, 20) + 1.0}
    model = f"sum(kl_div(y, B@x)) {terms}"
    methods = ["newton_fista", "gssn", "lsssn_h", "pgipn", "zerofpr"]
    assert_all_reach(pn.Problem(model, data), clarabel(model, {"x": SIZE}, data), methods)


@pytest.mark.parametrize("method", ["fista", "gssn"])
@pytest.mark.parametrize(
    ("model", "status"),
    [("sum_squares(x) subject to A@x == b", "infeasible"), ("sum(x) subject to K[:5]@x <= 1", "unbounded")],
)
def test_a_model_without_a_solution_is_proved_so(model, status, method):
    with pytest.warns(pn.ConvergenceWarning, match=status):
        assert pn.Problem(model, DATA).solve(method).status == status
