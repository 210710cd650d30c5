"""Section 4 of Zeng, Ouyang and Milzarek, "A linesearch-type normal map-based semismooth Newton method for
nonsmooth nonconvex composite optimization", on the data sets at hand.

The flag --large adds the compression of the whole cameraman, 256 x 256.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import polynewton as pn
from examples import datasets
from examples.datasets import Array
from examples.papers.contest import HEADER, Results, contest, draw, legend, plain, psnr, rows, show
from examples.papers.report import Report
from examples.papers.traces import run_with_large

_MOST_SECONDS = 420.0
_WITHOUT_PIVOTING = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}
"""SuperLU's options. The diffusion system is diagonally dominant, and pivoting would only fill its factors."""
"""For one compression. At the paper's size each value of the objective takes a sparse LU of order 65,536."""


def _classification_sets(quick: bool) -> Iterator[tuple[str, Any, Array]]:
    """Features, and labels of +1 and -1."""
    yield "heart", *datasets.libsvm("heart_scale")
    if not quick:
        yield "a9a", *datasets.libsvm("a9a")
        yield "colon", *datasets.colon()
        phoneme = datasets.phoneme()
        yield "phoneme", (phoneme.X - phoneme.X.mean(axis=0)) / phoneme.X.std(axis=0), phoneme.y


def _compare(
    report: Report, title: str, problems: dict[str, pn.Problem], rivals: tuple[str, ...]
) -> dict[str, Results]:
    figure, axes = report.figure(2, len(problems), panel=(3.6, 3.0))
    outcomes = {}
    for column, (name, problem) in enumerate(problems.items()):
        outcomes[name] = results = contest(problem, plain("lsssn", "lsssn_h", *rivals), max_iter=3000)
        report.table(f"{title}: {name}", HEADER, rows(results))
        for panel, against in zip(axes[column :: len(problems)], ("iteration", "time")):
            draw(panel, results, against, shared_optimum=problem.canonical.convex)
        axes[column].set_title(name)
    legend(figure, axes[0])
    report.save(figure, f"normal_map_{title.split()[1]}")
    return outcomes


def logistic(report: Report) -> dict[str, Results]:
    """Figures 1 and 2."""
    model = "mean(logistic(-b*(A@x))) + 0.002*norm1(x)"
    problems = {name: pn.Problem(model, A=A, b=b) for name, A, b in _classification_sets(report.quick)}
    return _compare(report, "Sparse logistic regression", problems, ("fista", "auto"))


def sigmoid(report: Report) -> dict[str, Results]:
    """Figure 7, with random groups of 16 features; of 4 where there are few."""
    model, problems = "0.5*mean((sigmoid(A@x) - b)**2) + mu*group_norm(x, groups)", {}
    for name, A, labels in _classification_sets(report.quick):
        groups = np.random.default_rng(0).permutation(A.shape[1]) // (16 if A.shape[1] > 100 else 4)
        problems[name] = pn.Problem(model, A=A, b=(labels + 1) / 2, mu=2 / len(labels), groups=groups)
    return _compare(report, "Group-sparse sigmoid least squares", problems, ("zerofpr", "fista", "auto"))


class Inpainting(pn.Smooth):
    """Half the squared error of the image that diffusion rebuilds from a mask: the smooth part of (34).

    The rebuilt image solves ``c*(x - image) = (1 - c)*laplacian(x)``. The derivatives reuse that system's factors.
    """

    def __init__(self, image: Array) -> None:
        self.shape, self.image = image.shape, image.ravel()
        down, across = (sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in image.shape)
        self.laplacian = -sparse.csr_array(sparse.kronsum(across.T @ across, down.T @ down))
        self._mask: Array | None = None

    def rebuild(self, mask: Array) -> Array:
        """The rebuilt image, as a vector."""
        if self._mask is None or not np.array_equal(mask, self._mask):
            c = mask.ravel()
            system = sparse.diags_array(c) + sparse.diags_array(c - 1.0) @ self.laplacian
            self._factors = splu(sparse.csc_array(system), **_WITHOUT_PIVOTING)
            self._mask, self._rebuilt = mask.copy(), self._factors.solve(c * self.image)
        return self._rebuilt

    def value(self, x: Array) -> float:
        return 0.5 * float(np.sum((self.rebuild(x) - self.image) ** 2)) if x.any() else np.inf

    def gradient(self, x: Array) -> Array:
        source, adjoint = self._sensitivities(x)
        return (source * adjoint).reshape(x.shape)

    def hessian_product(self, x: Array, v: Array) -> Array:
        source, adjoint = self._sensitivities(x)
        change = self._factors.solve(v.ravel() * source)
        adjoint_change = self._factors.solve(change - self._coupling(v.ravel() * adjoint), "T")
        return (source * adjoint_change - self._coupling(change) * adjoint).reshape(x.shape)

    def _coupling(self, v: Array) -> Array:
        return v + self.laplacian @ v

    def _sensitivities(self, mask: Array) -> tuple[Array, Array]:
        rebuilt = self.rebuild(mask)
        return self.image - self._coupling(rebuilt), self._factors.solve(rebuilt - self.image, "T")


def compression(report: Report) -> dict[float, Results]:
    """Figures 4 to 6, on a reduced cameraman."""
    if report.quick:
        return _compress(report, 16, (0.01,), ("lsssn_h",))
    return _compress(report, 32, (0.01, 0.003), ("lsssn", "lsssn_h", "zerofpr"))


def full_compression(report: Report) -> dict[float, Results]:
    """The same at the paper's size and weights, by its method."""
    return _compress(report, 8 if report.quick else 256, (0.01, 0.006, 0.003), ())


def _compress(report: Report, size: int, weights: tuple[float, ...], rivals: tuple[str, ...]) -> dict[float, Results]:
    image = datasets.cameraman().reshape(size, 256 // size, size, -1).mean(axis=(1, 3))
    error = Inpainting(image)
    error.check(np.full(image.shape, 0.5))
    solvers = {"lsssn, adaptive": {"method": "lsssn", "adaptive": True}, **plain(*rivals)}
    figure, axes = report.figure(len(weights), 3, panel=(3.6, 3.2))
    outcomes = {}
    for panels, mu in zip(axes.reshape(-1, 3), weights):
        problem = pn.Problem("f(c) + mu*norm1(c) subject to 0 <= c <= 1", f=error, mu=mu)
        outcomes[mu] = results = contest(
            problem, solvers, x0=np.ones(image.shape), max_iter=1000, time_limit=_MOST_SECONDS
        )
        rebuilt = {label: error.rebuild(result.x).reshape(image.shape) for label, result in results.items()}
        table = [
            [*row, f"{np.mean(results[label].x > 0):.1%}", f"{psnr(rebuilt[label], image):.2f}"]
            for row, label in zip(rows(results), results)
        ]
        report.table(f"Compression of {size} x {size} pixels, mu = {mu}", [*HEADER, "density", "PSNR"], table)
        draw(panels[0], results, "time", shared_optimum=False)
        show(panels[1], results["lsssn, adaptive"].x > 0, f"mask for mu = {mu}: {table[0][-2]}", cmap="gray_r")
        show(panels[2], rebuilt["lsssn, adaptive"], f"rebuilt: {table[0][-1]} dB", vmin=0, vmax=1)
    legend(figure, axes[0])
    report.save(figure, f"normal_map_compression_{size}")
    return outcomes


if __name__ == "__main__":
    run_with_large(__doc__, [logistic, sigmoid, compression], [full_compression])
