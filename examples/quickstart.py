"""Recover a piecewise constant signal from half as many noisy measurements: ``python examples/quickstart.py``.

With ``--picture FILE`` it also draws the result, which needs matplotlib.
"""

import argparse

import numpy as np

import polynewton as pn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", metavar="FILE")
    picture = parser.parse_args().picture

    rng = np.random.default_rng(0)
    truth = np.repeat([0.0, 2.0, 0.0, -1.0, 1.0], 40)
    A = rng.standard_normal((100, 200))
    b = A @ truth + rng.standard_normal(100)
    D = np.diff(np.eye(200), axis=0)

    problem = pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(D@x)", A=A, b=b, D=D, lam=100)
    print(problem.canonical, end="\n\n")
    result = problem.solve()
    print(result)
    print(f"\n{result.subspace.dim} plateaus; the largest error is {np.abs(result.x - truth).max():.2f}")
    if picture:
        draw(truth, np.linalg.lstsq(A, b)[0], result, picture)


def draw(truth: np.ndarray, unpenalised: np.ndarray, result: pn.Result, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(unpenalised, ".", color="0.7", markersize=4, label="least squares")
    axes.plot(truth, color="black", linestyle=":", drawstyle="steps-mid", label="truth")
    axes.plot(result.x, color="C3", drawstyle="steps-mid", label=f"solution, {result.subspace.dim} exact plateaus")
    axes.set(xlabel="index", ylabel="x")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
