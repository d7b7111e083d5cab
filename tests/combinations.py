"""One market with any set of the library's features, and CVXPY as the judge of its equilibrium."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import torch

import torchrisk as tr
from tests.random_games import tail_mean

IN_THE_GAME = [
    "recourse",
    "tree",
    "population",
    "graph",
    "parts",
    "rule",
    "own",
    "shared",
    "market",
]
IN_THE_CALL = ["differentiable", "start", "bootstrap", "holdout"]
FIRMS, ROWS, TIMES = 3, 12, 2
POSITIVE = tr.Box(0, math.inf)


def mean(values):
    return tr.cvar(values, 1, dim=0)


class Firm(tr.Agent):
    """A row of xi has the demand at each time, and a signal. It sells y, and its rule's output."""

    def sales(self, x):
        return x["y"] if isinstance(x, dict) else x

    def forward(self, x, others, xi):
        y, features = self.sales(x), self.features
        rivals = self.sales(others.neighbors()) if "graph" in features else others.sum()
        rivals = rivals if isinstance(rivals, torch.Tensor) else rivals["y"]
        price = 0.5 * xi[:, :TIMES] + (others["price"] if "market" in features else 3)
        costs = ((self.fuel - price + 0.2 * rivals) * y + self.slope * y**2).sum(-1)
        if "parts" in features:
            costs = costs + 0.4 * x["capacity"] + 0.05 * x["capacity"] ** 2
        if "rule" in features:
            extra = x["rule"](xi[:, TIMES:])[:, 0]
            costs = costs + extra**2 - extra * xi[:, 0] + 0.1 * extra * y[..., 0]
        return costs

    def subject_to(self, x, others, xi):
        y, limits = self.sales(x), {}
        if "parts" in self.features:
            limits["capacity"] = y - x["capacity"]
        if "own" in self.features:
            y = y.expand(len(xi), TIMES)
            limits["emissions"] = tr.cvar(y.sum(1), self.tail) - self.quota
            limits["contract"] = tr.Equal(mean(y[:, 0]), 0.8 * mean(y[:, 1]))
        return limits


