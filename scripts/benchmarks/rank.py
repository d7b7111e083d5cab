"""What each rank runs in the benchmark of several processes."""

import json
import os
import time

import torch

import torchrisk as tr

if __name__ == "__main__":
    torch.set_num_threads(1)
    game = tr.games.cournot()
    tr.learn(game, episodes=20, trials=2)  # joins the ranks
    began = time.perf_counter()
    tr.learn(game, episodes=2000, trials=200)
    middle = time.perf_counter()
    tr.sweep(game, {"lr": [0.02, 0.05, 0.1, 0.2, 0.4, 0.6]}, episodes=2000, trials=20)
    if os.environ["RANK"] == "0":
        print(json.dumps([middle - began, time.perf_counter() - middle]))
