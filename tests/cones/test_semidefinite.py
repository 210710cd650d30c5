"""Semidefinite cones, against the definition of the Nesterov-Todd scaling."""

import numpy as np
import pytest

from polynewton.cones.semidefinite import Semidefinite, triangle
from tests.cones import rules

CONE = Semidefinite([1, 4, 2])


def packed(matrices):
    return np.concatenate([own[np.triu_indices(len(own))] * triangle(len(own))[2] for own in matrices])


def interior_point(seed):
    roots = [np.random.default_rng(seed).normal(size=(order, order + 2)) for order in CONE.orders]
    return packed(root @ root.T for root in roots)


def test_the_start_is_central():
    rules.assert_starts_central(CONE, np.sin(np.arange(CONE.size)))


def test_the_scaling_maps_the_point_and_the_inverses_onto_each_other():
    s, z = interior_point(0), interior_point(1)
    s_inverse, z_inverse = (packed(map(np.linalg.inv, CONE.matrices(own))) for own in (s, z))
    matrix = rules.scaling_matrix(CONE, CONE.scaling(s, z))
    assert matrix @ z == pytest.approx(s) and matrix @ s_inverse == pytest.approx(z_inverse)


def test_the_longest_step_ends_on_the_boundary():
    def are_inside(*points):
        return all(np.linalg.eigvalsh(matrix)[0] > 0 for point in points for matrix in CONE.matrices(point))

    rules.assert_step_ends_on_boundary(CONE, interior_point(0), interior_point(1), are_inside, np.random.default_rng(0))
