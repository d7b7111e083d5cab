"""Will a fleet of electric cars use the cheap noon sun, if their owners fear a dear day?"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import torchrisk as tr
from torchrisk.games.charging import simulated_prices

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="prices a kWh: a row a day, and a column an hour")
parser.add_argument("--size", type=int, default=600, help="cars")
parser.add_argument("--picture", default="charging.png")
args = parser.parse_args()
prices = tr.read_scenarios(args.data) if args.data else simulated_prices(250)

owners = {"mind the worst 10 %": 0.1, "mind the worst 70 %": 0.7, "mind the mean": 1.0}
alphas = np.resize(list(owners.values()), args.size)
solution = tr.solve(tr.games.charging(args.size, prices, alphas.tolist()))
print(solution)

loads, usual = np.stack(list(solution.actions.values())), prices.values.numpy()
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
hours, below = range(usual.shape[1]), np.zeros(usual.shape[1])
left.fill_between(hours, *np.percentile(usual, [5, 95], 0), alpha=0.25, label="9 days in 10")
left.plot(hours, usual.mean(0), label="mean")
for label, alpha in owners.items():
    load = loads[alphas == alpha].sum(0)
    print(f"Owners who {label} pay {usual.mean(0) @ load / load.sum():.3f} a kWh, and congestion.")
    right.bar(hours, load, 1, below, label=f"owners who {label}")
    below = below + load
left.set(title="Prices", xlabel="hour", ylabel="a kWh")
right.set(title=f"The load of {args.size:,} cars", xlabel="hour", ylabel="kW", ymargin=0.3)
left.legend(frameon=False, loc="upper left")
right.legend(frameon=False, loc="upper left", fontsize=9)
figure.savefig(args.picture)
