"""Objectives that are zero at the answer, and games that have no equilibrium."""

from types import SimpleNamespace

import numpy as np
import torch

import torchrisk as tr
from tests.families.program import Program, between, measure, random_risk
from tests.published import FREE, POSITIVE
from tests.random_games import Units, least

LOSSES = {
    "squares": lambda miss, ops: ops.total(miss**2),
    "abs": lambda miss, ops: ops.total(ops.abs(miss)),
    "shortfall": lambda miss, ops: ops.total(ops.relu(-miss)),
    "norm": lambda miss, ops: ops.norm(miss),
    "none": lambda miss, ops: 0 * ops.total(miss),
}


class ZeroObjective(Program):
    """Each row's targets can be met exactly, with or without recourse. Or there is no cost at all.

    With recourse, a row of the table holds the targets. Without, it holds their weights.
    """

    stream = 6

    def draw(self, random):
        rows, size, targets = random.integers(2, 21), random.integers(1, 6), random.integers(1, 6)
        self.loss, adapts = str(random.choice(list(LOSSES))), random.random() < 0.5
        plans = random.uniform(0.2, 1.8, (rows if adapts else 1, size))
        plans *= random.random(plans.shape) < random.choice([0.7, 1])  # some end on a bound
        self.matrix, self.p = random.normal(size=(size, targets)), np.full(rows, 1 / rows)
        self.targets = plans @ self.matrix
        self.xi = self.targets if adapts else random.uniform(0.5, 2, (rows, targets))
        self.parts = {"plan": between(size, 0, random.choice([2, np.inf]), adapts)}
        is_limited = self.loss == "none" or random.random() < 0.4
        self.totals = (plans.sum(1).min() - 0.1, plans.sum(1).max() + 0.1) if is_limited else None

    def costs(self, y, xi, ops):
        made = y["plan"] @ ops.array(self.matrix)
        if self.parts["plan"].adapts:
            return LOSSES[self.loss](made - xi, ops)
        return LOSSES[self.loss](ops.times(made - ops.array(self.targets[0]), xi), ops)

    def rules(self, y, xi, ops):
        if self.totals is None:
            return [], []
        total = y["plan"] @ ops.array(np.ones((len(self.matrix), 1)))
        return [self.totals[0] - total, total - self.totals[1]], []

    def fault_in_rows(self, y, played, turnover):
        return "" if played.max() <= 1e-5 else f"row {played.argmax()} costs {played.max():.1e}"

    def best_plan(self):
        y, costs, rules = self.in_cvxpy()
        assert least(costs.sum(), rules) < 1e-7
        return self.values_of(y)


class Follower(tr.Agent):
    def forward(self, x, others, lead):
        target = lead + sum(weight * others[name] for name, weight in self.weights.items())
        return self.money * self.loss(x / self.unit - target)


class NoEquilibrium:
    """Each agent wants to lead a weighted mean of its rivals, or a multiple of that mean.

    An equilibrium would have `x >= W x + lead` with positive leads. That cannot be, as W is
    stochastic; or is larger, and x is not negative. Each best response exists.
    """

    expected = "diverged"

    def __init__(self, seed):
        random = np.random.default_rng([seed, 7])
        units, count, rows = Units(random, real=True), random.integers(2, 6), random.integers(2, 9)
        adapts, multiple = random.random() < 0.5, random.choice([1, 1, 1.05, 2])
        domain = FREE if multiple == 1 and random.random() < 0.5 else POSITIVE
        loss = torch.square if random.random() < 0.7 else torch.abs
        leads, agents = tr.Scenarios(random.uniform(0.5, 2, rows)), {}
        self.unit = {f"p{k}": float(unit) for k, unit in enumerate(units.entries(count))}
        for name, unit in self.unit.items():
            start, risk = tr.Recourse(0.0) if adapts else 0.0, measure(*random_risk(random))
            agents[name] = agent = Follower(start, domain, leads, risk)
            rivals = [rival for rival in self.unit if rival != name]
            weights = (multiple * random.dirichlet(np.ones(count - 1))).tolist()
            agent.weights = {r: w / self.unit[r] for r, w in zip(rivals, weights, strict=True)}
            agent.unit, agent.money, agent.loss = unit, units.money(), loss
        self.game = tr.Game(agents, common_noise=True)

    def fault(self, solution):
        if solution.ray is None:
            return "there is no ray"
        ray = torch.cat([solution.ray[name].flatten() / unit for name, unit in self.unit.items()])
        return "" if ray.max() > 0 and ray.min() >= -0.01 * ray.max() else "the ray does not rise"

    def reference(self):
        return SimpleNamespace(ray={name: torch.tensor(unit) for name, unit in self.unit.items()})
