"""Cones of several kinds side by side."""

import numpy as np
import pytest

from polynewton.cones.nonsymmetric import EXPONENTIAL, Nonsymmetric
from polynewton.cones.product import ProductCone
from polynewton.cones.second_order import SecondOrder
from tests.cones import rules

CONE = ProductCone([SecondOrder(np.array([7])), Nonsymmetric(np.array([EXPONENTIAL, 0.3]))])


def test_the_joined_scaling_takes_the_dual_slacks_to_the_slacks():
    _, s, z = rules.assert_starts_central(CONE, np.linspace(-1, 1, 13))
    s = s + 0.1 * np.random.default_rng(0).normal(size=13)
    assert rules.scaling_matrix(CONE, CONE.scaling(s, z)) @ z == pytest.approx(s)


def test_the_step_is_that_of_the_cone_that_is_left_first():
    _, s, z = CONE.start(np.zeros(13), 1.0, 1.0)
    towards_apex = -s * np.repeat([1.0, 4.0, 2.0], [7, 3, 3])
    assert CONE.longest_step(s, z, towards_apex, np.zeros(13), 9.0) == pytest.approx(0.25, rel=2e-3)


def test_the_rows_of_one_cone_share_their_norm():
    assert CONE.pooled(np.append(np.ones(7), [0, 2, 4, 1, 1, 7])).tolist() == [1] * 7 + [3] * 6
    assert not CONE.is_symmetric


def test_a_point_that_has_left_one_cone_takes_no_step():
    cone = ProductCone([Nonsymmetric(np.array([EXPONENTIAL])), SecondOrder(np.array([3]))])
    _, s, z = cone.start(np.zeros(6), 1.0, 1.0)
    s[:3] = -1.0
    assert cone.longest_step(s, z, np.zeros(6), np.zeros(6), 1.0) == 0
