"""Funds that crowd each other out of the same assets."""

from typing import Any

import numpy as np
from torch import Tensor

import torchrisk as tr
from torchrisk.games.arguments import Numbers, named, number, numbers, risks


class Fund(tr.Agent):
    crowding: float

    def forward(self, w: Tensor, others: tr.Others, returns: Tensor) -> Tensor:
        return self.crowding * (w @ (w + others.sum())) - returns @ w


def portfolio(
    scenarios: Any = None, alphas: Numbers = (0.05, 0.2, 0.5), crowding: float = 0.005
) -> tr.Game:
    """Funds choose long-only weights, and pay for holding what the others hold.

    Fund i's cost is `-r·w_i + crowding * w_i·(w_1 + ... + w_N)`. `scenarios` holds the returns r,
    `[days, assets]`; by default they are simulated. `alphas` has each fund's tail mass (0.05 is the
    worst 5 % of days).
    """
    if scenarios is None:
        scenarios = simulated_returns(2000, 6)
    if not isinstance(scenarios, tr.Scenarios | tr.Replay):
        scenarios = tr.Scenarios(scenarios)
    if scenarios.values.ndim != 2:
        shape = list(scenarios.values.shape)
        raise tr.TorchriskError(f"the returns must have shape [days, assets], got {shape}")
    assets = scenarios.values.shape[1]
    names = named("fund", len(numbers("alphas", alphas)))
    funds = {}
    for name, risk in zip(names, risks(names, alphas), strict=True):
        funds[name] = Fund([1 / assets] * assets, tr.Simplex(), scenarios, risk)
        funds[name].crowding = number("crowding", crowding)
    return tr.Game(funds)


def simulated_returns(days: int, assets: int) -> tr.Scenarios:
    """Heavy-tailed daily returns with one common factor."""
    random = np.random.RandomState(0)  # the one NumPy generator whose stream is frozen
    exposure, own = random.uniform(0.3, 1.2, assets), np.linspace(0.5, 1.5, assets)
    shocks = exposure * random.standard_t(4, (days, 1)) + own * random.standard_t(4, (days, assets))
    return tr.Scenarios(0.0005 * own + 0.008 * shocks, columns=named("asset", assets))
