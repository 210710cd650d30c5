"""A named method's iterates are those of its paper, and any help that it gets is a stage of its own."""

import numpy as np
import pytest

import polynewton as pn
from examples.papers.traces import attempt
from tests.methods.convex_cases import SIZE, design, error_ratios, least_squares

A, B = design(60)
Y, LAM = np.sign(B + 2 * np.random.default_rng(1).standard_normal(60)), 2.0
SQUARES, LOGISTIC = "0.5*sum_squares(A@x - b) + lam*norm1(x)", "sum(logistic(-y*(A@x))) + lam*norm1(x)"
STEP = 1 / np.linalg.norm(A, 2) ** 2
GRAM, ZERO = A.T @ A, np.zeros(SIZE)


def problem_of(model):
    return pn.Problem(model, {"A": A, "b": B, "y": Y, "lam": LAM})


def iterates(model, method, count, **options):
    points = []
    attempt(problem_of(model), method, max_iter=count, callback=lambda p: points.append(p.x.copy()), **options)
    assert len(points) == count
    return points


def shrink(v, step):
    return v - np.clip(v, -step * LAM, step * LAM)


def logistic_gradient(x):
    return -A.T @ (Y / (1 + np.exp(Y * (A @ x))))


def logistic_hessian(x):
    return A.T @ (A / (4 * np.cosh(A @ x / 2) ** 2)[:, None])


def gradient(x):
    return A.T @ (A @ x - B)


def loss(x):
    return 0.5 * np.sum((A @ x - B) ** 2)


def on_support(matrix, rhs, support):
    solution = np.zeros(SIZE)
    solution[support] = np.linalg.solve(matrix[np.ix_(support, support)], rhs[support])
    return solution


def envelope(x, step):
    move = shrink(x - step * gradient(x), step) - x
    return loss(x) + gradient(x) @ move + move @ move / (2 * step) + LAM * np.abs(x + move).sum()


@pytest.mark.parametrize("method", ["ista", "fista", "newton_ista", "newton_fista"])
def test_the_iterates_are_those_of_algorithms_3_and_4_and_of_their_first_order_parts(method):
    has_newton, has_momentum = method.startswith("newton"), method.endswith("fista")
    options = {"switch": np.inf, "safeguard": False} if has_newton else {}
    options |= {"restart": False} if has_momentum else {}
    x = previous = 0.5 * problem_of(LOGISTIC).solve().x
    t = 1.0
    for point in iterates(LOGISTIC, method, 4, x0=x, step=STEP, tol=1e-15, **options):
        t, old = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        u = x + has_momentum * (old - 1) / t * (x - previous)
        y = shrink(u - STEP * logistic_gradient(u), STEP)
        z = (u - y) / STEP - logistic_gradient(u)
        d = on_support(logistic_hessian(y), z + logistic_gradient(y), np.abs(z) > LAM - 1e-9)
        x, previous = y - has_newton * d, x
        np.testing.assert_allclose(point, x, atol=1e-9)


def test_without_its_departures_the_safeguard_only_damps_algorithm_4():
    start = 0.9 * problem_of(LOGISTIC).solve().x
    common = {"x0": start, "step": STEP, "switch": np.inf, "restart": False, "tol": 1e-15}
    plain = iterates(LOGISTIC, "newton_fista", 3, safeguard=False, **common)
    assert np.array_equal(iterates(LOGISTIC, "newton_fista", 3, reset_momentum=False, pauses=False, **common), plain)
    assert not np.array_equal(iterates(LOGISTIC, "newton_fista", 3, **common), plain)


def test_without_growth_a_step_that_backtracking_accepts_stays_fixed():
    fixed = iterates(LOGISTIC, "ista", 20, step=STEP / 2)
    assert np.array_equal(iterates(LOGISTIC, "ista", 20, step=STEP / 2, backtracking=True, growth=False), fixed)
    assert not np.array_equal(iterates(LOGISTIC, "ista", 20, step=STEP / 2, backtracking=True), fixed)


