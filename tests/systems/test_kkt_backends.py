"""Each way to factor a KKT matrix, against a dense solve; and the choice among them."""

import numpy as np
import pytest
import scipy.sparse as sp

from polynewton.runtime import Breakdown
from polynewton.systems.chooser import choose_backend, choose_sparse
from polynewton.systems.kkt.backend import KktMatrix
from polynewton.systems.kkt.banded import BandedBackend
from polynewton.systems.kkt.condensed import CondensedBackend
from polynewton.systems.kkt.long_rows import DiagonalBackend, SchurBackend, SplitRows
from polynewton.systems.kkt.pivoted import PivotedBackend
from polynewton.systems.kkt.sparse import SparseBackend
from polynewton.systems.kkt.system import KktSystem
from polynewton.systems.patterns import FixedProduct
from polynewton.systems.regularisation import least_shift
from tests.systems.test_systems import differences, grid

WIDTH = 36
IDENTITY = sp.eye_array(WIDTH, format="csr")
CHAIN = differences(WIDTH, 2)[np.random.default_rng(0).permutation(WIDTH - 2)]
LONG = sp.csr_array(np.random.default_rng(0).standard_normal((5, WIDTH)))
MIXED = sp.vstack([CHAIN[:9], LONG, CHAIN[9:]], format="csr")
IS_LONG = np.diff(MIXED.indptr) == WIDTH
LAPLACIAN = sp.csr_array(grid(6).T @ grid(6))

BACKENDS = {
    "sparse": lambda: (SparseBackend(LAPLACIAN, MIXED), LAPLACIAN, MIXED),
    "condensed": lambda: (CondensedBackend(MIXED, IS_LONG), LAPLACIAN.toarray(), MIXED),
    "banded": lambda: (BandedBackend(CHAIN), IDENTITY, CHAIN),
    "dense LU": lambda: (PivotedBackend(is_dense=True), LAPLACIAN, MIXED),
    "sparse LU": lambda: (PivotedBackend(is_dense=False), LAPLACIAN, MIXED),
    "Schur of a diagonal": lambda: (SchurBackend(SplitRows(LONG, np.ones(5, bool)), DiagonalBackend()), IDENTITY, LONG),
    "Schur of a band": lambda: (SchurBackend(SplitRows(MIXED, IS_LONG), BandedBackend(CHAIN)), IDENTITY, MIXED),
    "Schur of a sparse factor": lambda: (
        SchurBackend(SplitRows(MIXED, IS_LONG), SparseBackend(LAPLACIAN, CHAIN)),
        LAPLACIAN,
        MIXED,
    ),
}


@pytest.mark.parametrize("name", BACKENDS)
def test_a_backend_solves_again_when_the_entries_change(name):
    backend, quadratic, pattern = BACKENDS[name]()
    rng, height = np.random.default_rng(1), pattern.shape[0]
    for unit in (1.0, 1e3):
        rows = sp.csr_array(
            (pattern.data * rng.uniform(0.5, 2, pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
        )
        added, weights, rhs = (
            rng.uniform(0.1, 1, WIDTH),
            rng.uniform(0.1, 1, height),
            rng.standard_normal(WIDTH + height),
        )
        whole = sp.block_array([[sp.csr_array(quadratic), rows.T], [rows, None]]) + np.diag(np.r_[added, -weights])
        found = backend.factor(KktMatrix(quadratic, added, rows, weights, unit))(rhs[:WIDTH], rhs[WIDTH:])
        np.testing.assert_allclose(np.concatenate(found), np.linalg.solve(whole, rhs), atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "kind"),
    [
        (differences(20), PivotedBackend),
        (differences(2000, 2), BandedBackend),
        (grid(40), SparseBackend),
        (sp.csr_array(np.ones((2000, 30))), CondensedBackend),
        (sp.csr_array(np.ones((30, 2000))), SchurBackend),
    ],
    ids=["tiny", "chain", "grid", "tall", "wide"],
)
def test_the_chooser_takes_the_backend_that_the_shape_calls_for(rows, kind):
    width = rows.shape[1]
    assert type(choose_backend(sp.eye_array(width, format="csr"), rows, np.ones(width, bool))) is kind


def test_dependent_equalities_are_solved_to_rounding():
    rows = sp.vstack([grid(15), sp.eye_array(225).tocsr()[:1]], format="csr")  # Every cycle is a dependent row.
    truth = np.random.default_rng(0).standard_normal(225)
    system = KktSystem(sp.eye_array(225, format="csr"), rows)
    x, _ = system.factor(np.zeros(rows.shape[0]), 1.0, 1e-14)(np.zeros(225), rows @ truth)
    np.testing.assert_allclose(x, truth, atol=1e-11)


def test_an_indefinite_matrix_is_a_breakdown_and_not_a_wrong_solve():
    with pytest.raises(Breakdown):
        choose_sparse(sp.csr_array([[1.0, 2.0], [2.0, 1.0]]))[1]()


def test_the_ladder_stops_at_the_first_rung_that_factors():
    matrix = np.diag([1.0, -3e-7])
    assert least_shift(lambda shift: (np.linalg.cholesky(matrix + shift * np.eye(2)), shift))[1] == 1e-6


def test_a_fixed_product_keeps_entries_that_cancel():
    left, right = sp.csr_array([[1.0, -1.0]]), sp.csr_array([[2.0, 1.0], [2.0, 0.0]])
    product = FixedProduct(left, right).of(left.data, right.data)
    assert product.nnz == 2 and product.toarray().tolist() == [[0, 1]]
