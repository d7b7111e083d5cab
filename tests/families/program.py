"""One agent's stochastic program, written once in plain units for both PyTorch and CVXPY.

The game restates it in real units: each entry, the cost, each limit and the table at a scale of its
own, perhaps with 1e9 in place of a missing bound. It starts from zeros.
"""

import warnings
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr
from tests.published import mean_cvar
from tests.random_games import FAR, Units, least

#: In plain units, the judges' tolerance on a limit.
EXCESS = 1e-6
#: Their tolerance on a gain, as a share of the turnover; and what they add to a certified gap.
GAIN, BEYOND_GAP = 1e-5, 1e-6


class TORCH:
    """Sums and shifts run along the last dimension."""

    array, times, relu, abs = torch.as_tensor, torch.mul, torch.relu, torch.abs

    def total(values):
        return values.sum(-1)

    def cumsum(values):
        return values.cumsum(-1)

    def norm(values):
        return values.norm(dim=-1)

    def before(values, first):
        """The values of a period earlier. Without `first`, the periods form a cycle."""
        if first is None:
            return values.roll(1, -1)
        return torch.cat([torch.full_like(values[..., :1], first), values[..., :-1]], -1)


class CVXPY:
    """A decision of the first stage is one row."""

    array, times, relu, abs = np.atleast_2d, cp.multiply, cp.pos, cp.abs

    def total(values):
        return cp.sum(values, 1)

    def cumsum(values):
        return cp.cumsum(values, 1)

    def norm(values):
        return cp.norm(values, axis=1)

    def before(values, first):
        front = values[:, -1:] if first is None else np.full((values.shape[0], 1), first)
        return cp.hstack([front, values[:, :-1]])


