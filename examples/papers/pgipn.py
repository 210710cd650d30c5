"""Section 6 of Wu, Pan and Yang, "An inexact projected regularized Newton method for fused zero-norms
regularization problems", and a segmentation race.

The flag --large adds all rows of the deblurring table.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
from scipy import ndimage, sparse

import polynewton as pn
from examples import datasets
from examples.datasets import Array
from examples.papers.contest import Entries, contest, plain, psnr, show
from examples.papers.report import Report
from examples.papers.traces import attempt, run_with_large

FUSED_L0 = "lam1*norm0(diff(x)) + lam2*norm0(x) subject to lower <= x <= upper"
NOISES = (0.01, 0.02, 0.03, 0.04, 0.05)
SOLVERS = {
    "pgipn": {"method": "pgipn"},
    "pgipn, relaxed": {"method": "pgipn", "relaxed": True},
    "pgipn, L-BFGS": {"method": "pgipn", "lbfgs": True},
    **plain("zerofpr"),
}


def _jumps(x: Array) -> int:
    return int(np.count_nonzero(np.diff(x)))


def prostate(report: Report) -> dict[str, dict[tuple[int, int], list[float]]]:
    """Table 1: test errors of the fused l0 model and of the fused lasso, by the numbers of jumps and nonzeros."""
    data, rng = datasets.prostate(), np.random.default_rng(0)
    models = {"fused l0": (FUSED_L0, "pgipn"), "fused lasso": ("lam1*tv(x) + lam2*norm1(x)", "ssnal")}
    errors: dict[str, dict[tuple[int, int], list[float]]] = {name: defaultdict(list) for name in models}
    for _ in range(2 if report.quick else 100):
        train, test = np.split(rng.permutation(len(data.y)), [50])
        for name, (penalty, method) in models.items():
            for weight in np.geomspace(0.003, 400, 10):
                weights = {"lam1": weight, "lam2": 0.1 * weight, "lower": -1000, "upper": 1000}
                problem = pn.Problem(f"0.5*sum_squares(A@x - b) + {penalty}", weights, A=data.X[train], b=data.y[train])
                x = attempt(problem, method).x
                error = float(np.linalg.norm(data.X[test] @ x - data.y[test]))
                errors[name][_jumps(x), int(np.count_nonzero(x))].append(error)
    pairs = sorted(errors["fused l0"].keys() | errors["fused lasso"].keys())
    table = [[*pair, *(_summary(own.get(pair, [])) for own in errors.values())] for pair in pairs]
    report.table("Prostate: mean test error +- its deviation (fits)", ["jumps", "nonzeros", *models], table)
    figure, (axes,) = report.figure(panel=(11.0, 3.6))
    for shift, (name, own) in zip((-0.1, 0.1), errors.items()):
        means, deviations = ([measure(own.get(pair, np.nan)) for pair in pairs] for measure in (np.mean, np.std))
        axes.errorbar(np.arange(len(pairs)) + shift, means, deviations, fmt="o", capsize=2, label=name)
    axes.set_xticks(range(len(pairs)), [f"{jumps}, {nonzeros}" for jumps, nonzeros in pairs])
    axes.set(xlabel="jumps, nonzeros", ylabel="norm of the test residual", title="Prostate")
    axes.legend()
    report.save(figure, "pgipn_prostate")
    return errors


def _summary(values: list[float]) -> str:
    return f"{np.mean(values):.2f} +- {np.std(values):.2f} ({len(values)})" if values else "none"


def _phoneme_splits(count: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """200 "aa" and 400 "ao" frames to train on, labelled 1 and 2, and the rest to test on."""
    data, rng = datasets.phoneme(), np.random.default_rng(0)
    features, labels = data.X[:, :150].astype(float), np.where(data.y > 0, 1.0, 2.0)
    for _ in range(count):
        train = np.zeros(len(labels), bool)
        for label, size in ((1, 200), (2, 400)):
            train[rng.choice(np.flatnonzero(labels == label), size, replace=False)] = True
        yield features[train], labels[train], features[~train], labels[~train]


def phoneme(report: Report) -> dict[tuple[float, str], Array]:
    """Figure 2: classification with the Student-t loss. Each method gets 1,000 iterations."""
    solvers = {label: SOLVERS[label] for label in ("pgipn", "pgipn, L-BFGS", "zerofpr")} | plain("ista", "auto")
    levels, records = (1.0,) if report.quick else (0.01, 0.1, 1.0, 4.0, 10.0), defaultdict(list)
    for A, b, others, answers in _phoneme_splits(1 if report.quick else 3):
        for level in levels:
            weight = level * 1e-7 * np.abs(A.T @ b).max()
            data = {"A": A, "b": b, "lam1": weight, "lam2": 0.1 * weight, "lower": -1, "upper": 1}
            problem = pn.Problem(f"sum(log(1 + (A@x - b)**2)) + {FUSED_L0}", data)
            for label, result in contest(problem, solvers, max_iter=100 if report.quick else 1000).items():
                wrong = np.mean((others @ result.x > 1.5) != (answers == 2))
                certified = result.status == "stationary"
                records[level, label].append([result.time, wrong, result.value, _jumps(result.x), certified])
    means = {key: np.mean(values, axis=0) for key, values in records.items()}
    names = ["seconds", "test error rate", "objective", "jumps", "share certified"]
    report.table(
        "Phoneme: means over splits", ["weight", "method", *names], [[*key, *row] for key, row in means.items()]
    )
    figure, axes = report.figure(1, 4, panel=(3.2, 3.0))
    for column, panel in enumerate(axes):
        for label in solvers:
            panel.semilogx(
                levels,
                [means[level, label][column] for level in levels],
                "x:" if label == "auto" else "o-",
                label=label,
            )
        panel.set(xlabel="weight", ylabel=names[column], yscale="linear" if column else "log")
    axes[2].legend()
    report.save(figure, "pgipn_phoneme")
    return means


def blurred(image: Array, noise: float, both_axes: bool = False) -> tuple[pn.Problem, Array]:
    """The model of section 6.3.2, and its data. The chain runs down each column in turn, as MATLAB stacks them.

    The paper does not say along which axes it blurs. Its table fits a blur down the columns alone.
    """
    size, kernel = len(image), np.exp(-0.5 * (np.arange(-4, 5) / 4.0) ** 2)
    K = sparse.csr_array(ndimage.convolve1d(np.eye(size), kernel / kernel.sum(), axis=0, mode="constant"))
    R = K if both_axes else sparse.eye_array(size, format="csr")
    B = K @ image @ R + noise * np.random.default_rng(0).standard_normal(image.shape)
    weight = 5e-4 * np.abs(K @ B @ R).max()
    data = {"K": K, "R": R, "B": B, "n": size, "lam1": weight, "lam2": weight, "lower": 0, "upper": 1}
    model = f"0.5*sum_squares(K@reshape(x, (n, n)).T@R - B) + {FUSED_L0}"
    return pn.Problem(model, data, variables={"x": image.size}), B


def _deblurring_table(
    report: Report, image: Array, cases: list[tuple[float, bool, Entries]], limit: int
) -> dict[tuple[float, bool, str], pn.Result]:
    table, outcomes = [], {}
    for noise, both_axes, solvers in cases:
        for label, result in contest(blurred(image, noise, both_axes)[0], solvers, max_iter=limit).items():
            outcomes[noise, both_axes, label], x = result, result.x
            effort = [label, result.status, result.iterations, f"{result.time:.1f}"]
            quality = [result.value, np.count_nonzero(x), _jumps(x), f"{psnr(x.reshape(image.shape).T, image):.2f}"]
            table.append([noise, "both axes" if both_axes else "columns", *effort, *quality])
    header = ["noise", "blur", "method", "status", "iterations", "seconds", "objective", "nonzeros", "jumps", "PSNR"]
    report.table("Cameraman", header, table)
    return outcomes


def deblurring(report: Report) -> dict[tuple[float, bool, str], pn.Result]:
    """Table 3, and the same with a blur along both axes."""
    image = datasets.cameraman()[::8, ::8] if report.quick else datasets.cameraman()
    cases = [(0.01, False, SOLVERS | plain("auto"))]
    if not report.quick:
        cases += [(noise, False, plain("pgipn")) for noise in NOISES[1:]] + [(0.01, True, plain("pgipn"))]
    outcomes = _deblurring_table(report, image, cases, 2000)
    figure, axes = report.figure(1, 3, panel=(3.6, 3.8))
    restored = outcomes[0.01, False, "pgipn"].x.reshape(image.shape).T
    show(axes[0], image, "original", vmin=0, vmax=1)
    for panel, name, shown in zip(axes[1:], ("blurred", "pgipn"), (blurred(image, 0.01)[1], restored)):
        show(panel, shown, f"{name}: {psnr(shown, image):.2f} dB", vmin=0, vmax=1)
    report.save(figure, "pgipn_deblurring")
    return outcomes


def full_deblurring(report: Report) -> dict[tuple[float, bool, str], pn.Result]:
    """All of Table 3: five solvers at five levels of noise, with the paper's limit of iterations."""
    image = datasets.cameraman()[::16, ::16] if report.quick else datasets.cameraman()
    solvers = SOLVERS | {"PG": {"method": "ista"}}
    return _deblurring_table(report, image, [(noise, False, solvers) for noise in NOISES], 5000)


