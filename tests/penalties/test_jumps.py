"""The prox of jumps + nonzeros + box, against enumeration and a plain dynamic programme."""

import itertools

import numpy as np
import pytest

import polynewton as pn
from polynewton.penalties.jumps import Jumps
from polynewton.penalties.separable import box


def segment_cost(v, nonzeros, lower, upper):
    """The least cost of one level: the clipped mean, or zero."""
    low, high = lower.max(), upper.min()
    if low > high:
        return np.inf
    levels = [np.clip(v.mean(), low, high)] + [0.0] * bool(low <= 0 <= high)
    return min(0.5 * np.sum((v - level) ** 2) + nonzeros.sum() * (level != 0) for level in levels)


def by_enumeration(v, jumps, *entries):
    best = np.inf
    for cuts in itertools.product([False, True], repeat=len(jumps)):
        places = np.flatnonzero(cuts)
        parts = np.split(np.array([v, *entries]), places + 1, axis=1)
        best = min(best, jumps[places].sum() + sum(segment_cost(*part) for part in parts))
    return best


def by_partitioning(v, jumps, *entries):
    table, best, entry = np.array([v, *entries]), [0.0], np.append(0.0, jumps)
    for end in range(1, len(v) + 1):
        best.append(min(best[start] + entry[start] + segment_cost(*table[:, start:end]) for start in range(end)))
    return best[-1]


def random_case(rng, size, ties):
    """Weights and bounds for each entry, some zero, infinite or equal. On a coarse grid many optima tie."""

    def draw(count):
        return rng.integers(-4, 5, count) / 2 if ties else 1.5 * rng.standard_normal(count)

    jumps, nonzeros = (
        np.abs(draw(count)) * (rng.random(count) < rng.choice([0, 0.7, 1])) for count in (size - 1, size)
    )
    lower, upper = np.sort([draw(size), draw(size)], axis=0)
    loose = rng.random((2, size)) < rng.choice([0, 0.6, 0.95, 1])
    return draw(size), jumps, nonzeros, np.where(loose[0], -np.inf, lower), np.where(loose[1], np.inf, upper)


def check_prox(judge, step, v, jumps, nonzeros, lower, upper):
    penalty, given = Jumps(jumps, nonzeros, box(len(v), lower, upper)), v.copy()
    x = penalty.prox(v, step)
    assert (v == given).all() and (lower <= x).all() and (x <= upper).all()
    cost = 0.5 * np.sum((x - v) ** 2) + step * (jumps @ (np.diff(x) != 0) + nonzeros @ (x != 0))
    assert cost == pytest.approx(judge(v, step * jumps, step * nonzeros, lower, upper), rel=1e-12, abs=1e-12)
    assert np.abs(penalty.subgradient_residual(x, (v - x) / step)).max() < 1e-12


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_the_prox_is_the_best_of_all_partitions(size, ties):
    rng = np.random.default_rng(size)
    for _ in range(150):
        check_prox(by_enumeration, rng.choice([0.25, 1.0, 4.0]), *random_case(rng, size, ties))


@pytest.mark.parametrize("ties", [False, True])
def test_pruning_loses_nothing_on_longer_chains(ties):
    rng = np.random.default_rng(1)
    for _ in range(20):
        check_prox(by_partitioning, rng.choice([0.25, 1.0, 4.0]), *random_case(rng, 40, ties))


def test_a_ramp_that_keeps_many_pieces_alive_is_cut_into_equal_parts():
    size, price = 6000, 2e9
    x = Jumps(price, 0.0, box(size)).prox(np.arange(size, dtype=float), 1.0)
    costs = {parts: size * ((size / parts) ** 2 - 1) / 24 + price * (parts - 1) for parts in range(1, 7)}
    parts = min(costs, key=costs.get)
    assert parts > 1 and list(np.unique(x, return_counts=True)[1]) == [size // parts] * parts


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e9)])
def test_the_change_points_do_not_depend_on_units_or_level(scale, offset):
    v = np.repeat([0.0, 4.0, -3.0], 50) + np.random.default_rng(0).standard_normal(150)
    x = Jumps(8 * scale**2, 0.0, box(150)).prox(scale * v + offset, 1.0)
    assert list(np.flatnonzero(np.diff(x))) == [49, 99]


def test_a_repeated_prox_is_not_spoilt_by_changes_to_its_arrays():
    penalty, v = Jumps(1.0, 0.0, box(4)), np.array([0.0, 1.0, 5.0, 6.0])
    penalty.prox(v, 1.0)[:] = 7.0
    assert list(penalty.prox(v, 1.0)) == [0.5, 0.5, 5.5, 5.5]
    v[0] = 1.0
    assert list(penalty.prox(v, 1.0)) == [1.0, 1.0, 5.5, 5.5]
    assert list(penalty.prox(v, 100.0)) == [3.25] * 4


def test_the_face_has_the_plateaus_that_are_off_zero_and_off_the_bounds():
    penalty = Jumps(np.array([1.0, 1, 1, 1, 1, 0]), 1.0, box(7, -5.0, 3.0))
    basis = penalty.face(np.array([1.0, 1, 0, 3, 3, 2, 2]), np.zeros(7)).matrix.toarray()
    assert [list(np.flatnonzero(column)) for column in basis.T] == [[0, 1], [5], [6]]


@pytest.mark.parametrize("method", ["auto", "pgipn"])
def test_denoising_through_the_language_reaches_the_global_minimum(method):
    rng = np.random.default_rng(2)
    model = "0.5*sum_squares(x - v) + 0.7*norm0(diff(x)) + 0.2*norm0(x) subject to lower <= x <= upper"
    for _ in range(8):
        v, _, _, lower, upper = random_case(rng, 25, False)
        result = pn.Problem(model, v=v, lower=lower, upper=upper).solve(method)
        assert result.status == "stationary"
        assert result.value == pytest.approx(by_partitioning(v, np.full(24, 0.7), np.full(25, 0.2), lower, upper))


def test_weighted_denoising_reaches_the_best_of_all_partitions():
    rng = np.random.default_rng(3)
    for _ in range(20):
        v, w = 2 * rng.standard_normal(6), rng.uniform(0.2, 1.2, 6)
        costs = []
        for cuts in itertools.product([0, 1], repeat=5):
            labels = np.cumsum([0, *cuts])
            levels = np.clip(np.bincount(labels, w * v) / np.bincount(labels, w), -1, 2)
            costs.append(0.5 * w @ (levels[labels] - v) ** 2 + 0.7 * sum(cuts))
        problem = pn.Problem("0.5*sum(w*(x - v)**2) + 0.7*norm0(diff(x)) subject to -1 <= x <= 2", v=v, w=w)
        assert problem.solve().value == pytest.approx(min(costs))


def test_the_dual_of_a_bound_takes_up_the_pull_of_its_whole_plateau():
    model = "0.5*sum_squares(x - v) + 5*norm0(diff(x)) subject to x <= upper"
    result = pn.Problem(model, v=[2.0, 2.0, 2.0], upper=[9.0, 1.0, 9.0]).solve()
    assert list(result.x) == [1.0, 1.0, 1.0]
    assert result.duals[0] == pytest.approx([0.0, 3.0, 0.0])


def test_counting_the_rows_of_another_matrix_is_solved():
    # Making any row zero costs over 10 in squared distance, and at most 3 can be saved.
    result = pn.Problem("sum_squares(x - v) + norm0(B@x)", v=np.arange(4.0), B=np.arange(12.0).reshape(3, 4)).solve()
    assert result.status == "stationary" and result.value == pytest.approx(3.0)
