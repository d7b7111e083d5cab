"""A day-ahead market for power, whose prices clear each hour's demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrisk as tr
from torchrisk.games.arguments import (
    Numbers,
    as_table,
    named,
    number,
    numbers,
    risks,
    values_of,
    vector,
)

HOURS = 24


class Generator(tr.Agent):
    cost: float
    slope: float

    def forward(self, output: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return ((self.cost + self.slope / 2 * output) * output).sum()


class WindFarm(tr.Agent):
    capacity: float
    shortfall: float
    surplus: float

    def forward(self, bid: Tensor, others: tr.Others, wind: Tensor) -> Tensor:
        short = bid - self.capacity * wind
        return (self.surplus * short + (self.shortfall - self.surplus) * short.relu()).sum(-1)


@dataclass
class Clearing:
    demand: Tensor

    def __call__(self, actions: dict[str, Tensor]) -> Tensor:
        supply = torch.stack(list(actions.values())).sum(0)
        return self.demand.to(supply) - supply


def power_market(
    scenarios: Any = None,
    alphas: Numbers = (0.2, 0.5),
    *,
    demand: Numbers | None = None,
    capacity: Numbers = (400.0, 300.0, 300.0),
    ramp: Numbers = (30.0, 60.0, 200.0),
    cost: Numbers = (15.0, 35.0, 60.0),
    slope: Numbers = (0.02, 0.05, 0.1),
    wind_capacity: Numbers = 150.0,
    shortfall: float = 120.0,
    surplus: float = 5.0,
) -> tr.Game:
    """Generators and wind farms sell 24 hours of power, at the prices that clear the demand.

    A generator's marginal cost is `cost + slope * output`. Its output is at most `capacity`, and
    changes by at most `ramp` from one hour to the next. A wind farm buys missing energy at
    `shortfall` and sells extra energy at `surplus`; `alphas` has each farm's tail mass. All take
    the prices as given, and their `risk` leaves out what they earn at those.

    `scenarios` has the wind as a share of `wind_capacity`: a day of 24 hours in each row, or one
    row for each hour from a midnight on, with one column for all farms or one for each. By default
    it is simulated. `demand` has a number for each hour, and by default peaks in the evening.
    """
    shortfall, surplus = number("shortfall", shortfall), number("surplus", surplus)
    if shortfall < surplus:
        raise tr.TorchriskError("shortfall must be at least surplus, or the cost is not convex")
    plants = named("generator", len(numbers("capacity", capacity)))
    given = {"capacity": capacity, "ramp": ramp, "cost": cost, "slope": slope}
    columns = [numbers(key, value, plants) for key, value in given.items()]
    agents: dict[str, tr.Agent] = {}
    rise = np.diff(np.eye(HOURS), axis=0)
    for name, most, step, first, steepness in zip(plants, *columns, strict=True):
        if min(most, step, steepness) < 0:
            raise tr.TorchriskError(f"the capacity, ramp and slope of {name} must be at least 0")
        domain = tr.Polytope(np.vstack([rise, -rise]), [step] * 2 * len(rise), low=0, high=most)
        agents[name] = plant = Generator([most / 2] * HOURS, domain)
        plant.cost, plant.slope = first, steepness
    farms = named("wind", len(numbers("alphas", alphas)))
    sizes, winds = numbers("wind_capacity", wind_capacity, farms), _winds(scenarios, len(farms))
    for name, risk, size, wind in zip(farms, risks(farms, alphas), sizes, winds, strict=True):
        agents[name] = farm = WindFarm([size / 2] * HOURS, tr.Box(0, size), wind, risk)
        farm.capacity, farm.shortfall, farm.surplus = size, shortfall, surplus
    hours = np.arange(HOURS)
    usual = 450 + 200 * np.exp(-((hours - 9) ** 2) / 12) + 380 * np.exp(-((hours - 19) ** 2) / 10)
    load = numbers("demand", usual if demand is None else demand, HOURS)
    clearing = Clearing(vector(load))
    return tr.Game(agents, equalities=clearing, common_noise=True)


def _winds(scenarios: Any, farms: int) -> list[Any]:
    """Each farm's `[days, hours]`."""
    table = simulated_wind(200) if scenarios is None else as_table(scenarios)
    shares = values_of(table).reshape(len(table), -1)
    if shares.min() < 0 or shares.max() > 1:
        raise tr.TorchriskError(
            "the wind must be a share of capacity from 0 to 1; got values from "
            f"{shares.min():g} to {shares.max():g}"
        )
    if shares.shape[1] == HOURS:
        return [table] * farms
    if shares.shape[1] not in (1, farms) or len(shares) % HOURS:
        raise tr.TorchriskError(
            f"the wind must have {HOURS} columns and a row for each day; or {HOURS} rows for each "
            f"day, and 1 or {farms} columns. It has {len(shares)} rows of {shares.shape[1]}"
        )
    if getattr(table, "probabilities", None) is not None:
        raise tr.TorchriskError("probabilities belong to days; give the wind a row for each day")
    winds = [tr.Scenarios(series.reshape(-1, HOURS)) for series in shares.T]
    return winds * (farms // len(winds))


def simulated_wind(days: int) -> tr.Scenarios:
    """Wind that drifts through the day, and is strongest at night."""
    random = np.random.RandomState(0)
    drift = random.normal(0, 0.7, (days, 1)) + random.normal(0, 0.2, (days, HOURS)).cumsum(1)
    strength = drift + 0.4 * np.cos(2 * np.pi * np.arange(HOURS) / HOURS)
    return tr.Scenarios(1 / (1 + np.exp(-strength)))
