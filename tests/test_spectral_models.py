"""Spectral models from the string or the bridge to the answer, against closed forms and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import polynewton as pn
import polynewton.cvxpy
from tests.differential import spectral
from tests.language import judge

rng = np.random.default_rng(0)
Y, A, G, v = rng.normal(size=(5, 4)), rng.normal(size=(6, 5)), rng.normal(size=(4, 4)), rng.normal(size=4)
S, P = G + G.T, G @ G.T + np.eye(4)
DATA = {"Y": Y, "A": A, "G": G, "S": S, "P": P, "v": v}


def solve(text, **options):
    result = pn.Problem(text, DATA).solve(**options)
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize("method", ["auto", "interior_point"])
@pytest.mark.parametrize(
    "text",
    [
        "sum_squares(X - Y) subject to 2*normNuc(X) <= 3",
        "sum_squares(X - Y) subject to sigma_max(A@X) <= 2",
        "sum_squares(X - Y) subject to sigma_max(X) <= 1, normNuc(X - Y) <= 4",
        "sum_squares(X - Y) + square(normNuc(X)) + sigma_max(X)",
        "sum_squares(X - Y) + normNuc(X) + 0.3*norm1(diff(X))",
        "sum_squares(Z - G) subject to Z >> 0",
        "trace(S@Z) subject to Z >> 0, diag(Z) == 1",
        "sum_squares(Z - S) subject to Z << P, lambda_min(Z) >= -1",
        "sum_squares(Z - S) subject to lambda_sum_largest(Z, 1.5) <= 1",
        "trace(P@Z) subject to log_det(Z) >= 1",
        "trace(P@Z) - 2*log_det(Z) subject to Z << P/4",
        "matrix_frac(v, Z) + trace(P@Z) subject to Z >> 0.1*P",
        "lambda_sum_largest(S + diag(x), 2) subject to sum(x) == 0",
        "maximize lambda_min(G@diag(x)@G.T) subject to sum(x) == 1",
    ],
)
def test_values_and_duals_agree_with_clarabel(text, method):
    variables = {"X": Y.shape} if "X" in text else {"Z": G.shape} if "Z" in text else {"x": (4,)}
    result = pn.Problem(text, DATA, variables=variables).solve(method)
    judge.assert_result_agrees(result, judge.clarabel(text, variables, **DATA))


def test_random_spectral_models_get_no_false_status_and_nearly_all_are_settled():
    verdicts = {seed: spectral.judge(seed) for seed in range(100, 115)}
    assert {seed: fault for seed, (_, fault) in verdicts.items() if fault} == {}
    assert sum(status in ("optimal", "infeasible", "unbounded") for status, _ in verdicts.values()) >= 14


@pytest.mark.parametrize("shape", [(6, 4), (70, 60)])
def test_the_rank_is_exact_and_the_subspace_is_that_of_the_matrices_of_that_rank(shape):
    left, right = (np.linalg.qr(rng.normal(size=(size, 4)))[0] for size in shape)
    result = pn.Problem("0.5*sum_squares(X - B) + normNuc(X)", B=left * [3, 3, 0.5, 0.5] @ right.T).solve()
    np.testing.assert_allclose(result.x, left * [2, 2, 0, 0] @ right.T, atol=1e-12)
    assert (np.linalg.matrix_rank(result.x), result.exact) == (2, True)
    assert result.subspace.dim == 2 * (sum(shape) - 2)


def test_a_path_of_the_nuclear_norm_shrinks_the_singular_values():
    values, weights = np.linalg.svd(Y, compute_uv=False), [5.0, 2.0, 1.0, 0.0]
    path = pn.Problem("0.5*sum_squares(X - Y) + lam*normNuc(X)", Y=Y, lam=1.0).path("lam", weights)
    for weight, X in zip(weights, path.x):
        np.testing.assert_allclose(np.linalg.svd(X, compute_uv=False), np.maximum(values - weight, 0), atol=1e-9)


def test_a_solve_after_an_update_gives_the_new_optimum():
    problem = pn.Problem("trace(S@X) subject to X >> 0, trace(X) == 1", S=S)
    for matrix in (S, S + 0.01 * P, P):
        problem.update(S=matrix)
        assert problem.solve().value == pytest.approx(np.linalg.eigvalsh(matrix)[0])


def test_many_small_spectral_terms_stay_apart():
    norms = " + ".join(f"sigma_max(X[{i}:{i + 2}])" for i in range(10))
    cones = ", ".join(f"X[{i}:{i + 2}] + X[{i}:{i + 2}].T >> 0" for i in range(10))
    judge.assert_agrees(f"sum_squares(X - B) + {norms} subject to {cones}", {"X": (11, 2)}, B=rng.normal(size=(11, 2)))


def test_the_sensitivity_to_the_weight_follows_the_curved_face():
    problem = pn.Problem("0.5*sum_squares(A@X - A@Y) + lam*normNuc(X)", A=A, Y=Y, lam=6.0)
    derivative, ends = problem.solve().sensitivity("lam"), []
    for weight in (6.001, 5.999):
        problem.update(lam=weight)
        ends.append(problem.solve().x)
    np.testing.assert_allclose(derivative, (ends[0] - ends[1]) / 0.002, atol=1e-5)


def test_log_det_gives_the_inverse_and_the_least_eigenvalue_is_a_semidefinite_program():
    np.testing.assert_allclose(solve("trace(P@X) - log_det(X)").x, np.linalg.inv(P), atol=1e-8)
    result = solve("trace(S@X) subject to X >> 0, trace(X) == 1")
    assert result.value == pytest.approx(np.linalg.eigvalsh(S)[0])
    np.testing.assert_allclose(result.duals[0], S - result.value * np.eye(4), atol=1e-8)
    assert (np.linalg.matrix_rank(result.x, 1e-12), result.subspace.dim) == (1, 3)


def test_data_that_is_symmetric_only_to_rounding_constrains_nothing():
    B = np.linalg.inv(P) + 1e-16 * np.tri(4)
    result = pn.Problem("maximize t subject to t*B << P", {"B": B, "P": P}, variables={"t": ()}).solve("interior_point")
    assert result.value == pytest.approx(np.linalg.eigvalsh(P)[0] ** 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("sum(S*X) subject to X >> P, trace(X) <= 1", "infeasible"),
        ("-log_det(X) subject to X << -P", "infeasible"),
        ("trace(S@X) subject to X >> 0", "unbounded"),
        ("sum(Y*X) + 0.1*normNuc(X)", "unbounded"),
    ],
)
def test_a_model_without_a_solution_is_named(text, status):
    assert pn.Problem(text, DATA).solve().status == status


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lambda_max(X - Y)", "square matrix"),
        ("normNuc(abs(X - Y))", "must be affine"),
        ("log_det(X - P)", "only maximised"),
        ("sum_squares(X - P) + lambda_max(G)", "must be symmetric"),
        ("sum_squares(X - P) subject to 0 << X << P", "Split"),
        ("sum_squares(X - P) subject to normNuc(X) >= 1", "not convex"),
        ("matrix_frac(x - v, S)", "positive definite"),
        ("lambda_sum_largest(X - P, 0)", "above 0"),
        ("sum(kron(X - P, X))", "data"),
    ],
)
def test_a_misused_atom_is_refused_with_the_cause(text, cause):
    with pytest.raises(pn.ModelError, match=cause):
        pn.Problem(text, DATA).solve()


def test_the_names_of_atoms_still_serve_for_data_and_variables():
    result = pn.Problem("sum_squares(trace - diag) + lambda_max*norm1(trace)", diag=v, lambda_max=0.0).solve()
    np.testing.assert_allclose(result["trace"], v)


@pytest.mark.parametrize("text", ["diag(X, 1)", "diag(X[0], -2)", "kron(Y, X)", "kron(X, Y)", "trace(G@X)"])
def test_linear_atoms_have_numpys_values(text):
    expected = eval(text, vars(np) | DATA | {"X": S})
    for spelling in (text, f"{text.replace('X', 'S')} + 0*X[0, 0]"):
        assert (
            pn.Problem(f"sum_squares({spelling} - E) subject to X == S", DATA | {"E": expected}).solve().value < 1e-20
        )


@pytest.mark.parametrize("attribute", [{}, {"symmetric": True}, {"PSD": True}, {"NSD": True}])
@pytest.mark.parametrize(
    "model",
    [
        lambda X: (cp.norm(X, "nuc") + cp.norm(X, 2), [X + P >> 0]),
        lambda X: (cp.lambda_sum_largest(X, 2) - cp.lambda_min(X), [X << P, cp.lambda_max(X) <= 0.5]),
        lambda X: (-cp.log_det(X + P), [cp.diag(X) <= 0.1]),
        lambda X: (cp.matrix_frac(v, X + P) + cp.tr_inv(X + P), [cp.normNuc(X) <= 2]),
    ],
)
def test_the_bridge_gives_clarabels_values_and_duals(model, attribute):
    X = cp.Variable((4, 4), **attribute)
    term, constraints = model(X)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - G) + term), constraints)
    expected, duals = problem.solve("CLARABEL"), [constraint.dual_value for constraint in constraints]
    assert problem.solve(method="polynewton") == pytest.approx(expected, rel=1e-6)
    assert problem.status == "optimal"
    for constraint, dual in zip(constraints, duals):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=2e-3)
