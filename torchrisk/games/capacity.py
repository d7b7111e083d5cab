"""Investors who build plants now, and run them once each day's load and weather are known."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrisk as tr
from torchrisk.games.arguments import Numbers, as_table, number, numbers, risks, values_of

HOURS = 24
COLUMNS = ("load", "wind", "solar")


class Investor(tr.Agent):
    fixed: float
    fuel: float
    #: The column of a day that has its share of capacity; 0 for a plant that can always run.
    weather: int

    def forward(self, x: dict[str, Tensor], others: tr.Others, day: Tensor) -> Tensor:
        return self.fixed * x["capacity"] + ((self.fuel - others["power"]) * x["output"]).sum(-1)

    def subject_to(self, x: dict[str, Tensor], others: tr.Others, day: Tensor) -> Tensor:
        return x["output"] - x["capacity"] * (day[:, :, self.weather] if self.weather else 1)


class Power(tr.Market):
    """Consumers give up `flexibility` MW for each dollar of the price."""

    flexibility: Any

    def forward(self, price: Tensor, others: tr.Others, day: Tensor) -> Tensor:
        return super().forward(price, others, day) + self.flexibility / 2 * price.square().sum(-1)


def shortage(others: tr.Others, day: Tensor) -> Tensor:
    return day[:, :, 0] - others.sum()["output"]


def capacity(
    scenarios: Any = None,
    *,
    alphas: Numbers = 1.0,
    plants: Sequence[str] = ("base", "mid", "peak", "wind", "solar"),
    fixed: Numbers = (600.0, 250.0, 150.0, 170.0, 170.0),
    fuel: Numbers = (10.0, 45.0, 90.0, 0.0, 0.0),
    payment: Numbers = 0.0,
    cap: float = 3000.0,
    flexibility: float = 0.0,
) -> tr.Game:
    """Investors choose capacities, and sell each hour's output at the price that clears it.

    A plant costs `fixed` for each MW and day, less any capacity `payment`, and `fuel` for each MWh.
    Those named "wind" and "solar" depend on the weather. Load is lost at the price `cap`, and falls
    by `flexibility` MW for each dollar of the price. Each investor has one of `alphas`. If all are
    1, the answer is that of a planner who minimises the mean cost of a day.

    `scenarios` has a row for each hour from a midnight on. Its columns are the load in MW, and the
    wind and the sun as shares of capacity. It may also be `[days, hours, 3]`. By default, 60 days
    are simulated.
    """
    days = _days(simulated_hours(60) if scenarios is None else as_table(scenarios))
    names, hours = [plants] if isinstance(plants, str) else list(plants), days.values.shape[1]
    if len(set(names)) < len(names) or "power" in names:
        raise tr.TorchriskError(f'plants must have different names, and none "power"; got {names}')
    given = {"fixed": fixed, "payment": payment, "fuel": fuel}
    columns = [numbers(key, value, names) for key, value in given.items()]
    positive, agents = tr.Box(0, math.inf), dict[str, tr.Agent]()
    for name, risk, rent, paid, price in zip(names, risks(names, alphas), *columns, strict=True):
        plan = {"capacity": 0, "output": tr.Recourse(np.zeros(hours))}
        agents[name] = plant = Investor(plan, dict.fromkeys(plan, positive), days, risk)
        plant.fixed, plant.fuel = rent - paid, price
        plant.weather = COLUMNS.index(name) if name in COLUMNS[1:] else 0
    prices = tr.Box(0, number("cap", cap))
    agents["power"] = market = Power(shortage, tr.Recourse(np.zeros(hours)), prices, days)
    market.flexibility = number("flexibility", flexibility)
    if market.flexibility < 0:
        raise tr.TorchriskError(f"flexibility must be at least 0, got {flexibility}")
    return tr.Game(agents, common_noise=True)


def _days(table: tr.Scenarios | tr.Replay) -> tr.Scenarios:
    """`[days, hours, 3]`."""
    values, columns = values_of(table), [name.lower() for name in table.columns or ()]
    if set(COLUMNS) <= set(columns):
        values = values[..., [columns.index(name) for name in COLUMNS]]
    elif (
        set(COLUMNS) & set(columns) or values.shape[-1] != len(COLUMNS) or values.ndim not in (2, 3)
    ):
        raise tr.TorchriskError(
            f"the scenarios must have the columns {', '.join(COLUMNS)}; got "
            f"{table.columns or list(values.shape)}"
        )
    odds = getattr(table, "probabilities", None)
    if values.ndim == 2 and (len(values) % HOURS or odds is not None):
        raise tr.TorchriskError(
            f"the scenarios must have {HOURS} rows for each day, and no probabilities, which "
            f"belong to days; they have {len(values):,} rows"
        )
    if values.min() < 0 or values[..., 1:].max() > 1:
        raise tr.TorchriskError(
            "the load must be at least 0, and the wind and the sun must be shares from 0 to 1"
        )
    return tr.Scenarios(values if values.ndim == 3 else values.reshape(-1, HOURS, 3), odds)


def simulated_hours(days: int, seed: int = 0) -> tr.Scenarios:
    """Load that peaks in the evening and on hot days, wind that drifts, and sun through clouds."""
    random, hours = np.random.RandomState(seed), np.arange(HOURS)
    heat, clouds = random.gamma(2, 0.07, (days, 1)), random.beta(5, 2, (days, 1))
    shape = 1 + (0.25 + heat) * np.exp(-((hours - 17) ** 2) / 30)
    load = 3200 * (1 + heat) * shape * random.normal(1, 0.01, (days, HOURS))
    drift = random.normal(-0.5, 1.1, (days, 1)) + random.normal(0, 0.25, (days, HOURS)).cumsum(1)
    sun = clouds * np.cos((hours - 12) * np.pi / 13).clip(0)
    values = np.stack([load, 1 / (1 + np.exp(-drift)), sun], 2).reshape(-1, 3)
    return tr.Scenarios(torch.from_numpy(values), columns=list(COLUMNS))
