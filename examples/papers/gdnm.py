"""The lasso experiments of Khanh, Mordukhovich, Phat and Tran, "Generalized damped Newton algorithms in nonsmooth
optimization via second-order subdifferentials": Tables 1 and 2, and the superlinear tail.

The flag --large adds the rows of 4,096 x 4,096.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import polynewton as pn
from examples.datasets import Array
from examples.papers.report import Report
from examples.papers.traces import attempt, error_curve, run_with_large

LASSO = "0.5*sum_squares(A@x - b) + mu*norm1(x)"
ACCURACY = 1e-6

#: Column -> (method, options). The paper's APG code restarts its momentum, and its FISTA code does not.
SOLVERS = {
    "ssnal": ("ssnal", {}),
    "gdnm": ("gdnm", {}),
    "grnm": ("grnm", {}),
    "admm": ("admm", {}),
    "apg": ("fista", {}),
    "fista": ("fista", {"restart": False}),
}

#: (table, m, n) -> the paper's count of GDNM iterations.
PUBLISHED = {
    (1, 1024, 256): 4,
    (1, 1024, 1024): 22,
    (1, 4096, 256): 4,
    (1, 4096, 4096): 281,
    (2, 1024, 256): 5,
    (2, 1024, 1024): 172,
    (2, 4096, 256): 4,
    (2, 4096, 4096): 355,
}


@dataclass(frozen=True)
class Lasso:
    A: Array
    b: Array
    mu: float

    @classmethod
    def draw(cls, rows: int, columns: int, table: int) -> "Lasso":
        rng = np.random.default_rng(0)
        A, b = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
        return cls(A, b, 1e-3 if table == 1 else 1e-3 * np.abs(A.T @ b).max())

    def problem(self) -> pn.Problem:
        return pn.Problem(LASSO, A=self.A, b=self.b, mu=self.mu)

    def residual(self, x: Array) -> float:
        """The paper's relative KKT residual (6.73)."""
        misfit = self.A @ x - self.b
        gradient = self.A.T @ misfit
        error = gradient + np.clip(x - gradient, -self.mu, self.mu)
        return float(np.linalg.norm(error) / (1 + np.linalg.norm(x) + np.linalg.norm(misfit)))

    def race(self, solver: str, seconds: float) -> str:
        """Run a solver until it meets the paper's accuracy or runs out of time, and describe that."""
        (method, options), residuals = SOLVERS[solver], []

        def is_done(state: Any) -> bool:
            residuals.append(self.residual(state.x))
            return residuals[-1] < ACCURACY

        result = attempt(self.problem(), method, tol=1e-13, time_limit=seconds, callback=is_done, **options)
        reached = min([self.residual(result.x), *residuals]) < ACCURACY
        return f"{result.iterations:,} ({result.time:.2f} s){'' if reached else '*'}"


def _tables(report: Report, sizes: list[tuple[int, int]], seconds: float) -> None:
    for table, weight in ((1, "1e-3"), (2, "1e-3 max|A'b|")):
        rows = []
        for size in sizes:
            lasso = Lasso.draw(*size, table)
            cells = [lasso.race(solver, seconds) for solver in SOLVERS]
            rows.append([*size, PUBLISHED.get((table, *size), "-"), *cells])
        title = f"Table {table}: mu = {weight}. Iterations (time) to a residual of 1e-6; * did not get there"
        report.table(title, ["m", "n", "paper's gdnm", *SOLVERS], rows)


def tables(report: Report) -> None:
    _tables(report, [(128, 32), (48, 32)] if report.quick else [(1024, 256), (1024, 1024), (4096, 256)], 20.0)


def large_tables(report: Report) -> None:
    _tables(report, [(64, 64) if report.quick else (4096, 4096)], 600.0)


def tails(report: Report) -> None:
    """The error of each iterate on a tall, a square and a wide design. The last is singular, so gdnm does not fit."""
    unit = 16 if report.quick else 128
    figure, axes = report.figure(1, 3, (3.6, 3.2))
    for axis, size in zip(axes, [(8 * unit, 2 * unit), (2 * unit, 2 * unit), (unit, 2 * unit)]):
        lasso = Lasso.draw(*size, 2)
        problem = Lasso(lasso.A, lasso.b, 20 * lasso.mu).problem()
        solution = problem.solve(tol=1e-13).x
        for color, method in enumerate(("gdnm", "grnm", "fista")):
            if method in problem.canonical.methods:
                errors = error_curve(problem, method, solution, tol=1e-12, max_iter=120)
                axis.semilogy(np.arange(1, len(errors) + 1), errors, ".-", color=f"C{color}", label=method)
        axis.set(title="{} x {}, mu = 0.02 max|A'b|".format(*size), xlabel="iteration", ylim=(3e-17, 3))
        axis.legend()
    axes[0].set_ylabel("relative error")
    report.save(figure, "gdnm_tails")


if __name__ == "__main__":
    run_with_large(__doc__, [tables, tails], [large_tables])
