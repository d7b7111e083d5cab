"""Stores on unbalanced trees and over long horizons."""

import numpy as np

from tests.families.program import Program, between


class Store(Program):
    """It sells at each period's price, and may spill. The table holds prices and inflows.

    Its level is a running sum, or a decision with a balance that is written as two limits.
    """

    mixed_units = False

    def draw_store(self, random, adapts, given=None):
        periods, self.room = self.xi.shape[2], random.uniform(1, 6)
        self.first, self.wear = random.uniform(0, self.room), random.choice([0, 0.05, 0.5])
        self.parts = {
            "sold": between(periods, random.choice([0, -1]), 1, adapts, given),
            "spill": between(periods, 0, np.inf, adapts, given),
        }
        if random.random() < 0.5:
            self.parts["level"] = between(periods, 0, self.room, adapts, given)

    def costs(self, y, xi, ops):
        costs = -ops.total(ops.times(y["sold"], xi[:, 0]))
        return costs + self.wear * ops.total(y["sold"] ** 2) if self.wear else costs

    def rules(self, y, xi, ops):
        inflow = xi[:, 1] if self.parts["sold"].adapts else ops.array(self.xi[0, 1])
        gain = inflow - y["sold"] - y["spill"]
        if "level" in y:
            return [], [y["level"] - ops.before(y["level"], self.first) - gain]
        level = self.first + ops.cumsum(gain)
        return [-level, level - self.room], []


def unbalanced_tree(random, stages):
    """Labels `[paths, stages + 1]` from the root on, and each path's probability."""
    labels, p = np.zeros((1, 1), int), np.ones(1)
    for stage in range(stages):
        children = random.integers(1 if stage else 2, 4, len(p))
        shares = np.concatenate([random.dirichlet(np.ones(count)) for count in children])
        p = p.repeat(children) * shares
        labels = np.c_[labels.repeat(children, 0), np.arange(len(p))]
    return labels, p


class StoreOnTree(Store):
    """It may also owe a load, which it can cover by thermal output, chosen before each inflow."""

    stream = 4

    def draw(self, random):
        labels, self.p = unbalanced_tree(random, random.integers(2, 6))
        moves, inflows = (
            np.stack([draw(nodes.max() + 1)[nodes] for nodes in labels.T[1:]], 1)
            for draw in (lambda n: random.normal(0, 0.3, n), lambda n: random.exponential(0.5, n))
        )
        self.xi = np.stack([np.exp(moves.cumsum(1)), inflows], 1)
        self.draw_store(random, True, labels[:, 1:])
        if random.random() < 0.4:
            self.parts["thermal"] = between(inflows.shape[1], 0, np.inf, True, labels[:, :-1])
            self.load, self.penalty = random.uniform(0.8, 1.5), random.uniform(5, 50)

    def costs(self, y, xi, ops):
        if "thermal" not in y:
            return super().costs(y, xi, ops)
        short = ops.relu(self.load - y["sold"] - y["thermal"])
        return super().costs(y, xi, ops) + ops.total(y["thermal"] + self.penalty * short)


class LongStore(Store):
    """From a day to a week of hours, with a plan for each row or one for all. It may be cyclic."""

    stream = 5

    def draw(self, random):
        periods, rows = random.choice([24, 48, 96, 168]), random.integers(2, 6)
        daily = 1 + 0.4 * np.sin(np.arange(periods) * np.pi / 12)
        prices = daily * random.lognormal(0, 0.2, (rows, periods))
        inflows = random.exponential(0.3, (rows, periods)) * (random.random() < 0.7)
        self.xi, self.p = np.stack([prices, inflows], 1), random.dirichlet(np.full(rows, 2.0))
        self.draw_store(random, random.random() < 0.7)
        if "level" in self.parts and random.random() < 0.5:
            self.first = None
