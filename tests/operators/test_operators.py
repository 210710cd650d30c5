"""Every operator against the dense matrix that it stands for."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import convolution_matrix
from scipy.sparse.linalg import aslinearoperator

from polynewton import operators
from polynewton.operators import Select, stored, structured
from polynewton.operators.gathered import Gatherer, Slots
from polynewton.operators.matrices import dense, gram
from polynewton.operators.stacked import stack
from polynewton.operators.transposed import Transposed

rng = np.random.default_rng(0)
A, B = rng.standard_normal((7, 6)), rng.standard_normal((4, 7))
S = A * (rng.random(A.shape) < 0.4)
INDEX, SCALE, LABELS = np.array([5, 0, 0, 3]), np.array([2.0, -1.0, 0.0, 3.0]), np.array([0, 1, 0, 2, 1, 0])
ONES = Select(np.full(7, 6), 7)
CASES = {
    "dense": (stored.Dense(A), A),
    "sparse": (stored.Sparse(sp.csc_array(S)), S),
    "select": (Select(INDEX, 6, SCALE), SCALE[:, None] * np.eye(6)[INDEX]),
    "product": (stored.Dense(B).after(stored.Sparse(sp.csr_array(S))), B @ S),
    "intercept": (operators.add([operators.widen(stored.Dense(A), 7), ONES]), np.column_stack([A, np.ones(7)])),
    "stack": (stack([stored.Dense(A), Select(INDEX, 6)]), np.vstack([A, np.eye(6)[INDEX]])),
    "transposed": (Transposed(stored.Dense(A)), A.T),
    "differences": (structured.Differences(Select(slice(1, 6), 6), Select(slice(0, 5), 6)), np.diff(np.eye(6), axis=0)),
    "running sum": (structured.RunningSum(6), np.tri(6)),
    "convolution": (structured.Convolution(SCALE, 6), convolution_matrix(SCALE, 6)),
    "columns": (structured.Along(stored.Dense(A), 0, 2), np.kron(A, np.eye(2))),
    "rows": (structured.Along(stored.Dense(A), 1, 2), np.kron(np.eye(2), A)),
    "totals": (structured.Totals(6, LABELS, 3), np.eye(3)[LABELS].T),
    "matrix-free": (structured.MatrixFree(aslinearoperator(A), "A"), A),
}


@pytest.mark.parametrize("name", CASES)
def test_products_columns_and_gram_match_the_matrix(name):
    operator, matrix = CASES[name]
    rows, columns = matrix.shape
    x, y, weights, index = rng.standard_normal((columns, 2)), rng.standard_normal((rows, 2)), rng.random(rows), [4, 1]
    for ours, expected in [
        (operator.apply(x), matrix @ x),
        (operator.apply(x[:, 0]), matrix @ x[:, 0]),
        (operator.adjoint(y), matrix.T @ y),
        (operator.adjoint(y[:, 0]), matrix.T @ y[:, 0]),
        (operator.sparse(), matrix),
        (operator.columns(np.array(index)), matrix[:, index]),
        (stored.restrict(operator, np.array(index)).apply(x[:2, 0]), matrix[:, index] @ x[:2, 0]),
        (operator.gram(weights), matrix.T * weights @ matrix),
    ]:
        np.testing.assert_allclose(dense(ours), expected, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("product", "matrix-free")])
def test_magnitudes_are_those_of_the_absolute_matrix(name):
    operator, matrix = CASES[name]
    x, y, index = rng.random(matrix.shape[1]), rng.random(len(matrix)), np.array([1, 4])
    np.testing.assert_allclose(operator.magnitude(x), np.abs(matrix) @ x)
    np.testing.assert_allclose(operator.adjoint_magnitude(y, index), (np.abs(matrix).T @ y)[index])
    np.testing.assert_allclose(operator.column_squares(y), y @ matrix**2)


@pytest.mark.parametrize("density", [0.002, 0.05, 0.5])
def test_sparse_gram_is_right_by_each_of_its_routes(density):
    matrix, weights = sp.random_array((3000, 60), density=density, rng=0, format="csc"), rng.random(3000)
    np.testing.assert_allclose(
        dense(gram(matrix, weights)), matrix.toarray().T * weights @ matrix.toarray(), atol=1e-11
    )


def test_gatherer_follows_a_changing_working_set():
    matrix, slots = rng.standard_normal((9, 40)), Slots(40)
    gatherer = Gatherer(stored.Dense(matrix))
    for index in (np.arange(10), np.arange(2, 14), np.arange(3, 12), np.arange(1, 13), np.arange(20, 40)):
        slots.assign(index)
        columns = matrix[:, slots.order]
        assert sorted(slots.order) == list(index)
        np.testing.assert_allclose(gatherer.restrict(slots).gram(2.0), 2 * columns.T @ columns, atol=1e-12)
