"""How does a cautious owner run a reservoir, when the coming months' rain is unknown?"""

import argparse
import math

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrisk as tr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="inflows in GWh: a row for each path, a column for each month")
parser.add_argument("--size", type=int, default=2000, help="paths to simulate")
parser.add_argument("--picture", default="storage.png")
args = parser.parse_args()
if args.data:
    paths = tr.read_scenarios(args.data).values.numpy()
else:
    paths = 150 * np.exp(np.random.default_rng(0).normal(0, 0.3, (args.size, 6)).cumsum(1))
months = paths.shape[1]

# The first month is known. Each later one splits every node's paths into the drier and the wetter.
inflows, labels = tr.scenario_tree(paths, [1] + [2] * (months - 1))
ROOM, DEMAND = 4 * paths[:, 0].mean(), 6 * paths[:, 0].mean()  # GWh, and GWh a month


class Reservoir(tr.Agent):
    """Water that is left at the end is worth $50 a MWh. Costs are in thousands of dollars."""

    def level(self, x: dict[str, Tensor], inflow: Tensor) -> Tensor:
        return ROOM / 2 + (inflow - x["sold"] - x["spilled"]).cumsum(1)

    def forward(self, x: dict[str, Tensor], others: tr.Others, inflow: Tensor) -> Tensor:
        wear = 0.01 * x["sold"].square()
        return (wear - others["power"] * x["sold"]).sum(1) - 50 * self.level(x, inflow)[:, -1]

    def subject_to(self, x: dict[str, Tensor], others: tr.Others, inflow: Tensor) -> list[Tensor]:
        return [-self.level(x, inflow), self.level(x, inflow) - ROOM]


class Thermal(tr.Agent):
    def forward(self, x: dict[str, Tensor], others: tr.Others, inflow: Tensor) -> Tensor:
        return ((10 + 50 * x["sold"] / DEMAND - others["power"]) * x["sold"]).sum(1)


plan, positive = tr.Recourse(torch.zeros(months), given=labels), tr.Box(0, math.inf)
owners = {
    name: Reservoir({"sold": plan, "spilled": plan}, positive, inflows, risk)
    for name, risk in [("neutral", tr.Mean()), ("cautious", tr.MeanCVaR(0.2, 0.8))]
}
thermal = Thermal({"sold": plan}, positive, inflows)
power = tr.Market(lambda others, _: DEMAND - others.sum()["sold"], plan, noise=inflows)
solution = tr.solve(tr.Game({**owners, "thermal": thermal, "power": power}, common_noise=True))
print(solution)

figure = Figure(figsize=(13, 4), layout="constrained")
rain, prices, levels = figure.subplots(1, 3, sharex=True)
month = np.arange(1, months + 1)
rain.plot(month, inflows.values.T, "C7", linewidth=0.7)
prices.plot(month, solution.actions["power"].T, "C7", linewidth=0.7)
for name, owner in owners.items():
    level = owner.level(solution.actions[name], inflows.values).numpy()
    mean = np.average(level, 0, inflows.probabilities)
    (line,) = levels.plot(month, mean, label=f"{name}: mean, and range")
    levels.fill_between(month, level.min(0), level.max(0), color=line.get_color(), alpha=0.15)
rain.set(title="The tree of inflows", xlabel="month", ylabel="GWh")
prices.set(title="Prices at its nodes", xlabel="month", ylabel="$ a MWh")
levels.set(title="Water in store", xlabel="month", ylabel="GWh")
levels.legend(frameon=False, fontsize=9)
figure.savefig(args.picture)
