"""Seeded games under each risk measure and each nesting of it, and CVXPY's verdict on them.

A game is of one of three forms, on a random tree: funds without recourse; one owner of a store; or
a market with a store, a plant, a consumer and a price at each node. It is stated in units of its
own, from a start of zeros. The judge works in plain units. Under a nested risk it also judges each
node.
"""

import math

import cvxpy as cp
import numpy as np

import torchrisk as tr
from tests import measures
from tests.families.program import CVXPY, TORCH
from tests.random_games import judged, least

#: Each kind of measure, by itself and nested; and a nesting with another measure at each time.
CASES = [(kind, is_nested) for kind in measures.KINDS for is_nested in (False, True)]
CASES.append(("mixed", True))
FORMS = "funds", "store", "market"
#: In plain units, the judge's tolerance on a gain and on a limit. Clarabel's exponential cones
#: allow no less.
GAIN, EXCESS = 2e-5, 1e-6


class Player(tr.Agent):
    """`terms` gives its costs and limits, in plain units and in either library."""

    def __init__(self, world, random, parts):
        """`parts` has the length and the bounds of each, and whether it adapts."""
        plan, domains = {}, {}
        for name, (size, low, high, adapts) in parts.items():
            start = np.zeros(size)
            plan[name] = tr.Recourse(start, world.labels) if adapts else start
            domains[name] = tr.Box(low * world.mw, high * world.mw)
        self.described = world.described(random)
        risk = measures.measure(self.described, world.mw * world.dollars)
        super().__init__(plan, domains, world.noise, risk)
        self.parts, self.mw, self.dollars = parts, world.mw, world.dollars
        self.curve = random.uniform(0.05, 1) * (random.random() < 0.6)

    def plain(self, x, others, xi):
        return self.terms({k: v / self.mw for k, v in x.items()}, self.seen(others), xi, TORCH)

    def forward(self, x, others, xi):
        return self.plain(x, others, xi)[0] * self.mw * self.dollars

    def subject_to(self, x, others, xi):
        return [limit * self.mw for limit in self.plain(x, others, xi)[1]]

    def seen(self, others):
        return others["price"] / self.dollars if self.in_market else None

    def worn(self, values, ops):
        return self.curve * ops.total(values**2) if self.curve else 0


class Fund(Player):
    def __init__(self, world, random):
        most = random.choice([1, math.inf])
        super().__init__(world, random, {"w": (world.times, -most, most, False)})
        self.curve = self.curve or 0.3 * (most > 1)
        self.crowding, self.shortfall = random.uniform(0, 0.1), random.random() < 0.3

    def seen(self, others):
        return others.sum()["w"] / self.mw

    def terms(self, x, rivals, xi, ops):
        costs = ops.total(ops.times(x["w"], self.crowding * rivals + 0.8 - xi[:, :, 0]))
        if self.shortfall:
            costs = costs + ops.total(ops.relu(xi[:, :, 1] - x["w"]))
        return costs + self.worn(x["w"], ops), []


class Store(Player):
    """It builds room, and may spill. Without a market it sells at the scenario's price."""

    def __init__(self, world, random):
        parts = {"room": (1, 0, math.inf, False), "sold": (world.times, -1, 1, True)}
        super().__init__(world, random, parts | {"spill": (world.times, 0, math.inf, True)})
        self.fixed, self.in_market = random.uniform(0.02, 0.4), world.form == "market"
        self.fine = random.uniform(0.1, 1) * (random.random() < 0.3)

    def terms(self, x, price, xi, ops):
        price = xi[:, :, 0] if price is None else price
        level = ops.cumsum(0.5 * xi[:, :, 1] - x["sold"] - x["spill"])
        costs = self.fixed * ops.total(x["room"]) - ops.total(ops.times(price, x["sold"]))
        if self.fine:
            costs = costs + self.fine * ops.total(ops.relu(xi[:, :, 0] - 1 - x["room"]))
        return costs + self.worn(x["sold"], ops), [-level, level - x["room"]]


class Plant(Player):
    in_market = True

    def __init__(self, world, random):
        parts = {"room": (1, 0, math.inf, False), "sold": (world.times, 0, math.inf, True)}
        super().__init__(world, random, parts)
        self.fixed, self.fuel = world.times * random.uniform(0.1, 0.3), random.uniform(0.2, 1)

    def terms(self, x, price, xi, ops):
        costs = self.fixed * ops.total(x["room"]) + ops.total(
            ops.times(self.fuel - price, x["sold"])
        )
        return costs + self.worn(x["sold"], ops), [x["sold"] - x["room"]]


class Consumer(Player):
    """It buys, and so sells less than nothing."""

    in_market = True

    def __init__(self, world, random):
        super().__init__(world, random, {"sold": (world.times, -math.inf, 0, True)})
        self.curve = random.uniform(0.3, 1.5)

    def terms(self, x, price, xi, ops):
        value = ops.total(ops.times(price - 3 * xi[:, :, 0], x["sold"]))
        return self.worn(x["sold"], ops) - value, []


