"""Power markets with caps on emissions, most of which are slack."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr
from tests.families.program import EXCESS, GAIN, by_highs, measure, random_risk
from tests.random_games import Units, least


class Plant(tr.Agent):
    def forward(self, x, others, load):
        output = x / self.unit
        return self.money * (self.fuel * output + self.curve * output**2)


class SellingPlant(Plant):
    def forward(self, x, others, load):
        margin = self.mw * others["power"] - others["permits"] @ self.emits
        return super().forward(x, others, load) - margin * x / self.unit


class SlackCaps:
    """Plants meet a load, under caps that are from a thousandth to a million times too loose.

    One cap may bind. With several loads, a `Market` prices the power in each row, and another the
    mean emissions. With one load, these are the game's `equalities` and `constraints`. A plant's
    best response to the prices has a closed form.
    """

    expected = "solved"

    def __init__(self, seed):
        random = np.random.default_rng([seed, 12])
        count, caps, self.adapts = (
            random.integers(2, 6),
            random.integers(1, 4),
            random.random() < 0.7,
        )
        self.size, self.fuel = random.uniform(0.3, 1.5, count), random.uniform(0.2, 3, count)
        self.curve = random.uniform(0, 1, count) * (
            random.random(count) < random.choice([0, 0.5, 1])
        )
        self.load = random.uniform(0.2, 0.9, random.integers(2, 16) if self.adapts else 1)
        self.load, self.p = (
            self.load * self.size.sum(),
            random.dirichlet(np.full(len(self.load), 2)),
        )
        self.emits = random.uniform(0, 1, (count, caps))
        output, cost, rules = self._planner()
        least(cost, rules)
        emitted = self.p @ output.value @ self.emits
        self.caps = emitted * (1 + 10 ** random.uniform(-3, 6, caps))
        if random.random() < 0.25:
            emissions = self.p @ output @ self.emits
            lowest = by_highs(emissions[0], [*rules, emissions <= self.caps]).value
            self.caps[0] = max((lowest + emitted[0]) / 2, 1.001 * lowest)

        units = Units(random, real=True)
        self.money, self.mw, self.tons = units.money(), float(units.entries(None)), units.rows(caps)
        self.unit = {f"plant{k}": float(unit) for k, unit in enumerate(units.entries(count))}
        noise, plants = tr.Scenarios(self.load * self.mw, self.p) if self.adapts else None, {}
        for k, (name, unit) in enumerate(self.unit.items()):
            kind, start = (SellingPlant, tr.Recourse(0.0)) if self.adapts else (Plant, 0.0)
            domain, risk = tr.Box(0, self.size[k] * unit), measure(*random_risk(random))
            plant = plants[name] = kind(start, domain, noise, risk)
            plant.unit, plant.money, plant.mw = unit, self.money, self.mw
            plant.fuel, plant.curve = float(self.fuel[k]), float(self.curve[k])
            plant.emits = torch.tensor(self.emits[k] * self.tons)
        if self.adapts:
            markets = {
                "power": tr.Market(self._unmet, tr.Recourse(0.0), noise=noise),
                "permits": tr.Market(self._overshoot, np.zeros(caps), noise=noise),
            }
            self.game = tr.Game(plants | markets, common_noise=True)
        else:
            load = float(self.load[0]) * self.mw
            self.game = tr.Game(plants, self._overshoot, equalities=lambda x: self._unmet(x, load))

    def _outputs(self, x):
        return torch.stack([x[name] / unit for name, unit in self.unit.items()], -1)

    def _unmet(self, x, load):
        return load - self.mw * self._outputs(x).sum(-1)

    def _overshoot(self, x, load=None):
        emitted = self._outputs(x) @ torch.tensor(self.emits)
        return torch.tensor(self.tons) * (emitted - torch.tensor(self.caps))

    def _planner(self):
        output = cp.Variable((len(self.load), len(self.size)), nonneg=True)
        cost = self.p @ (output @ self.fuel + output**2 @ self.curve)
        return output, cost, [self.load - cp.sum(output, 1) == 0, output <= self.size[None]]

    def fault(self, solution):
        actions = solution.actions
        output = np.atleast_2d(self._outputs(actions).numpy())
        power = (
            (actions["power"] if self.adapts else solution.prices).numpy() * self.mw / self.money
        )
        permits = (actions["permits"] if self.adapts else solution.multipliers).numpy()
        permits, room = permits * self.tons / self.money, self.caps - self.p @ output @ self.emits
        if not (excess := np.max([-output, output - self.size])) <= EXCESS:
            return f"a bound is missed by {excess:.1e}"
        if not abs(output.sum(1) / self.load - 1).max() <= 10 * EXCESS:
            return "the power market does not clear"
        if not ((room >= -10 * EXCESS * self.caps) & (permits >= 0)).all():
            return "a cap is exceeded, or its price is negative"
        turnover = max((abs(power) * self.load).max(), 1)
        if not permits @ room <= GAIN * turnover:
            return f"caps that are slack have the prices {permits}"
        margin = power[:, None] - self.fuel - self.emits @ permits
        best = (margin / np.maximum(2 * self.curve, 1e-300)).clip(0, self.size)
        gain = (margin * (best - output) - self.curve * (best**2 - output**2)).max()
        return "" if gain <= GAIN * turnover else f"a plant gains {gain:.1e} in a row"

    def reference(self):
        output, cost, rules = self._planner()
        capped = self.p @ output @ (self.emits / self.caps) <= 1
        least(cost, [*rules, capped])
        power = torch.tensor(rules[0].dual_value / self.p * self.money / self.mw)
        permits = torch.tensor(capped.dual_value / self.caps * self.money / self.tons)
        plants = zip(self.unit.items(), torch.tensor(output.value).T, strict=True)
        actions = {name: unit * (x if self.adapts else x[0]) for (name, unit), x in plants}
        return SimpleNamespace(
            actions=actions | {"power": power, "permits": permits},
            prices=power,
            multipliers=permits,
        )
