"""Random well-formed convex models, each written once for polynewton and for CVXPY.

A case is drawn in ordinary units, where Clarabel is reliable. polynewton may get it in other units: with the
variables, the objective and the constraints' rows rescaled by factors from 1e-8 to 1e8.
"""

import re
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from tests.differential.likelihoods import IN_CVXPY, cox, likelihood
from tests.differential.presolvable import degenerate_program, spelling

FIRST_PRESOLVABLE = 5000
FIRST_LIKELIHOOD = 1000
"""From this seed on, one model in ten has a Cox or a log-softmax loss."""

# In a template, M is a design, K an operator and C a constraint matrix; b, y, n, k, c fit their rows.
LOSSES = [
    "0.5*sum_squares(M@x - b)",
    "0.5*sum_squares(M@x - b)",
    "sum_squares(x - v)",
    "sum(multiply(s, square(M@x - b)))",
    "quad_form(x, P) + v@x",
    "sum(huber(M@x - b, 0.5))",
    "sum(logistic(-multiply(y, M@x)))",
    "sum(square(pos(1 - multiply(y, M@x))))",
    "sum(exp(M@x/4) - multiply(n, M@x/4))",
    "sum(kl_div(n, M@x + 3))",
    "log_sum_exp(M@x - b) + 0.1*sum_squares(x)",
    "sum(power(abs(M@x - b), 1.5))",
    "norm1(M@x - b)",
    "norm2(M@x - b)",
    "norm_inf(M@x - b)",
    "sum(pos(1 - multiply(y, M@x)))",
    "sum(maximum(0.3*(M@x - b), -0.7*(M@x - b)))",
    "v@x",
]
PENALTIES = [
    "norm1(x)",
    "norm1(x)",
    "norm1(multiply(w, x))",
    "norm1(x - v)",
    "sum(pos(x))",
    "sum_squares(x)",
    "norm_inf(x)",
    "norm2(x)",
    "norm2(x - v)",
    "slope(x, o)",
    "group_norm(x, g)",
    "pairwise_norm1(x)",
    "sum_largest(hstack([x, -x]), 2)",
    "dotsort(x, o)",
    "norm1(K@x)",
    "norm1(K@x)",
    "norm1(K@x)",
    "norm1(K@x - k)",
    "sum(pos(K@x))",
    "norm2(K@x)",
    "norm_inf(K@x)",
    "max(K@x)",
    "dotsort(abs(x), o)",
    "square(norm1(x))",
    "pos(norm1(x) - 1)",
    "max(abs(K@x) + k)",
]
CONSTRAINTS = [
    "x >= 0",
    "x >= l",
    "x <= u",
    "abs(x) <= 1",
    "sum(x) == 1",
    "v@x <= 0.5",
    "C@x <= c",
    "C@x <= c",
    "C@x == e",
    "C@x >= e",
    "K@x >= 0",
    "norm1(x) <= 2",
    "norm2(x) <= 1.5",
    "norm_inf(K@x) <= 1",
    "norm2(M@x - b) <= r",
    "norm1(K@x) <= 2",
    "sum_squares(x - v) <= 4",
    "sum(exp(x)) <= 40",
    "norm2(x) <= v@x + 2",
]
ATOMS = {
    **{name: getattr(cp, name) for name in re.findall(r"(\w+)\(", " ".join(LOSSES + PENALTIES)) if hasattr(cp, name)},
    "cumsum": cp.cumsum,
    "cox": cox,
    "log_sum_exp": cp.log_sum_exp,
    "quad_form": lambda x, P: cp.quad_form(x, cp.psd_wrap(P)),
    "slope": lambda x, w: cp.dotsort(cp.abs(x), w),
    "group_norm": lambda x, g: sum(cp.norm2(x[np.flatnonzero(g == label)]) for label in set(g)),
    "pairwise_norm1": lambda x: sum(cp.norm1(x[i] - x[i:]) for i in range(x.size)),
}


def _read(text, names):
    for written, known in IN_CVXPY.items():
        text = text.replace(written, known)
    return eval(text, names)


