"""Each convex penalty's value and prox against CVXPY, and its subspace against brute force."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import linprog

from polynewton.operators.matrices import dense
from polynewton.penalties.blocks import Blocks, Centred
from polynewton.penalties.budget import Budget
from polynewton.penalties.chain import Chain
from polynewton.penalties.cones import Ball, Cones
from polynewton.penalties.groups import GroupNorm
from polynewton.penalties.ordered import Layered
from polynewton.penalties.separable import Kink, Separable, box, l1
from polynewton.penalties.sorted_sum import SortedNorm, SortedSum
from polynewton.program.local import effective_face

N = 5
W = np.array([1.0, 0.0, 2.0, 0.5, 1.0])
SHIFT = np.array([1.0, -1.0, 0.0, 0.5, 0.0])
LINKS = np.array([1.0, 0.5, 0.0, 2.0])
SLOPE = np.array([2.0, 1.0, 1.0, 0.5, 0.5])
PAIRS = np.array([4.0, 2.0, 0.0, -2.0, -4.0]) / 4
LABELS = np.array([0, 1, 0, 1, 2])
TOP = np.eye(N)[0]


def groups(x):
    return sum(w * cp.norm2(x[j == LABELS]) for j, w in enumerate([1.0, 2.0, 0.5]))


def pairwise(x):
    return sum(cp.abs(x[i] - x[j]) for i, j in itertools.combinations(range(N), 2)) / 4


GROUPS = GroupNorm(LABELS, np.array([1.0, 2.0, 0.5]))
# name: the penalty, its finite part in CVXPY, its constraints
POLYHEDRAL = {
    "l1": (l1(N), cp.norm1, None),
    "weighted shifted l1": (Separable(N, (Kink(-W, W, SHIFT),)), lambda x: W @ cp.abs(x - SHIFT), None),
    "nonnegative l1": (Separable(N, (Kink(-1.0, 1.0),), 0.0), cp.norm1, lambda x: [x >= 0]),
    "two kinks in a box": (
        Separable(N, (Kink(-1.0, 1.0), Kink(0.0, W, SHIFT)), -1.0, 1.5),
        lambda x: cp.norm1(x) + W @ cp.pos(x - SHIFT),
        lambda x: [x >= -1, x <= 1.5],
    ),
    "l-infinity": (SortedNorm(2 * TOP, ""), lambda x: 2 * cp.norm_inf(x), None),
    "l1 + l-infinity": (SortedNorm(TOP + 0.5, ""), lambda x: cp.norm_inf(x) + cp.norm1(x) / 2, None),
    "slope": (SortedNorm(SLOPE, ""), lambda x: cp.dotsort(cp.abs(x), SLOPE), None),
    "oscar": (
        SortedNorm(0.5 + 0.25 * np.arange(N)[::-1], ""),
        lambda x: cp.norm1(x) / 2 + sum(cp.norm_inf(x[[i, j]]) for i, j in itertools.combinations(range(N), 2)) / 4,
        None,
    ),
    "maximum": (SortedSum(TOP, ""), cp.max, None),
    "two largest": (SortedSum(1.0 * (np.arange(N) < 2), ""), lambda x: cp.sum_largest(x, 2), None),
    "clustered lasso": (Layered(SortedSum(PAIRS, ""), l1(N, 0.5)), lambda x: pairwise(x) + cp.norm1(x) / 2, None),
    "total variation": (Chain(N, -LINKS, LINKS), lambda x: LINKS @ cp.abs(cp.diff(x)), None),
    "fused lasso": (Layered(Chain(N, -1.0, 1.0), l1(N, 0.5)), lambda x: cp.tv(x) + cp.norm1(x) / 2, None),
    "fused lasso in a box": (
        Layered(Chain(N, -LINKS, LINKS), Separable(N, (Kink(-0.5, 0.5),), -1.0, 1.0)),
        lambda x: LINKS @ cp.abs(cp.diff(x)) + cp.norm1(x) / 2,
        lambda x: [cp.abs(x) <= 1],
    ),
    "monotone": (Chain(N, -np.inf, LINKS), lambda x: LINKS @ cp.pos(cp.diff(x)), lambda x: [cp.diff(x) >= 0]),
    "simplex": (Budget(box(N, 0.0), 1.0, 1.0, 1.0, exact=True), None, lambda x: [x >= 0, cp.sum(x) == 1]),
    "half-space in a box": (
        Budget(box(N, -1.0, 2.0), PAIRS + 0.25, PAIRS + 0.25, 0.5),
        None,
        lambda x: [x >= -1, x <= 2, (PAIRS + 0.25) @ x <= 0.5],
    ),
    "l1 ball": (Budget(box(N), -SLOPE, SLOPE, 2.0), None, lambda x: [SLOPE @ cp.abs(x) <= 2]),
    "blocks": (
        Blocks(N, [(np.array([4, 0, 2]), Chain(3, -1.0, 1.0)), (np.array([1, 3]), l1(2))]),
        lambda x: cp.tv(x[[4, 0, 2]]) + cp.norm1(x[[1, 3]]),
        None,
    ),
}
CURVED = {
    "elastic net": (Separable(N, (Kink(-1.0, 1.0),), ridge=W), lambda x: cp.norm1(x) + W @ cp.square(x) / 2, None),
    "group lasso": (GROUPS, groups, None),
    "sparse group lasso": (Layered(GROUPS, l1(N, W)), lambda x: groups(x) + W @ cp.abs(x), None),
    "Euclidean norm": (GroupNorm(np.zeros(N, int), np.array([2.0])), lambda x: 2 * cp.norm2(x), None),
    "shifted groups": (Centred(GROUPS, SHIFT), lambda x: groups(x - SHIFT), None),
    "ball": (Ball(N, 2.0), None, lambda x: [cp.norm2(x) <= 2]),
    "cones": (Cones(np.array([0, 1, 0]), 2), None, lambda x: [cp.norm2(x[[2, 4]]) <= x[0], cp.abs(x[3]) <= x[1]]),
}
ALL = POLYHEDRAL | CURVED


def points(count, ties):
    rng = np.random.default_rng(count)
    return rng.integers(-6, 7, (count, N)) / 2 if ties else 2 * rng.standard_normal((count, N))


@pytest.mark.parametrize("name", ALL)
def test_value_and_prox_match_cvxpy(name):
    penalty, value, constraints = ALL[name]
    x, v = cp.Variable(N), cp.Parameter(N)
    finite = value(x) if value else cp.Constant(0.0)
    problem = cp.Problem(cp.Minimize(0.5 * finite + cp.sum_squares(x - v) / 2), constraints(x) if constraints else [])
    for v.value in np.vstack([points(4, ties=True), points(4, ties=False), np.zeros(N)]):
        best = problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        x.value = penalty.prox(v.value, 0.5)
        assert penalty.value(x.value) == pytest.approx(finite.value, abs=1e-12)
        assert all(np.max(constraint.violation()) < 1e-12 for constraint in problem.constraints)
        assert problem.objective.value <= best + 1e-8


@pytest.mark.parametrize("name", ALL)
def test_prox_residual_is_a_subgradient(name):
    penalty = ALL[name][0]
    for v in points(30, ties=False):
        x = penalty.prox(v, 0.7)
        np.testing.assert_allclose(penalty.subgradient_residual(x, (v - x) / 0.7), 0, atol=1e-12)


@pytest.mark.parametrize("name", ALL)
def test_excess_is_the_derivative_of_the_prox_in_the_step(name):
    penalty = ALL[name][0]
    for v, z in zip(points(20, ties=False), points(21, ties=False)):
        x = penalty.prox(v, 0.7)
        np.testing.assert_allclose(
            penalty.subgradient_residual(x, z), (penalty.prox(x + 1e-8 * z, 1e-8) - x) / 1e-8, atol=1e-4
        )


@pytest.mark.parametrize("name", ALL)
def test_face_gives_the_jacobian_of_the_prox(name):
    penalty = ALL[name][0]
    for v, d in zip(points(20, ties=False), points(21, ties=False)):
        x = penalty.prox(v, 0.7)
        expected = (penalty.prox(v + 1e-6 * d, 0.7) - penalty.prox(v - 1e-6 * d, 0.7)) / 2e-6
        np.testing.assert_allclose(penalty.face(x, (v - x) / 0.7).jacobian(d, 0.7), expected, atol=1e-7)


def _span_of_maximisers(name, z):
    """The parallel space of ``argmax z @ x - g(x)``, from that set's chords, until it has no width left."""
    _, value, constraints = ALL[name]
    x = cp.Variable(N)
    objective = (value(x) if value else 0) - z @ x
    problem = cp.Problem(cp.Minimize(objective), [cp.abs(x) <= 20, *(constraints(x) if constraints else [])])
    data = problem.get_problem_data(cp.SCIPY)[0]
    cost, start = data["c"], data["param_prob"].var_id_to_col[x.id]
    equalities = {"A_eq": data["A"], "b_eq": data["b"], "bounds": (None, None)}
    best = linprog(cost, data["G"], data["h"], **equalities).fun
    rows, limits = np.vstack([dense(data["G"]), cost]), np.append(data["h"], best + 1e-9)

    def extreme(direction):
        tilt = np.zeros(len(cost))
        tilt[start : start + N] = direction
        return linprog(tilt, rows, limits, **equalities).x[start : start + N]

    span = np.zeros((0, N))
    while True:
        chords = (extreme(d) - extreme(-d) for d in null_space(span).T)
        chord = next((chord for chord in chords if np.abs(null_space(span).T @ chord).max() > 1e-4), None)
        if chord is None:
            return span.T
        span = np.vstack([span, chord])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", POLYHEDRAL)
