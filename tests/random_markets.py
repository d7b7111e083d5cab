"""Seeded markets with recourse and mixed alphas, and CVXPY's verdict on their answers.

Investors build capacity, and sell each hour's output at a price for each scenario. Some have ramp
limits, a convex fuel cost, a kink, or must commit on a forecast. A market may also have a battery,
a consumer, and a forward contract with one price. Each is stated in units of its own, from a start
of zeros. The judge works in plain units, in which loads and prices are near 1.
"""

import math
import warnings

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr
from tests.random_games import judged, tail_mean

POSITIVE = tr.Box(0, math.inf)
#: The judge's tolerance, on gains as a share of the market's turnover, and on excesses.
TOLERANCE = 2e-6
#: Best responses are sought up to this capacity, several times any load, or twice what was built.
MOST = 20.0


class Trader(tr.Agent):
    """`terms` gives its cost in each row and its limits, in plain units and in either library."""

    def __init__(self, market, random, plan, domains):
        alpha = 1.0 if random.random() < 0.15 else random.uniform(0.05, 1)
        weight = random.uniform(0.2, 1) if random.random() < 0.3 else 1.0
        self.hedge = random.uniform(0.1, 1) if market.has_forward else 0.0
        if market.has_forward:
            plan["sold"], domains["sold"] = 0.0, tr.Box(-market.mw, market.mw)
        risk = tr.CVaR(alpha) if weight == 1 else tr.MeanCVaR(alpha, weight)
        super().__init__(plan, domains, market.days, risk)
        self.alpha, self.weight, self.mw, self.dollars = alpha, weight, market.mw, market.dollars

    def plain(self, x, others, day):
        x = {name: value / self.mw for name, value in x.items()}
        price = others["power"] / self.dollars
        costs, limits = self.terms(x, price, day, TORCH)
        if self.hedge:
            costs = costs + self.contract(x, price, others["forward"] / self.dollars)
        return costs, limits

    def contract(self, x, price, forward):
        """It sells `sold` in every hour at the forward price, and pays a small fee."""
        return (
            x["sold"] * (price.sum(-1) - forward * price.shape[-1])
            + self.hedge * x["sold"] ** 2 / 10
        )

    def forward(self, x, others, day):
        return self.plain(x, others, day)[0] * self.mw * self.dollars

    def subject_to(self, x, others, day):
        return [limit * self.mw for limit in self.plain(x, others, day)[1]]


class TORCH:
    times, relu, cumsum = torch.mul, torch.relu, torch.cumsum


class CVXPY:
    times, relu, cumsum = cp.multiply, cp.pos, cp.cumsum


class Plant(Trader):
    def __init__(self, market, random, weather):
        hours, rare = market.hours, random.random(5) < 0.2
        self.weather, self.given = weather, market.forecast if rare[0] and not weather else None
        plan = {"capacity": 0.0, "net": tr.Recourse(np.zeros(hours), self.given)}
        self.most = random.uniform(0.2, 1) if rare[1] else math.inf
        domains = {"capacity": tr.Box(0, self.most * market.mw), "net": POSITIVE}
        super().__init__(market, random, plan, domains)
        self.fuel = 0.0 if weather else 10 ** random.uniform(-1, 0.3)
        self.fixed = hours * random.uniform(0.7, 1.3) * (0.3 if weather else 0.25 / self.fuel**0.5)
        self.ramp = random.uniform(0.1, 0.5) if rare[2] and hours > 1 else 0.0
        self.curve, self.overtime = rare[3:] * random.uniform(0.1, 1, 2)

    def terms(self, x, price, day, ops):
        capacity, output = x["capacity"], x["net"]
        costs = ops.times(output, self.fuel - price)
        if self.curve:
            costs = costs + self.curve * output**2
        if self.overtime:
            costs = costs + self.overtime * ops.relu(output - 0.3)
        limits = [output - capacity * (day[:, :, self.weather] if self.weather else 1)]
        if self.ramp:
            change = output[:, 1:] - output[:, :-1]
            limits += [change - self.ramp * capacity, -change - self.ramp * capacity]
        return self.fixed * capacity + costs.sum(1), limits


class Battery(Trader):
    given, most = None, math.inf

    def __init__(self, market, random):
        plan = {"capacity": 0.0, "net": tr.Recourse(np.zeros(market.hours))}
        super().__init__(market, random, plan, {"capacity": POSITIVE, "net": None})
        self.fixed, self.wear = random.uniform(0.1, 0.6), random.uniform(0.01, 0.1)

    def terms(self, x, price, day, ops):
        level = -ops.cumsum(x["net"], 1)
        costs = self.wear * x["net"] ** 2 - ops.times(x["net"], price)
        return self.fixed * x["capacity"] + costs.sum(1), [-level, level - x["capacity"]]


class Consumer(Trader):
    """It contracts in advance for load that it can then give up."""

    given, most = None, math.inf

    def __init__(self, market, random):
        plan = {"capacity": 0.0, "net": tr.Recourse(np.zeros(market.hours))}
        super().__init__(market, random, plan, {"capacity": POSITIVE, "net": POSITIVE})
        self.fixed, self.pain = market.hours * random.uniform(0.01, 0.2), random.uniform(2, 20)

    def terms(self, x, price, day, ops):
        costs = self.pain * x["net"] ** 2 + ops.times(day[:, :, 0] - x["net"], price)
        return self.fixed * x["capacity"] + costs.sum(1), [x["net"] - x["capacity"]]


