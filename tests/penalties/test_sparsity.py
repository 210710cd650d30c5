import numpy as np
import pytest

from polynewton.penalties.separable import Kink, Separable
from polynewton.penalties.sparsity import Count, Folded, Root, Sparsity

SIZE = 60


def mcp(t):
    return np.where(t <= 2.1, 0.7 * t - t**2 / 6, 1.5 * 0.49)


def scad(t):
    return np.where(t <= 0.5, 0.5 * t, np.where(t <= 1.85, (3.7 * t - t**2 - 0.25) / 5.4, 0.25 * 4.7 / 2))


PROFILES = {
    "l0": (Count(), lambda t: 1.0 * (t > 0)),
    "l_0.1": (Root(0.1), lambda t: t**0.1),
    "l_0.5": (Root(0.5), np.sqrt),
    "l_0.95": (Root(0.95), lambda t: t**0.95),
    "mcp": (Folded("mcp", 0.7, 0.0, 2.1), mcp),
    "scad": (Folded("scad", 0.5, 0.5, 1.85), scad),
}


def draw(name, boxed, varied, seed=0):
    """A penalty, and its value for each entry written out from the definitions."""
    rng, (profile, formula) = np.random.default_rng(seed), PROFILES[name]
    weights, scale, l1 = rng.uniform(0.2, 2.0, (3, SIZE)) if varied else (1.0, 1.0, 0.0)
    centre = rng.standard_normal(SIZE) if varied else 0.0
    lower, upper = np.sort(rng.uniform(-4, 4, (2, SIZE)), axis=0) if boxed else (-np.inf, np.inf)
    if boxed:
        lower[::5], upper[::7] = -np.inf, np.inf
    base = Separable(SIZE, (Kink(-l1, l1, centre),) if varied else (), lower, upper)

    def values(x):
        return weights * formula(scale * np.abs(x - centre)) + l1 * np.abs(x - centre)

    return Sparsity(profile, weights, base, scale, centre), values


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("varied", [False, True])
@pytest.mark.parametrize("step", [1e-3, 1.0, 3.0, 200.0, np.geomspace(0.01, 30, SIZE)], ids=np.size)
def test_no_point_of_a_grid_beats_the_prox(name, boxed, varied, step):
    penalty, values = draw(name, boxed, varied)
    v = np.random.default_rng(1).uniform(-6, 6, SIZE) * np.maximum(np.sqrt(step), 1.0)
    x, lower, upper = penalty.prox(v, step), penalty.base.lower, penalty.base.upper
    line = penalty.centre + np.linspace(0, 1, 2001)[:, None] * (v - penalty.centre)
    grid = np.clip(np.vstack([line, x + 1e-5, x - 1e-5, np.full(SIZE, 5), np.full(SIZE, -5)]), lower, upper)
    assert ((lower <= x) & (x <= upper)).all()
    assert penalty.value(x) == pytest.approx(values(x).sum())
    least = (step * values(grid) + 0.5 * (grid - v) ** 2).min(axis=0)
    assert (step * values(x) + 0.5 * (x - v) ** 2 <= least * (1 + 1e-13) + 1e-15).all()


@pytest.mark.parametrize("name", PROFILES)
def test_the_face_gives_the_derivative_of_the_prox(name):
    (penalty, _), rng = draw(name, True, True), np.random.default_rng(2)
    v, direction = 3 * rng.standard_normal(SIZE), rng.standard_normal(SIZE)
    x = penalty.prox(v, 0.3)
    difference = (penalty.prox(v + 1e-6 * direction, 0.3) - penalty.prox(v - 1e-6 * direction, 0.3)) / 2e-6
    np.testing.assert_allclose(penalty.face(x, (v - x) / 0.3).jacobian(direction, 0.3), difference, atol=1e-6)
    np.testing.assert_allclose(penalty.subgradient_residual(x, (v - x) / 0.3), 0.0, atol=1e-11)


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("curvature", [0.05, 1.0, 40.0])
def test_the_entry_force_is_the_least_that_makes_a_move_pay(name, curvature):
    penalty, values = draw(name, False, True)
    moves = np.geomspace(1e-9, 1e3, 3000)[:, None]
    force = values(penalty.centre + moves) / moves + 0.5 * curvature * moves
    np.testing.assert_allclose(penalty.entry_gradient(curvature), force.min(axis=0), rtol=1e-3)


@pytest.mark.parametrize("name", PROFILES)
def test_a_working_set_holds_the_support_and_keeps_its_prox(name):
    (penalty, _), v = draw(name, True, True), 2 * np.random.default_rng(3).standard_normal(SIZE)
    x = penalty.prox(v, 1.0)
    index = penalty.select(x, np.abs(v), 3)
    assert set(index) >= set(np.flatnonzero(x != penalty.centre))
    np.testing.assert_allclose(penalty.restrict(index).prox(v[index], 1.0), x[index], rtol=1e-13)
