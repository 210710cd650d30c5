"""Rows whose multipliers lie in intervals: here an absolute value and an inequality."""

import numpy as np
import pytest

from polynewton.cones.intervals import Intervals
from tests.cones import rules

CONE = Intervals(np.array([-2.0, 0.0]), np.array([2.0]), np.zeros(2))
S, Z = np.array([0.5, 2.0, 3.0]), np.array([3.0, 0.25, 1.0])


def test_the_start_is_central_with_the_multiplier_in_the_middle_of_its_interval():
    y, _, _ = rules.assert_starts_central(CONE, np.zeros(2))
    assert y[0] == 0 and y[1] > 0


def test_a_direction_solves_the_linearised_products():
    scaling, dy, still = CONE.scaling(S, Z), np.array([0.3, -0.1]), np.zeros(3)
    target = scaling.corrector(0.4, still, still) - S
    ds, dz = scaling.changes(target, dy, dy)
    assert S * Z + S * dz + Z * ds == pytest.approx(np.full(3, 0.4))
    assert CONE.values(dy, ds) == pytest.approx(scaling.inverse_weight * dy + scaling.shift(target))


def test_the_longest_step_ends_on_the_boundary():
    rules.assert_step_ends_on_boundary(CONE, S, Z, lambda s, z: min(*s, *z) > 0, np.random.default_rng(0))


def test_only_an_inequality_has_a_part_in_a_proof_of_infeasibility():
    assert CONE.ray(np.array([1.0, 0.25]), Z).tolist() == [0.0, 0.25]