@dataclass
class Case:
    objective: str
    constraints: list[str]
    data: dict
    size: int
    units: np.ndarray
    """polynewton's variable is ``x / units``."""
    weight: float
    """polynewton's objective is this multiple."""
    row_units: dict = field(default_factory=dict)
    storage: object = np.asarray
    names: dict = field(default_factory=ATOMS.copy)
    """CVXPY's function for each name that is called."""

    def for_cvxpy(self):
        x = cp.Variable(self.size)
        names = {**self.names, **self.data, "x": x}
        constraints = [_read(text, names) for text in self.constraints]
        return cp.Problem(cp.Minimize(_read(self.objective, names)), constraints), x

    def for_polynewton(self):
        text = f"weight*({self.objective})" + " subject to " * bool(self.constraints) + ", ".join(self.constraints)
        data = {"weight": self.weight, "units": self.units if np.ptp(self.units) else self.units[0]}
        for name, value in self.data.items():
            rows = self.row_units.get(name, 1.0)
            if name[0] in "MKC":
                value = np.reshape(rows, (-1, 1)) * value * self.units
            if name[0] in "MKC" or (name[0] == "P" and self.storage is sp.csc_array):
                value = self.storage(value)
            data[name] = value * rows if name[0] in "ce" else value
        if (self.units != 1).any():
            text = re.sub(r"(?<![MKC]\d@)\bx\b", "(units*x)", text)
        return text, data


def design(rng, rows, columns):
    matrix, kind = rng.standard_normal((rows, columns)), rng.integers(10)
    first, second = rng.integers(columns, size=2)
    if kind == 0:
        matrix[:, first] = matrix[:, second]
    elif kind == 1:
        matrix[:, first], matrix[:, second] = 5.0, 0.0
    elif kind == 2:
        matrix = rng.integers(-2, 3, matrix.shape) * 1.0
    elif kind == 3:
        matrix *= rng.random(matrix.shape) < 0.3
    elif kind == 4:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        matrix = left * np.geomspace(3, 3 * 10.0 ** -rng.uniform(2, 10), len(values)) @ right
    elif kind == 5:
        matrix[rng.integers(rows)] = matrix[rng.integers(rows)]
    return matrix


def operator(rng, size):
    """A matrix that fits a rule, almost fits one, or has no structure."""
    identity, kind = np.eye(size), rng.integers(9)
    if size < 4 or kind == 0:
        return design(rng, rng.integers(1, 2 * size + 1), size)
    differences = np.diff(identity, axis=0)
    matrix = [
        differences,
        differences[:, rng.permutation(size)],
        np.diff(identity, rng.integers(2, 4), axis=0),
        np.vstack([differences, identity[0] - identity[-1]]),
        np.vstack([differences, identity[2:] - identity[:-2]]),
        np.vstack([differences, identity]),
        identity * rng.integers(0, 3, size),
        np.abs(differences),
    ][kind - 1].copy()
    if rng.random() < 0.3:
        matrix = (matrix * rng.uniform(-2, 2, (len(matrix), 1)))[rng.permutation(len(matrix))]
    if rng.random() < 0.25:
        matrix[rng.integers(len(matrix)), rng.integers(size)] += rng.choice([1.0, 1e-3, -1e-6])
    return matrix


