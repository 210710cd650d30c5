"""Second-order cones, against the closed form of the Nesterov-Todd scaling."""

import numpy as np
import pytest

from polynewton.cones.second_order import SecondOrder
from tests.cones import rules

pytestmark = pytest.mark.parametrize("size", [2, 4, 9])


def interior_pair(size):
    points = np.random.default_rng(size).normal(size=(2, size))
    points[:, 0] = np.linalg.norm(points[:, 1:], axis=1) + 0.5
    return points


def test_the_start_is_central(size):
    rules.assert_starts_central(SecondOrder(np.array([size, 3])), np.arange(size + 3.0))


def test_the_scaling_maps_the_point_and_the_inverses_onto_each_other(size):
    cone, (s, z) = SecondOrder(np.array([size])), interior_pair(size)
    reflection = np.append(1.0, -np.ones(size - 1))
    s_inverse, z_inverse = (reflection * a / (a @ (reflection * a)) for a in (s, z))
    matrix = rules.scaling_matrix(cone, cone.scaling(s, z))
    assert matrix @ z == pytest.approx(s) and matrix @ s_inverse == pytest.approx(z_inverse)


def test_the_longest_step_ends_on_the_boundary(size):
    def are_inside(*points):
        return all(a[0] > np.linalg.norm(a[1:]) for a in points)

    cone = SecondOrder(np.array([size]))
    rules.assert_step_ends_on_boundary(cone, *interior_pair(size), are_inside, np.random.default_rng(0))
