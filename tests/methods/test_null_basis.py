"""Updated bases of null spaces, against SciPy's."""

import numpy as np
import pytest
from scipy.linalg import null_space

from polynewton.methods.coupled_prox.null_basis import NullBases


@pytest.mark.parametrize("kind", ["random", "differences", "dependent"])
def test_each_basis_is_orthonormal_and_spans_the_null_space(kind):
    rng = np.random.default_rng(0)
    rows = np.diff(np.eye(160), 2, axis=0) if kind == "differences" else rng.normal(size=(158, 160))
    if kind == "dependent":
        rows[:5] = rows[5:10] + rows[10:15]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    bases, is_active = NullBases(), rng.random(158) < 0.85
    for _ in range(12):
        changed = rng.choice(158, rng.integers(12), replace=False)
        is_active[changed] = rng.random(len(changed)) < 0.85
        basis, expected = bases.of(rows[is_active]), null_space(rows[is_active])
        np.testing.assert_allclose(basis @ basis.T, expected @ expected.T, atol=1e-11)
