"""Race a lasso path on mpg7: 100 weights, from the one that gives zero down to a thousandth of it.

Each solver finds that weight inside its time. A run counts when the objective at every weight is within the
referee's accuracy of the best that any solver found, and the peers tighten their tolerances until one does.

Run with ``python -m examples.benchmarks.path``.
"""

import math
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import polynewton as pn
from examples import datasets
from examples.benchmarks import generators, output
from examples.benchmarks.families import LASSO
from examples.benchmarks.peers import OURS, SOLVERS
from examples.benchmarks.referee import ACCURACY, REPEATS
from examples.datasets import Array

RATIO = 1e-3
TARGET = 2
PEERS = ("celer", "adelie")

Adapter = Callable[[Array, Array, int, float], Array]


@dataclass(frozen=True)
class Run:
    """One timed path."""

    tolerance: float
    seconds: float
    objectives: Array


def _weights(matrix: Array, b: Array, count: int) -> Array:
    return np.abs(matrix.T @ b).max() * np.geomspace(1.0, RATIO, count)


def _polynewton(matrix: Array, b: Array, count: int, tol: float) -> Array:
    return pn.Problem(LASSO.model, A=matrix, b=b, lam=1.0).path("lam", count=count, ratio=RATIO, progress=False).x


def _adelie(matrix: Array, b: Array, count: int, tol: float) -> Array:
    import adelie

    options = {"intercept": False, "early_exit": False, "tol": tol, "max_iters": 10**7, "progress_bar": False}
    weights = _weights(matrix, b, count) / b.size
    return adelie.grpnet(matrix, adelie.glm.gaussian(b), lmda_path=weights, **options).betas.toarray()


def _celer(matrix: Array, b: Array, count: int, tol: float) -> Array:
    import celer

    weights = _weights(matrix, b, count) / b.size
    return celer.celer_path(matrix, b, "lasso", alphas=weights, tol=tol, max_iter=1000, prune=1)[1].T


ADAPTERS: dict[str, Adapter] = {OURS: _polynewton, "adelie": _adelie, "celer": _celer}


def _time(solver: str, matrix: Array, b: Array, count: int, tolerance: float) -> Run:
    time.sleep(0.2)  # Lets the last solver's spinning BLAS threads go to sleep.
    with warnings.catch_warnings():
        if solver != OURS:
            warnings.simplefilter("ignore")
        start = time.perf_counter()
        solutions = ADAPTERS[solver](matrix, b, count, tolerance)
        seconds = time.perf_counter() - start
    objectives = np.full(count, np.inf)
    for i, (x, weight) in enumerate(zip(solutions, _weights(matrix, b, count))):
        objectives[i] = LASSO.objective(x, {"A": matrix, "b": b, "lam": weight})
    return Run(tolerance, seconds, objectives)


def _excess(run: Run, runs: dict[str, list[Run]]) -> float:
    best = np.min([other.objectives for own in runs.values() for other in own], axis=0)
    return float(np.max((run.objectives - best) / best))


def race(matrix: Array, b: Array, count: int, solvers: list[str], cap: float) -> dict[str, dict[str, float]]:
    """Return each solver's tolerance, best time and worst excess; it stops tightening after a run of `cap` seconds."""
    runs: dict[str, list[Run]] = {solver: [] for solver in solvers}
    for solver, own in runs.items():
        _time(solver, matrix, b, 3, SOLVERS[solver].tolerances[0])
        for tolerance in SOLVERS[solver].tolerances:
            own.append(_time(solver, matrix, b, count, tolerance))
            if _excess(own[-1], runs) <= ACCURACY or own[-1].seconds > cap:
                break
        if own[-1].seconds <= cap:
            own += [_time(solver, matrix, b, count, tolerance) for _ in range(REPEATS - 1)]
    standings = {}
    for solver, own in runs.items():
        run = min((run for run in own if run.tolerance == own[-1].tolerance), key=lambda run: run.seconds)
        standings[solver] = {"tolerance": run.tolerance, "seconds": run.seconds, "excess": _excess(run, runs)}
    return standings


def report(standings: dict[str, dict[str, float]]) -> str:
    """Format the standings, with the ratio to the fastest peer that counts."""
    rows = [
        [name, f"{own['seconds']:.3g}", f"{own['tolerance']:.0e}", f"{own['excess']:.1e}"]
        for name, own in standings.items()
    ]
    text = output.table(["Solver", "Seconds", "Tolerance", "Worst relative excess"], rows)
    counting = {name: own["seconds"] for name, own in standings.items() if own["excess"] <= ACCURACY}
    peer = min((seconds for name, seconds in counting.items() if name != OURS), default=math.inf)
    if OURS not in counting or peer == math.inf:
        return f"{text}\n\nThere is no ratio: it needs polynewton and a peer within {ACCURACY:.0e}."
    return f"{text}\n\nThe fastest peer takes {peer / counting[OURS]:.2g} times as long; the target is {TARGET}."


def main() -> None:
    """Run the race and publish its table."""
    parser = output.argument_parser(__doc__)
    parser.add_argument("--count", type=int, default=100, help="number of weights (%(default)s)")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the rows (%(default)s)")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--cap", type=float, default=30.0, help="seconds of a run that end a search (%(default)s)")
    arguments = parser.parse_args()
    matrix, b = generators.real_design(generators.Variant(arguments.scale), datasets.polynomial("mpg7"))
    # Importing adelie pins the process to one core, so it runs last and the cores are given back afterwards.
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    standings = race(matrix, b, arguments.count, [OURS, *sorted(arguments.peers, key=PEERS.index)], arguments.cap)
    if cores:
        os.sched_setaffinity(0, cores)
    output.publish(arguments.output, "path", report(standings), standings, arguments.peers)


if __name__ == "__main__":
    main()
