"""Wind producers in a day-ahead market."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Kumaraswamy

import torchrisk as tr
from torchrisk.games.arguments import Numbers, named, number, numbers, on_rows_of, risks, values_of


class Producer(tr.Agent):
    capacity: float
    prices: dict[str, float]

    def forward(self, bid: Tensor, others: tr.Others, wind: Tensor) -> Tensor:
        p = self.prices
        income = (p["price"] - p["slope"] * (bid + others.sum())) * bid
        short = bid - self.capacity * wind
        return p["surplus"] * short + (p["shortfall"] - p["surplus"]) * short.relu() - income


def wind(
    scenarios: Any = None,
    alphas: Numbers = (0.1, 0.3, 1.0),
    capacity: Numbers = 100.0,
    price: float = 60.0,
    slope: float = 0.1,
    shortfall: float = 80.0,
    surplus: float = 20.0,
) -> tr.Game:
    """Wind producers bid a day ahead, and settle their imbalance at a penalty.

    The day-ahead price is `price - slope * total bid`. Missing energy is bought at `shortfall`, and
    extra energy sold at `surplus`. The wind is a share of `capacity`: Kumaraswamy(2, 3), or
    `scenarios` with one column for all producers or one for each. `alphas` has each producer's tail
    mass (0.1 is the worst 10 %).
    """
    given = {"price": price, "slope": slope, "shortfall": shortfall, "surplus": surplus}
    prices = {key: number(key, value) for key, value in given.items()}
    names = named("producer", len(numbers("alphas", alphas)))
    winds: list[Any] = [
        Kumaraswamy(*torch.tensor([2.0, 3.0], dtype=torch.float64, device="cpu"))
    ] * len(names)
    if scenarios is not None:
        table = tr.Scenarios(scenarios)
        shares = values_of(table).reshape(len(table), -1)
        if shares.shape[1] not in (1, len(names)) or shares.min() < 0 or shares.max() > 1:
            raise tr.TorchriskError(
                f"the scenarios must be shares of capacity from 0 to 1, in 1 or {len(names)} "
                f"columns; got {shares.shape[1]}, from {shares.min():g} to {shares.max():g}"
            )
        winds = [on_rows_of(table, s) for s in shares.expand(-1, len(names)).T]
    producers, sizes = {}, numbers("capacity", capacity, names)
    for name, risk, size, noise in zip(names, risks(names, alphas), sizes, winds, strict=True):
        producers[name] = Producer(size / 2, tr.Box(0, size), noise, risk)
        producers[name].capacity, producers[name].prices = size, prices
    return tr.Game(producers)
