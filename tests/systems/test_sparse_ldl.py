"""The sparse LDL' factorisation, against dense linear algebra and elimination by brute force."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

from polynewton.runtime import OutOfTime, deadline
from polynewton.systems.sparse import SparseLDL, analyse, factor, ordering
from polynewton.systems.sparse.graph import graph_of
from polynewton.systems.sparse.minimum_degree import minimum_degree


def upper_of(matrix):
    return sp.csc_array(sp.triu(matrix), dtype=float)


def factorised(matrix, signs=None, floor=None):
    upper = upper_of(matrix)
    ldl = SparseLDL(analyse(upper))
    ldl.refactor(upper.data, signs, floor)
    return ldl


def laplacian(*shape):
    matrix = sp.csr_array((1, 1))
    for size in shape:
        matrix = sp.kronsum(matrix, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)))
    return sp.csr_array(matrix)


def kkt(A):
    m, n = A.shape
    A = sp.csr_array(A)
    return sp.block_array([[sp.eye_array(n), A.T], [A, -sp.eye_array(m)]], format="csr"), np.repeat([1, -1], [n, m])


def random_quasidefinite(rng):
    """A diagonally dominant matrix with random signs, a few dense rows and a dense block."""
    size = rng.integers(1, 220)
    pattern = rng.random((size, size)) < rng.choice([0.3, 1, 3, 10]) / size
    pattern[rng.integers(size, size=rng.integers(3))] = True
    block = rng.permutation(size)[: rng.integers(size + 1) * rng.integers(2)]
    pattern[np.ix_(block, block)] = True
    matrix = pattern * rng.normal(size=(size, size))
    matrix += matrix.T
    signs = rng.choice([-1.0, 1.0], size)
    np.fill_diagonal(matrix, signs * (1 + abs(matrix).sum(axis=1)))
    return matrix, signs


def column_counts(matrix, order):
    pattern = matrix[np.ix_(order, order)] != 0
    counts = []
    for j in range(len(order)):
        below = j + 1 + np.flatnonzero(pattern[j + 1 :, j])
        pattern[np.ix_(below, below)] = True
        counts.append(1 + len(below))
    return np.array(counts)


def assert_solves(ldl, matrix):
    expected = np.random.default_rng(0).normal(size=matrix.shape[0])
    np.testing.assert_allclose(ldl.solve(matrix @ expected), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_random_matrices_have_the_fill_of_brute_force_and_the_solution_of_lapack(seed):
    rng = np.random.default_rng(seed)
    matrix, signs = random_quasidefinite(rng)
    ldl = factorised(matrix, signs)
    order = ldl.analysis.tree.order
    assert sorted(order) == list(range(len(matrix)))
    counts = column_counts(matrix, order)
    assert (ldl.analysis.entries, ldl.analysis.flops) == (counts.sum(), counts @ counts)
    for shape in [(), (0,), (1,), (3,), (20,), (70,)]:
        rhs = rng.normal(size=(len(matrix), *shape))
        np.testing.assert_allclose(ldl.solve(rhs), np.linalg.solve(matrix, rhs), atol=1e-12)


@pytest.mark.parametrize("shape", [(500,), (70, 90), (18, 18, 18)])
def test_grid_laplacians_are_solved(shape):
    matrix = laplacian(*shape)
    assert_solves(factorised(matrix), matrix)


def test_a_wide_dense_block_is_solved_by_large_products():
    matrix, signs = kkt(np.random.default_rng(0).normal(size=(600, 700)))
    ldl = factorised(matrix, signs)
    assert any(len(stop.large) for stop in ldl.analysis.schedule.stops)
    assert_solves(ldl, matrix)


def test_many_columns_under_a_dense_block_are_stacked():
    rng = np.random.default_rng(0)
    matrix, signs = kkt(rng.normal(size=(60, 2000)) * (rng.random((60, 2000)) < 0.7))
    ldl = factorised(matrix, signs)
    assert sum(len(stop.stacked) for stop in ldl.analysis.schedule.stops) > 1000
    assert_solves(ldl, matrix)


def test_a_shuffled_tree_has_no_fill():
    rng = np.random.default_rng(0)
    children, labels = np.arange(1, 3000), rng.permutation(3000)
    edges = sp.coo_array((np.ones(2999), (labels[children], labels[rng.integers(children)])), (3000, 3000))
    assert analyse(upper_of(edges + edges.T)).entries == 3000 + 2999


def test_a_grid_has_far_less_fill_than_its_band():
    assert analyse(upper_of(laplacian(100, 100))).entries < 100**3 / 4


def test_dense_rows_do_not_fill_the_rows_of_bounds():
    n, dense = 5000, 4
    matrix, signs = kkt(sp.vstack([sp.eye_array(n), sp.csr_array(np.ones((dense, n)) / n)]))
    ldl = factorised(matrix, signs)
    assert ldl.analysis.entries == upper_of(matrix).nnz + dense * (dense - 1) // 2
    assert_solves(ldl, matrix)


def test_minimum_degree_resumes_and_reuses_its_storage_on_a_graph_with_heavy_fill():
    edges = sp.random_array((15_000, 15_000), density=2e-4, rng=np.random.default_rng(0))
    upper = upper_of(edges + edges.T).tocoo()
    graph = graph_of(15_000, upper.row.astype(np.int64), upper.col.astype(np.int64))
    np.testing.assert_array_equal(np.sort(minimum_degree(graph, np.zeros(15_000, int))), np.arange(15_000))


def test_nested_dissection_cuts_the_flops_of_a_cube_and_is_optional(monkeypatch):
    pytest.importorskip("pymetis")
    matrix = laplacian(26, 26, 26)
    dissected = factorised(matrix)
    assert_solves(dissected, matrix)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected.analysis.flops < 0.7 * analyse(upper_of(matrix)).flops


def test_a_cheap_factor_tries_no_costly_ordering(monkeypatch):
    monkeypatch.setattr(ordering, "nested_dissection", lambda *_: pytest.fail("METIS was tried"))
    assert analyse(upper_of(laplacian(60, 60))).flops < 60**4


def test_factors_share_an_analysis_and_forget_earlier_values():
    matrix = laplacian(30, 30)
    upper = upper_of(matrix)
    analysis = analyse(upper)
    first, second = SparseLDL(analysis), SparseLDL(analysis)
    first.refactor(upper.data)
    second.refactor(2 * upper.data)
    first.refactor(-3 * upper.data, -np.ones(900))
    assert_solves(first, -3 * matrix)
    assert_solves(second, 2 * matrix)


def test_unsorted_and_repeated_entries_add_up_and_the_input_is_not_changed():
    data, indices, rhs = np.array([4.0, 1.0, 0.5, 2.0, 0.5]), np.array([0, 1, 0, 1, 0]), np.array([5.0, 4.0])
    upper = sp.csc_matrix((data.copy(), indices.copy(), [0, 1, 5]), (2, 2))
    ldl = SparseLDL(analyse(upper))
    ldl.refactor(upper.data)
    np.testing.assert_allclose(ldl.solve(rhs), [1, 1])
    assert (upper.data == data).all() and (upper.indices == indices).all() and rhs.tolist() == [5, 4]


def test_an_empty_matrix_has_an_empty_solution():
    assert factorised(sp.csc_array((0, 0))).solve(np.zeros(0)).shape == (0,)


def test_a_missing_diagonal_entry_is_zero():
    matrix = np.diag([2.0, 0.0, 0.0])
    with pytest.raises(np.linalg.LinAlgError):
        factorised(matrix)
    ldl = factorised(matrix, [1, -1, 1], floor=(1e-9, 0.25))
    assert ldl.replaced == 2
    np.testing.assert_allclose(ldl.solve(np.ones(3)), [0.5, -4, 4])


@pytest.mark.parametrize("values", [[1, 1, 1], [1, 2, 1], [0.1, 0.3, 0.9], [2, np.nan, 2], [np.inf, 1, 2]])
def test_a_breakdown_raises_and_leaves_no_stale_factor(values):
    ldl = factorised(np.array([[2.0, 1.0], [1.0, 2.0]]))
    with pytest.raises(np.linalg.LinAlgError, match="pivot"):
        ldl.refactor(values)
    with pytest.raises(np.linalg.LinAlgError, match="no factorisation"):
        ldl.solve([1, 1])
    ldl.refactor([2, 1, 2])
    np.testing.assert_allclose(ldl.solve([3, 3]), [1, 1])


@pytest.mark.parametrize("shape", [(1000,), (40, 40), (12, 12, 12)])
def test_a_singular_laplacian_is_a_breakdown_despite_rounding(shape):
    weights = sp.triu(laplacian(*shape), 1, format="csr")
    weights.data = np.random.default_rng(0).uniform(0.5, 2, weights.nnz)
    weights += weights.T
    with pytest.raises(np.linalg.LinAlgError):
        factorised(sp.diags_array(weights.sum(axis=1)) - weights)


def test_a_breakdown_does_not_depend_on_the_scale_of_the_rows():
    matrix, scales = laplacian(25, 25), 10.0 ** np.random.default_rng(0).uniform(-60, 60, 625)
    ldl = factorised(sp.diags_array(scales) @ matrix @ sp.diags_array(scales))
    np.testing.assert_allclose(scales * ldl.solve(scales * (matrix @ np.ones(625))), 1)


@pytest.mark.parametrize("size", [6, 40, 300])
def test_a_floor_replaces_exactly_the_pivots_below_it(size):
    rng = np.random.default_rng(size)
    noise, signs = rng.normal(size=(size, size)) / size, rng.choice([-1, 1], size)
    matrix = noise + noise.T + np.diag(3 * signs * rng.choice([-1, 0, 1, 1], size))
    ldl = factorised(matrix, signs, floor=(1.0, 5.0))
    remainder, shifts = matrix.copy(), np.zeros(size)
    for j in ldl.analysis.tree.order:
        if signs[j] * remainder[j, j] < 1:
            shifts[j] = 5 * signs[j] - remainder[j, j]
            remainder[j, j] += shifts[j]
        remainder -= np.outer(remainder[j], remainder[j]) / remainder[j, j]
    assert ldl.replaced == np.count_nonzero(shifts) > 0
    assert_solves(ldl, matrix + np.diag(shifts))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_floor_does_not_hide_a_pivot_that_is_not_finite(bad):
    A = np.ones((40, 900))
    A[3, 5] = bad
    with pytest.raises(np.linalg.LinAlgError):
        factorised(*kkt(A), floor=(1e-13, 1e-7))


def test_a_deadline_stops_the_analysis():
    with deadline(-1), pytest.raises(OutOfTime):
        analyse(upper_of(laplacian(10, 10)))


def test_a_factorisation_interrupted_midway_can_be_repeated(monkeypatch):
    matrix = laplacian(24, 24, 24)
    ldl, values, allowed = factorised(matrix), upper_of(matrix).data, iter(range(4))

    def checkpoint():
        if next(allowed, None) is None:
            raise OutOfTime

    with monkeypatch.context() as patch, pytest.raises(OutOfTime):
        patch.setattr(factor, "checkpoint", checkpoint)
        ldl.refactor(values)
    with pytest.raises(np.linalg.LinAlgError):
        ldl.solve(np.ones(24**3))
    ldl.refactor(values)
    assert_solves(ldl, matrix)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda ldl: analyse(np.eye(2)), TypeError, "CSC"),
        (lambda ldl: analyse(sp.eye_array(2, format="csr")), TypeError, "CSC"),
        (lambda ldl: analyse(sp.csc_array((2, 3))), ValueError, "square"),
        (lambda ldl: analyse(sp.csc_array(np.ones((2, 2)))), ValueError, "upper triangle"),
        (lambda ldl: ldl.refactor([1, 1, 1]), ValueError, "values"),
        (lambda ldl: ldl.refactor([1, 1], signs=[1]), ValueError, "signs"),
        (lambda ldl: ldl.refactor([1, 1], signs=[1, 0]), ValueError, "signs"),
        (lambda ldl: ldl.refactor([1, 1], floor=(1e-9, 0)), ValueError, "floor"),
        (lambda ldl: ldl.solve(np.ones(3)), ValueError, "2 rows"),
    ],
)
def test_bad_input_names_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call(factorised(np.eye(2)))
