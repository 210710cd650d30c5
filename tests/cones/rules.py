"""What every cone with slacks must satisfy."""

import numpy as np
import pytest

from polynewton.operators.matrices import with_entries


def scaling_matrix(cone, scaling):
    """``H``, from the rotated rows and their weights. Extra variables are eliminated."""
    rows = with_entries(cone.rotation.pattern, scaling.rotation_entries).toarray()
    return np.linalg.inv(rows.T @ (rows / scaling.inverse_weight[:, None]))[: cone.size, : cone.size]


def assert_starts_central(cone, u, product=0.7):
    y, s, z = cone.start(u, 2.0, product)
    assert s @ z == pytest.approx(product * cone.degree)
    still = np.zeros(cone.pairs)
    assert cone.scaling(s, z).corrector(product, still, still) == pytest.approx(s, abs=1e-9)
    return y, s, z


def assert_step_ends_on_boundary(cone, s, z, are_inside, rng):
    for _ in range(20):
        ds, dz = 3 * rng.normal(size=(2, cone.pairs))
        step = cone.longest_step(s, z, ds, dz, 50.0)
        assert are_inside(s + 0.999 * step * ds, z + 0.999 * step * dz)
        assert step == 50 or not are_inside(s + 1.002 * step * ds, z + 1.002 * step * dz)


def derivative(function, point, direction, step=1e-4):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def gradient(function, point):
    """By complex steps, which lose no digits."""
    return np.array([function(point + 1e-30j * axis).imag * 1e30 for axis in np.eye(len(point))])
