"""How do bidders who fear ending with nothing bid in a first-price auction?

Each knows only its own value, and its bidding rule is a small network.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Uniform

import torchrisk as tr

TOP = 1000.0  # dollars; values are uniform up to this


class Rule(nn.Module):
    """From a value to a bid, which is a share of it. Inside, the numbers are near 1."""

    def __init__(self) -> None:
        super().__init__()
        self.share = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())

    def forward(self, value: Tensor) -> Tensor:
        return value * self.share(2 * value[:, None] / TOP - 1)[:, 0]


class Bidder(tr.Agent):
    seat: int

    def forward(self, rule: Rule, others: tr.Others, values: Tensor) -> Tensor:
        value = values[:, self.seat]
        bids = [rule(value), *(others[name](values[:, int(name)]) for name in others)]
        # The highest bid wins. That jump has no gradient, so it is smoothed over about $10.
        wins = (torch.stack(bids) / (0.01 * TOP)).softmax(0)[0]
        return -(value - bids[0]) * wins


def auction(bidders: int = 2, alpha: float = 1.0) -> tr.Game:
    values = Uniform(torch.zeros(bidders), torch.full((bidders,), TOP))
    agents = [Bidder(Rule(), noise=values, risk=tr.CVaR(alpha)) for _ in range(bidders)]
    for seat, agent in enumerate(agents):
        agent.seat = seat
    return tr.Game(agents, common_noise=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1500, help="episodes of training")
parser.add_argument("--picture", default="bidders.png")
args = parser.parse_args()
torch.manual_seed(0)
grid, bids = torch.linspace(0, TOP, 101), {}
for bidders, alpha in [(2, 1.0), (5, 1.0), (2, 0.8), (2, 0.7), (2, 0.6)]:
    game = auction(bidders, alpha)
    run = tr.learn(game, tr.Minibatch(), episodes=args.size)
    run.copy_to(game)
    with torch.no_grad():
        bids[bidders, alpha] = torch.stack([agent.action(grid) for agent in game.values()])
    at_top = ", ".join(f"${bid:.0f}" for bid in bids[bidders, alpha][:, 90])
    print(f"{bidders} bidders, alpha {alpha:g}: a value of $900 bids {at_top}. {run.message}")

figure = Figure(figsize=(9, 3.8), layout="constrained")
neutral, averse = figure.subplots(1, 2, sharey=True)
for k, ((bidders, alpha), rules) in enumerate(bids.items()):
    if alpha == 1:
        neutral.plot(grid, rules.T, f"C{k}", lw=1.2)[0].set_label(f"{bidders} bidders, learned")
        known = neutral.plot(grid, (bidders - 1) / bidders * grid, "k--", lw=1)[0]
    if bidders == 2:
        averse.plot(grid, rules.T, f"C{k}", lw=1.2)[0].set_label(f"alpha {alpha:g}")
known.set_label("known: (n - 1) / n of the value")
neutral.set(title="Neutral bidders", ylabel="bid ($)")
averse.set(title="Two bidders who count their worst outcomes")
for axes in (neutral, averse):
    axes.set(xlabel="value ($)")
    axes.legend(frameon=False)
figure.savefig(args.picture)
