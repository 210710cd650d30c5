"""Land a craft on Mars with the least fuel, within its thrust and above a glide slope. Its mass is constant."""

import numpy as np
from matplotlib.figure import Figure

import polynewton as pn
from examples.gallery import canvas

MODEL = """
dt*sum(norm2(U, axis=1))
subject to
    diff(V) == dt*(U + gravity), diff(P) == dt*(V[1:] + V[:-1])/2,
    P[0] == position, V[0] == velocity, P[-1] == 0, V[-1] == 0,
    norm2(U, axis=1) <= thrust, P[:, 1] >= slope*abs(P[:, 0])
"""


def run() -> Figure:
    steps, dt = 60, 1.0
    data = {"position": [1500, 1200], "velocity": [45, -70], "gravity": np.tile([0, -3.71], (steps, 1))}
    variables = {"P": (steps + 1, 2), "V": (steps + 1, 2), "U": (steps, 2)}
    result = pn.Problem(MODEL, data, dt=dt, thrust=9, slope=0.15, variables=variables).solve()
    P, U = result["P"], result["U"]
    print(result)

    figure, (left, right) = canvas.panels(1, 2, width_ratios=[3, 2])
    left.fill_between([-200, 0, 2000], [30, 0, 300], color="0.9", label="below the glide slope")
    left.plot(*P.T, ".-", markersize=3, label="position, each second")
    left.quiver(*P[:-1].T, *U.T, color="C3", angles="xy", scale=110, width=0.003, minlength=0, label="thrust")
    left.set(xlabel="distance, m", ylabel="height, m", title=f"The burns add up to {result.value:.0f} m/s")
    left.legend(loc="upper left")
    right.stairs(np.linalg.norm(U, axis=1), dt * np.arange(steps + 1), color="C3", fill=True)
    right.set(xlabel="seconds", ylabel="thrust, m/s²", title="The engine is at its limit, or off")
    return figure


if __name__ == "__main__":
    canvas.main(run)
