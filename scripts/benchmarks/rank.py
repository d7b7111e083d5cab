"""What each rank runs in the benchmarks of several processes: `rank.py WORK...`."""

import json
import os
import sys
from pathlib import Path

import torch

import torchrisk as tr

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.measure import timed
from benchmarks.populations import stream

GAME, STEPS = tr.games.cournot(), [0.02, 0.05, 0.1, 0.2, 0.4, 0.6]
WORKS = {
    "learn": lambda: tr.learn(GAME, episodes=2000, trials=200),
    "sweep": lambda: tr.sweep(GAME, {"lr": STEPS}, episodes=2000, trials=20),
    "bootstrap": lambda: tr.solve(GAME, samples=2048, bootstrap=200),
    "population": lambda: stream(1_000_000),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    tr.learn(GAME, episodes=20, trials=2)  # joins the ranks
    seconds = [timed(WORKS[name])[0] for name in sys.argv[1:]]
    if os.environ["RANK"] == "0":
        print(json.dumps(seconds))
