"""Does momentum help firms that see their rivals' output late?

Five firms learn with Algorithm 1, or with a learner of our own, on the same samples.
"""

import argparse
from dataclasses import dataclass
from typing import Any

from torch import Tensor

import torchrisk as tr


@dataclass(frozen=True)
class Momentum(tr.Learner):
    lr: float = 0.01

    def init(self, me: Any) -> dict[str, Tensor]:
        return {"x": me.start, "v": 0 * me.start}

    def step(self, me: Any, state: dict[str, Tensor], t: int) -> dict[str, Tensor]:
        v = 0.8 * state["v"] + me.gradient(state["x"], me.samples())
        return {"x": me.project(state["x"] - self.lr * v), "v": v}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=2000, help="episodes of training")
parser.add_argument("--picture", default="delays.png")
parser.add_argument("--logdir", help="a folder for TensorBoard")
args = parser.parse_args()
game = tr.games.cournot(alphas=[0.4, 0.5, 0.6, 0.7, 0.8])
grid = {"delay": [0, 5, 20], "learner": {"Algorithm 1": tr.FirstOrder(), "momentum": Momentum()}}
result = tr.sweep(game, grid, episodes=args.size, trials=20, logdir=args.logdir)
for row in result.rows:
    verdict = "settled" if row["settled"] else "not settled"
    print(f"delay {row['delay']:2}, {row['learner']}: error {row['squared_error']:.1e}, {verdict}")
result.plot().savefig(args.picture)
