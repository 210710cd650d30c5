"""The experiments of Gfrerer, "On a globally convergent semismooth* Newton method in nonsmooth nonconvex
optimization": contact with Tresca friction (Table 1), the lasso (Tables 2 and 3) and the l_1/2 penalty (Table 4).

The flag --large adds triazines4, which takes 0.8 GB, the four slowest other lassos, and a mesh of 27,744 unknowns.
Table 5 is left out: it needs the Sparco collection.
"""

from dataclasses import dataclass

import numpy as np

import polynewton as pn
from examples import datasets
from examples.papers.contact import Block, block
from examples.papers.report import Report
from examples.papers.traces import attempt, error_curve, run_with_large

LASSO = "0.5*sum_squares(A@x - b) + mu*norm1(x)"
HALF = "0.5*sum_squares(A@x - b) + mu*sum(abs(x)**0.5)"

#: Level of the mesh -> the paper's iterations of GSSN and of ZeroFPR.
TABLE_1 = {3: (12, 176), 4: (13, 226), 5: (19, 351), 6: (17, 476)}
#: Set -> share of max|A'b| -> the paper's residual norm, nonzeros and iterations.
TABLE_2 = {
    "mpg7": {1e-3: (46.4, 50, 66), 1e-4: (36.6, 132, 114)},
    "space_ga9": {1e-3: (6.95, 14, 36), 1e-4: (5.83, 40, 63)},
    "bodyfat7": {1e-3: (0.063, 2, 40), 1e-4: (0.046, 4, 55)},
    "abalone7": {1e-3: (139.0, 27, 73), 1e-4: (133.0, 63, 126)},
    "housing7": {1e-3: (52.0, 164, 144), 1e-4: (30.7, 290, 302)},
    "pyrim5": {1e-3: (0.143, 97, 230), 1e-4: (0.070, 93, 393)},
    "triazines4": {1e-3: (0.587, 2224, 394), 1e-4: (0.304, 446, 916)},
}
#: Set -> share of max|A'b| -> the paper's numerical rank of the solution's columns.
TABLE_3 = {
    "mpg7": {1e-3: 34, 1e-4: 96},
    "abalone7": {1e-3: 18, 1e-4: 41},
    "housing7": {1e-3: 91, 1e-4: 220},
    "pyrim5": {1e-3: 55, 1e-4: 70},
    "triazines4": {1e-3: 120, 1e-4: 163},
}
RANK_TOLERANCE = 1e-14
MOST_LASSO_ITERATIONS = 2000  # Twice the paper's longest run.
SLOW_LASSOS = [(name, 1e-4) for name in ("bodyfat7", "abalone7", "housing7", "pyrim5", "triazines4")]
SLOW_LASSOS += [("triazines4", 1e-3)]
#: Set -> share of max|A'b| -> the objective of the paper's first and best GSSN minimum.
TABLE_4 = {
    "mpg7": {1e-3: (1401.0, 1384.0), 1e-4: (759.2, 697.9)},
    "space_ga9": {1e-3: (34.21, 34.06), 1e-4: (19.95, 19.95)},
    "bodyfat7": {1e-3: (0.3282, 0.3282), 1e-4: (0.0344, 0.0344)},
    "abalone7": {1e-3: (10290.0, 10240.0), 1e-4: (9025.0, 9015.0)},
    "housing7": {1e-3: (2102.0, 2102.0), 1e-4: (680.4, 651.9)},
    "pyrim5": {1e-4: (0.0391, 0.0352), 1e-5: (0.006644, 0.006044)},
    "triazines4": {1e-4: (0.2808, 0.2808), 1e-5: (0.0706, 0.0682)},
}


@dataclass(frozen=True)
class Regression:
    A: datasets.Array
    b: datasets.Array

    def problem(self, model: str, share: float) -> pn.Problem:
        return pn.Problem(model, A=self.A, b=self.b, mu=share * np.abs(self.A.T @ self.b).max())


def _seconds(result: pn.Result) -> str:
    return f"{result.time:.2f}" + ("" if result.status in ("optimal", "stationary") else f" ({result.status})")


def _sets(report: Report) -> list[str]:
    return ["mpg7"] if report.quick else [name for name in TABLE_2 if name != "triazines4"]


def _contact_table(report: Report, levels: list[int]) -> None:
    rows = []
    for level in levels:
        body = block(level)
        problem = body.problem()
        gssn, zerofpr = attempt(problem, "gssn"), attempt(problem, "zerofpr")
        counts = [f"{r.iterations} [{paper}]" for r, paper in zip((gssn, zerofpr), TABLE_1.get(level, "--"))]
        touching, stuck = _states(body, gssn.x)
        sizes = [len(body.load), len(body.up), int(touching.sum()), int(stuck.sum())]
        rows.append([*sizes, counts[0], _seconds(gssn), counts[1], _seconds(zerofpr)])
    header = ["n", "bottom nodes", "touching", "stuck", "gssn iterations", "s", "zerofpr iterations", "s"]
    report.table("Table 1: Signorini contact with Tresca friction [the paper's figures]", header, rows)


def _states(body: Block, u: datasets.Array) -> tuple[np.ndarray, np.ndarray]:
    """Which bottom nodes touch the floor, and which do not slip. Both tests are exact."""
    return u[body.up] == -body.places[2], ~u[body.along].any(axis=1)


def contact_table(report: Report) -> None:
    _contact_table(report, [0, 1] if report.quick else [3, 4, 5])


