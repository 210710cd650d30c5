"""Track an index of 150 stocks with at most twelve of them. Returns are simulated from a market and six sectors."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import polynewton as pn
from examples.gallery import canvas

MODEL = "sum_squares(R@w - index) subject to norm0(w) <= 12, sum(w) == 1, 0 <= w <= 0.15"


def run() -> Figure:
    rng = np.random.default_rng(0)
    sectors = np.repeat(["Energy", "Finance", "Food", "Health", "Software", "Utility"], 25)
    market, by_sector = rng.normal(4e-4, 0.009, (750, 1)), rng.normal(0, 0.006, (750, 6)).repeat(25, axis=1)
    returns = pd.DataFrame(
        market * rng.uniform(0.6, 1.4, 150) + by_sector + rng.normal(0, 0.008, (750, 150)),
        pd.bdate_range("2021-01-01", periods=750),
        [f"{sector} {number % 25 + 1}" for number, sector in enumerate(sectors)],
    )
    index = returns @ rng.dirichlet(np.full(150, 0.5))

    result = pn.Problem(MODEL, R=returns[:500], index=index[:500]).solve()
    weights = result.to_pandas()
    tracker = returns @ weights
    error = (tracker - index)[500:].std() * np.sqrt(252)
    print(result)

    figure, (left, right) = canvas.panels(1, 2, width_ratios=[2, 1])
    (1 + pd.DataFrame({"index": index, "twelve stocks": tracker})).cumprod().plot(ax=left, x_compat=True, linewidth=1)
    left.axvspan(returns.index[500], returns.index[-1], color="0.92")
    left.set(ylabel="value", title=f"Tracking error on unseen days (grey): {error:.1%} a year")
    weights[weights != 0].sort_values().plot.barh(ax=right, xlabel="weight", title="Holdings")
    return figure


if __name__ == "__main__":
    canvas.main(run)
