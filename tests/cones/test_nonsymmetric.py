"""Exponential and power cones, against their barriers and the conditions that define a projection."""

import numpy as np
import pytest

from polynewton.cones.nonsymmetric import EXPONENTIAL, Nonsymmetric
from polynewton.penalties.nonsymmetric_cones import NonsymmetricCones
from tests.cones import rules

pytestmark = pytest.mark.parametrize("p", [EXPONENTIAL, 0.1, 0.5, 2 / 3], ids=["exponential", "0.1", "0.5", "2/3"])


def slack(p, s):
    a, b, c = s
    with np.errstate(all="ignore"):
        return (a**p * b ** (1 - p) - abs(c) if p else a * np.log(b / a) - c) if a > 0 and b > 0 else -1.0


def dual_slack(p, z):
    return slack(p, (z[0] / p, z[1] / (1 - p), z[2]) if p else (-z[2], z[1], z[2] - z[0]))


def dual_barrier(p, z):
    u, v, w = z
    if not p:
        return -np.log(u - w - w * np.log(v / -w)) - np.log(-w) - np.log(v)
    return -np.log((u / p) ** (2 * p) * (v / (1 - p)) ** (2 - 2 * p) - w**2) - (1 - p) * np.log(u) - p * np.log(v)


def interior_pair(p, rng):
    while True:
        s, z = 2 * rng.normal(size=(2, 3))
        if min(slack(p, s), dual_slack(p, z), s[:2].min(), abs(z).min()) > 0.3:
            return s, z


def test_the_start_is_central(p):
    cone = Nonsymmetric(np.array([p, p]))
    _, s, z = rules.assert_starts_central(cone, np.arange(6.0))
    assert cone.is_central(s, z, 0.7) and not cone.is_central(s, z, 1e6) and not cone.is_central(-s, z, 0.7)


def test_the_longest_step_ends_on_the_boundary(p):
    rng = np.random.default_rng(0)
    s, z = interior_pair(p, rng)
    cone = Nonsymmetric(np.array([p]))
    rules.assert_step_ends_on_boundary(cone, s, z, lambda s, z: min(slack(p, s), dual_slack(p, z)) > 0, rng)


def test_the_scaling_maps_the_point_and_the_shadows_onto_each_other(p):
    rng, cone = np.random.default_rng(1), Nonsymmetric(np.array([p]))
    for _ in range(10):
        (_, z), (_, shadow_of_s) = interior_pair(p, rng), interior_pair(p, rng)
        s, shadow_of_z = (-rules.gradient(lambda z: dual_barrier(p, z), point) for point in (shadow_of_s, z))
        matrix = rules.scaling_matrix(cone, cone.scaling(s, z))
        assert matrix @ z == pytest.approx(s, abs=1e-9)
        assert matrix @ shadow_of_s == pytest.approx(shadow_of_z, abs=1e-7)


def test_the_scaling_stays_accurate_at_a_condition_number_of_1e20(p):
    z = np.array([p * 2, (1 - p) * 2, 2 - 1e-10] if p else [-1 + 1e-10, 1.0, -1.0])
    s = -1e-10 * rules.gradient(lambda z: dual_barrier(p, z), z)
    scaling = Nonsymmetric(np.array([p])).scaling(s, z)
    vectors, values = scaling.rotation_entries.reshape(3, 3), scaling.inverse_weight
    assert values.max() > 1e19 * values.min() > 0 and vectors @ vectors.T == pytest.approx(np.eye(3), abs=1e-14)
    assert np.sqrt(values) * (vectors @ z) == pytest.approx(vectors @ s / np.sqrt(values), abs=1e-3 * np.sqrt(s @ z))


def test_the_corrector_is_half_the_barriers_third_derivative(p):
    rng = np.random.default_rng(2)
    (s, z), (dz, other) = interior_pair(p, rng), rng.normal(size=(2, 3))

    def curvature(point):
        return rules.derivative(lambda z: rules.gradient(lambda z: dual_barrier(p, z), z), point, other)

    found = Nonsymmetric(np.array([p])).scaling(s, z).corrector(0.0, curvature(z), dz)
    assert found == pytest.approx(0.5 * rules.derivative(curvature, z, dz), rel=1e-4, abs=1e-5)


def test_a_projection_splits_a_point_into_orthogonal_parts_in_the_cone_and_its_polar(p):
    rng = np.random.default_rng(3)
    v = rng.normal(size=(2000, 3)) * 10.0 ** rng.integers(-6, 3, (2000, 3)) * (rng.random((2000, 3)) > 0.05)
    v /= np.maximum(np.linalg.norm(v, axis=1), 1e-300)[:, None]
    cones = NonsymmetricCones(np.full(len(v), p))
    near = cones.project(v.ravel()).reshape(-1, 3)
    centre = Nonsymmetric(np.array([p])).start(np.zeros(3), 1e-12, 1.0)[1]
    assert all(slack(p, x + centre) > 0 and dual_slack(p, y + centre) > 0 for x, y in zip(near, near - v))
    assert np.abs((near * (v - near)).sum(axis=1)).max() < 1e-12
    assert np.abs(cones.subgradient_residual(near.ravel(), (v - near).ravel())).max() < 1e-10


def test_the_face_gives_the_derivative_of_the_projection(p):
    v, direction = np.random.default_rng(4).normal(size=(2, 300))
    cones = NonsymmetricCones(np.full(100, p))
    near = cones.project(v)
    expected = rules.derivative(cones.project, v, direction, 1e-6)
    assert cones.face(near, v - near).jacobian(direction, 1.0) == pytest.approx(expected, abs=1e-6)
