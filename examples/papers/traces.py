"""What the scripts share: solves that may meet a limit, error curves, and the flag ``--large``."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import polynewton as pn
from examples.datasets import Array
from examples.papers.report import Report, run

Experiment = Callable[[Report], object]


def attempt(problem: pn.Problem, method: str, **options: Any) -> pn.Result:
    """Solve from a cold start, and a named method without the polish. Meeting a limit gives no warning here."""
    options.setdefault("polish", method == "auto")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pn.ConvergenceWarning)
        return problem.solve(method, warm_start=False, **options)


def error_curve(problem: pn.Problem, method: str, solution: Array, **options: Any) -> Array:
    """Each iterate's largest error, relative to the solution's largest entry and no less than rounding."""
    errors: list[float] = []
    attempt(problem, method, callback=lambda state: errors.append(np.abs(state.x - solution).max()), **options)
    return np.maximum(np.array(errors) / np.abs(solution).max(), 1e-16)


def run_with_large(description: str | None, usual: Sequence[Experiment], large: Sequence[Experiment]) -> None:
    """Run a script, with its large experiments only if the command line has ``--large``. ``--only`` picks one."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--large", action="store_true")
    flags, sys.argv[1:] = parser.parse_known_args()
    run(description, [*usual, *large] if flags.large else usual)
