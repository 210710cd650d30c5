"""Matrices count as symmetric and semidefinite up to the precision in which they came."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn

rng = np.random.default_rng(0)
FACTOR = rng.standard_normal((12, 30)) * rng.uniform(0.02, 0.06, 30)
V, a = FACTOR.T @ FACTOR, rng.uniform(0.0, 0.1, 30)
LIMITED = "maximize a@w subject to sum(w) == 1, w >= 0, {} <= 0.001"
ROUNDINGS = {
    "10 places": lambda P: P.round(10),
    "6 places": lambda P: P.round(6),
    "rounded, then annualised": lambda P: 252 * (P / 252).round(10),
    "7 digits": np.vectorize(lambda entry: float(f"{entry:.7g}")),
    "float32": lambda P: P.astype(np.float32),
    "float32 printed": lambda P: P.astype(np.float32).astype(str).astype(float),
    "float32 arithmetic": lambda P: (FACTOR.T.astype(np.float32) * np.float32(3)) @ (FACTOR / 3).astype(np.float32),
    "sparse": lambda P: sp.csr_array(P.round(8)),
}


@pytest.fixture(scope="module")
def best_return():
    w = cp.Variable(30, nonneg=True)
    return cp.Problem(cp.Maximize(a @ w), [cp.sum(w) == 1, cp.norm(FACTOR @ w) <= 0.001**0.5]).solve("CLARABEL")


@pytest.mark.parametrize("form", ["quad_form(w, V)", "-quad_form(w, N)", "w@V@w"])
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_singular_covariance_gives_the_optimum_of_the_true_one(rounding, form, best_return):
    rounded = ROUNDINGS[rounding](V)
    result = pn.Problem(LIMITED.format(form), a=a, V=rounded, N=-rounded).solve()
    assert result.status == "optimal"
    assert result.value == pytest.approx(best_return, rel=1e-4 if rounding == "6 places" else 2e-6)


@pytest.mark.parametrize("rounding", ["10 places", "float32", "sparse"])
def test_a_larger_defect_is_named_with_its_eigenvalue(rounding):
    with pytest.raises(pn.ModelError, match=r"least eigenvalue is -0\.0001,.*clip"):
        pn.Problem(LIMITED.format("quad_form(w, V)"), a=a, V=ROUNDINGS[rounding](V - 1e-4 * np.eye(30)))


@pytest.mark.parametrize("size", [3, 10, 200])
def test_a_singular_correlation_matrix_to_three_places_is_convex(size):
    C = np.corrcoef(np.random.default_rng(size).standard_normal((size, size // 2 + 2))).round(3)
    assert pn.Problem("quad_form(x, C) subject to sum(x) == 1, x >= 0", C=C).solve().status == "optimal"


def test_the_eigenvalue_of_a_large_sparse_matrix_is_named():
    P = sp.block_diag([sp.eye_array(4000), [[1.0, 1.5], [1.5, 1.0]]])
    with pytest.raises(pn.ModelError, match=r"least eigenvalue is -0\.5,"):
        pn.Problem("sum(x) subject to quad_form(x, P) <= 1", P=P)


@pytest.mark.parametrize(
    "P",
    [
        [[1, 2], [2, 1]],
        [[1, 1.01], [1.01, 1]],
        [[1, 1.0001], [1.0001, 1]],
        [[10**7, 10**7 + 1], [10**7 + 1, 10**7]],
        [[1e6, 0, 0], [0, 0, 0.001], [0, 0.001, 0]],
    ],
)
def test_short_numbers_are_taken_as_they_are(P):
    with pytest.raises(pn.ModelError, match="eigenvalue"):
        pn.Problem("sum(x) subject to quad_form(x, P) <= 1", P=P)


def test_a_forgiven_matrix_is_not_changed():
    rounded = np.kron(np.eye(11), V).round(8)
    before = rounded.copy()
    pn.Problem("sum(x) subject to quad_form(x, P) <= 1", P=rounded)
    np.testing.assert_array_equal(rounded, before)


def test_a_large_semidefinite_matrix_takes_one_copy_and_no_eigenvalues(monkeypatch):
    root = rng.standard_normal((50, 1500))
    P = root.T @ root
    for name in ("eigh", "eigvalsh"):
        monkeypatch.delattr(np.linalg, name)
    tracemalloc.start()
    pn.Problem("sum(x) subject to quad_form(x, P) <= 1", P=P)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * P.nbytes


@pytest.mark.parametrize("form", ["quad_form(x, P, assume_PSD=True)", "quad_form(x, -N, True)"])
@pytest.mark.parametrize("convert", [np.asarray, aslinearoperator])
def test_an_assumed_matrix_is_convex_even_if_it_is_matrix_free(convert, form):
    P = V + 0.01 * np.eye(30)
    direction, data = np.linalg.solve(P, a), {"a": a, "P": convert(P), "N": convert(-P)}
    for text, value in [
        (f"{form} - 2*a@x", -a @ direction),
        (f"maximize a@x subject to {form} <= 1", np.sqrt(a @ direction)),
        (f"maximize a@x subject to sqrt({form}) <= 1", np.sqrt(a @ direction)),
    ]:
        result = pn.Problem(text, data).solve()
        assert (result.status, result.value) == ("optimal", pytest.approx(value))


def test_a_matrix_free_form_in_a_constraint_asks_for_the_assumption():
    with pytest.raises(pn.ModelError, match="assume_PSD=True"):
        pn.Problem("sum(x) subject to quad_form(x, P) <= 1", P=aslinearoperator(V))
