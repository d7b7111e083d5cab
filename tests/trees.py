"""An owner of storage on a tree of prices, a market on a tree, and CVXPY's programs for both."""

import math

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr
from tests import measures
from tests.random_games import least, tail_mean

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


def nested_storage_program(prices, labels, alpha):
    """Under a nested CVaR, as an expert would state it: stage by stage, with a variable a node."""
    counts = labels.max(0) + 1
    sold, level = ([cp.Variable(count) for count in counts] for _ in range(2))
    rules, later = [], 0
    for t in reversed(range(len(counts))):
        price = prices[np.unique(labels[:, t], return_index=True)[1], t]
        costs = (WEAR * POWER * sold[t] ** 2 - cp.multiply(price, sold[t])) / 100 + later
        parents = np.arange(counts[t]) // (branches := counts[t] // counts[max(t - 1, 0)])
        before = level[t - 1][parents] if t else ROOM / 2 / POWER
        rules += [level[t] == before - sold[t], level[t] >= 0, level[t] <= ROOM / POWER]
        rules += [sold[t] >= -1, sold[t] <= 1]
        var = cp.Variable(counts[t] // branches)
        excess = cp.reshape(cp.pos(costs - var[parents]), (-1, branches), "C")
        later = var + cp.sum(excess, 1) / (branches * alpha) if t else costs
    return cp.Problem(cp.Minimize(100 * POWER * cp.sum(later)), rules)


FIRST_WATER, POSITIVE, FREE = 60.0, tr.Box(0, math.inf), tr.Box(-math.inf, math.inf)
#: For each trader, the cost of selling s is `a s + b s²`. The consumer sells less than nothing.
CURVES = {"hydro": (0.0, 0.05), "thermal": (20.0, 0.3), "consumer": (200.0, 0.8)}


class Trader(tr.Agent):
    """`xi` has each stage's inflow, and then a 1 for the branch that led to it."""

    def forward(self, x, others, xi):
        costs = ((self.a + self.b * x["sold"] - others["power"]) * x["sold"]).sum(1)
        return costs + ((others["securities"] - xi[:, 1:, 1:]) * x["held"]).sum((1, 2))


class Hydro(Trader):
    def subject_to(self, x, others, xi):
        return (x["sold"] - xi[..., 0]).cumsum(1) - FIRST_WATER


def traded_market(inflows, labels, risks):
    """With a security at each node for each of its children. `risks` has the measures by name."""
    stages, branches = labels.shape[1], labels[:, 1].max() + 1
    noise = tr.Scenarios(np.dstack([inflows, np.eye(branches)[labels % branches]]))
    plan = {"sold": tr.Recourse(np.zeros(stages), labels)}
    plan["held"] = tr.Recourse(np.zeros((stages - 1, branches)), labels[:, :-1])
    agents = {}
    for name, (a, b) in CURVES.items():
        domain = {"sold": tr.Box(-math.inf, 0) if name == "consumer" else POSITIVE}
        agents[name] = (Hydro if name == "hydro" else Trader)(plan, domain, noise, risks[name])
        agents[name].a, agents[name].b = a, b
    agents["power"] = tr.Market(lambda o, _: -o.sum()["sold"], plan["sold"], noise=noise)
    agents["securities"] = tr.Market(lambda o, _: o.sum()["held"], plan["held"], FREE, noise)
    return tr.Game(agents, common_noise=True)


def planners_risk(inflows, labels, described):
    """The least nested risk of all traders' costs together, in thousands."""
    sold = {
        name: 100 * cp.vstack([cp.Variable(column.max() + 1)[column] for column in labels.T]).T
        for name in CURVES
    }
    costs = sum(
        cp.sum(a * sold[n] / 1000 + 10 * b * (sold[n] / 100) ** 2, 1)
        for n, (a, b) in CURVES.items()
    )
    rules = [
        sum(sold.values()) >= 0,
        sold["hydro"] >= 0,
        sold["thermal"] >= 0,
        sold["consumer"] <= 0,
    ]
    rules.append(cp.cumsum(sold["hydro"] - inflows, 1) <= FIRST_WATER)
    risk, more = measures.bound(described, costs, np.full(len(labels), 1 / len(labels)))
    return least(risk, rules + more)


def pooled(described):
    """The planner's measure, where all traders have this one. Their risk tolerances add up."""
    kind, theta, _ = described
    return (kind, theta / len(CURVES), None) if kind == "entropic" else described