def contact_figure(report: Report) -> None:
    body = block(1 if report.quick else 5)
    problem = body.problem()
    u = attempt(problem, "gssn").x
    figure, (floor, curves) = report.figure(1, 2, (5.2, 3.4))
    (x, y, _), (touching, stuck) = body.places, _states(body, u)
    floor.scatter(x[touching], y[touching], 90, "#f2c879", marker="s", label="touches the floor")
    floor.scatter(x[stuck], y[stuck], 12, "C3", label="sticks")
    floor.quiver(x[~stuck], y[~stuck], *u[body.along[~stuck]].T, angles="xy", width=0.003)
    floor.set(title=f"Slip of the bottom, {len(u):,} unknowns", xlabel="x (clamped at 0)", ylabel="y", aspect="equal")
    floor.set(xlim=(-0.1, 2.2), ylim=(-0.1, 1.45), yticks=[0, 0.5, 1])
    floor.legend(loc="upper center", ncols=2)
    for method, limit in (("gssn", 100), ("zerofpr", 1000), ("fista", 290)):
        errors = error_curve(problem, method, u, max_iter=limit)
        curves.loglog(np.arange(1, len(errors) + 1), errors, ".-" if method == "gssn" else "-", label=method)
    curves.set(title="Convergence", xlabel="iteration", ylabel="relative error")
    curves.legend()
    report.save(figure, "gssn_contact")


def _lasso_table(report: Report, cases: list[tuple[str, float]]) -> None:
    rows = []
    for name, share in cases:
        data = Regression(*datasets.polynomial(name))
        problem = data.problem(LASSO, share)
        gssn, auto = attempt(problem, "gssn", max_iter=MOST_LASSO_ITERATIONS), attempt(problem, "auto")
        ours = f"{np.linalg.norm(data.A @ gssn.x - data.b):.3g}", np.count_nonzero(gssn.x), gssn.iterations
        cells = [f"{own} [{paper:g}]" for own, paper in zip(ours, TABLE_2[name][share])]
        values = np.linalg.svd(data.A[:, gssn.x != 0], compute_uv=False)
        rank = np.count_nonzero(values >= RANK_TOLERANCE * values[0])
        cells.append(f"{rank} [{TABLE_3[name][share]}]" if name in TABLE_3 else str(rank))
        difference = f"{abs(gssn.value / auto.value - 1):.0e}"
        rows.append([name, f"{share:.0e}", *cells, _seconds(gssn), _seconds(auto), difference])
    header = [
        "set",
        "share",
        "residual norm",
        "nonzeros",
        "iterations",
        "rank",
        "gssn s",
        "auto s",
        "objectives differ by",
    ]
    report.table("Tables 2 and 3: the lasso by gssn, from zero [the paper's figures]", header, rows)


def lasso_table(report: Report) -> None:
    cases = [(name, share) for name in _sets(report) for share in TABLE_2[name] if (name, share) not in SLOW_LASSOS]
    _lasso_table(report, cases[:1] if report.quick else cases)


def _half_table(report: Report, names: list[str]) -> dict[str, tuple[float, ...]]:
    rows, ratios = [], {}
    for name in names:
        data = Regression(*datasets.polynomial(name))
        start = data.problem(LASSO, 1e-4).solve().x
        for share, (first, best) in list(TABLE_4[name].items())[: 1 if report.quick else 2]:
            problem = data.problem(HALF, share)
            plain, restarted = (attempt(problem, "gssn", x0=start, restarts=flag) for flag in (False, True))
            auto = attempt(problem, "auto")
            cells = f"{plain.value:.4g} [{first:.4g}]", f"{restarted.value:.4g} [{best:.4g}]", _seconds(restarted)
            rows.append([name, f"{share:.0e}", *cells, auto.value, int(np.count_nonzero(auto.x)), _seconds(auto)])
            ratios[f"{name}, {share:.0e}"] = tuple(result.value / best for result in (plain, restarted, auto))
    header = ["set", "share", "gssn", "with restarts", "s", "auto", "nonzeros", "s"]
    title = "Table 4: objectives with l_1/2; gssn from the lasso's solution, auto from zero [the paper's figures]"
    report.table(title, header, rows)
    return ratios


def half_table(report: Report) -> None:
    ratios = _half_table(report, _sets(report))
    figure, (axis,) = report.figure(panel=(6.5, 1.6 + 0.25 * len(ratios)))
    for column, (label, marker) in enumerate((("gssn", "o"), ("gssn with restarts", "x"), ("auto", "s"))):
        axis.plot([100 * (own[column] - 1) for own in ratios.values()], list(ratios), marker, label=label, mfc="none")
    axis.axvline(0, color="0.6", linewidth=0.8)
    axis.set(title="The l_1/2 penalty", xlabel="objective, in % above the paper's best GSSN minimum")
    axis.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=3)
    report.save(figure, "gssn_minima")


def large_contact(report: Report) -> None:
    _contact_table(report, [2 if report.quick else 6])


def large_lassos(report: Report) -> None:
    _lasso_table(report, [("mpg7", 1e-3)] if report.quick else SLOW_LASSOS)


def large_half(report: Report) -> None:
    _half_table(report, ["mpg7" if report.quick else "triazines4"])


if __name__ == "__main__":
    run_with_large(
        __doc__, [contact_table, contact_figure, lasso_table, half_table], [large_contact, large_lassos, large_half]
    )
