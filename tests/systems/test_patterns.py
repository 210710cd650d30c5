"""Long bands are multiplied by their diagonals."""

import numpy as np
import pytest
import scipy.sparse as sp

from polynewton.systems.patterns import for_products


@pytest.mark.parametrize("width", [11_998, 12_000, 12_003])
@pytest.mark.parametrize("offsets", [(0, 1, 2), (-2, -1, 1), (0, 5000)])
def test_both_products_equal_those_of_the_compressed_rows(offsets, width):
    rng = np.random.default_rng(0)
    matrix = sp.dia_array((rng.normal(size=(len(offsets), width)), offsets), (12_000, width)).tocsr()
    (forward, transposed), x, y = for_products(matrix), rng.normal(size=width), rng.normal(size=12_000)
    assert (forward is matrix) == (5000 in offsets)
    np.testing.assert_allclose(forward @ x, matrix @ x, atol=1e-14)
    np.testing.assert_allclose(transposed @ y, y @ matrix, atol=1e-14)
