"""Measure fixed costs: start-up, compilation, parsing, a warm solve, and memory beside a large matrix.

python -m examples.benchmarks.overheads
python -m examples.benchmarks.overheads --only build update
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np

from examples import datasets
from examples.benchmarks import generators, output
from examples.benchmarks.families import LASSO
from examples.benchmarks.generators import Variant
from examples.benchmarks.referee import REPEATS
from examples.benchmarks.worker import RunFailed, Worker, peak_memory

Figures = dict[str, float | str]

_SAMPLES = 200  # Repeats of a measurement that takes about a millisecond.
_CAP = 600.0  # Seconds for one measurement.

_SMALL_LASSO = """
import numpy as np
rng = np.random.default_rng(0)
A, b = rng.standard_normal((100, 200)), rng.standard_normal(100)
lam = 0.1 * np.abs(A.T @ b).max()
"""
_WITH_POLYNEWTON = f"""{_SMALL_LASSO}
import polynewton as pn
assert pn.Problem({LASSO.model!r}, A=A, b=b, lam=lam).solve().status == "optimal"
"""
_WITH_SCIKIT_LEARN = f"""{_SMALL_LASSO}
from sklearn.linear_model import Lasso
Lasso(lam / len(b), fit_intercept=False, tol=1e-8).fit(A, b)
"""


def new_process() -> Figures:
    """Time a new process that imports a solver and solves a 100 x 200 lasso, with caches filled."""
    ours, theirs = (
        min([_time_script(script) for _ in range(1 + REPEATS)][1:]) for script in (_WITH_POLYNEWTON, _WITH_SCIKIT_LEARN)
    )
    return {"polynewton (s)": ours, "scikit-learn (s)": theirs, "polynewton / scikit-learn": ours / theirs}


def first_solve() -> Figures:
    """Time the same process when Numba's cache is empty, as it is after installing."""
    with tempfile.TemporaryDirectory() as cache:
        return {"time (s)": _time_script(_WITH_POLYNEWTON, NUMBA_CACHE_DIR=cache)}


def build() -> Figures:
    """Time building a three-term problem on tiny data, from a text that is new each time."""
    import polynewton as pn

    data = generators.lasso(Variant(), generators.gaussian_design(Variant(), 20, 30), 0.1)
    times = []
    for index in range(_SAMPLES):
        model = f"0.5*sum_squares(A@x{index} - b) + lam*norm1(x{index}) + {1 + index}*tv(x{index})"
        start = time.perf_counter()
        pn.Problem(model, **data)
        times.append(time.perf_counter() - start)
    return {"median (ms)": 1e3 * median(times), "first (ms)": 1e3 * times[0]}


def update() -> Figures:
    """Time a change of weight by 5% and the warm solve that follows, on a 48 x 128 lasso."""
    import polynewton as pn

    data = generators.lasso(Variant(), generators.gaussian_design(Variant(), 48, 128), 0.1)
    problem = pn.Problem(LASSO.model, **data)
    problem.solve()
    times, statuses = [], set()
    for index in range(_SAMPLES):
        # The weight sweeps down ten steps and back, so no solve starts at its own solution.
        weight = data["lam"] * 0.95 ** (10 - abs((index + 1) % 20 - 10))
        start = time.perf_counter()
        problem.update(lam=weight)
        result = problem.solve()
        times.append(time.perf_counter() - start)
        statuses.add(str(result.status))
    return {"median (ms)": 1e3 * median(times), "status": ", ".join(sorted(statuses))}


def triazines(fraction: float) -> Figures:
    """Solve the 186 x 557,845 lasso ``triazines4`` once, after a warm-up on 2,000 of its columns."""
    import polynewton as pn

    matrix, b = datasets.polynomial("triazines4")
    pn.Problem(LASSO.model, **generators.lasso(Variant(), (matrix[:, :2000], b), fraction)).solve()
    data = generators.lasso(Variant(), (matrix, b), fraction)
    start = time.perf_counter()
    result = pn.Problem(LASSO.model, **data).solve()
    return {
        "time (s)": time.perf_counter() - start,
        "norm of Ax - b": float(np.linalg.norm(matrix @ result.x - b)),
        "peak memory / matrix": peak_memory() / matrix.nbytes,
        "status": str(result.status),
    }


MEASUREMENTS: dict[str, Callable[[], Figures]] = {
    "new_process": new_process,
    "first_solve": first_solve,
    "build": build,
    "update": update,
    "triazines4_1e-3": partial(triazines, 1e-3),
    "triazines4_1e-4": partial(triazines, 1e-4),
}


def main() -> None:
    """Take the measurements that the command line asks for, each in a new process."""
    parser = output.argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASUREMENTS, default=list(MEASUREMENTS))
    options = parser.parse_args()
    results: dict[str, Figures] = {}
    for name in options.only:
        try:
            with Worker() as worker:
                results[name] = worker.call(MEASUREMENTS[name], timeout=_CAP)
        except RunFailed as failure:
            results[name] = {"failure": str(failure)}
    rows = (
        [name, quantity, value if isinstance(value, str) else f"{value:.3g}"]
        for name, figures in results.items()
        for quantity, value in figures.items()
    )
    text = output.table(["Measurement", "Quantity", "Value"], rows)
    output.publish(options.output, "overheads", text, results, ["scikit-learn"])


def _time_script(script: str, **environment: str) -> float:
    start = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    if finished.returncode:
        raise RuntimeError(finished.stderr.strip().rpartition("\n")[2] or f"exit code {finished.returncode}")
    return time.perf_counter() - start


if __name__ == "__main__":
    main()
