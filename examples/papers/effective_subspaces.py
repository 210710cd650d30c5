"""Section 5 of Nghia, Vo and Vu, "Nonsmooth Newton methods with effective subspaces for polyhedral regularization".

The flag --large adds the super-resolution of all 361 frames by newton_fista.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import polynewton as pn
from examples import datasets
from examples.datasets import Array
from examples.papers.contest import HEADER, contest, draw, legend, plain, rows, show
from examples.papers.report import Report
from examples.papers.traces import attempt, run_with_large

ZOOM = 4
POISSON = "sum(kl_div(Y, K@X@K.T + background)) + lam*norm1(X) subject to X >= 0"
"""``K`` blurs and bins one axis, so the 4,096 x 65,536 matrix of the whole map is never formed."""


def instances(quick: bool = False) -> Iterator[tuple[str, pn.Problem, float]]:
    """The four models of section 5.1, each with the step 1/L."""
    rng = np.random.default_rng(0)

    def build(term: str, A: Array, truth: Array, variance: float, share: float) -> tuple[pn.Problem, float]:
        b = A @ truth + np.sqrt(variance) * rng.standard_normal(len(A))
        problem = pn.Problem(f"0.5*sum_squares(A@x - b) + {term}", A=A, b=b, lam=share * np.abs(A.T @ b).max())
        return problem, float(np.linalg.norm(A, 2) ** -2)

    sparse = rng.permutation(np.append(rng.standard_normal(8), np.zeros(120)))
    yield "l1", *build("lam*norm1(x)", rng.standard_normal((48, 128)), sparse, 1e-3, 0.1)
    saturated = rng.permutation(np.append(rng.choice([-1.0, 1.0], 8), rng.uniform(-0.9, 0.9, 56)))
    yield "l-infinity", *build("lam*norm_inf(x)", rng.standard_normal((63, 64)), saturated, 1e-3, 0.1)
    yield (
        "total variation",
        *build("lam*tv(x)", rng.standard_normal((20, 90)), np.repeat([0.5, -0.3, 0.8], 30), 1e-3, 0.3),
    )
    n = 60 if quick else 300
    covariance = 0.7 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    A = rng.standard_normal((n, n)) @ np.linalg.cholesky(covariance).T
    blocks = np.repeat([0, 3.0, 0, -4.0, 0, 6.0, 0], np.array([3, 1, 5, 1, 4, 1, 5]) * n // 20)
    yield "OSCAR", *build("oscar(x, lam, lam)", (A - A.mean(axis=0)) / A.std(axis=0), blocks, 1e-2, 1e-6)


def _entries(step: float) -> dict[str, dict[str, Any]]:
    """The paper's variants, with its switch and without restarts, and then our defaults."""
    ista, fista = (
        {"method": "newton_ista", "switch": 1e-3},
        {"method": "newton_fista", "switch": 1e-3, "restart": False},
    )
    return {
        "ISTA": {"method": "ista", "step": step},
        "FISTA": {"method": "fista", "step": step, "restart": False},
        "Newton_ISTA": {**ista, "step": step},
        "Newton_FISTA": {**fista, "step": step},
        "Newton_BT_ISTA": {**ista, "step": 25 * step, "backtracking": True},
        "Newton_BT_FISTA": {**fista, "step": 25 * step, "backtracking": True},
        **plain("ssnal", "grnm", "gssn", "newton_fista", "auto"),
    }


def comparisons(report: Report) -> dict[str, dict[str, pn.Result]]:
    """Figures 1 to 4."""
    figure, axes = report.figure(2, 4, panel=(3.6, 3.0))
    outcomes = {}
    for column, (name, problem, step) in enumerate(instances(report.quick)):
        outcomes[name] = results = contest(problem, _entries(step), max_iter=300 if report.quick else 10_000)
        report.table(f"Least squares with {name}", HEADER, rows(results))
        draw(axes[column], results)
        draw(axes[4 + column], results, "time")
        axes[column].set_title(name)
    legend(figure, axes[0])
    report.save(figure, "effective_subspaces_comparisons")
    return outcomes


def microscope(pixels: int, deviation: float) -> Array:
    """Along one axis: a Gaussian blur, of this standard deviation in fine pixels, and then binning."""
    fine = ZOOM * pixels
    blur = ndimage.gaussian_filter1d(np.eye(fine), deviation, axis=0, mode="constant")
    return blur.reshape(pixels, ZOOM, fine).sum(axis=1)


def resolve(frame: Array, K: Array, background: float, share: float, method: str = "auto") -> pn.Result:
    """Solve (5.2), for a share of the weight from which zero is optimal."""
    largest = (K.T @ (frame / background - 1.0) @ K).max()
    return attempt(pn.Problem(POISSON, Y=frame, K=K, background=background, lam=share * largest), method)


def _optics(stack: datasets.FrameStack, pixels: int) -> tuple[Array, float]:
    """The microscope for frames of this width, and the background."""
    deviation = ZOOM * stack.fwhm / np.sqrt(8 * np.log(2)) / stack.pixel_size
    return microscope(pixels, deviation), float(np.percentile(stack.frames, 25))


