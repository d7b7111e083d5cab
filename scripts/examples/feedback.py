"""How hard do a central bank and a treasury lean against a slump, if they fear the worst years?

It is a linear-quadratic game. Each one's action is its feedback gain in each quarter.
"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Normal

import torchrisk as tr

QUARTERS, PERSISTENCE = 6, 0.9
EFFORT = {"bank": 1.0, "treasury": 3.0}  # what a squared move costs, beside a squared output gap


class Authority(tr.Agent):
    effort: float

    def forward(self, gains: Tensor, others: tr.Others, shocks: Tensor) -> Tensor:
        gap, cost = shocks[:, 0], torch.zeros_like(shocks[:, 0])
        for t in range(QUARTERS):
            # The rival's move depends on the gap, and so on this agent's earlier moves.
            mine, theirs = -gains[t] * gap, -others.sum()[t] * gap
            gap = PERSISTENCE * gap + mine + theirs + shocks[:, t + 1]
            cost = cost + gap**2 + self.effort * mine**2
        return cost


def economy(alpha: float) -> tr.Game:
    shocks, agents = Normal(torch.zeros(QUARTERS + 1), 1.0), {}
    for name, effort in EFFORT.items():
        agents[name] = Authority(torch.zeros(QUARTERS), tr.Box(0, 1), shocks, tr.CVaR(alpha))
        agents[name].effort = effort
    return tr.Game(agents, common_noise=True)


def riccati() -> np.ndarray:
    """`[agents, quarters]`: the neutral agents' feedback Nash equilibrium, backward in time."""
    effort, value, gains = np.array([*EFFORT.values()]), np.ones(2), []
    for _ in range(QUARTERS):
        gains.append(k := np.linalg.solve(np.diag(effort) + value[:, None], PERSISTENCE * value))
        value = 1 + effort * k**2 + value * (PERSISTENCE - k.sum()) ** 2
    return np.array(gains[::-1]).T


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1500, help="episodes of training")
parser.add_argument("--picture", default="feedback.png")
args = parser.parse_args()
learned, known = {}, riccati()
for alpha in (1.0, 0.3, 0.05):
    run = tr.learn(economy(alpha), tr.Minibatch(), episodes=args.size, trials=4)
    learned[alpha] = np.stack([gains.mean(0).numpy() for gains in run.actions.values()])
    print(f"alpha {alpha:g}: mean gains {learned[alpha].mean(1).round(3)}. {run.message}")
print(f"The neutral gains are within {np.abs(learned[1] - known).max():.4f} of Riccati's.")

figure = Figure(figsize=(9, 3.6), layout="constrained")
quarters = np.arange(1, QUARTERS + 1)
for k, (name, axes) in enumerate(zip(EFFORT, figure.subplots(1, 2), strict=True)):
    for alpha, gains in learned.items():
        axes.plot(quarters, gains[k], "o-", ms=4, label=f"alpha {alpha:g}")
    axes.plot(quarters, known[k], "k--", lw=1, label="Riccati equations")
    axes.set(title=f"The {name}", xlabel="quarter", ylabel="move for each unit of the gap")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
figure.savefig(args.picture)
