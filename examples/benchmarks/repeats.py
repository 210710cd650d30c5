"""Measure solves that are repeated: a control problem with a new state, and two processes on one machine.

python -m examples.benchmarks.repeats
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import numpy as np

from examples.benchmarks import output
from examples.benchmarks.atlas.catalogue import CASES
from examples.benchmarks.worker import Worker
from examples.datasets import Array

BUSY = ("lasso_tall", "svm_kernel_dual", "quantile_lasso_wide", "portfolio_cvar", "matrix_completion")
"""Cases of the atlas that spend their time in dense BLAS."""

_STATES = 200  # Initial states of the control problem.
_BUSY_SECONDS = 3.0  # A process repeats its solve for this long.
_CAP = 120.0


def control() -> list[list[str]]:
    """The median time to solve the atlas's 20-step control problem again from a new, random state."""
    import cvxpy as cp

    import polynewton as pn
    import polynewton.cvxpy

    rng = np.random.default_rng(0)
    case, states = CASES["small_control"](rng, 1.0), rng.normal([3.0, 0.0], 0.5, (_STATES, 2))
    problem = pn.Problem(case.model, variables=case.variables, **case.data)
    case.data["start"] = start = cp.Parameter(2)
    in_cvxpy, _ = case.in_cvxpy()

    def as_string(state: Array) -> str:
        problem.update(start=state)
        return problem.solve().status

    def through_cvxpy(**options: str) -> Callable[[Array], str]:
        def solve(state: Array) -> str:
            start.value = state
            in_cvxpy.solve(**options)
            return in_cvxpy.status

        return solve

    solvers = {
        "as a string": as_string,
        "through the bridge": through_cvxpy(method=polynewton.__name__),
        "CVXPY with Clarabel": through_cvxpy(solver="CLARABEL"),
    }
    rows = []
    for name, solve in solvers.items():
        times = []
        for state in states:
            begun = time.perf_counter()
            if (status := solve(state)) != "optimal":
                raise RuntimeError(f"{name}: {status}")
            times.append(time.perf_counter() - begun)
        rows.append([f"Control, {name}", f"{1e3 * median(times):.2g} ms"])
    return rows


def solve_for(name: str, seconds: float) -> float:
    """The median time of the solves of a case that begin within so many seconds; at least one."""
    import polynewton as pn

    case, times = CASES[name](np.random.default_rng(0), 1.0), []
    while not times or sum(times) < seconds:
        start = time.perf_counter()
        pn.Problem(case.model, variables=case.variables, **case.data).solve()
        times.append(time.perf_counter() - start)
    return median(times)


def slowdown(name: str) -> list[str]:
    """The time of a solve beside a second process that does the same, over its time alone."""
    with Worker() as first, Worker() as second, ThreadPoolExecutor(2) as threads:
        for worker in (first, second):
            worker.call(solve_for, name, 0.0, timeout=_CAP)
        alone = first.call(solve_for, name, _BUSY_SECONDS, timeout=_CAP)
        together = max(threads.map(lambda w: w.call(solve_for, name, _BUSY_SECONDS, timeout=_CAP), (first, second)))
    return [f"`{name}` beside another process", f"{together / alone:.2f} times its {alone:.2g} s alone"]


def main() -> None:
    """Take both measurements."""
    options = output.argument_parser(__doc__).parse_args()
    with Worker() as worker:
        rows = worker.call(control, timeout=_CAP)
    rows += [slowdown(name) for name in BUSY]
    text = output.table(["Measurement", "Time"], rows)
    output.publish(options.output, "repeats", text, rows, ["cvxpy", "clarabel"])


if __name__ == "__main__":
    main()
