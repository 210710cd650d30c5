"""Compares the bridge with Clarabel on a random problem: ``python -m tests.cvxpy_bridge.judge FIRST LAST``."""

import collections
import sys
import warnings

import cvxpy as cp
import numpy as np

import polynewton.cvxpy  # noqa: F401
from tests.cvxpy_bridge.generator import Generator

HARMLESS = ("equal", "no reference", "refused", "uncertified")


def clarabel(problem):
    """Clarabel's status. CVXPY's reductions fail on some odd shapes, and then there is none."""
    try:
        problem.solve(solver=cp.CLARABEL, canon_backend="SCIPY", ignore_dpp=True, warm_start=False)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # Clarabel panics where the exponents of a cone miss a sum of one by rounding.
        return None
    return problem.status


def duals_of(problem):
    return [[dual.value for dual in constraint.dual_variables] for constraint in problem.constraints]


def _is_in_dual_cone(constraint, parts, slack=1e-6):
    if isinstance(constraint, cp.ExpCone):
        u, v, w = parts[0] - slack, parts[1] + slack, parts[2] + slack
        return np.all((u < 0) & (-u * np.exp(v / u - 1) <= w))
    alpha = constraint.alpha.value
    if isinstance(constraint, cp.PowCone3D):
        entries, weights, axis = np.array(parts[:2]), np.array([alpha, 1 - alpha]), 0
    else:
        entries, weights, axis = parts[0], alpha, constraint.axis
    means = np.prod(((entries.reshape(weights.shape) + slack) / weights) ** weights, axis=axis)
    return np.all(abs(parts[-1]) <= means + slack)


def dual_bound(problem, duals):
    """The least value of the Lagrangian. Duals need not be unique, but all optimal ones make this the optimal value."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian = sign * problem.objective.expr
    for constraint, parts in zip(problem.constraints, duals):
        if not np.size(parts[0]):
            continue
        if isinstance(constraint, cp.SOC):
            if (np.linalg.norm(np.atleast_1d(parts[1]), axis=constraint.axis) > parts[0] + 1e-6).any():
                return -sign * np.inf
            lagrangian -= sum(cp.sum(cp.multiply(part, side)) for part, side in zip(parts, constraint.args))
        elif isinstance(constraint, cp.ExpCone | cp.PowCone3D | cp.PowConeND):
            if not _is_in_dual_cone(constraint, parts):
                return -sign * np.inf
            shaped = [(np.reshape(part, side.shape), side) for part, side in zip(parts, constraint.args)]
            lagrangian -= sum(cp.sum(cp.multiply(part, side)) for part, side in shaped)
        elif isinstance(constraint, cp.Zero | cp.constraints.Equality):
            lagrangian += cp.sum(cp.multiply(parts[0], constraint.expr))
        else:
            excess = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
            lagrangian += cp.sum(cp.multiply(np.maximum(parts[0], 0), excess))
    relaxed = cp.Problem(cp.Minimize(lagrangian))
    return sign * relaxed.solution.opt_val if clarabel(relaxed) == cp.OPTIMAL else None


def compare(problem, reference):
    """A verdict, and its details."""
    status, expected = clarabel(reference), duals_of(reference)
    try:
        problem.solve(method="polynewton", max_iter=300)
    except cp.SolverError as error:
        return "refused", str(error)
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return "uncertified", f"{problem.status}, against {status}"
    if status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return "no reference", ""
    if status == cp.UNBOUNDED and clarabel(cp.Problem(cp.Minimize(0), reference.constraints)) == cp.INFEASIBLE:
        status = cp.INFEASIBLE  # Clarabel's "unbounded" only says that the dual is infeasible.
    if problem.status != status:
        return "wrong status", f"{problem.status}, against {status}"
    if status != cp.OPTIMAL:
        return "equal", ""
    # CVXPY has two values, and either can be off: its evaluation of the point can leave a domain by rounding, and
    # the solver's value can lack a constant term.
    value = reference.solution.opt_val
    if not np.isclose(problem.value, [value, reference.value], rtol=1e-5, atol=1e-5).any():
        return "wrong value", f"{problem.value}, against {value}"
    duals = duals_of(problem)
    pairs = [
        pair
        for constraint, ours, theirs in zip(problem.constraints, duals, expected)
        if constraint.size
        for pair in zip(ours, theirs)
    ]
    # CVXPY's reduction of quad_over_lin turns a scalar into a vector of one entry.
    if any(np.shape(ours) != np.shape(theirs) and np.size(theirs) > 1 for ours, theirs in pairs):
        return "wrong shape of duals", str(pairs)
    if not all(np.allclose(ours, theirs, rtol=1e-3, atol=1e-3) for ours, theirs in pairs):
        if (bound := dual_bound(reference, duals)) is None:
            return "no reference", ""
        if not np.isclose(bound, value, rtol=1e-5, atol=1e-5):
            return "wrong duals", f"they bound the value by {bound}, not {value}"
    return "equal", ""


def judge(seed):
    """The verdicts on a problem, and on the same problem after its parameters have changed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        generators = Generator(seed), Generator(seed, plain=True)
        problem, reference = (generator.problem() for generator in generators)
        if generators[0].rejected != generators[1].rejected:  # CVXPY rejected a draw in only one of them.
            problem = reference
        verdicts = [compare(problem, reference)]
        if problem.parameters():
            for generator in generators:
                generator.change_parameters()
            verdicts.append(compare(problem, reference))
    return verdicts


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        for verdict, details in judge(seed):
            counts[verdict] += 1
            if verdict not in ("equal", "no reference"):
                print(seed, verdict, details, flush=True)
    print(dict(counts))
