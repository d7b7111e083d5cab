"""An owner of storage on a binary tree of prices, and the same as CVXPY's program."""

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr
from tests.random_games import tail_mean

ROOM, POWER, WEAR = 300.0, 100.0, 0.02


class Storage(tr.Agent):
    def forward(self, sold, others, price):
        return (WEAR * sold**2 - price * sold).sum(1)

    def subject_to(self, sold, others, price):
        level = ROOM / 2 - sold.cumsum(1)
        return -level, level - ROOM


def price_tree(stages, branches, seed=0):
    """Prices and labels, `[paths, stages]` each. Each node has a price of its own."""
    random, paths = np.random.default_rng(seed), np.arange(branches ** (stages - 1))
    labels = np.stack([paths // branches ** (stages - 1 - t) for t in range(stages)], 1)
    moves = np.stack([random.normal(0, 0.3, len(paths))[column] for column in labels.T], 1)
    return 50 * np.exp(moves.cumsum(1)), labels


def storage_game(prices, labels, risk):
    plan = tr.Recourse(torch.zeros(prices.shape[1]), labels)
    return tr.Game({"owner": Storage(plan, tr.Box(-POWER, POWER), tr.Scenarios(prices), risk)})


def storage_program(prices, labels, alpha, weight=1.0):
    nodes = [cp.Variable(column.max() + 1) for column in labels.T]
    sold = POWER * cp.vstack([node[column] for node, column in zip(nodes, labels.T, strict=True)]).T
    costs = cp.sum(WEAR * POWER**2 * (sold / POWER) ** 2 - cp.multiply(prices, sold), 1) / 1000
    p, level = np.full(len(prices), 1 / len(prices)), ROOM / 2 - cp.cumsum(sold, 1)
    risk = weight * tail_mean(costs, p, alpha) + (1 - weight) * p @ costs
    return cp.Problem(
        cp.Minimize(1000 * risk), [cp.abs(sold / POWER) <= 1, cp.abs(level / ROOM - 0.5) <= 0.5]
    )
