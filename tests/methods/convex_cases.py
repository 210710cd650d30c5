"""Convex least-squares models with many penalties, and their optima by Clarabel."""

import functools

import cvxpy as cp
import numpy as np

import polynewton as pn

SIZE = 24
WEIGHTS = np.linspace(2.0, 0.2, SIZE)
GROUPS = np.arange(SIZE) // 4


def _groups(x):
    return sum(cp.norm2(x[label == GROUPS]) for label in range(SIZE // 4))


#: Name -> (the end of the model's text, the same in CVXPY as a penalty and constraints). ``u`` is the unit of x.
PENALTIES = {
    "l1": ("+ lam*norm1(x)", lambda x: (cp.norm1(x), [])),
    "weighted_l1": ("+ lam*norm1(w*x)", lambda x: (WEIGHTS @ cp.abs(x), [])),
    "elastic_net": ("+ lam*norm1(x) + lam/u*sum_squares(x)", lambda x: (cp.norm1(x) + cp.sum_squares(x), [])),
    "l_infinity": ("+ 9*lam*norm_inf(x)", lambda x: (9 * cp.norm_inf(x), [])),
    "slope": ("+ lam*slope(x, w)", lambda x: (cp.dotsort(cp.abs(x), WEIGHTS), [])),
    "total_variation": ("+ lam*tv(x)", lambda x: (cp.tv(x), [])),
    "fused": ("+ lam*tv(x) + lam*norm1(x)", lambda x: (cp.tv(x) + cp.norm1(x), [])),
    "groups": ("+ 3*lam*group_norm(x, g)", lambda x: (3 * _groups(x), [])),
    "sparse_groups": ("+ lam*group_norm(x, g) + lam*norm1(x)", lambda x: (_groups(x) + cp.norm1(x), [])),
    "box": ("subject to -0.1*u <= x <= 0.2*u", lambda x: (0, [x >= -0.1, x <= 0.2])),
    "simplex": ("subject to x >= 0, sum(x) == u", lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "l1_ball": ("subject to norm1(x) <= u", lambda x: (0, [cp.norm1(x) <= 1])),
    "l2_ball": ("subject to norm2(x) <= 0.5*u", lambda x: (0, [cp.norm2(x) <= 0.5])),
}


def design(rows, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, SIZE)) + 0.5 * rng.standard_normal((rows, 1))
    return A, A[:, :6].sum(axis=1) + 0.3 * rng.standard_normal(rows)


def least_squares(name, rows, seed=0, gain=1.0, unit=1.0):
    """The model, with its residuals multiplied by ``gain`` and its solution by ``unit``."""
    A, b = design(rows, seed)
    data = {"A": gain / unit * A, "b": gain * b, "lam": gain**2 / unit, "u": unit, "w": WEIGHTS, "g": GROUPS}
    return pn.Problem(f"0.5*sum_squares(A@x - b) {PENALTIES[name][0]}", data)


@functools.cache
def optimum(name, rows, seed=0):
    A, b = design(rows, seed)
    x = cp.Variable(SIZE)
    penalty, constraints = PENALTIES[name][1](x)
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - b) + penalty), constraints).solve("CLARABEL")


def error_ratios(problem, method, **options):
    """Each iterate's distance to the solution over that of the one before, until rounding takes over."""
    points = []
    problem.solve(
        method, tol=1e-12, polish=False, warm_start=False, callback=lambda p: points.append(p.x.copy()), **options
    )
    solution = problem.solve(tol=1e-12, warm_start=False).x
    errors = np.linalg.norm(np.array(points) - solution, axis=1) / np.linalg.norm(solution)
    return (errors[1:] / errors[:-1])[errors[:-1] > 1e-9]
