"""Survival and softmax models, with the formulas by which CVXPY reads them."""

import cvxpy as cp
import numpy as np

LOSSES = [
    "cox(A@x, t, d)",
    "cox(A@x, t, d, 'efron')",
    "0.1*cox(b + 2*(A@x), t, d, ties='efron')",
    "-sum(multiply(d, log(exp(A@x)/sum(exp(A@x)))))",
    "-log(exp(A@x + b)[0]/sum(exp(A@x + b)))",
    "-log((exp(A@x)/(1 + sum(exp(A@x))))[1])",
]
EXTRAS = [
    ("0.3*norm1(x)",),
    ("0.1*sum_squares(x)",),
    ("0.5*norm2(x)",),
    ("norm1(x) + 0.5*norm1(x[1:] - x[:-1])",),
    ("0.2*norm1(B@x) + 0.05*norm1(x)",),
    ("0", "x >= -1", "x <= 2"),
    ("0", "sum(x) == 1", "x >= 0"),
    ("0.1*norm1(x)", "B@x <= 1"),
]


def cox(eta, time, event, ties="breslow"):
    """One log-sum-exp for each event, straight from the definition."""
    terms = []
    for moment in np.unique(time[event == 1]):
        at_risk, tied = np.flatnonzero(time >= moment), (time == moment) & (event == 1)
        for rank in range(tied.sum()):
            weights = 1.0 - (ties == "efron") * rank / tied.sum() * tied[at_risk]
            terms.append(cp.log_sum_exp(eta[at_risk] + np.log(weights)))
    return sum(terms) - event @ eta


IN_CVXPY = {
    "log(exp(A@x)/sum(exp(A@x)))": "(A@x - log_sum_exp(A@x))",
    "log(exp(A@x + b)[0]/sum(exp(A@x + b)))": "((A@x + b)[0] - log_sum_exp(A@x + b))",
    "log((exp(A@x)/(1 + sum(exp(A@x))))[1])": "((A@x)[1] - logistic(log_sum_exp(A@x)))",
}
"""CVXPY does not see that a written-out log-softmax is concave."""


def likelihood(rng, design):
    """An objective, constraints, data and the size of ``x``, in the form of `generator.Case`."""
    size, rows = int(rng.choice([2, 4, 9])), int(rng.choice([3, 8, 20]))
    data = {"A": design(rng, rows, size), "B": design(rng, 3, size), "b": rng.standard_normal(rows)}
    data |= {"t": 1.0 * rng.integers(1, rng.choice([2, 5, 1000]) + 1, rows), "d": 1.0 * (rng.random(rows) < 0.7)}
    data["d"][0] = 1.0
    loss, extra = LOSSES[rng.integers(len(LOSSES))], EXTRAS[rng.integers(len(EXTRAS))]
    if rng.random() < 0.15:
        data["r"] = rng.uniform(0.5, 1.2) * data["d"].sum() * np.log(rows)
        return f"{extra[0]} + sum_squares(x - 1)", [f"{loss} <= r", *extra[1:]], data, size
    return f"{loss} + {extra[0]}", list(extra[1:]), data, size