def test_effective_subspace_matches_brute_force_with_ties_and_zeros(name):
    penalty = ALL[name][0]
    for v in points(6, ties=True):
        x = penalty.snap(penalty.prox(v, 1.0), 1e-13)
        expected = _span_of_maximisers(name, v - x)
        for face in (penalty.effective_face(x, v - x), effective_face(penalty, v - x)):
            basis = dense(face.basis())
            assert face.dim == basis.shape[1] == expected.shape[1], v
            np.testing.assert_allclose(null_space(expected.T).T @ basis if face.dim else 0, 0, atol=1e-6)


def test_degenerate_example_of_remark_3_4_has_the_whole_plane():
    x, z = np.array([1.0, 0.0]), np.array([1.0, -1.0])
    assert l1(2).effective_face(x, z).dim == 2
    assert l1(2).face(x, z).dim == 1


def test_tied_subgradient_within_the_top_ranks_gives_a_ray_not_a_plane():
    basis = dense(effective_face(SortedNorm(np.array([2.0, 1.0]), ""), np.array([1.5, 1.5])).basis())
    np.testing.assert_allclose(basis, np.full((2, 1), np.sqrt(0.5)))


def test_l_infinity_subspace_is_trivial_inside_the_dual_ball():
    assert effective_face(SortedNorm(TOP, ""), np.full(N, 0.1)).dim == 0


def test_total_variation_keeps_its_digits_under_a_huge_weight():
    v = np.random.default_rng(0).standard_normal(1000)
    np.testing.assert_allclose(Chain(1000, -1e15, 1e15).prox(v, 1.0), v.mean(), rtol=1e-12)
