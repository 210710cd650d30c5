"""Several methods on one problem: their results, a table's rows, and their curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import polynewton as pn
from examples.papers.traces import attempt

Entries = Mapping[str, Mapping[str, Any]]
"""A label for each set of arguments to `solve`."""
Results = dict[str, pn.Result]

HEADER = ("method", "status", "iterations", "seconds", "objective", "residual")


def plain(*methods: str) -> dict[str, dict[str, Any]]:
    """Entries for methods at their defaults."""
    return {method: {"method": method} for method in methods}


def contest(problem: pn.Problem, entries: Entries, **common: Any) -> Results:
    """Solve from a cold start by each entry that fits. A limit gives no warning, since the tables show the status."""
    results = {}
    for label, options in entries.items():
        if options["method"] in problem.canonical.methods:
            arguments = {**common, **options}
            attempt(problem, **{**arguments, "max_iter": 1})  # Loads the kernels, which is no method's own cost.
            results[label] = attempt(problem, **arguments)
    return results


def rows(results: Results) -> list[list[object]]:
    """One row a result, under `HEADER`."""
    return [
        [
            label,
            result.status,
            result.iterations,
            f"{result.time:.3f}",
            f"{result.value:.10g}",
            f"{result.residual:.0e}",
        ]
        for label, result in results.items()
    ]


def draw(axes: Any, results: Results, against: str = "iteration", shared_optimum: bool = True) -> None:
    """Plot the objective's relative distance from the least final value, or from each method's own."""
    least = min(result.value for result in results.values())
    for number, (label, result) in enumerate(results.items()):
        final = least if shared_optimum else result.value
        errors = [max((record.value - final) / abs(final), 1e-16) for record in result.history]
        places = [getattr(record, against) for record in result.history]
        style = {"color": "black" if label == "auto" else f"C{number}", "linewidth": 1.2}
        axes.loglog(places, errors, label=label, marker="o", markersize=3, markevery=[-1], **style)
    axes.set(xlabel="seconds" if against == "time" else against, ylabel="relative error of the objective")


def legend(figure: Any, axes: Any) -> None:
    """One legend beside the panels, from the curves of one."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")


def show(axes: Any, image: np.ndarray, title: str, **style: Any) -> None:
    """Draw an image without axes."""
    axes.imshow(image, **{"cmap": "gray", "interpolation": "nearest", **style})
    axes.set_title(title)
    axes.set_axis_off()


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """The peak signal-to-noise ratio in decibels, for grey levels between zero and one."""
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))
