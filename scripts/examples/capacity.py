"""What do cautious investors build, and which capacity payment keeps the lights on?"""

import argparse
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import torchrisk as tr
from torchrisk.games.capacity import simulated_hours

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="a row for each hour: the load in MW, and wind and solar shares")
parser.add_argument("--size", type=int, default=120, help="days to simulate")
parser.add_argument("--picture", default="capacity.png")
args = parser.parse_args()
hours = tr.read_scenarios(args.data) if args.data else simulated_hours(args.size)
PLANTS, FIRM = ["base", "mid", "peak", "wind", "solar"], torch.tensor([1, 1, 1, 0, 0])
FLEXIBILITY = 0.05  # MW that consumers give up for each dollar; with none, capacities move in jumps


def outcome(weight: float, payment: Any = 0.0, **options: Any) -> tuple[tr.Solution, Any]:
    """The solution if investors give this weight to their worst 20 % of days, and the lost load."""
    game = tr.games.capacity(hours, payment=payment * FIRM, flexibility=FLEXIBILITY)
    for name in PLANTS:
        game[name].risk = tr.MeanCVaR(0.2, weight)
    solution, load = tr.solve(game, **options), game["power"].noise.values[..., 0]
    demand = load - FLEXIBILITY * solution.actions["power"]
    supply = sum(solution.actions[name]["output"] for name in PLANTS)
    return solution, 365 * (demand - supply).relu().sum(1).mean()  # MWh a year


cases = {"neutral": outcome(0.0), "cautious": outcome(0.4), "very cautious": outcome(0.7)}
target, (solution, lost) = cases["neutral"][1], cases["very cautious"]

# Newton's method on the payment, kept between one that is too low and one that is too high.
low, high, payment, trail = 0.0, 150.0, 0.0, []
for _ in range(12):
    paid = torch.tensor(payment, dtype=torch.float64, requires_grad=True)
    solution, lost = outcome(0.7, paid, start=solution, differentiable=True)
    lost, slope = lost.detach(), float(torch.autograd.grad(lost, paid)[0])
    trail.append((payment, float(lost)))
    if abs(lost - target) < 0.01 * target + 1:
        break
    low, high = (payment, high) if lost > target else (low, payment)
    newton = payment - float(lost - target) / min(slope, -1e-9)
    payment = newton if low < newton < high else (low + high) / 2
cases[f"very cautious,\npaid ${trail[-1][0]:.0f}"] = solution, lost

figure = Figure(figsize=(13, 4), layout="constrained")
mix, prices, search = figure.subplots(1, 3, width_ratios=[1.25, 1, 1])
built = np.array([[s.actions[n]["capacity"].item() for s, _ in cases.values()] for n in PLANTS])
for name, row, top in zip(PLANTS, built, built.cumsum(0), strict=True):
    mix.bar(list(cases), row, 0.6, top - row, label=name)
for (label, (answer, shed)), color in zip(cases.items(), ["k", "C9", "C6", "C8"], strict=True):
    label, price = label.replace("\n", " "), answer.actions["power"].detach().flatten()
    print(f"{label}: a mean price of ${price.mean():.2f}, and {shed:,.0f} MWh lost in a year")
    shares = np.arange(1, len(price) + 1) / len(price)
    prices.loglog(100 * shares, price.sort(descending=True).values, color, label=label)
print(solution.message)
search.plot(*zip(*sorted(trail), strict=True), "o-", label="solves")
search.axhline(target, color="k", linestyle="--", label="with neutral investors")
mix.set(title="What is built", ylabel="MW", ylim=(0, 1.2 * built.sum(0).max()))
prices.set(title="Price duration curves", xlabel="% of hours at or above", ylabel="$ a MWh", ylim=5)
search.set(
    title="Lost load, if very cautious", xlabel="payment, $ a MW and day", ylabel="MWh a year"
)
mix.legend(frameon=False, ncols=5, loc="upper center", columnspacing=0.8, handlelength=1)
prices.legend(frameon=False, fontsize=9, loc="lower left")
search.legend(frameon=False, fontsize=9)
figure.savefig(args.picture)
