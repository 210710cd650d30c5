"""Rows with free multipliers: here an equality, and the square ``u**2 / 4``."""

import numpy as np
import pytest

from polynewton.cones.zero import Zero

CONE, NOTHING = Zero(np.array([0.0, 2.0])), np.zeros(0)


def test_the_rows_are_where_the_multipliers_are_their_gradients():
    assert CONE.values(np.array([5.0, 3.0]), NOTHING).tolist() == [0.0, 6.0]


def test_dividing_a_row_keeps_its_function():
    norms, y = np.array([4.0, 10.0]), np.array([5.0, 3.0])
    assert CONE.for_rows_divided(norms).values(y * norms, NOTHING) * norms == pytest.approx([0.0, 6.0])


def test_only_an_equality_has_a_part_in_a_proof_of_infeasibility():
    assert CONE.ray(np.array([5.0, 3.0]), NOTHING).tolist() == [5.0, 0.0]