def test_grnm_is_the_damped_newton_method_with_the_gradient_norm_on_the_diagonal():
    model, x = "sum(logistic(-y*(A@x)))", np.full(SIZE, 0.1)
    for point in iterates(model, "grnm", 3, x0=x, step=STEP, adaptive=False):
        g, size = logistic_gradient(x), 1.0
        shift = 0.1 * np.linalg.norm(g) / np.linalg.norm(np.abs(x) + STEP * np.abs(g))
        d = -np.linalg.solve(logistic_hessian(x) + shift * np.eye(SIZE), g)
        while (np.logaddexp(0, -Y * (A @ (x + size * d))) - np.logaddexp(0, -Y * (A @ x))).sum() > 0.1 * size * g @ d:
            size /= 2
        x = x + size * d
        np.testing.assert_allclose(point, x, atol=1e-9)


def test_the_iterates_of_gssn_are_those_of_its_algorithm_1():
    step, x = 0.75 * STEP, ZERO
    for point in iterates(SQUARES, "gssn", 3, step=step, direction="exact", damping=False, sigma=1e-6, min_radius=1e3):
        z = shrink(x - step * gradient(x), step)
        np.testing.assert_allclose(point, z, atol=1e-9)
        s, tau = -on_support(GRAM, gradient(z) + LAM * np.sign(z), z != 0), 1.0
        while envelope(z + tau * s, step) > envelope(x, step) - 0.2 * (1 - 0.8) * (z - x) @ (z - x) / (2 * step):
            tau /= 2
        x = z + tau * s


@pytest.mark.parametrize("method", ["lsssn", "lsssn_h"])
def test_a_step_on_the_normal_map_is_that_of_its_algorithm_1(method):
    """One CG iteration is a step along the preconditioned residual. The first L-BFGS matrix is 10 / step."""
    step, x = 10 * STEP, 0.9 * problem_of(SQUARES).solve().x
    subgradient = np.where(x != 0, LAM * np.sign(x), np.clip(-gradient(x), -LAM, LAM))
    normal_map, D = gradient(x) + subgradient, np.diag(1.0 * (x != 0))
    matrix = GRAM if method == "lsssn_h" else np.eye(SIZE) / STEP
    M = matrix @ D + (np.eye(SIZE) - D) / step
    search = -D @ normal_map / matrix.diagonal()
    q = search * (search @ -normal_map) / (search @ D @ M @ search)

    def merit(z):
        x = shrink(z, step)
        return loss(x) + LAM * np.abs(x).sum() + 0.5e-3 * step * np.sum((gradient(x) + (z - x) / step) ** 2)

    start, correction = x + step * subgradient, q / step - M @ q
    trials = (start + alpha * step * (alpha * correction - normal_map) for alpha in 0.5 ** np.arange(20))
    z = next(trial for trial in trials if merit(trial) < merit(start))
    point = iterates(SQUARES, method, 1, x0=x, step=step, cg_iterations=1)[0]
    np.testing.assert_allclose(point, shrink(z, step), atol=1e-9)


def test_pgipn_takes_proximal_gradient_steps_until_the_support_repeats_and_then_a_newton_step():
    """The Newton step starts from the prox point, and the l0 term has no slope on the support."""
    model, x, newton_steps = "0.5*sum_squares(A@x - b) + lam*norm0(x)", ZERO, 0
    for point in iterates(model, "pgipn", 2, step=STEP, regularization=1e-14, newton_steps=1, pauses=False, tol=1e-17):
        v = x - STEP * gradient(x)
        prox = np.where(v**2 > 2 * STEP * LAM, v, 0.0)
        repeats = np.array_equal(prox != 0, x != 0)
        x, newton_steps = on_support(GRAM, A.T @ B, prox != 0) if repeats else prox, newton_steps + repeats
        np.testing.assert_allclose(point, x, atol=1e-8)
    fitted = on_support(GRAM, A.T @ B, np.arange(SIZE) < 6)
    point = iterates(model, "pgipn", 1, x0=1.1 * fitted, step=STEP, regularization=1e-14)[0]
    np.testing.assert_allclose(point, fitted, atol=1e-8)


def test_zerofpr_searches_the_envelope_along_the_quasi_newton_direction_of_the_residual():
    step, x, inverse, pairs = 0.9 * STEP, ZERO, np.eye(SIZE), []

    def residual(x):
        return x - shrink(x - step * gradient(x), step)

    for point in iterates(SQUARES, "zerofpr", 4, step=step):
        bar = x - residual(x)
        np.testing.assert_allclose(point, bar, atol=1e-9)
        for number, (s, y) in enumerate(pairs):
            inverse = inverse if number else np.eye(SIZE) * (pairs[-1][0] @ pairs[-1][1]) / np.sum(pairs[-1][1] ** 2)
            V = np.eye(SIZE) - np.outer(y, s) / (s @ y)
            inverse = V.T @ inverse @ V + np.outer(s, s) / (s @ y)
        d, tau = -inverse @ residual(bar), 1.0
        while envelope(bar + tau * d, step) > envelope(x, step) - 0.0125 * residual(x) @ residual(x) / step:
            tau /= 2
        x = bar + tau * d
        pairs.append((x - bar, residual(x) - residual(bar)))


