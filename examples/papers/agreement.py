"""On convex models every method that fits reaches one optimum, and the Newton methods get there superlinearly."""

import numpy as np

import polynewton as pn
from examples.datasets import Array
from examples.papers.contest import Results, contest, legend, plain
from examples.papers.report import Report, run
from examples.papers.traces import error_curve

SQUARES = "0.5*sum_squares(A@x - b)"
MODELS = {
    "lasso": f"{SQUARES} + 4*norm1(x)",
    "fused lasso": f"{SQUARES} + 4*tv(x) + norm1(x)",
    "SLOPE": f"{SQUARES} + slope(x, w)",
    "group lasso": f"{SQUARES} + 12*group_norm(x, groups)",
    "simplex": f"{SQUARES} subject to x >= 0, sum(x) == 1",
    "logistic": "sum(logistic(-y*(A@x))) + 2*norm1(x)",
    "coupled logistic": "sum(logistic(-y*(A@x))) + 4*norm1(diff(x, 2))",
    "ridge logistic": "sum(logistic(-y*(A@x))) + 0.5*sum_squares(x)",
}
CURVED = ("group lasso", "logistic", "coupled logistic")
"""Nonsmooth models that are not piecewise quadratic, so that Newton's method has a tail and not just a last step."""
NEWTON = ("newton_ista", "newton_fista", "gdnm", "grnm", "gssn", "lsssn_h", "pgipn", "ssnal")
_ENOUGH = 1e-9


def build(name: str, size: int) -> pn.Problem:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3 * size, size))
    b = A @ np.repeat([0.0, 1.0, 0.0, -0.5, 0.0], size // 5) + rng.standard_normal(3 * size)
    return pn.Problem(MODELS[name], A=A, b=b, y=np.sign(b), w=np.linspace(8, 2, size), groups=np.arange(size) // 4)


def optima(report: Report) -> dict[str, Results]:
    """Each method's iterations, and how far the methods' answers lie apart."""
    problems = {name: build(name, 20 if report.quick else 100) for name in MODELS}
    outcomes = {name: contest(problem, plain(*problem.canonical.methods)) for name, problem in problems.items()}
    methods = dict.fromkeys(method for results in outcomes.values() for method in results)
    table = [[method, *(_iterations(results.get(method)) for results in outcomes.values())] for method in methods]
    values = [np.array([result.value for result in results.values()]) for results in outcomes.values()]
    points = [np.array([result.x for result in results.values()]) for results in outcomes.values()]
    table.append(["spread of values", *(f"{np.ptp(own) / own.min():.0e}" for own in values)])
    table.append(["spread of x", *(f"{np.ptp(own, axis=0).max() / np.abs(own).max():.0e}" for own in points)])
    report.table("Iterations to a certified optimum, and the relative spread of the answers", ["", *MODELS], table)
    return outcomes


def _iterations(result: pn.Result | None) -> object:
    return "does not fit" if result is None else result.iterations if result.status == "optimal" else result.status


def tails(report: Report) -> dict[tuple[str, str], Array]:
    """The last iterates' errors. Ratios that fall show a superlinear rate; FISTA's, for contrast, do not fall."""
    figure, axes = report.figure(1, len(CURVED), panel=(4.0, 3.6))
    table, errors = [], {}
    for panel, name in zip(axes, CURVED):
        problem = build(name, 20 if report.quick else 100)
        solution = problem.solve(tol=1e-13).x
        entries = {**plain(*NEWTON), "gssn, exact": {"method": "gssn", "direction": "exact"}, **plain("fista")}
        for number, (method, options) in enumerate(entries.items()):
            if options["method"] in problem.canonical.methods:
                errors[name, method] = own = error_curve(problem, solution=solution, tol=0.1 * _ENOUGH, **options)
                last = own[: np.argmax(own < _ENOUGH) + 1 if own.min() < _ENOUGH else None][-8:]
                panel.semilogy(np.arange(1 - len(last), 1), last, "o-", markersize=3, color=f"C{number}", label=method)
                ratios = last[1:] / last[:-1]
                table.append(
                    [name, method, len(own), *(", ".join(f"{v:.0e}" for v in vs) for vs in (last[-4:], ratios[-3:]))]
                )
        panel.set(
            title=name,
            xlabel=f"iterations before an error of {_ENOUGH:g}",
            ylabel="relative distance from the solution",
        )
    report.table("The tails", ["model", "method", "iterations", "last errors", "their ratios"], table)
    legend(figure, axes[0])
    report.save(figure, "agreement_tails")
    return errors


if __name__ == "__main__":
    run(__doc__, [optima, tails])
