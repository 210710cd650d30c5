"""How each solver is called.

Every adapter goes from the instance's arrays to a solution. Peers fit no intercept, make no avoidable
copy, and have iteration limits that never bind. Like polynewton, they keep their input checks. Most
minimise the mean loss, so their weight is ours over the number of samples.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from examples.benchmarks.families import FUSED, GROUP, LOGISTIC, Data, Family
from examples.datasets import Array

OURS = "polynewton"

_UNLIMITED = 10**7


@dataclass(frozen=True)
class Solver:
    """An adapter ``solve(family, data, tol)``, its tolerances from loose to tight, and its packages."""

    solve: Callable[[Family, Data, float], Array]
    tolerances: tuple[float, ...]
    packages: tuple[str, ...]


def _mean_weight(data: Data) -> float:
    return data["lam"] / data["b"].size


def _polynewton(family: Family, data: Data, tol: float) -> Array:
    """Solve with default settings; `tol` only labels the run."""
    import polynewton as pn

    return pn.Problem(family.model, **data).solve().x


def _scikit_learn(family: Family, data: Data, tol: float) -> Array:
    from sklearn.linear_model import Lasso

    rows, columns = data["A"].shape
    gram = rows >= columns and not sparse.issparse(data["A"])
    model = Lasso(_mean_weight(data), fit_intercept=False, precompute=gram, copy_X=False, tol=tol, max_iter=_UNLIMITED)
    return model.fit(data["A"], data["b"]).coef_


def _liblinear(family: Family, data: Data, tol: float) -> Array:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        C=1 / data["lam"],
        l1_ratio=1.0,
        solver="liblinear",
        fit_intercept=False,
        tol=tol,
        max_iter=_UNLIMITED,
        random_state=0,
    )
    return model.fit(data["A"], data["b"]).coef_


def _skglm(family: Family, data: Data, tol: float) -> Array:
    import skglm

    alpha = _mean_weight(data)
    # skglm's tolerance is an absolute distance to the subdifferential, so it is scaled by the weight.
    options = {"alpha": alpha, "tol": tol * alpha, "fit_intercept": False, "max_iter": 1000}
    if family == LOGISTIC:
        model = skglm.SparseLogisticRegression(**options)
    elif family == GROUP:
        model = skglm.GroupLasso(np.bincount(data["groups"]).tolist(), **options)
    else:
        model = skglm.Lasso(**options)
    return model.fit(data["A"], data["b"]).coef_


def _celer(family: Family, data: Data, tol: float) -> Array:
    import celer

    options = {"tol": tol, "fit_intercept": False, "max_iter": 1000}
    if family == LOGISTIC:
        model = celer.LogisticRegression(C=1 / data["lam"], **options)
    elif family == GROUP:
        model = celer.GroupLasso(np.bincount(data["groups"]).tolist(), _mean_weight(data), **options)
    else:
        model = celer.Lasso(_mean_weight(data), **options)
    return model.fit(data["A"], data["b"]).coef_


def _adelie(family: Family, data: Data, tol: float) -> Array:
    import adelie

    matrix, b = data["A"], data["b"]
    starts = np.arange(matrix.shape[1])
    if family == GROUP:
        starts = np.unique(data["groups"], return_index=True)[1]
    # adelie is built for paths: ten warm-started steps are up to 20 times faster than one cold solve.
    gradient = matrix.T @ (b / 2 if family == LOGISTIC else b)
    largest = np.sqrt(np.add.reduceat(gradient**2, starts).max()) / b.size
    path = np.geomspace(max(largest, _mean_weight(data)), _mean_weight(data), 11)[1:]
    if sparse.issparse(matrix):
        matrix = adelie.matrix.sparse(sparse.csc_matrix(matrix), method="naive")
    state = adelie.grpnet(
        matrix,
        adelie.glm.binomial((b + 1) / 2) if family == LOGISTIC else adelie.glm.gaussian(b),
        groups=starts,
        penalty=np.ones(starts.size),
        lmda_path=path,
        intercept=False,
        early_exit=False,
        tol=tol,
        irls_tol=tol,
        max_iters=_UNLIMITED,
        progress_bar=False,
    )
    return state.betas[[-1]].toarray()


def _sortedl1(family: Family, data: Data, tol: float) -> Array:
    from sortedl1 import Slope

    model = Slope(data["w"], _mean_weight(data), fit_intercept=False, tol=tol, max_iter=_UNLIMITED)
    return model.fit(data["A"], data["b"]).coef_


def _cvxpy(family: Family, data: Data, tol: float) -> Array:
    import cvxpy as cp

    if family == FUSED:
        x = cp.Variable(data["A"].shape[1])
        fitted, penalty = data["A"] @ x, data["mu"] * cp.tv(x) + data["lam"] * cp.norm1(x)
    else:
        x = cp.Variable(data["b"].size)
        fitted, penalty = x, data["lam"] * cp.norm1(data["D"] @ x)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(fitted - data["b"]) + penalty))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return x.value


def _decades(loosest: int, tightest: int) -> tuple[float, ...]:
    return tuple(float(f"1e-{exponent}") for exponent in range(loosest, tightest + 1))


SOLVERS = {
    OURS: Solver(_polynewton, (1e-8,), ("polynewton",)),
    "scikit-learn": Solver(_scikit_learn, _decades(3, 13), ("scikit-learn",)),
    "liblinear": Solver(_liblinear, _decades(3, 11), ("scikit-learn",)),
    "skglm": Solver(_skglm, _decades(1, 9), ("skglm",)),
    "celer": Solver(_celer, _decades(3, 13), ("celer",)),
    "adelie": Solver(_adelie, _decades(8, 20), ("adelie",)),
    "sortedl1": Solver(_sortedl1, _decades(3, 11), ("sortedl1",)),
    "cvxpy": Solver(_cvxpy, _decades(8, 11), ("cvxpy", "clarabel")),
}
