"""Large data is never copied, sparse data never made dense, and matrix-free data never read."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import polynewton as pn
from tests.language.trees import tree_of

rng = np.random.default_rng(0)


def peak_of_building(text, variables, **data):
    tracemalloc.start()
    try:
        pn.Problem(text, data, variables=variables)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


SPELLINGS = """A@x; -A@x; 0.5*A@x; A@x/2; (A/2)@x; A@x + t; x@A.T; A.T@(A@x); A.T@A@x; (A@A.T)@(A@x); (-A).T.T@x
y*(A@x); y[:, None]*A@x; (A/v[None, :])@x; (A - mean(A, axis=0))@x; (A + y[:, None] - 1)@x; (A + 2*A)@x; vstack(A, A)@x
hstack(A, y[:, None])@hstack(x, t); A[:, 1:]@x[1:]""".replace("\n", "; ").split("; ")


@pytest.fixture(scope="module", params=["C", "F", "sparse"])
def data(request):
    if request.param == "sparse":
        matrix = sp.random_array((1000, 4000), density=1e-3, rng=rng, format="csc")
    else:
        matrix = np.asarray(rng.normal(size=(1000, 4000)), order=request.param)
    return {"A": matrix, "y": rng.normal(size=1000), "v": rng.uniform(1, 2, 4000)}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_no_spelling_makes_a_dense_copy_of_a_large_matrix(data, spelling):
    text = f"sum_squares({spelling} - 1) + norm1(x) + t**2"
    assert peak_of_building(text, {"x": 4000, "t": ()}, **data) < 0.2 * 8 * 1000 * 4000


def test_lazy_spellings_have_numpys_values():
    data = {"A": rng.normal(size=(900, 1200)), "y": rng.normal(size=900), "v": rng.uniform(1, 2, 1200)}
    point = {"x": rng.normal(size=1200), "t": np.array(0.3)}
    names = {"mean": np.mean, "vstack": lambda *parts: np.vstack(parts), "hstack": lambda *parts: np.hstack(parts)}
    for spelling in SPELLINGS:
        np.testing.assert_allclose(tree_of(spelling, point, **data)[1], eval(spelling, names | data | point), atol=1e-8)


@pytest.mark.parametrize("term", ["norm1(A@x - y)", "quad_form(x, A.T@A)", "x@(A.T@A)@x", "0 subject to A@x <= y"])
def test_other_terms_do_not_copy_it_either(data, term):
    assert peak_of_building(f"norm1(x) + {term}", {"x": 4000}, **data) < 0.2 * 8 * 1000 * 4000


@pytest.mark.parametrize("weights", ["sum(A**2, axis=0)", "norm(A, axis=0)", "sum_squares(A, 0)", "norm1(A, axis=0)"])
def test_column_sizes_of_a_sparse_matrix_are_found_without_filling_it(weights):
    matrix = sp.random_array((10_000, 10_000), density=1e-4, rng=rng, format="csr")
    entries = matrix if "norm1" in weights else matrix.power(2)
    expected = entries.sum(axis=0) ** (0.5 if "norm(" in weights else 1)
    np.testing.assert_allclose(tree_of(weights, {}, A=matrix)[1], expected)


def test_structured_operators_take_memory_in_proportion_to_the_variable():
    size = 100_000
    first = sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)
    text = "sum_squares(convolve(k, cumsum(x))) + norm1(D[1:, 1:]@D@x) + norm1(diff(x, 3)) + quad_form(x, D.T@D)"
    assert peak_of_building(text, {"x": size}, D=first.tocsr(), k=np.ones(5)) < 100 * 8 * size


def _pylops(matrix):
    return pytest.importorskip("pylops").MatrixMult(matrix)


@pytest.mark.parametrize("wrap", [aslinearoperator, _pylops])
@pytest.mark.parametrize(
    "text",
    [
        "sum_squares(A@x - b) + norm1(x)",
        "sum_squares(-2*x@A.T - b) + norm1(A@x)",
        "sum_squares((A.T@A + B)@x - A.T@b) subject to x >= 0",
        "sum_squares(vstack(A, B)@x - 1) + quad_form(x, A.T@A)",
        "sum_squares(A@x - hstack(b[:, None], b[:, None]**2)) + norm1(x)",
    ],
)
def test_a_matrix_free_operator_gives_the_matrixs_solution(text, wrap):
    rng = np.random.default_rng(1)
    data = {"A": rng.normal(size=(8, 4)), "b": rng.normal(size=8), "B": rng.normal(size=(4, 4))}
    result = pn.Problem(text, data | {"A": wrap(data["A"])}).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, pn.Problem(text, data).solve().x, atol=1e-6)


@pytest.mark.parametrize(
    ("operator", "text", "cause"),
    [
        (LinearOperator((2, 2), lambda x: x), "A@x", "rmatvec"),
        (LinearOperator((2, 2), lambda x: x, lambda y: 2 * y), "A@x", "not the adjoint"),
        (LinearOperator((2, 2), lambda x: 1j * x, lambda y: y), "A@x", "complex"),
        (aslinearoperator(np.eye(2)), "A[0]@x", "matrix-free"),
    ],
)
def test_an_unfit_operator_is_refused(operator, text, cause):
    with pytest.raises(pn.ModelError, match=cause):
        pn.Problem(f"sum_squares({text} - 1)", A=operator)
