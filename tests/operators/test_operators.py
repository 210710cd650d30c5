"""Every operator against the dense matrix that it stands for."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag, convolution_matrix
from scipy.sparse.linalg import aslinearoperator

from polynewton import operators
from polynewton.operators import Select, stored, structured
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.gathered import Gatherer, Slots
from polynewton.operators.joined import joined
from polynewton.operators.matrices import dense, gram
from polynewton.operators.softmax import SoftmaxCurvature
from polynewton.operators.stacked import stack
from polynewton.operators.transposed import Transposed

rng = np.random.default_rng(0)
A, B = rng.standard_normal((7, 6)), rng.standard_normal((4, 7))
S = A * (rng.random(A.shape) < 0.4)
INDEX, SCALE, LABELS = np.array([5, 0, 0, 3]), np.array([2.0, -1.0, 0.0, 3.0]), np.array([0, 1, 0, 2, 1, 0])
ONES = Select(np.full(7, 6), 7)
BORDERED = operators.add([operators.scaled(operators.widen(stored.Dense(A), 7), -2.0), ONES])
SLOTS = np.array([3, -1, 0, 11, 2, 7])
CASES = {
    "dense": (stored.Dense(A), A),
    "sparse": (stored.Sparse(sp.csc_array(S)), S),
    "select": (Select(INDEX, 6, SCALE), SCALE[:, None] * np.eye(6)[INDEX]),
    "product": (stored.Dense(B).after(stored.Sparse(sp.csr_array(S))), B @ S),
    "intercept": (operators.add([operators.widen(stored.Dense(A), 7), ONES]), np.column_stack([A, np.ones(7)])),
    "joined": (joined(BORDERED), np.column_stack([-2 * A, np.ones(7)])),
    "joined sparse": (
        joined(operators.add([operators.widen(stored.Sparse(sp.csr_array(S)), 8), Select(np.full(7, 7), 8)])),
        np.column_stack([S, np.zeros(7), np.ones(7)]),
    ),
    "matrix product": (Columnwise(stored.Dense(A), 2, SLOTS), np.kron(A, np.eye(2))[:, SLOTS] * (SLOTS >= 0)),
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


def test_a_tall_gram_matrix_is_right_and_can_be_interrupted_between_blocks(monkeypatch):
    looks = []
    monkeypatch.setattr("polynewton.operators.matrices.checkpoint", lambda: looks.append(None))
    matrix = np.random.default_rng(0).standard_normal((50_000, 30))
    np.testing.assert_allclose(gram(matrix, 2.0), 2 * matrix.T @ matrix, atol=1e-8)
    assert len(looks) >= 5


@pytest.mark.parametrize("design", [A, sp.csr_array(S)])
def test_softmax_curvature_matches_its_blocks(design):
    shares, weights, x = rng.dirichlet(np.ones(2), 7), rng.random(7), rng.random(14)
    expected = block_diag(*(w * (np.diag(p) - np.outer(p, p)) for w, p in zip(weights, shares)))
    core, outer = SoftmaxCurvature(shares, weights), np.kron(dense(design), np.eye(2))[:, SLOTS] * (SLOTS >= 0)
    for ours, wanted in [
        (core.matrix(), expected),
        (core.apply(x), expected @ x),
        (core.apply(outer), expected @ outer),
        (core.magnitude(x), np.abs(expected) @ x),
        (core.between(Columnwise(stored.wrap(design), 2, SLOTS)), outer.T @ expected @ outer),
    ]:
        np.testing.assert_allclose(dense(ours), wanted, atol=1e-12)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(9000, 30), (30, 9000), (2100, 2000)])
def test_products_of_a_large_array_in_pieces_match_whole_ones(shape, order):
    matrix = np.asarray(rng.standard_normal(shape), order=order)
    operator, x, y = stored.Dense(matrix), rng.random((shape[1], 5)), rng.random((shape[0], 5))
    np.testing.assert_allclose(operator.apply(x), matrix @ x, atol=1e-10)
    np.testing.assert_allclose(operator.adjoint(y), matrix.T @ y, atol=1e-10)
    for part in (0, slice(None)):
        np.testing.assert_allclose(operator.magnitude(x[:, part]), np.abs(matrix) @ x[:, part])
        np.testing.assert_allclose(operator.column_squares(y[:, part]), (matrix**2).T @ y[:, part])


def test_gatherer_follows_a_changing_working_set():
    matrix, slots = rng.standard_normal((9, 40)), Slots(40)
    gatherer = Gatherer(stored.Dense(matrix))
    for index in (np.arange(10), np.arange(2, 14), np.arange(3, 12), np.arange(1, 13), np.arange(20, 40)):
        slots.assign(index)
        columns = matrix[:, slots.order]
        assert sorted(slots.order) == list(index)
        np.testing.assert_allclose(gatherer.restrict(slots).gram(2.0), 2 * columns.T @ columns, atol=1e-12)
