"""The files of the public test sets, as model strings with data."""

import gzip
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from examples.benchmarks.atlas.case import Case
from examples.datasets import INFINITE_BOUND, Array


def linear_rows(A: Any, low: Array, high: Array) -> tuple[list[str], dict[str, Any]]:
    """Return constraints and data for ``low <= A@x <= high``, with equalities apart and no infinite bounds."""
    A, equal = sp.csr_array(A, dtype=float), high - low <= 0
    constraints, data = [], {}
    for name, relation, rows, bound in (
        ("E", "==", equal, low),
        ("L", ">=", ~equal & (low > -INFINITE_BOUND), low),
        ("U", "<=", ~equal & (high < INFINITE_BOUND), high),
    ):
        if rows.any():
            constraints.append(f"{name}@x {relation} {name.lower()}")
            data[name], data[name.lower()] = A[rows], bound[rows]
    return constraints, data


def quadratic_program(path: Path) -> Case:
    """Read a problem of Maros and Meszaros, without its constant."""
    file = scipy.io.loadmat(path)
    q, low, high = (file[key].astype(float).ravel() for key in "qlu")
    constraints, data = linear_rows(file["A"], low, high)
    data |= {"P": sp.csr_array(file["P"], dtype=float), "q": q}
    model = "0.5*quad_form(x, P) + q@x subject to " + ", ".join(constraints)
    return Case(model, {"x": q.shape}, data, "CLARABEL PIQP")


def linear_program(path: Path) -> Case:
    """Read a Netlib problem: minimise ``c@x`` subject to ``A@x == b`` and ``lo <= x <= hi``."""
    file = scipy.io.loadmat(path, simplify_cells=True)
    file = file.get("Problem", file)
    b, c, low, high = (np.ravel(file[key]).astype(float) for key in ("b", "c", "lo", "hi"))
    file["A"].data = file["A"].data.astype(float)  # Some files are big-endian.
    constraints, data = linear_rows(sp.vstack([file["A"], sp.eye(len(c))]), np.r_[b, low], np.r_[b, high])
    return Case("c@x subject to " + ", ".join(constraints), {"x": c.shape}, data | {"c": c}, "CLARABEL HIGHS")


def conic_program(path: Path) -> Case:
    """Read the Conic Benchmark Format, with linear, second-order and exponential cones."""
    with gzip.open(path, "rt") as stream:
        texts = stream.read().split("\n\n")
    blocks = [[line.split() for line in text.splitlines() if line[0] != "#"] for text in texts]
    sections = {block[0][0]: block[1:] for block in blocks if block}

    def columns(key: str, width: int) -> Array:
        return np.array(sections.get(key, [[]])[1:], float).reshape(-1, width).T

    def vector(key: str, size: int) -> Array:
        (positions, values), result = columns(key, 2), np.zeros(size)
        result[positions.astype(int)] = values
        return result

    n, m = int(sections["VAR"][0][0]), int(sections["CON"][0][0])
    i, j, entries = columns("ACOORD", 3)
    # The variables lie in cones too, so they become n more rows.
    A = sp.vstack([sp.csr_array((entries, (i.astype(int), j.astype(int))), (m, n)), sp.eye_array(n)], format="csr")
    cones = [(kind, int(size)) for kind, size in sections["CON"][1:] + sections["VAR"][1:]]
    sign = 1 if sections["OBJSENSE"][0][0] == "MIN" else -1
    return conic_case(sign * vector("OBJACOORD", n), A, vector("BCOORD", m + n), cones)


def conic_case(c: Array, A: sp.csr_array, b: Array, cones: list[tuple[str, int]]) -> Case:
    """Minimise ``c@x`` with ``A@x + b`` in `cones`, each given by its name in the format and its size."""
    low, high = np.full(len(b), -np.inf), np.full(len(b), np.inf)
    starts, start = defaultdict(list), 0
    for kind, size in cones:
        rows = slice(start, start + size)
        if kind in ("L+", "L="):
            low[rows] = -b[rows]
        if kind in ("L-", "L="):
            high[rows] = -b[rows]
        if kind in ("Q", "QR", "EXP"):
            starts[kind, size].append(start)
        start = rows.stop
    constraints, data = linear_rows(A, low, high)

    def affine(rows: np.ndarray) -> str:
        name = f"K{len(data)}"
        data[name], data[name.lower()] = A[np.ravel(rows)], b[np.ravel(rows)]
        return f"({name}@x + {name.lower()})"

    def tails(first: np.ndarray, skip: int, size: int) -> str:
        entries = affine(first[:, None] + np.arange(skip, size))
        return f'reshape({entries}, ({len(first)}, {size - skip}), order="C")'

    for (kind, size), first_rows in starts.items():  # Cones of one kind and size make one constraint.
        first = np.array(first_rows)
        if kind == "EXP":
            constraints.append(f"rel_entr({affine(first + 1)}, {affine(first)}) <= -{affine(first + 2)}")
        elif kind == "Q":
            constraints.append(f"norm({tails(first, 1, size)}, 2, axis=1) <= {affine(first)}")
        else:
            u, v = affine(first), affine(first + 1)
            gap = f'reshape({u} - {v}, ({len(first)}, 1), order="C")'
            constraints.append(f"norm(hstack([{gap}, 2**0.5*{tails(first, 2, size)}]), 2, axis=1) <= {u} + {v}")
    return Case("c@x subject to " + ", ".join(constraints), {"x": c.shape}, data | {"c": c}, "CLARABEL")


READERS = {
    "maros_meszaros": quadratic_program,
    "netlib": linear_program,
    "netlib_infeasible": linear_program,
    "cblib": conic_program,
}
