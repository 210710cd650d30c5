import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn
from polynewton.cvxpy import translate

rng = np.random.default_rng(0)
A, b, c = rng.standard_normal((12, 5)), rng.standard_normal(12), rng.standard_normal(5)
M, P = rng.standard_normal((3, 4)), A.T @ A


def assert_agrees_with_clarabel(problem):
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)

    def state():
        leaves = problem.variables() + [dual for own in problem.constraints for dual in own.dual_variables]
        values = [leaf.value_sparse if leaf.attributes["sparsity"] else leaf.value for leaf in leaves]
        return [value.toarray() if sp.issparse(value) else np.array(value) for value in values]

    value, expected = problem.value, state()
    assert problem.solve(method="polynewton") == pytest.approx(value, rel=1e-6, abs=1e-7)
    assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, "polynewton")
    for ours, theirs in zip(state(), expected):
        assert np.allclose(ours, theirs, atol=5e-4)


OF_A_VECTOR = {
    "norm1": lambda x: cp.norm1(sp.csr_array(A) @ x - b),
    "norms": lambda x: cp.norm(x) + cp.norm(x[::-1][:3], "inf") + cp.pnorm(x - 1, 3),
    "tv": lambda x: cp.tv(x) + cp.norm1(cp.diff(x, 2)) / 3,
    "hinges": lambda x: cp.sum(cp.pos(1 - A @ x)) + cp.sum(cp.neg(x)) + cp.sum(cp.scalene(x, 1, 2)),
    "extremes": lambda x: cp.max(x) - cp.min(x) + cp.sum(cp.maximum(x, 2 * x, 0.1) - cp.minimum(x, 0.2)),
    "sorted": lambda x: cp.sum_largest(x, 2) - cp.sum_smallest(x, 2) + cp.dotsort(x, [1.0, 0.5]),
    "losses": lambda x: cp.sum(cp.logistic(cp.multiply(b, A @ x))) + cp.sum(cp.huber(A @ x - b, 0.5)),
    "exponentials": lambda x: cp.log_sum_exp(A @ x) + cp.mean(cp.exp(x)),
    "logarithms": lambda x: -cp.sum(cp.log(x) + cp.log1p(x) + cp.entr(x)),
    "entropies": lambda x: cp.sum(cp.kl_div(x, 2.0) + cp.rel_entr(1.0, x)),
    "powers": lambda x: cp.sum(cp.inv_pos(x) - cp.sqrt(x) + x**4),
    "the domain of a cube": lambda x: cp.sum(x**3),
    "quadratics": lambda x: cp.quad_form(x, P) + x @ cp.psd_wrap(P) @ x + cp.quad_over_lin(x, 3),
    "a variable denominator": lambda x: cp.quad_over_lin(A @ x - b, x[0] + 3) + cp.quad_over_lin(cp.abs(x), 2 - x[1]),
    "stacks": lambda x: cp.norm1(cp.hstack([x[0], 1.0, x[[4, 2]]])) + cp.norm1(cp.vstack([x, c]) - x[1]),
    "linear maps": lambda x: cp.norm1(cp.cumsum(x)) + cp.norm1(cp.convolve([1.0, 2.0], x)) + cp.norm1(cp.diag(x)[1]),
    "masks": lambda x: cp.sum_squares(x[c > 0]) + c @ x + cp.std(x),
}
OF_A_MATRIX = {
    "induced norms": lambda X: cp.norm(X, 1) + cp.norm(X, "inf"),
    "entrywise norms": lambda X: (cp.norm1(X) + cp.norm_inf(X) + cp.norm(X, "fro") + cp.pnorm(X, 2)) / 4,
    "axes": lambda X: cp.mixed_norm(X, 2, 1) + cp.norm1(cp.sum(X, axis=0)) + cp.sum(cp.max(X, axis=1, keepdims=True)),
    "column-major order": lambda X: cp.norm1(cp.vec(X, order="F") - b) + cp.tv(cp.reshape(X, (2, 6), order="F")[0]),
    "row-major order": lambda X: cp.norm1(cp.reshape(X, (12,), order="C") - b),
    "products": lambda X: cp.sum_squares(A[:2, :3] @ X @ A[:4, :2]) + cp.norm1(X.T @ c[:3]) + cp.norm1(c[:3] @ X),
    "broadcasts": lambda X: cp.norm1(X - c[:4]) + cp.norm1(cp.multiply(c[:3, None], X) - X[:1]),
    "square parts": lambda X: cp.trace(X[:, :3]) + cp.norm1(cp.diag(X[:, 1:])) + cp.norm1(cp.upper_tri(X[:, :3])),
    "kron": lambda X: cp.norm1(cp.kron(M[:2, :2], X) - 0.3) + cp.norm1(cp.cumsum(X, axis=1)),
    "blocks": lambda X: cp.tv(cp.bmat([[X, M], [M, X]])) / 4 + cp.sum(cp.log_sum_exp(X, axis=0)),
}