class Part(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    adapts: bool = False  # whether it is a recourse
    given: Any = None  # labels [rows, entries]
    equal: Any = None  # the matrix and the right side of a Polytope's equalities


def between(size, low, high, *rest):
    return Part(np.full(size, low, float), np.full(size, high, float), *rest)


def random_risk(random):
    """The alpha and the CVaR's weight: the mean, a CVaR or a mixture."""
    alpha, kind = float(random.choice([0.05, 0.2, 0.5, 0.9])), random.integers(3)
    return [(1.0, 1.0), (alpha, 1.0), (alpha, random.uniform(0.2, 0.9))][kind]


def measure(alpha, weight):
    return tr.CVaR(alpha) if weight == 1 else tr.MeanCVaR(alpha, weight)


def risk_of(costs, p, alpha, weight):
    """In NumPy. Some cost is the VaR."""
    tails = costs + (costs[None] - costs[:, None]).clip(0) @ p / alpha
    return weight * tails.min() + (1 - weight) * p @ costs


def by_highs(objective, rules):
    """The program, solved."""
    program = cp.Problem(cp.Minimize(objective), rules)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve("HIGHS")
    return program


class Planner(tr.Agent):
    def forward(self, x, others, xi):
        stated = self.stated
        return stated.money * stated.costs(stated.plain(x), xi / stated.table_unit, TORCH)


class LimitedPlanner(Planner):
    def subject_to(self, x, others, xi):
        stated = self.stated
        limits, balances = stated.rules(stated.plain(x), xi / stated.table_unit, TORCH)
        values = [f * v for f, v in zip(stated.factors, limits + balances, strict=True)]
        return values + [-miss for miss in values[len(limits) :]]


class Program:
    """A subclass draws `parts`, the table `xi` and its probabilities `p`, and writes the terms."""

    expected, stream = "solved", 0
    #: Whether each entry has a unit of its own, or only each part.
    mixed_units = True
    #: Whether 1e9 may stand for a missing bound.
    far_bounds = True

    def __init__(self, seed):
        random, restating = (np.random.default_rng([seed, self.stream, k]) for k in (0, 1))
        self.alpha, self.weight = random_risk(random)
        self.draw(random)
        units = Units(restating, real=True)
        self.money, self.table_unit = units.money(), float(units.entries(None))
        self.unit, plan, domains = {}, {}, {}
        for name, part in self.parts.items():
            unit = units.entries(len(part.low) if self.mixed_units else 1) * np.ones(len(part.low))
            self.unit[name], low, high = torch.tensor(unit), part.low * unit, part.high * unit
            if units.far and self.far_bounds:
                low, high = low.clip(-FAR), high.clip(None, FAR)
            start, domains[name] = np.clip(0, low, high), tr.Box(low, high)
            if part.equal is not None:
                factors = units.rows(len(part.equal[1]))
                rows, ends = part.equal[0] / unit * factors[:, None], part.equal[1] * factors
                domains[name] = tr.Polytope(A_eq=rows, b_eq=ends, low=low, high=high)
            plan[name] = tr.Recourse(start, part.given) if part.adapts else start
        limits, balances = self.rules(self.zeros(), torch.tensor(self.xi), TORCH)
        self.factors = [
            torch.tensor(units.rows(values.shape[-1] if self.mixed_units else 1))
            for values in limits + balances
        ]
        noise = tr.Scenarios(self.xi * self.table_unit, self.p)
        kind = LimitedPlanner if self.factors else Planner
        planner = kind(plan, domains, noise, measure(self.alpha, self.weight))
        planner.stated = self
        self.game = tr.Game({"planner": planner})

    def draw(self, random):
        raise NotImplementedError

    def costs(self, y, xi, ops):
        """One for each row."""
        raise NotImplementedError

    def rules(self, y, xi, ops):
        """A list of values that must be at most 0, and a list of those that must be 0."""
        return [], []

    def plain(self, x):
        return {name: x[name] / unit for name, unit in self.unit.items()}

    def zeros(self):
        shapes = {n: (len(self.xi),) * p.adapts + p.low.shape for n, p in self.parts.items()}
        return {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}

    def in_cvxpy(self):
        """The decisions, the cost of each row, and the constraints."""
        y, found = {}, []
        for name, part in self.parts.items():
            rows = len(self.xi) if part.adapts else 1
            if part.given is None:
                y[name] = cp.Variable((rows, len(part.low)))
            else:
                y[name] = cp.vstack([cp.Variable(n.max() + 1)[n] for n in part.given.T]).T
            for sign, bound in (-1, part.low), (1, part.high):
                finite = np.flatnonzero(np.isfinite(bound))
                if len(finite):
                    found.append(sign * (y[name][:, finite] - bound[None, finite]) <= 0)
            if part.equal is not None:
                found.append(y[name] @ part.equal[0].T == part.equal[1][None])
        limits, balances = self.rules(y, self.xi, CVXPY)
        found += [values <= 0 for values in limits] + [miss == 0 for miss in balances]
        return y, self.costs(y, self.xi, CVXPY), found

    def excess(self, y):
        """The most by which a plan misses a bound, a limit or an equality, or knows the future."""
        limits, balances = self.rules(y, torch.tensor(self.xi), TORCH)
        found = [values.numpy() for values in limits + [miss.abs() for miss in balances]]
        for name, part in self.parts.items():
            values = y[name].numpy()
            found += [part.low - values, values - part.high]
            if part.equal is not None:
                found.append(abs(values @ part.equal[0].T - part.equal[1]))
            for t, labels in enumerate(() if part.given is None else part.given.T):
                first = np.unique(labels, return_index=True)[1][labels]
                found.append(abs(values[:, t] - values[first, t]))
        return np.max([np.max(values) for values in found])

    def played(self, y):
        """Each row's cost, and the turnover: the largest sum of `|y dJ/dy|` in a row, or 1."""
        xi = torch.tensor(self.xi)
        slopes = torch.func.jacrev(lambda y: self.costs(y, xi, TORCH))(y)
        turnover = sum((slopes[name] * y[name]).abs().flatten(1).sum(1) for name in y)
        return self.costs(y, xi, TORCH).numpy(), max(float(turnover.max()), 1)

    def fault(self, solution):
        """What is wrong with an answer; nothing if CVXPY confirms it and its gap."""
        y = self.plain(solution.actions["planner"])
        if not (excess := self.excess(y)) <= EXCESS:
            return f"a limit is missed by {excess:.1e}"
        (played, turnover), (_, costs, rules) = self.played(y), self.in_cvxpy()
        risk = risk_of(played, self.p, self.alpha, self.weight)
        if not abs(solution.risk["planner"] / self.money - risk) <= BEYOND_GAP * turnover:
            return f"its risk is {risk:.7g}, and not {solution.risk['planner'] / self.money:.7g}"
        gain = risk - least(mean_cvar(costs, self.p, self.alpha, self.weight), rules)
        gap = solution.gap["planner"] / self.money
        if not gain <= min(gap + BEYOND_GAP * turnover, GAIN * turnover):
            return f"it gains {gain:.1e}; its gap is {gap:.1e}"
        return self.fault_in_rows(y, played, turnover)

    def fault_in_rows(self, y, played, turnover):
        return ""

    def best_plan(self):
        y, costs, rules = self.in_cvxpy()
        least(mean_cvar(costs, self.p, self.alpha, self.weight), rules)
        return self.values_of(y)

    def values_of(self, y):
        return {n: torch.tensor(y[n].value).reshape(v.shape) for n, v in self.zeros().items()}

    def reference(self):
        """CVXPY's answer, in the form of a solution."""
        y = self.best_plan()
        risk = risk_of(self.played(y)[0], self.p, self.alpha, self.weight)
        return SimpleNamespace(
            actions={"planner": {name: y[name] * unit for name, unit in self.unit.items()}},
            risk={"planner": risk * self.money},
            gap={"planner": 0.0},
        )
