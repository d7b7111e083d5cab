"""What do missing risk markets do to investment, under a cap on mean emissions?"""

import argparse
import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrisk as tr
from torchrisk.games.capacity import simulated_hours

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="a row for each hour: the load in MW, and wind and solar shares")
parser.add_argument("--size", type=int, default=30, help="days to use")
parser.add_argument("--picture", default="risk_markets.png")
args = parser.parse_args()
hours = tr.read_scenarios(args.data) if args.data else simulated_hours(args.size)
year, DAYS = hours.values.reshape(-1, 24, 3), args.size
chosen = year[torch.linspace(0, len(year) - 1, DAYS).long()]
# A security pays on one day, so each row also holds its day's number.
days = tr.Scenarios(torch.cat([chosen, torch.arange(DAYS)[:, None, None].expand(-1, 24, 1)], 2))

# Dollars for a MW and a day, dollars and tonnes for a MWh, and the column with its weather.
PLANTS = {
    "coal": (600, 10, 0.9, None),
    "gas": (250, 45, 0.4, None),
    "peak": (150, 90, 0.6, None),
    "wind": (170, 0, 0.0, 1),
    "solar": (170, 0, 0.0, 2),
}
STRIKE, LOST_LOAD = 100.0, 3000.0
CAP = 0.3 * float(chosen[..., 0].sum(1).mean())  # tonnes a day
POSITIVE, FREE = tr.Box(0, math.inf), tr.Box(-math.inf, math.inf)
#: What each contract pays in each row, `[n, contracts]`, from the prices and the day's number.
CONTRACTS: dict[str, Any] = {
    "none": None,
    "a forward": lambda price, day: price.mean(1, True),
    "an option": lambda price, day: (price - STRIKE).relu().mean(1, True),
    "securities": lambda price, day: (day[:, None] == torch.arange(DAYS)).to(price),
}


class Trader(tr.Agent):
    pays: Any

    def hedge(self, x: Any, others: tr.Others, day: Tensor) -> Any:
        if self.pays is None:
            return 0
        return (others["contracts"] - self.pays(others["power"], day[:, 0, 3])) @ x["position"]


class Investor(Trader):
    fixed: float
    fuel: float
    weather: int | None

    def forward(self, x: Any, others: tr.Others, day: Tensor) -> Any:
        running = ((self.fuel - others["power"]) * x["output"]).sum(1)
        return self.fixed * x["capacity"] + running + self.hedge(x, others, day)

    def subject_to(self, x: Any, others: tr.Others, day: Tensor) -> Any:
        return x["output"] - x["capacity"] * (day[..., self.weather] if self.weather else 1)


class Consumers(Trader):
    def forward(self, x: Any, others: tr.Others, day: Tensor) -> Any:
        return (others["power"] * day[..., 0]).sum(1) + self.hedge(x, others, day)


def emissions(x: Any) -> dict[str, Tensor]:
    tonnes = sum(PLANTS[name][2] * x[name]["output"].sum(1) for name in PLANTS)
    return {"emissions": tr.cvar(tonnes, 1) - CAP}


def shortage(others: tr.Others, day: Tensor) -> Tensor:
    return day[..., 0] - others.sum()["output"]


def market(pays: Any) -> tr.Game:
    hourly, risk, agents = tr.Recourse(np.zeros(24)), tr.MeanCVaR(0.2, 0.5), dict[str, Any]()
    held = {} if pays is None else {"position": 0 * pays(chosen[..., 0], torch.arange(DAYS))[0]}
    for name, (fixed, fuel, _, weather) in PLANTS.items():
        plan = {"capacity": 0.0, "output": hourly} | held
        agents[name] = Investor(plan, {"capacity": POSITIVE, "output": POSITIVE}, days, risk)
        vars(agents[name]).update(fixed=fixed, fuel=fuel, weather=weather, pays=pays)
    agents["power"] = tr.Market(shortage, hourly, tr.Box(0, LOST_LOAD), days)
    if held:
        agents["consumers"] = Consumers(held, None, days, risk)
        agents["consumers"].pays = pays
        agents["contracts"] = tr.Market(lambda o, _: o.sum()["position"], held["position"], FREE)
    return tr.Game(agents, emissions, common_noise=True)


solutions = {name: tr.solve(market(pays)) for name, pays in CONTRACTS.items()}
premiums = {}
for name, solution in solutions.items():
    power, carbon = solution.actions["power"], solution.dual("emissions")
    print(f"{name}: {solution.status}; ${power.mean():.2f} a MWh, and ${carbon:.2f} a tonne")
    if name in ("a forward", "an option"):
        expected = CONTRACTS[name](power, None).mean()
        premiums[name] = float(expected), float(solution.actions["contracts"] - expected)
        print(f"  it pays ${expected:.2f} on average, at a premium of ${premiums[name][1]:.2f}")

figure = Figure(figsize=(13, 4), layout="constrained")
mix, priced, states = figure.subplots(1, 3, width_ratios=[1.25, 0.8, 1])
built = np.array([[s.actions[n]["capacity"].item() for s in solutions.values()] for n in PLANTS])
for name, row, top in zip(PLANTS, built, built.cumsum(0), strict=True):
    mix.bar(list(solutions), row, 0.6, top - row, label=name)
expected, premium = np.array(list(premiums.values())).T
places = np.arange(len(premiums))
priced.bar(places - 0.18, expected, 0.36, color="0.7", label="mean payoff")
bars = priced.bar(places + 0.18, expected + premium, 0.36, color="C9", label="price")
priced.bar_label(bars, [f"{value:+.1f}" for value in premium])
priced.set_xticks(places, list(premiums))
order = solution.actions["power"].mean(1).argsort()
states.bar(np.arange(1, DAYS + 1), solution.actions["contracts"][order], color="C9", label="price")
states.axhline(1 / DAYS, color="0.3", linestyle="--", label="mean payoff")
mix.set(title="What is built, by what is traded", ylabel="MW", ylim=(0, 1.2 * built.sum(0).max()))
priced.set(title="Risk premiums", ylabel="$ a MWh", ylim=(0, 1.4 * (expected + premium).max()))
states.set(
    title="Securities that pay $1 on one day", xlabel="days, by the price of power", ylabel="$"
)
states.set_ylim(0, 1.3 * solution.actions["contracts"].max())
mix.legend(frameon=False, ncols=5, loc="upper center", columnspacing=0.8, handlelength=1)
priced.legend(frameon=False, loc="upper right")
states.legend(frameon=False, loc="upper left")
figure.savefig(args.picture)
