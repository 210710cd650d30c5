"""Each spectral penalty against CVXPY and finite differences, with distinct and with repeated values."""

import cvxpy as cp
import numpy as np
import pytest

from polynewton.penalties.spectral.eigen import LargestEigenvalues, NegativeLogDet, SymmetricMatrices
from polynewton.penalties.spectral.singular import NuclearNorm, OperatorNorm, SpectralBall

CASES = {
    "nuclear, tall": (NuclearNorm((7, 5), 1.2), lambda X: (1.2 * cp.normNuc(X), [])),
    "nuclear, wide": (NuclearNorm((5, 6), 1.2), lambda X: (1.2 * cp.normNuc(X), [])),
    "operator": (OperatorNorm((6, 5), 2.6), lambda X: (2.6 * cp.sigma_max(X), [])),
    "nuclear ball": (SpectralBall((5, 7), 4.5, True), lambda X: (0, [cp.normNuc(X) <= 4.5])),
    "operator ball": (SpectralBall((6, 5), 1.5, False), lambda X: (0, [cp.sigma_max(X) <= 1.5])),
    "cone": (SymmetricMatrices(5, True), lambda X: (0, [X >> 0, X == X.T])),
    "largest": (LargestEigenvalues(5, 1.0, 2.6), lambda X: (2.6 * cp.lambda_max(X), [])),
    "sum of largest": (LargestEigenvalues(5, 2.5, 1.7), lambda X: (1.7 * cp.lambda_sum_largest(X, 2.5), [])),
    "log_det": (NegativeLogDet(5, 0.7), lambda X: (-0.7 * cp.log_det(X), [X == X.T])),
}
SPECTRA = {"distinct": [3.1, 2.3, 1.1, -0.6, -0.2], "repeated": [3.0, 3.0, 2.0, -0.4, -0.4], "equal": [2.0] * 5}
STEP = 0.9
every_case = pytest.mark.parametrize("name", CASES)
every_spectrum = pytest.mark.parametrize("values", [*SPECTRA.values(), [4.0, 3.0, 3.0, 1e-30, 1e-30]])


def point(penalty, values):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 5)))[0] for size in penalty.shape)
    if penalty.shape != (5, 5):
        return (left * values @ right.T).ravel()
    return (left * (np.array(values) - 0.1) @ left.T + right - right.T).ravel()


@every_case
@every_spectrum
def test_the_prox_is_the_minimiser_that_clarabel_finds(name, values):
    penalty, model = CASES[name]
    v, X = point(penalty, values), cp.Variable(penalty.shape)
    value, constraints = model(X)
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(X - v.reshape(X.shape)) / (2 * STEP)), constraints)
    problem.solve("CLARABEL")
    x = penalty.prox(v, STEP)
    np.testing.assert_allclose(x, X.value.ravel(), atol=1e-3)
    assert penalty.value(x) + (x - v) @ (x - v) / (2 * STEP) == pytest.approx(problem.value, rel=1e-6, abs=1e-6)


@every_case
@every_spectrum
def test_the_face_gives_the_derivative_of_the_prox(name, values):
    penalty = CASES[name][0]
    v, every = point(penalty, values), np.eye(penalty.size)
    quotients = np.array([penalty.prox(v + 1e-6 * e, STEP) - penalty.prox(v - 1e-6 * e, STEP) for e in every]) / 2e-6
    x = penalty.prox(v, STEP)
    penalty.prox(-v, STEP)  # The face must not depend on a remembered decomposition.
    face = penalty.effective_face(x, (v - x) / STEP)
    np.testing.assert_allclose([face.jacobian(e, STEP) for e in every], quotients, atol=1e-6)
    assert face.dim == np.linalg.matrix_rank(quotients, 1e-5)
    basis = face.basis().toarray()
    assert np.linalg.matrix_rank(np.hstack([basis, quotients]), 1e-5) == basis.shape[1] == face.dim


@every_case
@every_spectrum
def test_the_subgradient_residual_is_the_slope_of_the_prox_at_a_short_step(name, values):
    penalty = CASES[name][0]
    x, z = penalty.prox(point(penalty, values), STEP), np.random.default_rng(1).normal(size=penalty.size)
    quotient = (penalty.prox(x + 1e-7 * z, 1e-7) - x) / 1e-7
    np.testing.assert_allclose(penalty.subgradient_residual(x, z), quotient, atol=1e-4)


@pytest.mark.parametrize("name", ["nuclear ball", "operator ball", "cone"])
@every_spectrum
def test_the_projection_onto_a_set_is_its_prox(name, values):
    penalty = CASES[name][0]
    v = point(penalty, values)
    np.testing.assert_allclose(penalty.project(v), penalty.prox(v, STEP), atol=1e-12)


def test_a_singular_value_above_rounding_is_not_taken_for_zero():
    penalty, z = NuclearNorm((2, 2), 1.0), np.diag([1.0, 0.5]).ravel()
    assert not penalty.subgradient_residual(np.diag([1.0, 1e-16]).ravel(), z).any()
    assert penalty.subgradient_residual(np.diag([1.0, 1e-12]).ravel(), z)[-1] == pytest.approx(-0.5)


@pytest.mark.parametrize("shape", [(80, 40), (40, 80)])
@pytest.mark.parametrize("cutoff", [1e-4, 0.5, 3.0, 9.0])
def test_a_partial_decomposition_gives_the_shrinkage_of_a_full_one(shape, cutoff):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 40)))[0] for size in shape)
    values = np.concatenate([[5.0, 5.0, 5.0, 3.0, 3.0], rng.random(35)])
    shrunk = NuclearNorm(shape, cutoff).prox((left * values @ right.T).ravel(), 1.0)
    np.testing.assert_allclose(shrunk.reshape(shape), left * np.maximum(values - cutoff, 0) @ right.T, atol=1e-12)