class Case:
    def __init__(self, features, seed):
        self.features, random = set(features), np.random.default_rng(seed)
        self.has_recourse = bool(self.features & {"recourse", "tree"})
        demand = random.uniform(2, 10, (ROWS, TIMES))
        self.table = pd.DataFrame(np.c_[demand, demand[:, 0] + random.normal(size=ROWS)])
        self.p = random.dirichlet(np.full(ROWS, 5.0))
        self.labels = np.c_[np.arange(ROWS) // 6, np.arange(ROWS) // 2]
        self.values = {
            "fuel": random.uniform(0.5, 2, FIRMS),
            "slope": random.uniform(0.4, 1, FIRMS),
            "quota": random.uniform(2, 7, FIRMS),
        }
        self.alphas = random.choice([0.2, 0.45, 0.8, 1.0], FIRMS)
        self.tail, self.cap = random.choice([0.3, 1.0]), random.uniform(7, 16)
        self.weights = random.uniform(0, 1, (FIRMS, FIRMS)) * (1 - np.eye(FIRMS))

    def on(self, rows, p=None):
        """The same on some of the rows."""
        other = object.__new__(Case)
        vars(other).update(vars(self))
        p = self.p[rows] if p is None else p
        other.table, other.p, other.labels = self.table.iloc[rows], p / p.sum(), self.labels[rows]
        return other

    def _decision(self):
        if not self.has_recourse:
            return np.zeros(TIMES)
        return tr.Recourse(np.zeros(TIMES), self.labels if "tree" in self.features else None)

    def _firm(self, i, noise, values):
        plan, domains = {"y": self._decision()}, {"y": POSITIVE}
        if "parts" in self.features:
            plan["capacity"], domains["capacity"] = 0.0, POSITIVE
        if "rule" in self.features:
            plan["rule"] = torch.nn.Linear(1, 1).double()
            for parameter in plan["rule"].parameters():
                torch.nn.init.zeros_(parameter)
        given = (plan, domains) if len(plan) > 1 else (plan["y"], POSITIVE)
        firm = Firm(*given, noise, tr.CVaR(self.alphas[i]))
        firm.features, firm.tail = tuple(sorted(self.features)), self.tail
        vars(firm).update({name: column[i] for name, column in values.items()})
        return firm

    def _all_sales(self, x):
        """`[firms, rows or 1, times]`."""
        names = ["firms"] if "population" in self.features else map(str, range(FIRMS))
        found = [x[name]["y"] if isinstance(x[name], dict) else x[name] for name in names]
        return torch.stack(found).reshape(FIRMS, -1, TIMES)

    def game(self, **values):
        noise, values = tr.Scenarios(self.table, self.p), self.values | values
        if "population" in self.features:
            vary = values | {"risk.alpha": self.alphas}
            agents = {"firms": tr.Population(self._firm(0, noise, self.values), FIRMS, vary)}
        else:
            agents = {str(i): self._firm(i, noise, values) for i in range(FIRMS)}
        options = {"common_noise": True}
        if "market" in self.features:

            def excess(others, xi):
                total = others.sum()
                return xi[:, :TIMES] - (total if isinstance(total, torch.Tensor) else total["y"])

            agents["price"] = tr.Market(excess, self._decision(), tr.Box(0, 20), noise)
        if "graph" in self.features:
            options["graph"] = np.pad(self.weights, (0, "market" in self.features))
        if "shared" in self.features:
            options["constraints"] = lambda x: {
                "cap": tr.cvar(self._all_sales(x).sum((0, 2)), 0.5) - self.cap
            }
            options["equalities"] = lambda x: {
                "swap": mean(self._all_sales(x)[0, :, 0] - self._all_sales(x)[1, :, 0]) - 0.1
            }
        return tr.Game(agents, **options)

    def of_firm(self, by_name, i):
        if "population" not in self.features:
            return by_name[str(i)]
        found = by_name["firms"]
        return (
            {key: part[i] for key, part in found.items()} if isinstance(found, dict) else found[i]
        )

    def sales(self, solution):
        y = self._all_sales(solution.actions).detach().numpy()
        return np.broadcast_to(y, (FIRMS, len(self.p), TIMES))

    def _nodes(self, t):
        """Each row's node at this time."""
        if "tree" in self.features:
            return np.unique(self.labels[:, t], return_inverse=True)[1]
        return np.arange(len(self.p)) * self.has_recourse

    def _program(self, solution, i):
        """Firm i's cost in each row, its limits, its payment, and rules that fix its answer."""
        xi, p, sold, features = self.table.to_numpy(), self.p, self.sales(solution), self.features
        free = [cp.Variable(self._nodes(t).max() + 1, nonneg=True) for t in range(TIMES)]
        y = cp.vstack([free[t][self._nodes(t)] for t in range(TIMES)]).T
        capacity, rule = cp.Variable(nonneg=True), cp.Variable(2)
        links = self.weights[i] if "graph" in features else 1 - np.eye(FIRMS)[i]
        price = solution.actions["price"].detach().numpy() if "market" in features else 3
        margin = self.values["fuel"][i] - 0.5 * xi[:, :TIMES] - price
        margin = margin + 0.2 * np.einsum("j,jst->st", links, sold)
        slope, extra = self.values["slope"][i], rule[0] * xi[:, TIMES] + rule[1]
        costs, limits = cp.sum(cp.multiply(margin, y), 1), []
        if "rule" in features:  # with the square completed
            costs += cp.square(extra + 0.05 * y[:, 0]) - cp.multiply(extra, xi[:, 0])
        costs += cp.square(y) @ [slope - 0.05**2 * ("rule" in features), slope]
        if "parts" in features:
            costs, limits = costs + 0.4 * capacity + 0.05 * capacity**2, [y <= capacity]
        if "own" in features:
            limits += [tail_mean(cp.sum(y, 1), p, self.tail) <= self.values["quota"][i]]
            limits += [p @ y[:, 0] == 0.8 * p @ y[:, 1]]
        paid = 0 * capacity
        if "shared" in features:
            total = cp.sum(y, 1) + (sold.sum(0) - sold[i]).sum(1)
            limits += [tail_mean(total, p, 0.5) <= self.cap]
            paid = solution.dual("swap").item() * [1, -1, 0][i] * (p @ y[:, 0])
        x = self.of_firm(solution.actions, i)
        given = [y == sold[i]]
        given += [capacity == x["capacity"].item()] if "parts" in features else []
        if "rule" in features:
            given += [rule == [x["rule"][name].item() for name in ("weight", "bias")]]
        return costs, limits, paid, given

    def costs(self, solution, i):
        """Firm i's cost in each row, its risk, and what it pays for the swap."""
        costs, _, paid, given = self._program(solution, i)
        risk = tail_mean(costs, self.p, self.alphas[i])
        value = cp.Problem(cp.Minimize(risk), given).solve("CLARABEL")
        return costs.value, value, float(paid.value or 0)

    def judge(self, solution, tolerance=2e-5):
        """Assert that no firm can gain, also under its reported weights, and that all clears."""
        assert solution.certified, solution.message
        for i in range(FIRMS):
            costs, limits, paid, _ = self._program(solution, i)
            values, risk, payment = self.costs(solution, i)
            weights = self.of_firm(solution.weights, i).detach().numpy()
            np.testing.assert_allclose(self.of_firm(solution.costs, i).detach(), values, atol=1e-5)
            assert weights.min() >= 0 and (weights <= self.p / self.alphas[i] + 1e-6).all()
            assert abs(weights @ values - risk) < tolerance * (1 + abs(risk))
            for objective in (tail_mean(costs, self.p, self.alphas[i]), weights @ costs):
                best = cp.Problem(cp.Minimize(objective + paid), limits).solve("CLARABEL")
                assert abs(risk + payment - best) < tolerance * (1 + abs(best)), (i, risk, best)
        sold = self.sales(solution)
        if "shared" in self.features:
            assert abs(self.p @ (sold[0, :, 0] - sold[1, :, 0]) - 0.1) < 1e-7
        for t in range(TIMES) if "market" in self.features else ():
            prices = np.broadcast_to(solution.actions["price"].detach().numpy(), sold.shape[1:])
            excess = self.p * (self.table[t].to_numpy() - sold[:, :, t].sum(0))
            excess = np.bincount(self._nodes(t), excess)[self._nodes(t)]
            assert ((excess < 1e-6) | (prices[:, t] == 20)).all()
            assert ((excess > -1e-6) | (prices[:, t] == 0)).all()
