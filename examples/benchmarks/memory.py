"""Measure the peak memory of a process that is handed the data of an atlas case, and solves it.

python -m examples.benchmarks.memory
"""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from examples.benchmarks import output
from examples.benchmarks.worker import Worker, peak_memory

_DATA_MULTIPLE, _ALLOWANCE = 3, 300e6  # The aim is a peak below this multiple of the data, plus so many bytes.
_CAP = 120.0


def write_case(name: str, path: Path) -> int:
    """Save a case's model and data, and return the bytes of the data. Making them imports the peers' libraries."""
    from examples.benchmarks.atlas.catalogue import CASES

    case = CASES[name](np.random.default_rng(0), 1.0)
    with path.open("wb") as file:
        pickle.dump((case.model, case.variables, case.data), file, protocol=5)
    parts = [(own.data, own.indices, own.indptr) if sp.issparse(own) else (own,) for own in case.data.values()]
    return sum(np.asarray(array).nbytes for part in parts for array in part)


def solve_saved(path: Path) -> int:
    """Solve a saved case, and return the peak memory of the process."""
    import polynewton as pn

    with path.open("rb") as file:
        model, variables, data = pickle.load(file)
    if (status := pn.Problem(model, data, variables=variables).solve().status) != "optimal":
        raise RuntimeError(status)
    return peak_memory()


def main() -> None:
    """Measure each learning case in a new process."""
    from examples.benchmarks.atlas.catalogue import MODULE_OF

    options, rows = output.argument_parser(__doc__).parse_args(), []
    with tempfile.TemporaryDirectory() as folder, Worker() as writer:
        path = Path(folder) / "case.pickle"
        for name in (name for name, group in MODULE_OF.items() if group == "learning"):
            size = writer.call(write_case, name, path, timeout=_CAP)
            with Worker() as solver:
                peak = solver.call(solve_saved, path, timeout=_CAP)
            rows.append([name, *(f"{own / 1e6:.0f} MB" for own in (size, peak, _DATA_MULTIPLE * size + _ALLOWANCE))])
    output.publish(options.output, "memory", output.table(["Case", "Data", "Peak", "Aim"], rows), rows)


if __name__ == "__main__":
    main()
