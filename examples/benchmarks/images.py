"""Measure total variation on photographs at tol=1e-4: time, peak memory and the picture's error, at two sizes.

python -m examples.benchmarks.images
"""

import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from examples.benchmarks import output
from examples.benchmarks.atlas.designs import photograph
from examples.benchmarks.worker import RunFailed, Worker, peak_memory
from examples.datasets import Array

TASKS = {
    "denoising": ("0.5*sum_squares(X - Y) + 0.1*tv(X)", (1024, 2048)),
    "deblurring": ("0.5*sum_squares(G@X@G.T - Y) + 0.002*tv(X) subject to 0 <= X <= 1", (256, 512)),
    "inpainting": ("tv(X) subject to M*X == M*Y", (256, 512)),
    "photon counts": ("sum(G@X@G.T - Y*log(G@X@G.T)) + 0.02*tv(X) subject to X >= 0", (256, 512)),
}
"""Each task's model, and the sides of its pictures."""

_PHOTONS = 200  # The mean count of a white pixel.
_CAP = 120.0  # Seconds for one picture.


def degrade(task: str, clean: Array) -> dict[str, Any]:
    """The data of a task."""
    rng = np.random.default_rng(0)
    if task == "denoising":
        return {"Y": clean + 0.1 * rng.normal(size=clean.shape)}
    if task == "inpainting":
        known = (rng.random(clean.shape) < 0.5).astype(float)
        return {"Y": known * clean, "M": known}
    G = sp.diags(np.array([1, 4, 6, 4, 1]) / 16, range(-2, 3), clean.shape, format="csr")
    blurred = G @ clean @ G.T
    if task == "deblurring":
        return {"G": G, "Y": blurred + 0.01 * rng.normal(size=clean.shape)}
    return {"G": G, "Y": rng.poisson(_PHOTONS * blurred) / _PHOTONS}


def measure(task: str, side: int) -> list[str]:
    """Solve once, after a warm-up on a small picture, and return the cells of a row."""
    import polynewton as pn

    for clean in (photograph(64), photograph(side)):
        data = degrade(task, clean)
        start = time.perf_counter()
        result = pn.Problem(TASKS[task][0], data, variables={"X": clean.shape}).solve(tol=1e-4)
        seconds = time.perf_counter() - start
    before, after = (-10 * np.log10(np.mean((picture - clean) ** 2)) for picture in (data["Y"], result.x))
    return [f"{seconds:.2g} s", f"{peak_memory() / 1e6:.0f} MB", f"{before:.1f} to {after:.1f} dB", str(result.status)]


def main() -> None:
    """Measure each picture in a new process."""
    options, rows = output.argument_parser(__doc__).parse_args(), []
    for task, (_, sides) in TASKS.items():
        for side in sides:
            try:
                with Worker() as worker:
                    cells = worker.call(measure, task, side, timeout=_CAP)
            except RunFailed as failure:
                cells = ["", "", "", str(failure)]
            rows.append([task, f"{side:,} x {side:,}", *cells])
    header = ["Task", "Pixels", "Time", "Peak memory", "PSNR", "Status"]
    output.publish(options.output, "images", output.table(header, rows), rows)


if __name__ == "__main__":
    main()
