"""Growth charts: five smooth quantile curves of weight by age that rise and never cross. The children are simulated."""

import numpy as np
from matplotlib.figure import Figure

import polynewton as pn
from examples.gallery import canvas

MODEL = """
sum(maximum(T*(Y - B@Q), (T - 1)*(Y - B@Q))) + lam*norm1(diff(Q, 2, axis=0))
subject to diff(Q, axis=0) >= 0, diff(Q, axis=1) >= 0
"""


def run() -> Figure:
    rng = np.random.default_rng(0)
    ages, levels = np.arange(61), np.array([0.03, 0.15, 0.5, 0.85, 0.97])
    age = rng.choice(ages, 1200)
    weight = (3.4 + 5 * (1 - np.exp(-age / 5)) + 0.17 * age) * np.exp((0.1 + age / 1500) * rng.standard_normal(1200))

    # Q has a row for each month and a column for each level. B picks each child's month.
    data = {"B": np.eye(61)[age], "Y": np.tile(weight[:, None], 5), "T": np.tile(levels, (1200, 1))}
    result = pn.Problem(MODEL, data, lam=2.5, variables={"Q": (61, 5)}).solve()
    print(result, "\nShares below the curves:", (weight[:, None] < result.x[age]).mean(axis=0).round(3))

    figure, axes = canvas.panels(1, 1, 3.8)
    axes.plot(age, weight, ".", color="0.75", markersize=3)
    for level, curve in zip(levels, result.x.T):
        knots = 1 + np.flatnonzero(np.abs(np.diff(curve, 2)) > 1e-9)
        axes.plot(ages, curve, "o-", color="C3" if level == 0.5 else "C0", markevery=list(knots), markersize=4)
        axes.annotate(f" {level:.0%}", (60, curve[-1]), va="center")
    axes.set(xlabel="age, months", ylabel="weight, kg", title="Quantile curves, with their knots")
    return figure


if __name__ == "__main__":
    canvas.main(run)
