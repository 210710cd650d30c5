"""Every method on 0.5*sum_squares(A@x - b) + lam*norm1(D@x), for five operators D, without the polish.

The table is also written to operators.md in the output folder.
"""

import numpy as np
from scipy import sparse

import polynewton as pn
from examples.benchmarks.output import table
from examples.papers.report import Report, run
from examples.papers.traces import attempt

MODEL = "0.5*sum_squares(A@x - b) + lam*norm1(D@x)"
NEWTON = ("newton_ista", "newton_fista", "gdnm", "grnm", "gssn", "lsssn_h", "pgipn", "ssnal")
OTHERS = ("interior_point", "lsssn", "zerofpr", "admm", "fista", "ista")
OPERATORS = ("first differences", "second differences", "grid", "graph", "random")
_WEIGHT_SHARE = 0.05
"""The weight as a share of max|A'b|, for rows of the length of a difference."""
_TIME_LIMIT = 20.0
_REPEATS, _REPEAT_BUDGET = 3, 5.0
"""A solve is run this many times, or until it has taken so many seconds in all."""
_AUTO_MULTIPLE, _ALWAYS_FAST = 10.0, 1.0
"""A Newton method is to take at most this multiple of the time of `auto`, or this many seconds."""


def differences(size: int) -> sparse.csr_array:
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")


def operator(name: str, size: int, rng: np.random.Generator) -> sparse.csr_array | np.ndarray:
    """For 500 variables the grid is 20 x 25, the graph has 1,000 random edges, and the random matrix 400 rows."""
    if name == "first differences":
        return differences(size)
    if name == "second differences":
        return differences(size - 1) @ differences(size)
    if name == "grid":
        height = round(np.sqrt(0.8 * size))
        width = size // height
        down = sparse.kron(differences(height), sparse.eye_array(width))
        return sparse.vstack([down, sparse.kron(sparse.eye_array(height), differences(width))], format="csr")
    if name == "graph":
        heads = rng.integers(size, size=2 * size)
        nodes = sparse.eye_array(size, format="csr")
        return nodes[heads] - nodes[(heads + rng.integers(1, size, len(heads))) % size]
    return rng.standard_normal((4 * size // 5, size)) * np.sqrt(2 / size)


def build(name: str, rows: int, size: int, share: float = _WEIGHT_SHARE, seed: int = 0) -> pn.Problem:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, size))
    b = A @ np.repeat([0.0, 1.0, 0.0, -0.5, 0.5], size // 5) + 0.1 * rng.standard_normal(rows)
    return pn.Problem(MODEL, A=A, b=b, D=operator(name, size, rng), lam=share * np.abs(A.T @ b).max())


def _race(name: str, shape: tuple[int, int], method: str, repeats: int) -> pn.Result:
    """A fresh problem each time, so that no method inherits another's work. The fastest run counts."""
    results: list[pn.Result] = []
    while len(results) < repeats and sum(result.time for result in results) < _REPEAT_BUDGET:
        results.append(attempt(build(name, *shape), method, time_limit=_TIME_LIMIT))
    return min(results, key=lambda result: result.time)


def _cell(result: pn.Result, allowed: float) -> str:
    cell = f"{result.iterations:,} ({result.time:.2f} s)"
    if result.status != "optimal":
        return f"{cell}, {result.status}"
    return f"**{cell}**" if result.time > allowed else cell


def methods_by_operators(report: Report) -> dict[tuple[str, str], pn.Result]:
    """`gdnm` needs a positive definite quadratic, so it gets a tall design and is compared with `auto` on that."""
    wide, tall = ((8, 20), (40, 20)) if report.quick else ((200, 500), (1000, 500))
    entries = [("auto", wide), *((m, wide) for m in (*NEWTON, *OTHERS) if m != "gdnm"), ("auto", tall), ("gdnm", tall)]
    rows, results, reference = [], {}, {}
    for method, shape in entries:
        label, cells = f"`{method}`" + f", {shape[0]} x {shape[1]}" * (shape == tall), []
        for name in OPERATORS:
            results[label, name] = result = _race(name, shape, method, 1 if report.quick else _REPEATS)
            reference[name] = result.time if method == "auto" else reference[name]
            allowed = max(_AUTO_MULTIPLE * reference[name], _ALWAYS_FAST) if method in NEWTON else np.inf
            cells.append(_cell(result, allowed))
        rows.append([label, *cells])
    title = (
        f"Iterations (time) to a certified optimum at {wide[0]} x {wide[1]}. Bold marks a Newton method that took over "
        f"{_AUTO_MULTIPLE:g} times the time of `auto` and over {_ALWAYS_FAST:g} s."
    )
    header = ["Method", *(name.capitalize() for name in OPERATORS)]
    report.table(title, header, rows)
    report.output.mkdir(parents=True, exist_ok=True)
    (report.output / "operators.md").write_text(f"{title}\n\n{table(header, rows)}\n", encoding="utf-8")
    return results


if __name__ == "__main__":
    run(__doc__, [methods_by_operators])
