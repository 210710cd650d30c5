"""Solve a lasso whose matrix lives on two Dask worker processes, and then the same one in memory.

The workers draw the matrix and keep it. The client's peak memory is read before the in-memory solve begins.

Run with ``python -m examples.benchmarks.distributed``.
"""

import resource
import sys
import time
from dataclasses import asdict, dataclass
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

import polynewton as pn
from examples.benchmarks import output
from examples.benchmarks.families import LASSO
from examples.datasets import Array

_BLOCK_BYTES = 128e6


@dataclass(frozen=True)
class Measure:
    """One solve, with the building of its problem."""

    status: str
    nonzeros: int
    seconds: float
    passes: int | None
    peak_gigabytes: float


def design(gigabytes: float, columns: int) -> da.Array:
    """Return a lazy Gaussian matrix of about this size, in at least four row blocks."""
    rows = max(int(gigabytes * 1e9 / 8 / columns), 4)
    height = max(min(int(_BLOCK_BYTES / 8 / columns), rows // 4), 1)
    return da.random.default_rng(0).standard_normal((rows, columns), chunks=(height, -1))


def _response(matrix: da.Array) -> dict[str, Any]:
    rng, (rows, columns) = np.random.default_rng(1), matrix.shape
    b = (matrix @ (rng.standard_normal(columns) * (np.arange(columns) % 20 == 0))).compute() + rng.standard_normal(rows)
    return {"b": b, "lam": 0.01 * float(np.abs((b @ matrix).compute()).max())}


def _solve(matrix: Any, data: dict[str, Any]) -> tuple[Measure, Array]:
    start = time.perf_counter()
    problem = pn.Problem(LASSO.model, A=matrix, **data)
    result = problem.solve()
    seconds = time.perf_counter() - start
    # The count of passes is no part of the public interface.
    passes = problem._instance.find("A")[1].value.blocks.passes if isinstance(matrix, da.Array) else None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Measure(result.status, int(np.count_nonzero(result.x)), seconds, passes, peak), result.x


def compare(gigabytes: float, columns: int) -> tuple[dict[str, Measure], float]:
    """Return both measures, and the largest difference between the solutions."""
    lazy = design(gigabytes, columns)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        matrix = lazy.persist()
        wait(matrix)
        data = _response(matrix)
        _solve(matrix[:200], data | {"b": data["b"][:200], "lam": 10.0})  # Imports and compilation, everywhere.
        remote, x = _solve(matrix, data)
        del matrix
    whole = np.empty(lazy.shape)
    da.store(lazy, whole, scheduler="synchronous")
    in_memory, expected = _solve(whole, data)
    return {"Dask, two workers": remote, "in memory": in_memory}, float(np.abs(x - expected).max())


def main() -> None:
    """Run both solves and publish their table."""
    parser = output.argument_parser(__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0, help="size of the matrix (%(default)s)")
    parser.add_argument("--columns", type=int, default=1000, help="its columns (%(default)s)")
    arguments = parser.parse_args()
    measures, difference = compare(arguments.gigabytes, arguments.columns)
    rows = [
        [name, own.status, str(own.nonzeros), f"{own.seconds:.3g}", str(own.passes or ""), f"{own.peak_gigabytes:.2f}"]
        for name, own in measures.items()
    ]
    table = output.table(["Matrix", "Status", "Nonzeros", "Seconds", "Passes", "Client's peak, GB"], rows)
    shape = "{:,} x {:,}".format(*design(arguments.gigabytes, arguments.columns).shape)
    text = f"A lasso of {shape} ({arguments.gigabytes:g} GB).\n\n{table}\n\nThe solutions differ by {difference:.1e}."
    results = {name: asdict(own) for name, own in measures.items()} | {"difference": difference}
    output.publish(arguments.output, "distributed", text, results, ("dask", "distributed"))


if __name__ == "__main__":
    main()
