"""What the papers' scripts share: their command line, tables and figures."""

import argparse
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from examples.benchmarks.output import table
from examples.datasets import MissingData

_STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}


@dataclass(frozen=True)
class Report:
    """Where a script's tables and figures go, and whether it runs its small instances only."""

    output: Path
    quick: bool = False

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a Markdown table. Floats get four significant digits; pass a string for another format."""
        print(f"\n{title}\n\n{table(header, [[_cell(value) for value in row] for row in rows])}", flush=True)

    def figure(self, rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.0, 3.2)) -> tuple[Figure, Any]:
        """Return a figure that needs no display, and its axes as a flat array. ``panel`` is in inches."""
        figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
        FigureCanvasAgg(figure)
        return figure, np.ravel(figure.subplots(rows, columns))

    def save(self, figure: Figure, name: str) -> None:
        """Write ``name.png`` to the output folder."""
        self.output.mkdir(parents=True, exist_ok=True)
        path = self.output / f"{name}.png"
        figure.savefig(path, dpi=60 if self.quick else 130, bbox_inches="tight")
        print(f"\nFigure: {path}", flush=True)


def run(description: str | None, experiments: Sequence[Callable[[Report], object]]) -> None:
    """Run a script's experiments as its command line asks. One whose data is missing says so and is skipped."""
    by_name = {experiment.__name__: experiment for experiment in experiments}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small instances, in a few seconds")
    parser.add_argument("--output", type=Path, default=Path("build/papers"), help="folder for figures (%(default)s)")
    parser.add_argument("--only", choices=list(by_name), help="run one experiment")
    arguments = parser.parse_args()
    report = Report(arguments.output, arguments.quick)
    with matplotlib.rc_context(_STYLE):
        for name in [arguments.only] if arguments.only else by_name:
            try:
                by_name[name](report)
            except MissingData as missing:
                print(f"\nSkipped {name}: {missing}", file=sys.stderr)


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
