"""Hydro against thermal over six stages: what do nested risk, and trade in risk, change?"""

import argparse
import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrisk as tr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="inflows in GWh: a row for each path, a column for each month")
parser.add_argument("--size", type=int, default=2000, help="paths to simulate")
parser.add_argument("--picture", default="hydro.png")
args = parser.parse_args()
if args.data:
    paths = tr.read_scenarios(args.data).values.numpy()
else:
    moves = np.random.default_rng(0).normal(0, 0.35, (args.size, 6))
    paths = 300 * np.exp(moves.cumsum(1) - np.arange(1, 7) * 0.35**2 / 2)
months, USUAL = paths.shape[1], paths.mean()
inflows, labels = tr.scenario_tree(paths, [1] + [2] * (months - 1))
# A security pays $1 if the next month is the drier, or the wetter, of its node's two.
branch = torch.nn.functional.one_hot(labels % 2, 2)
weather = tr.Scenarios(torch.cat([inflows.values[..., None], branch], 2), inflows.probabilities)
ROOM, DEMAND, POSITIVE = 4 * USUAL, 2.5 * USUAL, tr.Box(0, math.inf)


class Trader(tr.Agent):
    """Costs are in thousands of dollars, and prices in dollars a MWh."""

    def forward(self, x: Any, others: tr.Others, xi: Tensor) -> Tensor:
        costs = self.running(x, others["power"], xi)
        if "held" not in x:
            return costs
        return costs + ((others["securities"] - xi[:, 1:, 1:]) * x["held"]).sum((1, 2))

    def running(self, x: Any, price: Tensor, xi: Tensor) -> Tensor:
        raise NotImplementedError


def level(x: Any, xi: Tensor) -> Tensor:
    return ROOM / 2 + (xi[..., 0] - x["sold"] - x["spilled"]).cumsum(1)


class Hydro(Trader):
    """Water that is left at the end is worth $40 a MWh."""

    def running(self, x: Any, price: Tensor, xi: Tensor) -> Tensor:
        return ((2 * x["sold"] / USUAL - price) * x["sold"]).sum(1) - 40 * level(x, xi)[:, -1]

    def subject_to(self, x: Any, others: tr.Others, xi: Tensor) -> Any:
        return {"empty": -level(x, xi), "full": level(x, xi) - ROOM}


class Thermal(Trader):
    def running(self, x: Any, price: Tensor, xi: Tensor) -> Tensor:
        return ((10 + 20 * x["sold"] / USUAL - price) * x["sold"]).sum(1)


class Retailer(Trader):
    """It must buy the demand. Its one choice is to ration some, at $300 a MWh."""

    def running(self, x: Any, price: Tensor, xi: Tensor) -> Tensor:
        return (price * (DEMAND - x["sold"]) + 300 * x["sold"]).sum(1)


def market(risk: tr.RiskMeasure, trades: bool) -> tr.Game:
    monthly = tr.Recourse(torch.zeros(months), labels)
    held = {"held": tr.Recourse(torch.zeros(months - 1, 2), labels[:, :-1])} if trades else {}
    agents: dict[str, Any] = {}
    for kind, parts in ((Hydro, ["sold", "spilled"]), (Thermal, ["sold"]), (Retailer, ["sold"])):
        plan, domains = dict.fromkeys(parts, monthly) | held, dict.fromkeys(parts, POSITIVE)
        agents[kind.__name__.lower()] = kind(plan, domains, weather, risk)
    agents["power"] = tr.Market(lambda o, _: DEMAND - o.sum()["sold"], monthly, noise=weather)
    if trades:
        agents["securities"] = tr.Market(lambda o, _: o.sum()["held"], held["held"], noise=weather)
    return tr.Game(agents, common_noise=True)


cautious = 0.6 * tr.Mean() + 0.4 * tr.CVaR(0.3)
risks = {"risk of the total": cautious, "nested risk": tr.Nested(cautious, labels)}
solutions = {"neutral": tr.solve(market(tr.Mean(), trades=False))}
for name, risk in risks.items():
    solutions[name] = tr.solve(market(risk, trades=False))
    solutions[f"{name}, with securities"] = tr.solve(market(risk, trades=True))

figure = Figure(figsize=(13, 4.4), layout="constrained")
means, dry, water = figure.subplots(1, 3, sharex=True)
month, driest = np.arange(1, months + 1), int(inflows.values.sum(1).argmin())
for (name, solution), style in zip(
    solutions.items(), ["k:", "C0--", "C0-", "C1--", "C1-"], strict=True
):
    price, stored = solution.actions["power"], level(solution.actions["hydro"], weather.values)
    print(f"{name}: {solution.status}; ${price[0, 0]:.2f} a MWh in the first month")
    means.plot(month, np.average(price, 0, weather.probabilities), style, label=name)
    dry.plot(month, price[driest], style)
    water.plot(month, np.average(stored, 0, weather.probabilities), style)
means.set(title="The mean price", xlabel="month", ylabel="$ a MWh")
dry.set(title="The price on the driest path", xlabel="month", ylabel="$ a MWh")
water.set(title="The mean water in store", xlabel="month", ylabel="GWh")
figure.legend(loc="outside lower center", ncols=5, frameon=False)
figure.savefig(args.picture)
