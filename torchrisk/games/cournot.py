"""Cournot competition with a random unit cost."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

import torchrisk as tr
from torchrisk.games.arguments import Numbers, for_members, how_many, named, numbers, risks, vector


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
    population: bool = False,
) -> tr.Game:
    """Firms choose their output under an uncertain unit cost. By default, the paper's game.

    A market's price is its `demand` less the total output there. A firm's unit cost is `unit_cost`
    plus U(0, 1), and its output in all markets is at most its `capacity`. `alphas` are the tails'
    masses (0.4 is the worst 40 %), by default spread from 0.4 to 0.8. `estimator`, `bins` and
    `span` are those of `CVaR`. With `population`, the firms are one `Population` of the name
    "firms", which is the way to have many thousands.
    """
    given = [len(numbers(k, v)) for k, v in {"capacity": capacity, "unit_cost": unit_cost}.items()]
    count = max(2 if alphas is None else len(numbers("alphas", alphas)), *given)
    count = count if firms is None else how_many("firms", firms)
    tails: Any = np.linspace(0.4, 0.8, count).round(12) if alphas is None else alphas
    options: dict[str, Any] = {"estimator": estimator, "bins": bins, "span": span}
    tops = numbers("demand", demand, None if markets is None else how_many("markets", markets))
    noise = Uniform(*torch.tensor([0.0, 1.0], dtype=torch.float64, device="cpu"))
    if population:
        arguments = {"alphas": tails, "capacity": capacity, "unit_cost": unit_cost}
        arrays = [for_members(name, value, count) for name, value in arguments.items()]
        return _as_population(_firm(tops, 0, 1, 0, noise, tr.CVaR(1, **options)), *arrays)
    names = named("firm", count)
    measures = risks(names, tails, **options)
    caps = numbers("capacity", capacity, names)
    costs = numbers("unit_cost", unit_cost, names)
    agents = {
        name: _firm(tops, cap / max(count, 2) / len(tops), cap, cost, noise, risk)
        for name, risk, cap, cost in zip(names, measures, caps, costs, strict=True)
    }
    if len(tops) > 1 or vector([*tops, *caps, *costs, *(r.alpha for r in measures)]).requires_grad:
        return tr.Game(agents)
    # The CVaR of U(0, 1) is 1 - alpha / 2.
    margins = [tops[0] - c - (1 - risk.alpha / 2) for c, risk in zip(costs, measures, strict=True)]
    return tr.Game(
        agents, equilibrium=dict(zip(names, _outputs(margins, caps).tolist(), strict=True))
    )


def _firm(tops: list[Any], start: Any, cap: Any, cost: Any, noise: Any, risk: tr.CVaR) -> Firm:
    if len(tops) == 1:
        firm = Firm(start, tr.Box(0, cap), noise, risk)
    else:
        firm = Firm([start] * len(tops), tr.Budget(cap), noise, risk)
    firm.demand, firm.unit_cost = tops[0] if len(tops) == 1 else vector(tops), cost
    return firm


def _as_population(firm: Firm, alphas: Tensor, caps: Tensor, costs: Tensor) -> tr.Game:
    markets, firm.unit_cost = firm.action.numel(), 0.0
    vary = {"risk.alpha": alphas, "domain.high" if markets == 1 else "domain.total": caps}
    vary |= {"unit_cost": costs, "action": caps.detach() / max(len(caps), 2) / markets}
    firms = {"firms": tr.Population(firm, len(caps), vary)}
    margins = firm.demand - costs - (1 - alphas / 2) if markets == 1 else None
    if margins is None or margins.requires_grad or caps.requires_grad:
        return tr.Game(firms)
    return tr.Game(firms, equilibrium={"firms": _outputs(margins.numpy(), caps.numpy())})


def _outputs(margins: Any, caps: Any) -> np.ndarray:
    """Each firm sells its margin less the total output, which bisection finds."""
    gains, limits, low, high = np.array(margins), np.array(caps), 0.0, float(np.sum(caps))
    while low < (total := (low + high) / 2) < high:
        low, high = (total, high) if (gains - total).clip(0, limits).sum() > total else (low, total)
    return (gains - total).clip(0, limits)