def _term_data(rng, size, truth):
    """Data for one template. Constraints mostly hold at ``truth``."""
    rows = rng.choice([1, max(size // 2, 1), size, 2 * size + 3, 4 * size + 10], p=[0.05, 0.2, 0.15, 0.3, 0.3])
    M, K, C = design(rng, rows, size), operator(rng, size), design(rng, rng.integers(1, size + 1), size)
    if rng.random() < 0.3:
        C = np.vstack([C, C[0] + C[-1], C[0]])
    rounded = np.round if rng.random() < 0.2 else np.asarray
    b, root = rounded(M @ truth + rng.choice([0.0, 0.3, 1.0, 1.0]) * rng.standard_normal(rows)), design(rng, rows, size)
    return {
        "M": M,
        "K": K,
        "C": C,
        "P": root.T @ root,
        "b": b,
        "y": np.where(M @ truth + 2 * rng.standard_normal(rows) > 0, 1.0, -1.0),
        "n": 1.0 * rng.poisson(3, rows),
        "s": rng.integers(0, 4, rows) * 1.0,
        "k": rounded(rng.standard_normal(len(K))),
        "c": C @ truth + rng.choice([0.0, 0.5, 1.0], len(C)) - 3 * (rng.random() < 0.1),
        "e": C @ truth + (rng.random() < 0.05) * rng.standard_normal(len(C)),
        "r": 1.2 * np.linalg.norm(M @ truth - b) + 0.1,
        "v": rounded(rng.standard_normal(size)),
        "w": rng.integers(0, 3, size) * 1.0,
        "o": np.sort(rounded(2 * rng.random(size)))[::-1].copy(),
        "g": rng.integers(0, size // 3 + 1, size),
        "l": truth - rng.choice([0.0, 0.5, 2.0], size),
        "u": truth + rng.choice([0.0, 0.5, 2.0], size),
    }


def _draw_presolvable(rng, is_linear):
    objective, constraints, data, size = degenerate_program(rng) if is_linear else spelling(rng, design)
    rescaled, row_units = rng.random(3) < 0.2, {}
    for matrix, bound in (("C1", "e1"), ("C2", "c2")) if is_linear and rescaled[2] else ():
        row_units[matrix] = row_units[bound] = 10.0 ** rng.uniform(-8, 8, len(data[bound]))
    units = 10.0 ** (rng.uniform(-8, 8, size if rng.random() < 0.5 else 1) * rescaled[0]) * np.ones(size)
    weight, storage = 10.0 ** (rng.uniform(-8, 8) * rescaled[1]), sp.csc_array if rng.random() < 0.5 else np.asarray
    return Case(objective, constraints, data, size, units, weight, row_units, storage)


def draw(seed):
    """From `FIRST_PRESOLVABLE` on, of every four seeds one is a spelling and one a degenerate program."""
    rng = np.random.default_rng(seed)
    if seed >= FIRST_LIKELIHOOD and seed % 10 == 7:
        objective, constraints, data, size = likelihood(rng, design)
        return Case(objective, constraints, data, size, np.ones(size), 10.0 ** rng.choice([0, 0, -6, 6]))
    if seed >= FIRST_PRESOLVABLE and seed % 4 < 2:
        return _draw_presolvable(rng, is_linear=seed % 4 == 1)
    size = int(rng.choice([1, 2, 3, 5, 8, 13, 20, 40], p=[0.03, 0.05, 0.07, 0.2, 0.25, 0.2, 0.15, 0.05]))
    truth = rng.choice([0.0, 0.0, 1.0, 2.0], size) / size if rng.random() < 0.5 else rng.standard_normal(size) / 2
    data, row_units, rescaled = {}, {}, rng.random(3) < 0.25
    counts = [
        1 + (rng.random() < 0.1),
        rng.choice(4, p=[0.15, 0.5, 0.25, 0.1]),
        rng.choice(4, p=[0.45, 0.3, 0.17, 0.08]),
    ]
    texts, number = [[], [], []], 0
    for kind, templates in enumerate((LOSSES, PENALTIES, CONSTRAINTS)):
        for template in map(str, rng.choice(templates, counts[kind])):
            own, number = _term_data(rng, size, truth), number + 1
            rows = 10.0 ** rng.uniform(-8, 8, len(own["C"])) if rescaled[2] else 1.0
            for name in set(re.findall(r"\b[A-Za-z]\b", template)) - {"x"}:
                data[f"{name}{number}"] = own[name]
                row_units[f"{name}{number}"] = rows if name in "Cce" else 1.0
            text = re.sub(r"\b([A-Za-wyz])\b", rf"\g<1>{number}", template)
            texts[kind].append(f"{rng.choice([0.01, 0.1, 0.5, 1, 1, 3, 20])}*{text}" if kind == 1 else text)
    units = 10.0 ** (rng.uniform(-8, 8, size if rng.random() < 0.5 else 1) * rescaled[0]) * np.ones(size)
    weight = 10.0 ** (rng.uniform(-8, 8) * rescaled[1])
    storage = (sp.csc_array, aslinearoperator, np.asarray)[np.searchsorted([0.3, 0.4], rng.random())]
    return Case(" + ".join(texts[0] + texts[1]), texts[2], data, size, units, weight, row_units, storage)