def test_the_iterates_of_admm_are_those_of_the_textbook():
    rho, z, u = GRAM.diagonal().mean(), ZERO, np.clip(A.T @ B, -LAM, LAM)
    for point in iterates(SQUARES, "admm", 4):
        x = np.linalg.solve(GRAM + rho * np.eye(SIZE), A.T @ B + rho * z - u)
        z = shrink(x + u / rho, 1 / rho)
        u = u + rho * (x - z)
        np.testing.assert_allclose(point, z, atol=1e-6)


def test_the_first_iterate_of_ssnal_is_an_inexact_proximal_point():
    """The dual augmented Lagrangian method is the proximal point method, here with the step penalty / diag(A'A)."""
    model = "0.5*sum_squares(A@x - b) + lam*norm1(x) + 0.5*sum(w*x**2)"
    exact = pn.Problem(model, A=A, b=B, lam=LAM, w=GRAM.diagonal() / 0.5).solve().x
    assert np.linalg.norm(iterates(SQUARES, "ssnal", 1, penalty=0.5)[0] - exact) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("method", ["newton_ista", "newton_fista", "lsssn_h", "pgipn", "ssnal", "fista", "lsssn"])
def test_the_last_ratio_of_errors_tells_a_superlinear_rate_from_a_linear_one(method):
    assert (error_ratios(problem_of(LOGISTIC), method)[-1] < 1e-2) == (method not in ("fista", "lsssn"))


def test_a_method_that_cannot_move_is_not_optimal_alone_and_its_rescue_is_named():
    model = "0.5*sum_squares(A@x - b) + 1e-3*norm1(x)"
    options = {"x0": 0.9 * problem_of(model).solve().x, "step": 1e-30, "max_iter": 100}
    alone, helped = (attempt(problem_of(model), "ista", polish=flag, **options) for flag in (False, True))
    assert alone.status == "optimal_inaccurate" and "polish" not in [stage.name for stage in alone.stages]
    assert helped.status == "optimal"
    assert [(stage.name, stage.reason == "certified") for stage in helped.stages] == [("ista", False), ("polish", True)]
    assert [record.value for record in helped.history[:-1]] == [record.value for record in alone.history]


@pytest.mark.parametrize("method", ["admm", "ssnal"])
def test_the_polish_changes_no_iterate_of_a_method_of_multipliers(method):
    model = "sum(logistic(-y*(A@x))) + lam*norm1(diff(x, 2))"
    alone, helped = (attempt(problem_of(model), method, polish=flag) for flag in (False, True))
    assert alone.status == "optimal" and [stage.name for stage in alone.stages] == [method]
    assert helped.stages[-1].name == "polish"
    own = [record.value for record in helped.history[: helped.stages[0].iterations]]
    assert own == [record.value for record in alone.history[: len(own)]]


@pytest.mark.parametrize("term", ["norm1(x)", "norm1(diff(x, 2))"])
def test_the_newton_steps_inside_ssnal_are_counted(term):
    stage = problem_of(f"0.5*sum_squares(A@x - b) + {term}").solve("ssnal").stages[0]
    assert stage.inner_iterations >= stage.iterations


def test_pgipn_can_be_held_to_one_newton_step_an_iteration():
    stage = least_squares("total_variation", 15).solve("pgipn", newton_steps=1, pauses=False, polish=False).stages[0]
    assert stage.reason == "certified" and 0 < stage.inner_iterations <= stage.iterations


def test_grnm_certifies_a_wide_l_infinity_model_in_about_a_step_for_each_tie():
    design = np.random.default_rng(0).standard_normal((40, 100))
    b = design @ np.repeat([0, 1, 0, -0.5, 0.5], 20)
    result = pn.Problem("0.5*sum_squares(A@x - b) + 20*norm_inf(x)", A=design, b=b).solve("grnm", polish=False)
    assert result.status == "optimal" and result.iterations < 120