@pytest.mark.parametrize("name", [*OF_A_VECTOR, *OF_A_MATRIX])
def test_atoms_keep_their_meaning(name):
    target = 2 * (c if name in OF_A_VECTOR else M)
    x = cp.Variable(target.shape)
    term = (OF_A_VECTOR | OF_A_MATRIX)[name](x)
    assert_agrees_with_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(x - target) + term)))


CONSTRAINTS = {
    "bounds": lambda x, X: [x >= -0.2, x <= [1, np.inf, 0.1, 1, 1], X[0] <= 0],
    "linear": lambda x, X: [A[:2] @ x == b[:2], cp.sum(X) == 1, A[2:5] @ x >= 0.5],
    "matrices": lambda x, X: [X[:2] == A[:2, :4], X[2] >= x[:4]],
    "curved": lambda x, X: [cp.norm(x) <= 0.5, cp.sum(cp.exp(X)) <= 8, cp.abs(X[0]) <= 0.2],
    "cones": lambda x, X: [cp.constraints.NonNeg(x[:2] - 1), cp.constraints.Zero(x[2] + x[3])],
    "a second-order cone": lambda x, X: [cp.SOC(x[0], x[1:] + 1)],
    "the apex of a cone": lambda x, X: [cp.SOC(x[0] - 20, x[1:])],
    "cones by column": lambda x, X: [cp.SOC(x[:4], X)],
    "cones by row": lambda x, X: [cp.SOC(x[:3], X, axis=1)],
}


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_duals_have_cvxpys_signs_and_shapes(name, maximize):
    x, X = cp.Variable(5), cp.Variable((3, 4))
    cost = cp.sum_squares(x - c) + cp.sum_squares(X - M)
    assert_agrees_with_clarabel(
        cp.Problem(cp.Maximize(-cost) if maximize else cp.Minimize(cost), CONSTRAINTS[name](x, X))
    )


@pytest.mark.parametrize(
    "attribute",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"bounds": [-0.3, np.full((3, 3), 0.4)]},
        {"bounds": [None, 0.1]},
        {"symmetric": True},
        {"diag": True},
        {"sparsity": [(0, 2, 1), (1, 0, 1)]},
    ],
    ids=lambda attribute: next(iter(attribute)),
)
@pytest.mark.filterwarnings("ignore:.*sparse:RuntimeWarning")
def test_attributes_of_variables_are_constraints(attribute):
    X = cp.Variable((3, 3), **attribute)
    assert_agrees_with_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(X - M[:, :3]))))


def test_a_sign_from_an_attribute_makes_a_composition_convex():
    x = cp.Variable(5, nonneg=True)
    assert_agrees_with_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(x + cp.abs(x - 1)) + cp.sum_squares(x - 4 * c))))


def test_parameters_change_between_solves():
    x, lam, design, top = cp.Variable(5), cp.Parameter(nonneg=True), cp.Parameter((12, 5)), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(design @ x - b) + lam**2 * cp.norm1(x)), [x <= top])
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method="polynewton")
    for lam.value, design.value, top.value in ((1.0, A, 0.1), (2.0, A, 0.1), (0.0, A[::-1], -0.1)):
        assert_agrees_with_clarabel(problem)


def test_the_tree_is_translated_so_structure_is_recognised():
    x, lam = cp.Variable(12, name="x"), cp.Parameter(nonneg=True, name="lam", value=0.5)
    own = translate(cp.Problem(cp.Minimize(cp.sum_squares(x - b) + lam * cp.tv(x) + cp.norm1(lam * x))))
    assert not own.canonical.coupled
    assert own.path("lam", [0.1, 100.0])["x"][1].tolist() == [0.0] * 12


@pytest.mark.parametrize(("sense", "worst"), [(cp.Minimize, np.inf), (cp.Maximize, -np.inf)])
def test_infeasible_and_unbounded_problems_have_cvxpys_values(sense, worst):
    x = cp.Variable(2)
    for constraints, status, value in (([x >= 1, cp.sum(x) <= 0], cp.INFEASIBLE, worst), ([], cp.UNBOUNDED, -worst)):
        problem = cp.Problem(sense(x[0]), constraints)
        with pytest.warns(pn.ConvergenceWarning):
            assert problem.solve(method="polynewton") == value
        assert (problem.status, x.value) == (status, None)


def test_options_reach_the_solver():
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x)))
    with pytest.warns(pn.ConvergenceWarning):
        problem.solve(method="polynewton", algorithm="fista", max_iter=2)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)


def test_what_is_not_supported_is_named():
    X = cp.Variable((2, 2))
    for objective, constraints, name in [
        (-cp.von_neumann_entr(cp.Variable((2, 2), symmetric=True)), [], "von_neumann_entr"),
        (cp.sum(X), [cp.RelEntrConeQuad(X[0], X[1], X[0], 2, 2)], "RelEntrConeQuad"),
        (cp.Variable(integer=True), [], "integer"),
        (cp.abs(cp.Variable(complex=True)), [], "complex"),
    ]:
        with pytest.raises(pn.ModelError, match=name) as caught:
            cp.Problem(cp.Minimize(objective), constraints).solve(method="polynewton")
        assert isinstance(caught.value, cp.SolverError)
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Maximize(cp.norm1(X))).solve(method="polynewton")
