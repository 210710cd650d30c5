"""Rebalance a portfolio under a limit on its expected shortfall, paying for each trade. The scenarios are simulated.

As trading gets dearer, more positions stay exactly as they are.
"""

import numpy as np
from matplotlib.figure import Figure

import polynewton as pn
from examples.gallery import canvas

MODEL = """
maximize mu@w - cost*norm1(w - held)
subject to cvar(-R@w, 0.95) <= limit, sum(w) == 1, 0 <= w <= 0.08
"""


def run() -> Figure:
    rng = np.random.default_rng(0)
    beta, held = rng.uniform(0.3, 1.6, 40), np.full(40, 1 / 40)
    mu = 0.005 * beta + rng.normal(0, 0.002, 40)
    R = mu + 0.03 * rng.standard_t(4, (2000, 1)) * beta + 0.04 * rng.standard_t(4, (2000, 40))

    problem = pn.Problem(MODEL, mu=mu, R=R, held=held, limit=0.075, cost=0.002)
    result = problem.solve()
    path = problem.path("cost", np.geomspace(2e-4, 2e-2, 15))
    print(result, f"\nA point more of shortfall would earn {result.duals[0]:.3f} points a month.")

    figure, (left, right) = canvas.panels(1, 2)
    is_traded = result.x != held
    left.vlines(beta, held, result.x, color="0.7", linewidth=0.8)
    left.plot(beta[is_traded], result.x[is_traded], "o", color="C3", label=f"traded ({is_traded.sum()})")
    left.plot(beta[~is_traded], result.x[~is_traded], "o", color="C0", label=f"left alone ({np.sum(~is_traded)})")
    left.set(xlabel="exposure to the market", ylabel="weight", title="At a cost of 0.2%", ylim=(-0.004, 0.1))
    left.legend(ncols=2, loc="upper center")
    right.semilogx(100 * path.values, (path.x != held).sum(axis=1), "o-")
    right.set(
        xlabel="cost of trading, %", ylabel="positions traded", ylim=(0, 41), title="The limit forces some trades"
    )
    return figure


if __name__ == "__main__":
    canvas.main(run)
