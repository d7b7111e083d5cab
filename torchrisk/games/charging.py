"""Electric cars that charge when power is cheap, and raise its price by doing so."""

from typing import Any

import numpy as np
from torch import Tensor

import torchrisk as tr
from torchrisk.games.arguments import (
    Numbers,
    as_table,
    for_members,
    how_many,
    named,
    number,
    numbers,
    risks,
)


class Car(tr.Agent):
    congestion: float

    def forward(self, x: Tensor, others: tr.Others, prices: Tensor) -> Tensor:
        return prices @ x + self.congestion / (len(others) + 1) * (x + others.sum()) @ x


def charging(
    cars: int = 20,
    scenarios: Any = None,
    alphas: Any = None,
    *,
    energy: Any = None,
    rate: Numbers = 7.0,
    congestion: float = 0.02,
    population: bool = False,
) -> tr.Game:
    """Cars each take their `energy` over a day, at a price that rises with the fleet's load.

    An hour's price is that in `scenarios`, `[rows, hours]`, plus `congestion` times the mean load
    of a car. By default 250 days of 24 hours are simulated. A car takes at most `rate` in an hour.
    `alphas`, `energy` and `rate` have one number, or one for each car; by default the alphas are
    spread from 0.05 to 1, and the energies from 10 to 50. With `population`, the cars are one
    `Population` of the name "cars", which is the way to have many thousands.
    """
    count = how_many("cars", cars)
    table = simulated_prices(250) if scenarios is None else as_table(scenarios, "[rows, hours]")
    hours, congestion = table.values.shape[1], number("congestion", congestion)
    if alphas is None:
        alphas = np.linspace(0.05, 1, count)
    if energy is None:
        energy = np.random.RandomState(0).uniform(10, 50, count)
    if population:
        given = {"risk.alpha": alphas, "domain.total": energy, "domain.high": rate}
        vary = {path: for_members(path, value, count) for path, value in given.items()}
        car = Car([0.0] * hours, tr.Simplex(), table)
        car.congestion, vary["action"] = congestion, vary["domain.total"].detach() / hours
        return tr.Game({"cars": tr.Population(car, count, vary)}, common_noise=True)
    names = named("car", count)
    needs, rates = numbers("energy", energy, names), numbers("rate", rate, names)
    fleet = {}
    for name, risk, need, most in zip(names, risks(names, alphas), needs, rates, strict=True):
        if not 0 <= need <= most * hours:
            raise tr.TorchriskError(
                f"{name} cannot take an energy of {need:g} in {hours} hours at a rate of {most:g}"
            )
        fleet[name] = Car([need / hours] * hours, tr.Simplex(need, high=most), table, risk)
        fleet[name].congestion = congestion
    return tr.Game(fleet, common_noise=True)


def simulated_prices(days: int) -> tr.Scenarios:
    """Hourly prices that are low at night, and lowest but least sure under the noon sun."""
    random, hours = np.random.RandomState(0), np.arange(24)
    sun, evening = np.exp(-((hours - 13) ** 2) / 10), np.exp(-((hours - 19) ** 2) / 6)
    weather = random.normal(0, 0.6, (days, 1)) * sun + random.normal(0, 0.1, (days, 1))
    usual = 0.2 - 0.09 * sun + 0.15 * evening - 0.04 * np.exp(-((hours - 3) ** 2) / 12)
    prices = usual * np.exp(weather + random.normal(0, 0.15, (days, 24)))
    return tr.Scenarios(prices, columns=[f"{hour:02}:00" for hour in hours])