def _segment(signal: Array, price: float) -> Array:
    x = pn.Problem("sum_squares(x - y) + price*norm0(diff(x))", y=signal, price=price).solve().x
    return np.flatnonzero(np.diff(x)) + 1


def _segment_by_ruptures(signal: Array, price: float) -> Array:
    from ruptures import KernelCPD

    return np.array(KernelCPD("linear", min_size=1).fit(signal).predict(pen=price)[:-1], int)


def segmentation(report: Report) -> dict[tuple[int, str], float]:
    """The l0 segmentation of a noisy step signal, from the data to the change points. Both solvers are exact."""
    size, rng = 2000 if report.quick else 100_000, np.random.default_rng(0)
    solvers = {"polynewton": _segment} | ({"ruptures KernelCPD": _segment_by_ruptures} if find_spec("ruptures") else {})
    price, table, values = 2 * np.log(size), [], {}
    for segments in (size // 10, size // 100, size // 1000):
        signal = np.repeat(rng.normal(0.0, 3.0, segments), size // segments) + rng.standard_normal(size)
        for name, solver in solvers.items():
            solver(signal[:100], price)
            started = time.perf_counter()
            changes = solver(signal, price)
            seconds = time.perf_counter() - started
            value = sum(len(part) * part.var() for part in np.split(signal, changes)) + price * len(changes)
            values[segments, name] = value
            table.append([segments, name, len(changes), f"{value:.10g}", seconds])
    header = ["true segments", "solver", "changes found", "objective", "seconds"]
    report.table(f"Segmentation of {size:,} points", header, table)
    return values


if __name__ == "__main__":
    run_with_large(__doc__, [prostate, phoneme, deblurring, segmentation], [full_deblurring])
