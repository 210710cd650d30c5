"""PGiPN, its box-constrained Newton problem, and the L-BFGS matrix."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import polynewton as pn
from polynewton.steps.box_newton import BoxModel
from polynewton.steps.lbfgs import Lbfgs
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian
from tests.methods.convex_cases import PENALTIES, design, error_ratios, least_squares, optimum

VARIANTS = [{}, {"relaxed": 0.5}, {"lbfgs": True}]
FUSED = "0.5*sum_squares(A@x - b) + 0.5*norm0(diff(x)) + 0.2*norm0(x) subject to -1 <= x <= 1.5"


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("name", PENALTIES)
def test_it_reaches_clarabels_optimum(name, options):
    result = least_squares(name, 40).solve("pgipn", **options)
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum(name, 40), rel=1e-6)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_singular_hessian_and_extreme_units_do_no_harm(name):
    result = least_squares(name, 15, gain=1e-5, unit=1e6).solve("pgipn", max_iter=300)
    assert result.value == pytest.approx(1e-10 * optimum(name, 15), rel=1e-6, abs=0)


@pytest.mark.parametrize("term", ["norm1(x)", "tv(x)", "norm_inf(x)"])
def test_columns_of_very_different_sizes_cost_few_iterations(term):
    A, b = design(40)
    problem = pn.Problem(f"0.5*sum_squares(A@x - b) + {term}", A=A * np.geomspace(0.03, 30, 24), b=b)
    assert problem.solve("pgipn", max_iter=150).value == pytest.approx(problem.solve(warm_start=False).value)


@pytest.mark.parametrize("loss", ["sum(logistic(-sign*(A@x)))", "sum(log(1 + (A@x - b)**2))"])
def test_the_tail_is_superlinear(loss):
    A, b = design(80)
    problem = pn.Problem(f"{loss} + 2*norm1(x)", A=A, b=b, sign=np.sign(b))
    assert error_ratios(problem, "pgipn")[-1] < 1e-3


def fused_instance(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 7))
    return A, A @ np.array([2.0, 2, 0, 0, -0.7, -0.7, -0.7]) + 0.1 * rng.standard_normal(30)


def best_fused_value(A, b):
    """Bounded least squares on every partition into plateaus, with every choice of those that are zero."""
    best = 0.5 * b @ b
    for cuts in itertools.product([0, 1], repeat=6):
        labels = np.cumsum([0, *cuts])
        for kept in itertools.product([False, True], repeat=labels[-1] + 1):
            basis = (labels[:, None] == np.flatnonzero(kept)).astype(float)
            if (price := 0.5 * sum(cuts) + 0.2 * basis.sum()) < best and any(kept):
                best = min(best, price + lsq_linear(A @ basis, b, (-1, 1.5), "bvls").cost)
    return best


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("seed", range(3))
def test_a_fused_l0_answer_is_the_best_fit_of_its_own_plateaus(seed, options):
    A, b = fused_instance(seed)
    result = pn.Problem(FUSED, A=A, b=b).solve("pgipn", **options)
    labels = np.cumsum(np.append(0, np.diff(result.x) != 0))
    basis = (labels[:, None] == np.unique(labels[result.x != 0])).astype(float)
    assert result.status == "stationary" and result.x[0] == result.x[1] == 1.5
    assert result.x == pytest.approx(basis @ lsq_linear(A @ basis, b, (-1, 1.5), "bvls").x, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_with_orthogonal_columns_it_finds_the_best_of_all_structures(seed):
    A, b = fused_instance(seed)
    A = 5 * np.linalg.qr(A)[0]
    assert pn.Problem(FUSED, A=A, b=b).solve("pgipn", step=0.999 / 25).value == pytest.approx(best_fused_value(A, b))


@pytest.mark.parametrize("term", ["norm0(x)", "sum(abs(x)**0.5)", "9*mcp(x, 0.3, 3)", "9*scad(x, 0.25, 3.7)"])
def test_entrywise_nonconvex_penalties_recover_a_clear_support(term):
    A, b = design(200)
    result = pn.Problem(f"0.5*sum_squares(A@x - b) + 8*{term} subject to x <= 1", A=A, b=b).solve("pgipn")
    assert result.status == "stationary"
    assert list(np.flatnonzero(result.x)) == list(range(6)) and result.x.max() == 1


def test_blocks_keep_their_own_bounds():
    A, b = design(60)
    model = "0.5*sum_squares(A@x + t - b) + norm0(diff(x)) subject to x <= 0.9, t >= 1"
    result = pn.Problem(model, A=A, b=b, variables={"x": 24, "t": ()}).solve("pgipn")
    assert result.status == "stationary" and result["t"] == 1 and result["x"].max() == 0.9


def test_a_sparse_blur_gives_the_same_plateaus_as_its_dense_matrix():
    blur = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(300, 300), format="csr")
    b = blur @ np.repeat([0.2, 1.3, 0.6], 100) + 0.01 * np.random.default_rng(0).standard_normal(300)
    model = "0.5*sum_squares(A@x - b) + 0.02*norm0(diff(x)) subject to 0 <= x <= 1"
    one, other = (pn.Problem(model, A=A, b=b).solve("pgipn").x for A in (blur, blur.toarray()))
    assert one == pytest.approx(other) and (one[105:195] == 1).all()


def test_the_relaxed_switch_takes_newton_steps_sooner():
    problem = least_squares("l1", 40)
    strict, relaxed = (problem.solve("pgipn", warm_start=False, relaxed=value) for value in (False, 1.0))
    assert relaxed.history[0].value < strict.history[0].value


@pytest.mark.parametrize("options", [{"step": 0}, {"relaxed": -1}, {"memory": 0}, {"regularization": "big"}])
def test_bad_options_are_named(options):
    with pytest.raises(pn.ModelError, match=next(iter(options))):
        least_squares("l1", 40).solve("pgipn", **options)


@pytest.mark.parametrize("seed", range(10))
def test_the_box_problem_matches_bounded_least_squares(seed):
    A, b = design(40, seed)
    face, lower, upper = Face(24, np.arange(24), np.arange(24) // 2), np.full(24, -0.05), np.full(24, 0.3)
    x = BoxModel(Hessian.of(A.T @ A), face, 0.0, lower, upper).minimise(np.zeros(24), A.T @ b, 1e-12)
    levels = lsq_linear(A[:, ::2] + A[:, 1::2], b, (-0.05, 0.3), "bvls").x
    assert x == pytest.approx(np.repeat(levels, 2), abs=1e-10)


def test_the_limited_memory_matrix_is_the_bfgs_update_of_its_last_pairs():
    rng = np.random.default_rng(0)
    A, step = design(40)[0], rng.uniform(0.5, 2.0, 24)
    pairs = [(move, A.T @ (A @ move)) for move in rng.standard_normal((5, 24))]
    secant = Lbfgs(24, 3, step)
    for move, change in [*pairs, (pairs[0][0], -pairs[0][1])]:
        secant.update(move, change)
    move, change = pairs[-1]
    matrix = np.diag(change @ (step * change) / (move @ change) / step)
    for move, change in pairs[2:]:
        image = matrix @ move
        matrix += np.outer(change, change) / (move @ change) - np.outer(image, image) / (move @ image)
    v = rng.standard_normal(24)
    assert secant.hessian().apply(v) == pytest.approx(matrix @ v)
    assert secant.solve(v) == pytest.approx(np.linalg.solve(matrix, v))
