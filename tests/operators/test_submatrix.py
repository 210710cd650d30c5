"""Submatrices of composed operators, against their products with unit vectors."""

import numpy as np
import pytest
import scipy.sparse as sp

from polynewton.operators import Select, add, scaled
from polynewton.operators.matrices import dense
from polynewton.operators.stacked import Stack
from polynewton.operators.stored import wrap
from polynewton.operators.submatrix import submatrix


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("rows", [None, np.array([1, 4, 7])])
@pytest.mark.parametrize("columns", [None, np.array([0, 2, 3, 11]), np.array([11])])
def test_a_submatrix_has_the_entries_and_leaves_the_data_alone(form, rows, columns):
    rng = np.random.default_rng(0)
    entries = rng.standard_normal((9, 12)) * (rng.random((9, 12)) < 0.2)
    whole, part = wrap(form(entries)), wrap(form(entries[:, :5]))
    intercept, gains = Select(np.full(9, 11), 12), rng.standard_normal(9)
    for operator in (
        scaled(whole, gains),
        add([whole, intercept]),
        scaled(add([part.after(Select(slice(2, 7), 12)), intercept]), gains),
        part.after(Select(np.array([8, 0, 3, 11, 2]), 12, gains[:5])),
        part.after(Select(np.array([3, 3, 0, 0, 2]), 12)),
        Select(np.array([5, 5, 0, 8, 1, 1, 2, 3]), 9, 2.0).after(whole),
        whole.after(wrap(rng.standard_normal((12, 12)))),
        Stack([whole, intercept]),
    ):
        expected = operator.apply(np.eye(12))[slice(None) if rows is None else rows]
        expected = expected if columns is None else expected[:, columns]
        np.testing.assert_allclose(dense(submatrix(operator, rows, columns)), expected, atol=1e-14)
    np.testing.assert_array_equal(dense(whole.array), entries)
