"""Race RegressorCV against LassoCV, and a grid search on two processes against one.

python -m examples.benchmarks.estimators
"""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV

from examples.benchmarks import output
from polynewton.sklearn import Classifier, RegressorCV

_REPEATS, _BUDGET = 3, 5.0  # A time is the best of so many, or of those that fit into so many seconds.


def designs(rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """Dense designs whose neighbouring columns have the correlation 0.6, and sparse ones."""
    for kind, rows, columns in [("Tall", 2000, 50), ("Tall", 50_000, 300), ("Wide", 100, 1000), ("Wide", 400, 5000)]:
        X = rng.standard_normal((rows, columns))
        for column in range(1, columns):
            X[:, column] = 0.6 * X[:, column - 1] + 0.8 * X[:, column]
        yield kind, X
    for rows, columns, density in [(20_000, 2000, 0.005), (2000, 10_000, 0.005)]:
        yield "Sparse", sp.random_array((rows, columns), density=density, rng=rng, format="csc")


def seconds(run: Callable[..., Any], *arguments: Any, repeats: int = _REPEATS) -> float:
    times: list[float] = []
    while len(times) < repeats and sum(times) < _BUDGET:
        start = time.perf_counter()
        run(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    """Print both comparisons, with everybody's default settings."""
    parser = output.argument_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="seeds the data")
    rng = np.random.default_rng(parser.parse_args().seed)
    warnings.filterwarnings("ignore", module="sklearn")
    print("| Design | `RegressorCV` | `LassoCV` | Ratio | Same `alpha_` |\n|---|---|---|---|---|")
    for kind, X in designs(rng):
        truth = np.zeros(X.shape[1])
        truth[rng.choice(len(truth), 20, replace=False)] = rng.standard_normal(20)
        y = X @ truth + 0.5 * np.std(X @ truth) * rng.standard_normal(X.shape[0])
        ours, theirs = RegressorCV(), LassoCV()
        own, peer = seconds(ours.fit, X, y), seconds(theirs.fit, X, y)
        same = "Yes" if np.isclose(ours.alpha_, theirs.alpha_) else "No"
        print(f"| {kind}, {X.shape[0]:,} x {X.shape[1]:,} | {own:.2g} s | {peer:.2g} s | {peer / own:.1f} | {same} |")
    X = rng.standard_normal((10_000, 300))
    labels = X[:, :10].sum(axis=1) + 2 * rng.standard_normal(len(X)) > 0
    for jobs in (1, 2):
        search = GridSearchCV(Classifier(), {"alpha": np.geomspace(0.03, 1e-4, 8)}, n_jobs=jobs)
        first, again = (seconds(search.fit, X, labels, repeats=1) for _ in range(2))
        print(f"A grid search of 40 logistic fits with n_jobs={jobs}: {first:.2g} s, and {again:.2g} s the second time")


if __name__ == "__main__":
    main()
