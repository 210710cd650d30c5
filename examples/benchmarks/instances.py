"""The instances of the race: model, data, peers and target."""

from collections.abc import Callable
from dataclasses import dataclass

from examples import datasets
from examples.benchmarks import generators as make
from examples.benchmarks.families import DENOISING, FUSED, GROUP, LASSO, LOGISTIC, SLOPE, Data, Family
from examples.benchmarks.generators import Design, Variant


@dataclass(frozen=True)
class Instance:
    """One benchmark problem.

    Attributes
    ----------
    family : Family
        The model string and its objective.
    build : callable
        Makes the data of a `Variant`.
    peers : tuple of str
        The solvers to race. Listing the likely winner first shortens the race: it sets the others' cap.
    target : float
        The wanted ratio of the fastest peer's time to polynewton's.
    """

    family: Family
    build: Callable[[Variant], Data]
    peers: tuple[str, ...]
    target: float


def _expansion(variant: Variant, name: str) -> Design:
    return make.real_design(variant, datasets.polynomial(name))


_LASSO_PEERS = ("skglm", "celer", "adelie", "scikit-learn")

INSTANCES = {
    "lasso_mpg7": Instance(LASSO, lambda v: make.lasso(v, _expansion(v, "mpg7"), 1e-4), _LASSO_PEERS, 5),
    "lasso_housing7": Instance(LASSO, lambda v: make.lasso(v, _expansion(v, "housing7"), 1e-3), _LASSO_PEERS, 5),
    "lasso_square": Instance(
        LASSO, lambda v: make.lasso(v, make.gaussian_design(v, 1024, 1024), 1e-3), _LASSO_PEERS, 2
    ),
    "lasso_easy": Instance(LASSO, lambda v: make.lasso(v, make.correlated_design(v), 0.1), _LASSO_PEERS, 1),
    "lasso_medium": Instance(LASSO, lambda v: make.lasso(v, make.correlated_design(v), 0.002), _LASSO_PEERS, 1),
    "lasso_sparse": Instance(LASSO, lambda v: make.lasso(v, make.sparse_design(v), 0.01), _LASSO_PEERS, 1),
    "logistic_a9a": Instance(
        LOGISTIC,
        lambda v: make.logistic(v, make.real_design(v, datasets.libsvm("a9a")), 1e-3),
        ("liblinear", "skglm", "celer", "adelie"),
        2,
    ),
    "logistic_colon": Instance(
        LOGISTIC,
        lambda v: make.logistic(v, make.real_design(v, datasets.colon()), 0.01),
        ("skglm", "celer", "adelie", "liblinear"),
        1,
    ),
    "slope_mpg7": Instance(SLOPE, lambda v: make.slope(v, _expansion(v, "mpg7"), 1e-3), ("sortedl1",), 2),
    "group_mpg7": Instance(
        GROUP, lambda v: make.group_lasso(v, _expansion(v, "mpg7"), 1e-3), ("adelie", "skglm", "celer"), 1
    ),
    "fused_phoneme": Instance(FUSED, make.fused_phoneme, ("cvxpy",), 10),
    "trend_1e5": Instance(DENOISING, make.piecewise_linear, ("cvxpy",), 10),
    "tv2d_camera": Instance(DENOISING, make.noisy_camera, ("cvxpy",), 10),
}
