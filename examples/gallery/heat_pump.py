"""Predictive control of a heat pump: each hour, plan the next day's heating against the price of electricity.

The weather, the prices and the house are simulated. Only the data change between solves, so each starts from the last.
"""

import numpy as np
from matplotlib.figure import Figure

import polynewton as pn
from examples.gallery import canvas

MODEL = """
price@u + 0.02*sum_squares(diff(hstack([last, u]))) + 2*sum(pos(20 - T) + pos(T - 23))
subject to T[0] == now, diff(T) == loss*(outside - T[:-1]) + gain*u, 0 <= u <= 4
"""


def run() -> Figure:
    rng = np.random.default_rng(0)
    hours = np.arange(96)
    outside = 3 - 4 * np.cos(2 * np.pi * (hours - 4) / 24) - hours / 30
    price = np.select([hours % 24 < 6, np.isin(hours % 24, [17, 18, 19, 20])], [0.12, 0.45], 0.25)
    house, temperature, power = {"loss": 0.03, "gain": 0.3}, [20.5], [0.0]

    def forecast(hour: int) -> dict[str, object]:
        day = slice(hour, hour + 24)
        return {"price": price[day], "outside": outside[day], "now": temperature[-1], "last": power[-1:]}

    problem = pn.Problem(MODEL, house | forecast(0), variables={"T": 25, "u": 24})
    for hour in range(72):
        problem.update(forecast(hour))
        power.append(problem.solve()["u"][0])
        change = house["loss"] * (outside[hour] - temperature[-1]) + house["gain"] * power[-1]
        temperature.append(temperature[-1] + change + rng.normal(0, 0.05))
    thermostat = house["loss"] / house["gain"] * (20 - outside[:72])
    print(f"The bill is {price[:72] @ power[1:]:.2f}. Holding 20 degrees would cost {price[:72] @ thermostat:.2f}.")

    figure, (top, middle, bottom) = canvas.panels(3, 1, 4.2, sharex=True)
    top.axhspan(20, 23, color="0.92")
    top.plot(temperature)
    top.set(ylabel="indoors, °C", title="The house stores cheap heat, and coasts through the evening peak")
    middle.stairs(power[1:], color="C3", fill=True)
    middle.set(ylabel="power, kW")
    bottom.stairs(price[:72], color="0.3", baseline=None)
    bottom.set(xlabel="hour", ylabel="price", xticks=hours[:73:12])
    return figure


if __name__ == "__main__":
    canvas.main(run)
