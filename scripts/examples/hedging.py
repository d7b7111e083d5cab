"""How should the seller of a call hedge it when each trade has a fee, and the tail is what counts?

The hedge is a recurrent network, which sees the prices so far.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Normal

import torchrisk as tr

WEEKS, VOLATILITY, FEE = 12, 0.03, 0.005  # of a week's return, and of the value that is traded
STRIKE, ALPHA = 100.0, 0.1
RETURNS = Normal(torch.full((WEEKS,), -(VOLATILITY**2) / 2), VOLATILITY)
LEFT = VOLATILITY * torch.arange(WEEKS, 0, -1).sqrt()  # the volatility until expiry


class Hedge(nn.Module):
    """From the prices `[n, weeks]` to the shares that are held through each week."""

    def __init__(self) -> None:
        super().__init__()
        self.memory, self.shares = nn.GRU(2, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, prices: Tensor) -> Tensor:
        left = LEFT.to(prices).expand_as(prices)
        signals = torch.stack([(prices / STRIKE).log() / left, left / LEFT[0]], -1)
        return self.shares(self.memory(signals)[0])[..., 0].sigmoid()


def black_scholes(prices: Tensor) -> Tensor:
    return torch.special.ndtr((prices / STRIKE).log() / LEFT + LEFT / 2)


def paths(returns: Tensor) -> Tensor:
    return STRIKE * nn.functional.pad(returns, (1, 0)).cumsum(1).exp()


class Seller(tr.Agent):
    def forward(self, hedge: Hedge, others: tr.Others, returns: Tensor) -> Tensor:
        prices = paths(returns)
        held = hedge(prices[:, :-1])
        traded = nn.functional.pad(held, (1, 0)).diff().abs() * prices[:, :-1]
        return (prices[:, -1] - STRIKE).relu() + (FEE * traded - held * prices.diff()).sum(1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=600, help="episodes of training")
parser.add_argument("--picture", default="hedging.png")
args = parser.parse_args()
torch.manual_seed(0)
seller = Seller(Hedge(), noise=RETURNS, risk=tr.CVaR(ALPHA))
game = tr.Game({"seller": seller})
run = tr.learn(game, tr.Minibatch(), episodes=args.size)
run.copy_to(game)
print(run.message)

figure = Figure(figsize=(9, 3.6), layout="constrained")
histogram, holdings = figure.subplots(1, 2)
fresh, week, risks = RETURNS.sample((20_000,)), WEEKS // 2, {}
prices, hedges = paths(fresh)[:500, :-1], {"Black-Scholes": black_scholes, "network": seller.action}
with torch.no_grad():
    for name, hedge in hedges.items():
        costs = seller(hedge, None, fresh)
        risks[name] = float(tr.cvar(costs, ALPHA))
        print(f"{name}: mean cost ${costs.mean():.2f}, worst tenth ${risks[name]:.2f}")
        label = f"{name}: CVaR {risks[name]:.2f}"
        histogram.hist(costs, 80, range=(0, 12), density=True, histtype="step", lw=1.3, label=label)
        holdings.plot(prices[:, week], hedge(prices)[:, week], ".", ms=3, label=name)
histogram.set(title="The call's cost on fresh paths", xlabel="payoff less the hedge's gain ($)")
histogram.set(ylabel="density", ylim=(0, 1.25 * histogram.get_ylim()[1]))
holdings.set(title=f"The hedge after {week} weeks", xlabel="price ($)", ylabel="shares held")
for axes in (histogram, holdings):
    axes.legend(frameon=False)
figure.savefig(args.picture)
