"""Tomography from 20 noisy views of the Shepp-Logan phantom, with total variation and without."""

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import lsqr
from skimage import data, transform

import polynewton as pn
from examples.gallery import canvas

MODEL = "0.5*sum_squares(R@reshape(X, n*n) - b) + lam*tv(X) subject to X >= 0"


def projections(n: int, views: int) -> sparse.csr_array:
    """In each view, a pixel is shared between the two detectors on either side of its centre."""
    down, across = np.indices((n, n)).reshape(2, -1) - (n - 1) / 2
    blocks, pixels = [], np.tile(np.arange(n * n), 2)
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        detector, share = np.divmod(across * np.cos(angle) + down * np.sin(angle) + 0.75 * n, 1)
        rows = np.concatenate([detector, detector + 1]).astype(int)
        blocks.append(sparse.csr_array((np.concatenate([1 - share, share]), (rows, pixels)), (3 * n // 2, n * n)))
    return sparse.vstack(blocks, format="csr")


def run() -> Figure:
    n = 128
    phantom, R = transform.resize(data.shepp_logan_phantom(), (n, n), order=0), projections(n, 20)
    b = R @ phantom.ravel() + 0.1 * np.random.default_rng(0).standard_normal(R.shape[0])

    result = pn.Problem(MODEL, R=R, b=b, n=n, lam=0.3, variables={"X": (n, n)}).solve(tol=1e-4)
    print(result)

    figure, axes = canvas.panels(1, 3)
    images = phantom, lsqr(R, b, iter_lim=30)[0].reshape(n, n), result.x
    for panel, image, title in zip(axes, images, ("Phantom", "Least squares", "Total variation")):
        error = np.linalg.norm(image - phantom) / np.linalg.norm(phantom)
        panel.imshow(image, cmap="gray", vmin=0, vmax=0.6)
        panel.set(title=f"{title}, error {error:.0%}" if error else title)
        panel.set_axis_off()
    return figure


if __name__ == "__main__":
    canvas.main(run)