class RandomMarket:
    expected = "solved"

    def __init__(self, seed):
        random = np.random.default_rng([seed, 21])
        rows, self.hours = random.integers(8, 61), int(random.choice([1, 2, 4, 6, 8]))
        self.mw, self.dollars = 10 ** random.uniform(0, 5), 10 ** random.uniform(-1, 4)
        load = random.lognormal(0, 0.2, (rows, 1)) * random.uniform(0.6, 1.3, self.hours)
        load = load * random.lognormal(0, 0.05, load.shape)
        self.table = np.stack([load, *random.beta(1.5, 2.5, (2, *load.shape))], 2)
        self.p = random.dirichlet(np.full(rows, 2.0)) if random.random() < 0.3 else None
        self.days = tr.Scenarios(self.table, self.p)
        self.p = np.full(rows, 1 / rows) if self.p is None else self.p
        self.forecast = np.digitize(load.mean(1) + random.normal(0, 0.05, rows), [0.8, 0.95, 1.1])
        self.has_forward, self.cap = random.random() < 0.25, 10 ** random.uniform(0.7, 2.3)
        weathers = [0] * random.integers(2, 4) + [1, 2][: random.integers(3)]
        self.traders = {f"plant{k}": Plant(self, random, w) for k, w in enumerate(weathers)}
        if random.random() < 0.3 and self.hours > 1:
            self.traders["battery"] = Battery(self, random)
        if random.random() < 0.3:
            self.traders["consumer"] = Consumer(self, random)
        markets = {
            "power": tr.Market(
                lambda others, day: day[:, :, 0] * self.mw - others.sum()["net"],
                tr.Recourse(np.zeros(self.hours)),
                tr.Box(0, self.cap * self.dollars),
                self.days,
            )
        }
        if self.has_forward:
            markets["forward"] = tr.Market(lambda others, _: -others.sum()["sold"], 0.0)
        self.game = tr.Game(self.traders | markets, common_noise=True)

    def fault(self, solution):
        """Why this is no equilibrium; empty if it is one."""
        plans = {
            name: {k: v.numpy() / self.mw for k, v in solution.actions[name].items()}
            for name in self.traders
        }
        price = solution.actions["power"].numpy() / self.dollars
        forward = float(solution.actions.get("forward", 0)) / self.dollars
        excess = self.table[:, :, 0] - sum(plan["net"] for plan in plans.values())
        room = np.where(excess > 0, self.cap - price, price)
        if (np.abs(excess) * np.minimum(room, 1)).max() > 10 * TOLERANCE * max(price.mean(), 1):
            return "the power market does not clear"
        if abs(sum(plan.get("sold", 0) for plan in plans.values())) * forward > 10 * TOLERANCE:
            return "the forward market does not clear"
        turnover = self.p @ (price * self.table[:, :, 0]).sum(1) + self.hours
        for name, trader in self.traders.items():
            gain, row_gain, exceeded = self.gains(trader, plans[name], price, forward)
            if max(gain, row_gain / 10) > TOLERANCE * turnover * MOST or exceeded > TOLERANCE:
                return f"{name} gains {gain:.1e}, or {row_gain:.1e} in rows; limits {exceeded:.1e}"
        return ""

    def gains(self, trader, plan, price, forward):
        """By a best response; by the best recourse in the mean; and how far it exceeds a limit."""
        x = {name: cp.Variable(np.shape(value)) for name, value in plan.items()}
        costs, limits = trader.terms(x, price, self.table, CVXPY)
        if trader.hedge:
            costs = costs + trader.contract(x, price, forward)
            limits.append(cp.abs(x["sold"]) - 1)
        farthest = max(MOST, 2 * float(plan["capacity"]))
        limits += [-x["capacity"], x["capacity"] - min(trader.most, farthest)]
        limits += [] if isinstance(trader, Battery) else [-x["net"]]
        if trader.given is not None:
            first = np.unique(trader.given, return_index=True, return_inverse=True)
            limits.append(cp.abs(x["net"] - x["net"][first[1][first[2]]]))
        for name, value in plan.items():
            x[name].value = value
        played, exceeded = costs.value, max(np.max(limit.value) for limit in limits)
        limits = [limit <= 0 for limit in limits]
        tail = tail_mean(costs, self.p, trader.alpha)
        best = least(trader.weight * tail + (1 - trader.weight) * self.p @ costs, limits)
        risk = trader.risk(torch.from_numpy(played), torch.from_numpy(self.p))
        if trader.given is not None:  # a label's best decision depends on its risk weights
            return float(risk) - best, 0.0, exceeded
        held = [x[name] == plan[name] for name in plan if name != "net"]
        return float(risk) - best, self.p @ played - least(self.p @ costs, limits + held), exceeded


def least(objective, limits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")


def outcome(seed):
    return judged(lambda: RandomMarket(seed))
