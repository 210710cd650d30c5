"""Judges polynewton on random models: ``python -m tests.differential.judge --count 5000``."""

import argparse
import collections
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import polynewton as pn
from tests.differential.generator import draw

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


@dataclass(frozen=True)
class Verdict:
    status: str
    fault: str | None
    """What is wrong, if the status is a false claim."""
    settled: bool
    """Whether the status is proved: optimal, infeasible, unbounded, or that no minimiser exists."""


def _evaluate(problem, variable, x):
    """The objective and the largest violation at a point, by CVXPY's NumPy formulas."""
    variable.value = x
    value = problem.objective.value
    for domain in problem.objective.expr.domain:  # Rounding can leave an active edge of the domain just outside.
        if not np.isfinite(value) and np.max(domain.violation()) < 1e-12 * (1 + np.abs(x).max()):
            variable.value = x * (1 - 1e-11)
            value = problem.objective.value
    return value, max((np.max(constraint.violation()) for constraint in problem.constraints), default=0.0)


def _reference(problem, variable):
    for options in (TIGHT, {}):
        try:
            problem.solve(solver="CLARABEL", **options)
        except cp.SolverError:
            continue
        if problem.status in ("optimal", "infeasible", "unbounded"):
            return problem.status, variable.value
    return "unknown", variable.value


def _fault(case, result):
    problem, variable = case.for_cvxpy()
    status, theirs = _reference(problem, variable)
    best, their_violation = (np.inf, np.inf) if theirs is None else _evaluate(problem, variable, theirs)
    if result.status == "infeasible":
        if status == "unbounded":  # That only says that the dual is infeasible, and the model may be so too.
            status, _ = _reference(cp.Problem(cp.Minimize(0), problem.constraints), variable)
            return None if status == "infeasible" else "Clarabel found a feasible point"
        return "Clarabel found a feasible point" if their_violation < 1e-9 else None
    if result.status == "unbounded":
        bounded = status == "infeasible" or (
            status == "optimal" and np.abs(theirs).max() < 1e4 and not _falls(problem, variable)
        )
        return f"Clarabel says {status}" if bounded else None
    x = result.x * case.units
    value, violation = _evaluate(problem, variable, x)
    reach = 1 + np.abs(x).max()
    if not violation <= 1e-8 * reach:
        return f"a constraint is violated by {violation:.1e}"
    if not abs(result.value / case.weight - value) <= 1e-8 * (1 + abs(value)) + 1e-13 * reach**2:
        return f"the reported value {result.value / case.weight} is not the objective {value}"
    if status == "unbounded" and reach < 1e4:
        return "Clarabel says unbounded"
    if their_violation < 1e-10 and value > best + (1e-7 + _advantage(case, their_violation)) * (1 + abs(best)):
        return f"the objective {value} is above Clarabel's {best}"
    return None


def _advantage(case, violation):
    """How much a tiny violation can lower the objective: at an ill-conditioned equality, or a tangent ball."""
    text = " ".join(case.constraints)
    conditions = [np.linalg.cond(matrix) for name, matrix in case.data.items() if f"{name}@x ==" in text]
    curved = "norm2" in text or "sum_squares" in text
    return violation * max([c for c in conditions if c < 1e12], default=1) + 10 * np.sqrt(violation) * curved


def _falls(problem, variable):
    """Whether the optimum within a box still falls as the box grows, as it does along a logarithm."""
    boxed = [cp.Problem(problem.objective, [*problem.constraints, cp.abs(variable) <= size]) for size in (1e4, 1e6)]
    return boxed[1].solve(solver="CLARABEL") < boxed[0].solve(solver="CLARABEL") - 1e-3


def judge(seed, method="auto"):
    return judge_case(draw(seed), method)


def judge_case(case, method="auto"):
    text, data = case.for_polynewton()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = pn.Problem(text, data, variables={"x": case.size})
        if method not in problem.canonical.methods:
            return Verdict("does not fit", None, True)
        result = problem.solve(method, time_limit=20)
        if any("no minimiser exists" in str(warning.message) for warning in caught):
            return Verdict("no minimiser", None, True)
        claims = result.status in ("optimal", "infeasible", "unbounded")
        return Verdict(result.status, _fault(case, result) if claims else None, claims)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    tally = collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        try:
            verdict = judge(seed, arguments.method)
        except Exception as error:
            verdict = Verdict("crash", repr(error), False)
        tally[verdict.status] += 1
        tally["false claims"] += verdict.fault is not None
        if verdict.fault or not verdict.settled:
            case = draw(seed)
            print(seed, verdict.status, verdict.fault or "", "|", case.objective, "|", *case.constraints, flush=True)
    print(dict(tally))


if __name__ == "__main__":
    main()