def tubes(report: Report) -> list[pn.Result]:
    """Figure 6, from an even sample of the real frames."""
    stack = datasets.smlm_tubes()
    frames = stack.frames[::200, 24:40, 24:40] if report.quick else stack.frames[::12]
    K, background = _optics(stack, frames.shape[1])
    resolve(frames[0, :8, :8], K[:8, : 8 * ZOOM], background, 0.1)  # Compiles the kernels.
    table, means, everything = [], {}, []
    for share in (0.5, 0.1):
        results, seconds = [], []
        for frame in frames:
            started = time.perf_counter()
            results.append(resolve(frame, K, background, share))
            seconds.append(time.perf_counter() - started)
        certified = sum(result.status == "optimal" for result in results)
        nonzeros = np.mean([np.count_nonzero(result.x) for result in results])
        table.append([share, f"{certified} of {len(frames)}", f"{nonzeros:.0f}", np.median(seconds), max(seconds)])
        means[share] = np.mean([result.x for result in results], axis=0)
        everything += results
    header = ["weight over the largest", "optimal", "nonzeros a frame", "median seconds", "most seconds"]
    report.table(f"Bundled tubes, {len(K)} x {len(K)} to {K.shape[1]} x {K.shape[1]}", header, table)
    figure, axes = report.figure(1, 4, panel=(3.6, 4.0))
    show(axes[0], frames[0], "one frame", cmap="inferno")
    show(axes[1], frames.mean(axis=0), f"mean of {len(frames)} frames", cmap="inferno")
    for panel, (share, mean) in zip(axes[2:], means.items()):
        top = np.percentile(mean[mean > 0], 90)
        show(panel, mean, f"mean of their reconstructions, weight {share}", cmap="inferno", vmax=top)
    report.save(figure, "effective_subspaces_tubes")
    return everything


def all_frames(report: Report) -> Array:
    """Figure 6 as in the paper: every frame by Algorithm 4 at half the largest weight, and the sum of the images."""
    stack = datasets.smlm_tubes()
    frames = stack.frames[::200, 24:40, 24:40] if report.quick else stack.frames
    K, background = _optics(stack, frames.shape[1])
    total, records = np.zeros((K.shape[1], K.shape[1])), []
    for frame in frames:
        result = resolve(frame, K, background, 0.5, "newton_fista")
        total += result.x
        records.append([result.status == "optimal", result.iterations, np.count_nonzero(result.x), result.time])
    certified, iterations, nonzeros, seconds = np.transpose(records)
    row = [len(frames), int(certified.sum()), np.median(iterations), np.median(nonzeros), seconds.sum()]
    header = ["frames", "optimal", "median iterations", "median nonzeros", "seconds in all"]
    report.table("Bundled tubes by newton_fista", header, [row])
    figure, axes = report.figure(1, 2, panel=(4.5, 4.8))
    show(axes[0], frames.sum(axis=0), f"sum of {len(frames)} frames", cmap="inferno")
    show(axes[1], total, "sum of their reconstructions", cmap="inferno", vmax=np.percentile(total[total > 0], 90))
    report.save(figure, "effective_subspaces_all_frames")
    return total


def detect(image: Array) -> Array:
    """The centre of mass of each connected patch of positive pixels."""
    labels, count = ndimage.label(image > 0, np.ones((3, 3)))
    return np.reshape(ndimage.center_of_mass(image, labels, np.arange(1, count + 1)), (count, 2))


def matches(found: Array, truth: Array, radius: float) -> int:
    """The size of a largest one-to-one matching of points that are within the radius."""
    near = cdist(found, truth) <= radius
    return int(near[linear_sum_assignment(near, maximize=True)].sum())


def detections(report: Report) -> dict[float, float]:
    """The Jaccard index of the detections on a simulated frame, within four fine pixels, for each weight."""
    toy = datasets.smlm_toy()
    pixels = 24 if report.quick else len(toy.acquisition)
    frame = toy.acquisition[:pixels, :pixels]
    truth = np.argwhere(toy.ground_truth[: ZOOM * pixels, : ZOOM * pixels] > 0)
    profile = toy.psf.sum(axis=0) / toy.psf.sum()
    K = microscope(pixels, np.sqrt(profile @ (np.arange(len(profile)) - profile.argmax()) ** 2))
    table, scores, points = [], {}, {}
    for share in (0.5, 0.2) if report.quick else (0.5, 0.2, 0.1, 0.05, 0.02):
        result = resolve(frame, K, float(np.median(toy.acquisition)), share)
        points[share] = found = detect(result.x)
        near, far = (matches(found, truth, radius) for radius in (2, 4))
        tight, scores[share] = (hits / (len(found) + len(truth) - hits) for hits in (near, far))
        table.append([share, result.status, len(found), far, f"{tight:.2f}", f"{scores[share]:.2f}", result.time])
    header = ["weight", "status", "detections", "within 4 pixels", "Jaccard, 2 pixels", "Jaccard, 4 pixels", "seconds"]
    report.table(f"Detections of {len(truth)} simulated emitters", header, table)
    best = max(scores, key=lambda share: scores[share])
    figure, (axes,) = report.figure(panel=(6.4, 5.4))
    show(axes, np.kron(frame, np.ones((ZOOM, ZOOM))), f"weight {best} of the largest")
    axes.scatter(*truth.T[::-1], s=45, facecolors="none", edgecolors="C2", label="emitters")
    axes.scatter(*points[best].T[::-1], s=18, marker="+", color="C3", label="detections")
    legend(figure, axes)
    report.save(figure, "effective_subspaces_detections")
    return scores


if __name__ == "__main__":
    run_with_large(__doc__, [comparisons, tubes, detections], [all_frames])
