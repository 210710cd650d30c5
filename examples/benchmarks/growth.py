"""Measure how time and peak memory grow from 10,000 to 1,000,000 unknowns, each size in a new process.

python -m examples.benchmarks.growth
"""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass

from examples.benchmarks import generators, output
from examples.benchmarks.families import DENOISING, LASSO, Data, Family
from examples.benchmarks.generators import Variant
from examples.benchmarks.instances import INSTANCES
from examples.benchmarks.referee import REPEATS
from examples.benchmarks.worker import RunFailed, Worker, peak_memory

SIZES = (10_000, 100_000, 1_000_000)
MODELS: dict[str, tuple[Family, Callable[[Variant], Data]]] = {
    "sparse_lasso": (LASSO, INSTANCES["lasso_sparse"].build),
    "total_variation": (DENOISING, generators.piecewise_constant),
    "trend_filtering": (DENOISING, generators.piecewise_linear),
}

_NOMINAL_SIZE = 100_000  # Unknowns of each generator at scale 1.


@dataclass(frozen=True)
class Measurement:
    """The best time of a solve, and the process's peak bytes before and after solving at full size."""

    seconds: float
    peak_before: int
    peak: int
    status: str


def measure(model: str, size: int) -> Measurement:
    """Solve a model with `size` unknowns, after a warm-up on a small one."""
    import polynewton as pn

    family, build = MODELS[model]
    pn.Problem(family.model, **build(Variant(scale=0.02))).solve()
    data = build(Variant(scale=size / _NOMINAL_SIZE))
    peak_before, times = peak_memory(), []
    for _ in range(REPEATS):
        start = time.perf_counter()
        status = pn.Problem(family.model, **data).solve().status
        times.append(time.perf_counter() - start)
    return Measurement(min(times), peak_before, peak_memory(), str(status))


def main() -> None:
    """Measure the models that the command line asks for."""
    parser = output.argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--cap", type=float, default=180.0, help="most seconds for one size (%(default)s)")
    options = parser.parse_args()
    rows, records = [], []
    for model in options.only:
        previous = None
        for size in SIZES:
            try:
                with Worker() as worker:
                    current = worker.call(measure, model, size, timeout=options.cap)
                cells, record = _cells(current, previous), asdict(current)
            except RunFailed as failure:
                current, cells, record = None, ["", "", "", "", str(failure)], {"failure": str(failure)}
            rows.append([model, f"{size:,}", *cells])
            records.append({"model": model, "size": size, **record})
            previous = current
    header = ["Model", "Unknowns", "Time", "Growth", "Peak memory", "Peak before the solve", "Status"]
    output.publish(options.output, "growth", output.table(header, rows), records)


def _cells(current: Measurement, previous: Measurement | None) -> list[str]:
    return [
        f"{current.seconds:.3g} s",
        f"{current.seconds / previous.seconds:.1f} times" if previous else "",
        f"{current.peak / 1e6:.0f} MB",
        f"{current.peak_before / 1e6:.0f} MB",
        current.status,
    ]


if __name__ == "__main__":
    main()
