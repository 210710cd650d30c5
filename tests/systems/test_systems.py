"""The reduced and the saddle-point systems, in the shapes that select each factorisation, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.linalg import null_space
from scipy.sparse.linalg import aslinearoperator

from polynewton.operators.matrices import dense
from polynewton.operators.stored import wrap
from polynewton.operators.structured import MatrixFree
from polynewton.penalties.cones import Ball
from polynewton.penalties.groups import GroupNorm
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.kkt.system import KktSystem
from polynewton.systems.nullspace import NullSpace
from polynewton.systems.reduced import ReducedSystem

rng = np.random.default_rng(0)


def differences(size, order=1):
    return sp.csr_array(np.diff(np.eye(size), order, axis=0))


def grid(side):
    one = sp.eye_array(side)
    return sp.vstack([sp.kron(differences(side), one), sp.kron(one, differences(side))], format="csr")


@pytest.mark.parametrize(
    "matrix",
    [rng.standard_normal((80, 30)), rng.standard_normal((30, 200)), differences(900, 2), grid(30)],
    ids=["cholesky", "woodbury", "banded", "sparse"],
)
@pytest.mark.parametrize("matrix_free", [False, True])
def test_reduced_system_is_solved(matrix, matrix_free):
    size = matrix.shape[1]
    operator = MatrixFree(aslinearoperator(matrix), "A") if matrix_free else wrap(matrix)
    rhs = rng.standard_normal(size)
    solution = ReducedSystem(Hessian(size, [WeightedGram(operator, 2.0)]), Face(size, np.arange(size)), 1e-3).solve(rhs)
    np.testing.assert_allclose(2 * matrix.T @ (matrix @ solution) + 1e-3 * solution, rhs, atol=1e-7)


@pytest.mark.parametrize("rows", [20, 200])
@pytest.mark.parametrize(
    "penalty", [GroupNorm(np.arange(120) // 4, np.ones(30)), Ball(120, 1.0)], ids=["flats", "normal"]
)
def test_reduced_system_agrees_with_the_jacobian_of_the_prox(penalty, rows):
    matrix, v, rhs = rng.standard_normal((rows, 120)), rng.standard_normal(120), rng.standard_normal(120)
    x = penalty.prox(v, 1.0)
    face = penalty.face(x, v - x)
    step = face.expand(
        ReducedSystem(Hessian(120, [WeightedGram(wrap(matrix), 1.0)]), face, 1.0).solve(face.reduce(rhs))
    )
    np.testing.assert_allclose(step, face.jacobian(rhs - matrix.T @ (matrix @ step), 1.0), atol=1e-9)


def test_careful_solve_reaches_a_condition_number_that_the_gram_matrix_cannot():
    left, _, right = np.linalg.svd(rng.standard_normal((30, 10)), full_matrices=False)
    matrix, b = left * np.geomspace(1, 1e-10, 10) @ right, rng.standard_normal(30)
    system = ReducedSystem(Hessian(10, [WeightedGram(wrap(matrix), 1.0)]), Face(10, np.arange(10)))
    # With 16 digits, the reference's own rounding times the condition number would exceed the tolerance.
    exact_matrix, exact_b = (sympy.Matrix(own).evalf(60) for own in (matrix, b))

    def residual(x):
        return float((exact_matrix * x - exact_b).norm())

    least = pytest.approx(residual((exact_matrix.T * exact_matrix).LUsolve(exact_matrix.T * exact_b)), rel=1e-8)
    assert residual(sympy.Matrix(system.solve_carefully(matrix.T @ b))) == least
    assert residual(sympy.Matrix(system.solve(matrix.T @ b))) != least


@pytest.mark.parametrize(
    "rows",
    [
        sp.csr_array(rng.standard_normal((10, 20))),
        sp.csr_array(rng.standard_normal((300, 40))),
        sp.vstack([sp.csr_array(rng.standard_normal((20, 400))), sp.eye_array(400)], format="csr"),
        sp.vstack([sp.csr_array(rng.standard_normal((20, 400))), grid(20)], format="csr"),
        sp.vstack([differences(300, 2), differences(300), sp.eye_array(300)], format="csr"),
        grid(30),
    ],
    ids=["pivoted", "condensed", "schur", "schur and sparse", "banded", "sparse"],
)
def test_saddle_system_is_solved(rows):
    height, width = rows.shape
    diagonal, inverse_weight = rng.uniform(0.5, 2, width), 10.0 ** rng.uniform(-4, 4, height)
    top, bottom = rng.standard_normal(width), rng.standard_normal(height)
    x, y = KktSystem(sp.diags_array(diagonal, format="csr"), rows).factor(inverse_weight, 1.0)(top, bottom)
    np.testing.assert_allclose(diagonal * x + rows.T @ y, top, atol=1e-7)
    np.testing.assert_allclose(rows @ x - inverse_weight * y, bottom, atol=1e-7)


@pytest.mark.parametrize(
    "rows",
    [
        grid(5)[::2],
        differences(30, 2)[3:],
        sp.vstack([differences(9, 2), differences(9, 3), sp.eye_array(9).tocsr()[:1]]),
    ],
    ids=["ties", "echelon", "dependent"],
)
def test_null_space_matches_the_singular_value_decomposition(rows):
    found, expected = NullSpace(sp.csr_array(rows)), null_space(rows.toarray())
    basis = dense(found.basis)
    assert found.dim == expected.shape[1]
    np.testing.assert_allclose(basis @ basis.T, expected @ expected.T, atol=1e-9)