class RandomRisks:
    expected = "solved"

    def __init__(self, seed):
        random = np.random.default_rng([seed, 30])
        (self.kind, self.is_nested), self.form = CASES[seed % len(CASES)], FORMS[seed % len(FORMS)]
        self.times = int(random.integers(2, 5))
        self.labels = measures.random_tree(random, self.times, most=5 if self.times == 2 else 3)
        rows = len(self.labels)
        self.mw, self.dollars = 10 ** random.uniform(-1, 5), 10 ** random.uniform(-2, 4)
        by_node = random.lognormal(0, 0.4, (rows, self.times, 2))
        self.table = np.take_along_axis(by_node, self.labels[:, :, None], 0)
        self.p = np.full(rows, 1 / rows)
        if is_uneven := random.random() < 0.5:
            self.p = random.dirichlet(np.full(rows, 2.0))
            self.p[0] *= random.random() < 0.8 or rows < 3
            self.p /= self.p.sum()
        self.noise = tr.Scenarios(self.table, self.p if is_uneven else None)
        kinds = {"funds": [Fund] * random.integers(1, 4), "store": [Store]}
        kinds["market"] = [Store, Plant, Consumer]
        self.players = {f"p{k}": make(self, random) for k, make in enumerate(kinds[self.form])}
        markets = {}
        if self.form == "market":
            price = tr.Recourse(np.zeros(self.times), self.labels)
            markets["price"] = tr.Market(self.excess, price, noise=self.noise)
        self.game = tr.Game(self.players | markets, common_noise=True)

    def described(self, random):
        rows = len(self.labels)
        if self.kind == "mixed":
            kinds = random.choice(measures.KINDS, self.times)
            return "nested", [measures.drawn(kind, random, rows) for kind in kinds], self.labels
        one = measures.drawn(self.kind, random, rows)
        return ("nested", one, self.labels) if self.is_nested else one

    def excess(self, others, xi):
        return -sum(others[name]["sold"] for name in self.players)

    def fault(self, solution):
        """Why this is no equilibrium; empty if it is one."""
        plans = {
            name: {k: v.numpy() / self.mw for k, v in solution.actions[name].items()}
            for name in self.players
        }
        price = None
        if self.form == "market":
            price = solution.actions["price"].numpy() / self.dollars
            sold = sum(plan["sold"] for plan in plans.values())
            if np.abs(np.minimum(sold, price)).max() > 10 * EXCESS:
                return "the market does not clear"
        for name, player in self.players.items():
            seen = price
            if self.form == "funds":
                seen = sum(plan["w"] for plan in plans.values())[None] - plans[name]["w"]
            reported = solution.risk[name] / (self.mw * self.dollars)
            if found := self.fault_of(player, plans[name], seen, reported):
                return f"{name}: {found}"
        return ""

    def fault_of(self, player, plan, seen, reported):
        x, rules = {}, []
        for name, (size, low, high, adapts) in player.parts.items():
            x[name] = cp.Variable((len(self.p) if adapts else 1, size))
            x[name].value = plan[name].reshape(x[name].shape)
            rules += [x[name] >= max(low, -50), x[name] <= min(high, 50)]
            for t, labels in enumerate(self.labels.T if adapts else ()):
                first = np.unique(labels, return_index=True)[1][labels]
                rules.append(x[name][:, t] == x[name][first, t])
        costs, limits = player.terms(x, seen, self.table, CVXPY)
        rules += [limit <= 0 for limit in limits]
        if (missed := max(np.max(rule.violation()) for rule in rules)) > EXCESS:
            return f"a limit is missed by {missed:.1e}"
        played, described = costs.value, player.described
        if abs((risk := measures.value(described, played, self.p)) - reported) > EXCESS:
            return f"its risk is {risk:.8g}, and not {reported:.8g}"
        objective, more = measures.bound(described, costs, self.p)
        # Where CVXPY's solvers are inexact, their value is below the true risk at their answer.
        best = max(least(objective, rules + more), measures.value(described, costs.value, self.p))
        if (gain := risk - best) > GAIN:
            return f"it gains {gain:.1e}"
        for t in range(self.times) if self.is_nested and self.form != "funds" else ():
            nodes = [np.flatnonzero(self.labels[:, t] == k) for k in np.unique(self.labels[:, t])]
            held = [x[k] == plan[k] for k in plan if k == "room"]
            held += [x[k][:, :t] == plan[k][:, :t] for k in plan if k != "room" and t]
            ops = measures.Epigraphs()
            now, best = (
                sum(measures.node_value(described, c, self.p, o, rows, t) for rows in nodes)
                for c, o in ((played, measures.Numbers()), (ops.above(costs), ops))
            )
            if (gain := now - least(best, rules + held + ops.rules)) > GAIN * len(nodes):
                return f"its nodes of time {t} gain {gain:.1e}"
        return ""


def outcome(seed):
    return judged(lambda: RandomRisks(seed))
