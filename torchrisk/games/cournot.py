"""Cournot competition with a random unit cost."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

import torchrisk as tr
from torchrisk.games.arguments import Numbers, how_many, named, numbers, risks, vector


class Firm(tr.Agent):
    demand: Any  # the price at which nothing is sold, in each market
    unit_cost: float
    risk: tr.CVaR

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        margin = self.demand - x - others.sum() - self.unit_cost
        return 1 - (margin * x).sum() + xi * x.sum()

    def true_var(self, x: Tensor, others: tr.Others) -> Tensor:
        return self(x, others, 1 - self.risk.alpha)


def cournot(
    alphas: Numbers | None = None,
    *,
    firms: int | None = None,
    markets: int | None = None,
    capacity: Numbers = 1.0,
    demand: Numbers = 2.0,
    unit_cost: Numbers = 0.2,
    estimator: str = "exact",
    bins: int | None = None,
    span: tuple[float, float] | None = None,
) -> tr.Game:
    """Firms choose their output under an uncertain unit cost. By default, the paper's game.

    A market's price is its `demand` less the total output there. A firm's unit cost is `unit_cost`
    plus U(0, 1), and its output in all markets is at most its `capacity`. `alphas` are the tails'
    masses (0.4 is the worst 40 %), by default spread from 0.4 to 0.8. The last three arguments
    are those of `CVaR`.
    """
    given = [len(numbers(k, v)) for k, v in {"capacity": capacity, "unit_cost": unit_cost}.items()]
    count = max(2 if alphas is None else len(numbers("alphas", alphas)), *given)
    names = named("firm", count if firms is None else how_many("firms", firms))
    spread = np.linspace(0.4, 0.8, len(names)).round(12)
    measures = risks(
        names, spread if alphas is None else alphas, estimator=estimator, bins=bins, span=span
    )
    tops = numbers("demand", demand, None if markets is None else how_many("markets", markets))
    caps = numbers("capacity", capacity, names)
    costs = numbers("unit_cost", unit_cost, names)
    noise = Uniform(*torch.tensor([0.0, 1.0], dtype=torch.float64, device="cpu"))
    agents = {}
    for name, risk, cap, cost in zip(names, measures, caps, costs, strict=True):
        start = cap / max(len(names), 2) / len(tops)
        if len(tops) == 1:
            firm = agents[name] = Firm(start, tr.Box(0, cap), noise, risk)
            firm.demand = tops[0]
        else:
            firm = agents[name] = Firm([start] * len(tops), tr.Budget(cap), noise, risk)
            firm.demand = vector(tops)
        firm.unit_cost = cost
    if len(tops) > 1 or vector([*tops, *caps, *costs, *(r.alpha for r in measures)]).requires_grad:
        return tr.Game(agents)
    # The CVaR of U(0, 1) is 1 - alpha / 2.
    margins = [tops[0] - c - (1 - risk.alpha / 2) for c, risk in zip(costs, measures, strict=True)]
    return tr.Game(agents, equilibrium=dict(zip(names, _outputs(margins, caps), strict=True)))


def _outputs(margins: list[float], caps: list[float]) -> list[float]:
    """Each firm sells its margin less the total output, which bisection finds."""
    gains, limits, low, high = np.array(margins), np.array(caps), 0.0, sum(caps)
    while low < (total := (low + high) / 2) < high:
        low, high = (total, high) if (gains - total).clip(0, limits).sum() > total else (low, total)
    return (gains - total).clip(0, limits).tolist()
