"""What does the wind farms' fear of falling short add to the price of power?"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import torchrisk as tr
from torchrisk.games.power_market import simulated_wind

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="the wind as a share of capacity: a row a day, or a row an hour")
parser.add_argument("--size", type=int, default=365, help="days to simulate")
parser.add_argument("--picture", default="power_market.png")
args = parser.parse_args()
wind = tr.read_scenarios(args.data) if args.data else simulated_wind(args.size)

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
for alpha, label in [(1.0, "farms mind the mean"), (0.1, "farms mind the worst 10 % of days")]:
    solution = tr.solve(tr.games.power_market(wind, [alpha, alpha], wind_capacity=250))
    assert solution.prices is not None
    sold, prices = np.stack(list(solution.actions.values())), solution.prices.numpy()
    paid = np.average(prices, weights=sold.sum(0))
    print(f"If {label}, they sell {sold[-2:].sum():,.0f} MWh, and buyers pay {paid:.2f} a MWh.")
    print(f"  {solution.message}")
    left.stairs(prices, baseline=None, label=label, linewidth=1.6)
for name, row, top in zip(solution.actions, sold, sold.cumsum(0), strict=True):
    right.bar(range(24), row, 1, top - row, align="edge", label=name)
left.set(title="Prices", xlabel="hour", ylabel="a MWh")
right.set(title="Who supplies, with the fearful farms", xlabel="hour", ylabel="MW")
left.legend(frameon=False, loc="upper left", fontsize=9)
right.legend(frameon=False, loc="upper left", fontsize=9, ncols=2)
figure.savefig(args.picture)
