"""One timed solve of a public problem, in a process that is forked from a warm one."""

import contextlib
import time

import numpy as np
import scipy.sparse as sp

import polynewton as pn
from examples.benchmarks.atlas.case import Case
from examples.benchmarks.peers import OURS
from examples.benchmarks.public.readers import conic_case, linear_rows
from examples.benchmarks.public.standings import Outcome
from examples.benchmarks.worker import RunFailed, Worker

_SMALL = 20
"""Peers are warmed up on programs with no more variables than this."""


def attempt(case: Case, who: str, cap: float) -> Outcome:
    """Solve once with default settings, for at most `cap` seconds."""
    with Worker("fork") as worker:
        try:
            return worker.call(_solve, case, who, timeout=cap)
        except RunFailed as error:
            return Outcome(str(error))


def warm_up() -> None:
    """Pay for everybody's imports and compiled kernels once, so that no forked process does."""
    for case in _samples():
        _solve(case, OURS)
        # On a larger program Clarabel would start threads, for which a forked process would then wait for ever.
        for solver in case.solvers.split() if case.variables["x"][0] <= _SMALL else ():
            with contextlib.suppress(Exception):  # A peer that fails is reported on the problems themselves.
                _solve(case, solver)
    with contextlib.suppress(ImportError):
        import highspy

        highspy.Highs.resetGlobalScheduler(True)  # A forked process would wait for threads that it does not have.


def _solve(case: Case, who: str) -> Outcome:
    start = time.perf_counter()
    if who != OURS:
        problem, _ = case.in_cvxpy()
        value = problem.solve(who.upper())
        return Outcome(problem.status, value, time.perf_counter() - start)
    result = pn.Problem(case.model, variables=case.variables, **case.data).solve()
    seconds = time.perf_counter() - start
    # CVXPY checks our point, except on exponential cones: it finds rel_entr infinite a rounding error outside them.
    is_checked = result.status == "optimal" and "rel_entr" not in case.model
    return Outcome(result.status, case.value(result.x) if is_checked else result.value, seconds)


def _samples() -> list[Case]:
    """Return programs of each kind, with the patterns that lead to each factorisation and with rows to presolve."""
    rng = np.random.default_rng(0)
    patterns = [
        sp.csr_array(rng.random((6, 12))),
        sp.random_array((300, 600), density=0.005, rng=rng) + sp.eye_array(300, 600),
        sp.random_array((300, 600), density=0.03, rng=rng),
        sp.diags_array([1.0, -2.0, 1.5], offsets=[0, 1, 2], shape=(598, 600)),
    ]
    cases = []
    for pattern in patterns:
        n = pattern.shape[1]
        identity, rows = sp.eye_array(n, format="csr"), sp.csr_array(pattern)
        # A duplicate row, a dependent one, a fixed variable and an equality of two variables.
        E = sp.vstack([rows, rows[[0]], rows[[1]] + rows[[2]], identity[[0]], identity[[1]] + identity[[2]]])
        A, point, c = sp.vstack([E, identity], format="csr"), 0.5 + rng.random(n), rng.random(n)
        b = E @ point
        constraints, data = linear_rows(A, np.r_[b, np.zeros(n)], np.r_[b, np.full(n, 2.0)])
        tail, data = " subject to " + ", ".join(constraints), data | {"c": c}
        cases.append(Case("c@x" + tail, {"x": (n,)}, data, "CLARABEL HIGHS"))
        cases.append(Case("c@x" + tail, {"x": (n,)}, data | {"u": np.full(n, 0.4)}, "CLARABEL HIGHS"))  # Infeasible.
        P = sp.csr_array(rows.T @ rows)
        cases.append(Case("0.5*quad_form(x, P) + c@x" + tail, {"x": (n,)}, data | {"P": P}, "CLARABEL PIQP"))
        # Each cone has the point (2, 1, 0) inside it, so the program is feasible; the costs lie in the dual cones.
        inside = np.tile([2.0, 1.0, 0.0], n // 3)
        for kinds in (("Q", "QR"), ("EXP", "EXP")):
            cones = [("L=", E.shape[0])] + [(kind, 3) for kind in kinds] * (n // 6)
            cases.append(conic_case(np.tile([2.0, 1.0, -0.5], n // 3), A, np.r_[-E @ inside, np.zeros(n)], cones))
    # Differences along a path that is not in the order of the variables.
    data = {"L": sp.csr_array(np.diff(np.eye(12)[rng.permutation(12)], axis=0)), "c": rng.normal(size=12)}
    cases.append(Case("sum_squares(x - c) subject to L@x >= 0", {"x": (12,)}, data))
    return cases
