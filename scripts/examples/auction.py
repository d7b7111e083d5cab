"""Which keywords does a cautious advertiser leave to bolder ones, when all have budgets?"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

import torchrisk as tr


class Advertiser(tr.Agent):
    """It gets a keyword's clicks in proportion to its bid. The platform's own bid is `reserve`."""

    reserve: float

    def forward(self, bids: Tensor, others: tr.Others, values: Tensor) -> Tensor:
        return bids.sum() - values @ (bids / (bids + others.sum() + self.reserve))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="the value of all clicks: a row a day, and a column a keyword")
parser.add_argument("--size", type=int, default=2000, help="days to simulate")
parser.add_argument("--picture", default="auction.png")
args = parser.parse_args()
swings = {"socks": 0.1, "boots": 0.3, "sandals": 0.5, "umbrellas": 0.8, "skis": 1.1, "fads": 1.5}
sigma = np.array(list(swings.values()))
simulated = np.random.default_rng(0).lognormal(np.log(1000) - sigma**2 / 2, sigma, (args.size, 6))
values = (
    tr.read_scenarios(args.data) if args.data else tr.Scenarios(simulated, columns=list(swings))
)

keywords, worth = values.values.shape[1], float(values.values.sum(1).mean())
advertisers = {}
for name, alpha, share in [("cautious", 0.3, 0.1), ("steady", 0.7, 0.1), ("bold", 1.0, 0.15)]:
    budget = tr.Budget(share * worth)
    advertisers[name] = Advertiser(np.zeros(keywords), budget, values, tr.CVaR(alpha))
    advertisers[name].reserve = reserve = 0.02 * worth / keywords

solution = tr.solve(tr.Game(advertisers))
print(solution)
bids = np.stack(list(solution.actions.values()))
print(f"\nThe platform earns {bids.sum():,.0f} a day, of clicks that are worth {worth:,.0f}.")

order = (values.values.std(0) / values.values.mean(0)).argsort().numpy()
shares = (bids / (bids.sum(0) + reserve))[:, order]
figure = Figure(figsize=(8, 3.8), layout="constrained")
axes = figure.subplots()
for name, row, top in zip(advertisers, shares, shares.cumsum(0), strict=True):
    axes.bar(range(keywords), row, bottom=top - row, label=name)
labels = np.array(values.columns or range(keywords))[order]
axes.set_xticks(range(keywords), labels, parse_math=False, rotation=90 * (keywords > 8))
axes.set(xlabel="keywords, from the surest to the least sure", ylabel="share of the clicks")
figure.legend(loc="outside right upper", reverse=True)
figure.savefig(args.picture)
