"""What does each rule of its mandate cost a growth fund that trades beside a pension fund?"""

import argparse

import numpy as np
from torch import Tensor

import torchrisk as tr
from torchrisk.games.portfolio import simulated_returns


class Fund(tr.Agent):
    """It holds equal weights today, and pays a little for buying what the other fund buys."""

    most_risk: float

    def forward(self, w: Tensor, others: tr.Others, returns: Tensor) -> Tensor:
        return 0.001 * w @ (w + others.sum()) - returns @ w

    def subject_to(self, w: Tensor, others: tr.Others, returns: Tensor) -> dict[str, Tensor]:
        return {
            "turnover": (w - 1 / len(w)).abs().sum() - 0.4,
            "tail loss": tr.cvar(-returns @ w, 0.05) - self.most_risk,
        }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="daily prices, with a column for each asset")
parser.add_argument("--size", type=int, default=2500, help="days to simulate")
parser.add_argument("--picture", default="fund.png")
args = parser.parse_args()
returns = (
    tr.read_scenarios(args.data, prices=True) if args.data else simulated_returns(args.size, 12)
)

assets = returns.values.shape[1]
equal, sector = np.full(assets, 1 / assets), np.arange(assets) < assets / 3
# Long only and fully invested, at most twice today's weight, and 40 % in the first third.
mandate = tr.Polytope([sector * 1.0], [0.4], [np.ones(assets)], [1], low=0, high=2 / assets)
today = float(tr.cvar(-returns.values.mean(1), 0.05, probabilities=returns.probabilities))
funds = {
    "pension": Fund(equal, mandate, returns, tr.CVaR(0.05)),
    "growth": Fund(equal, mandate, returns),
}
for fund in funds.values():
    fund.most_risk = today

solution = tr.solve(tr.Game(funds))
print(solution)
assert solution.own_multipliers is not None
turnover, tail = (252 * 1e4 * solution.own_multipliers["growth"]).tolist()  # basis points a year
print(f"\nOne more point of turnover would earn the growth fund {turnover / 100:.1f} bp a year.")
print(f"A limit on tail loss that is 1 % looser would earn it {today * tail / 100:.1f} bp a year.")
solution.plot().savefig(args.picture)
