"""Models that presolve has work on: spellings with variables of their own, and degenerate linear programs.

Each function returns an objective, constraints, data and the size of ``x``, in the form of `generator.Case`.
"""

import re

import numpy as np

# z is the model's own variable. p and q have its size, r and s an entry for each row of A, and t is one number.
LOSSES = [
    ("0.5*sum_squares(r)", "r == A@z - b"),
    ("sum(huber(r, 0.5))", "2*r + b == A@z"),
    ("sum(logistic(r))", "r == -multiply(y, A@z)"),
    ("norm1(r)", "A@z - r == b"),
    ("norm2(r)", "r == A@z - b"),
    ("sum_squares(r)", "r == A@z - b", "r <= 1"),
    ("sum(r)", "multiply(y, A@z) >= 1 - r", "r >= 0"),
    ("-sum(r)", "r <= A@z - b", "r <= 0.5"),
    ("sum(r)", "A@z - b <= r", "-r <= A@z - b"),
    ("sum(r)", "abs(A@z - b) <= r", "r >= 0"),
    ("sum(r)", "r >= 0.3*(A@z - b)", "r >= -0.7*(A@z - b) + 0.1"),
    ("sum(r + 2*s)", "A@z - b == r - s", "r >= 0", "s >= 0"),
    ("sum_squares(r)", "r >= 1 - multiply(y, A@z)"),
    ("t", "A@z - b <= t", "b - A@z <= t"),
    ("2*t", "norm2(A@z - b) <= 3*t - 1"),
    ("t", "sum_squares(A@z - b) <= t"),
    ("sum(r)", "square(A@z - b) <= r"),
    ("sum_largest(abs(A@z - b), 1.5)",),
    ("sum_largest(A@z - b, 2.25) + sum_squares(z)",),
    ("sum_squares(cumsum(z) - v)",),
    ("v@z", "abs(z) <= 1"),
]
EXTRAS = [
    ("0.3*norm1(z)",),
    ("0.1*sum_squares(z)",),
    ("0.2*norm2(z)",),
    ("0.3*sum(p)", "z <= p", "-z <= p"),
    ("0.3*sum(p + q)", "z == p - q", "p >= 0", "q >= 0", "q <= 1"),
    ("0.3*norm1(p)", "p == cumsum(z)"),
    ("sum_squares(p - v)", "p == 2*z + 1", "p >= 0"),
    ("0", "cumsum(z) >= -0.5", "cumsum(z) <= 1"),
    ("0", "quad_form(z - v, Q) <= 3"),
    ("0", "quad_form(z, Q) + 2*sum_squares(z) <= v@z + 1"),
    ("0", "sum_largest(A@z, 1.7) <= 1"),
    ("0", "z[0] == 0.5", "z[1] + z[0] <= 1", "z[1] == z[2]"),
    ("0", "z >= 0", "z[0] + z[1] <= 0", "sum(z) == 1"),
    ("0", "z + p == v", "p >= 0"),
]


def spelling(rng, design):
    size, rows = int(rng.choice([3, 5, 9, 14])), int(rng.choice([3, 7, 20]))
    picks = [LOSSES[rng.integers(len(LOSSES))], *(EXTRAS[i] for i in rng.choice(len(EXTRAS), rng.integers(3), False))]
    root = design(rng, size, size)
    data = {"A": design(rng, rows, size), "Q": root.T @ root / size, "y": rng.choice([-1.0, 1.0], rows)}
    data |= {"b": rng.standard_normal(rows), "v": rng.standard_normal(size)}
    lengths = {"p": size, "q": size, "r": rows, "s": rows, "t": 1}
    width, objective, constraints, used = size, [], [], set()
    for texts in picks:
        names, places = set(re.findall(r"\b[A-Za-z]\b", " ".join(texts))), {"z": f"x[:{size}]"}
        used |= names
        for name in sorted(names & set(lengths)):
            places[name] = f"x[{width}]" if name == "t" else f"x[{width}:{width + lengths[name]}]"
            width += lengths[name]
        own = [re.sub(r"\b[zpqrst]\b", lambda match, places=places: places[match[0]], text) for text in texts]
        objective, constraints = [*objective, own[0]], constraints + own[1:]
    return " + ".join(objective), constraints, {name: data[name] for name in used & set(data)}, width


def degenerate_program(rng):
    """A sparse program around a vertex with too many active rows, and rows that are redundant in several ways."""
    size, count = int(rng.choice([4, 8, 15, 30])), int(rng.integers(2, 14))
    truth = rng.choice([0.0, 0.0, 1.0, 2.0, 0.3], size)
    lower, upper = truth - rng.choice([0.0, 0.0, 1.0, 3.0], size), truth + rng.choice([0.0, 1.0, 1.0, 5.0], size)

    def rows():
        matrix = rng.integers(-3, 4, (count, size)) * (rng.random((count, size)) < rng.uniform(1, 5) / size) * 1.0
        forcing = (truth == lower) * (rng.random(size) < 0.3) * rng.integers(1, 3, size)
        extra = [0.1 * matrix[0], -matrix[-1], matrix[0] + 2 * matrix[1], forcing, np.zeros(size)]
        return np.vstack([matrix, *(row for row in extra if rng.random() < 0.5)])

    equal, below = rows()[rng.integers(count) :], rows()
    data = {"C1": equal, "e1": equal @ truth, "C2": below, "l": lower, "v": 1.0 * rng.integers(-2, 3, size)}
    data["c2"] = below @ truth + rng.choice([0.0, 0.0, 1.0], len(below))
    if rng.random() < 0.15:
        data[rng.choice(["e1", "c2"])][-1] -= 1.0
    constraints = ["C1@x == e1", "C2@x <= c2", "x >= l"]
    if rng.random() < 0.7:
        constraints, data["u"] = [*constraints, "x <= u"], upper
    return str(rng.choice(["v@x", "v@x", "v@x + norm1(x)", "v@x + sum_squares(x[:3])"])), constraints, data, size
