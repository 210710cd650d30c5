"""What the gallery's scripts share: a figure that needs no display, and the command line that saves it."""

import argparse
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

_STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}


def panels(rows: int, columns: int, height: float = 3.2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def main(run: Callable[[], Figure]) -> None:
    """Run an application, and write its picture under the name of its file."""
    parser = argparse.ArgumentParser(description=run.__globals__["__doc__"])
    parser.add_argument("--output", type=Path, default=Path("build/gallery"), help="folder (%(default)s)")
    path = parser.parse_args().output / f"{Path(run.__globals__['__file__']).stem}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(_STYLE):
        run().savefig(picture := io.BytesIO(), dpi=100)
    Image.open(picture).convert("RGB").quantize(256).save(path, optimize=True)  # A palette makes it much smaller.
    print(f"Picture: {path}")
