"""Restore a colour photograph from a fifth of its pixels. The cat, by Stefan van der Walt, comes with scikit-image."""

import numpy as np
from matplotlib.figure import Figure
from skimage import data, metrics

import polynewton as pn
from examples.gallery import canvas

MODEL = "tv(X[:n], X[n:2*n], X[2*n:]) subject to M*X == M*Y"


def run() -> Figure:
    photograph = data.chelsea()[30:286, 100:356] / 255
    is_known = np.random.default_rng(0).random((256, 256)) < 0.2
    damaged = photograph * is_known[..., None]

    # The channels are stacked, and share one norm at each pixel, so that their edges fall in the same places.
    Y, M = np.vstack(np.moveaxis(damaged, 2, 0)), np.tile(1.0 * is_known, (3, 1))
    result = pn.Problem(MODEL, Y=Y, M=M, n=256).solve(tol=1e-4)
    restored = np.dstack(np.vsplit(result.x, 3)).clip(0, 1)
    print(result)

    figure, axes = canvas.panels(1, 3)
    titles = (
        "Original",
        "20% of the pixels",
        f"Restored, {metrics.peak_signal_noise_ratio(photograph, restored):.1f} dB",
    )
    for panel, image, title in zip(axes, (photograph, damaged, restored), titles):
        panel.imshow(image)
        panel.set(title=title)
        panel.set_axis_off()
    return figure


if __name__ == "__main__":
    canvas.main(run)
