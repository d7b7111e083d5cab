"""Two-stage linear programs with equalities; and ones made infeasible or unbounded."""

import re
from types import SimpleNamespace

import numpy as np
import torch
from scipy.linalg import null_space

from tests.families.program import EXCESS, GAIN, TORCH, Part, Program, between, by_highs, risk_of
from tests.published import mean_cvar


def sparse_normal(random, rows, columns):
    """About half of the entries are 0, and no row is empty."""
    kept = random.random((rows, columns)) < 0.5
    kept[np.arange(rows), random.integers(columns, size=rows)] = True
    return kept * random.choice([-1, 1], kept.shape) * random.uniform(0.3, 2, kept.shape)


def rows_named(message):
    found = re.findall(r"\brows? (\d+(?:, \d+)*)", message)
    return {int(row) for rows in found for row in rows.split(", ")}


class TwoStage(Program):
    """Each row has linking equalities and inequalities, around a plan that meets them all.

    The recourse's own equalities, one of which may be redundant, are a Polytope's rows or pairs of
    limits. Some rows may have probability 0. A row of the table holds the recourse's prices, and
    then the right sides.
    """

    stream, adapts = 1, True

    def draw(self, random):
        rows, first, equal, at_most = (
            random.integers(*r) for r in [(2, 21), (1, 6), (1, 4), (1, 4)]
        )
        own = random.integers(3)
        self.size = later = equal + own + random.integers(2, 6)
        self.p = random.dirichlet(np.ones(rows)) if random.random() < 0.5 else np.ones(rows)
        if random.random() < 0.3:
            self.p[random.choice(rows, max(rows // 4, 1), replace=False)] = 0
        self.p, self.equalities = self.p / self.p.sum(), equal
        now, centre = random.uniform(0.3, 1, first), random.uniform(0.5, 1.5, later)
        self.own = sparse_normal(random, own, later)
        free = null_space(self.own) if own else np.eye(later)
        moves = random.normal(size=(rows, free.shape[1])) @ free.T * self.adapts
        plans = centre + 0.4 * moves / max(abs(moves).max(), 1)
        if own and random.random() < 0.3:
            self.own = np.vstack([self.own, self.own.sum(0)])
        self.own_ends, self.as_polytope = self.own @ centre, random.random() < 0.5
        self.of_now, self.of_later = (
            sparse_normal(random, equal + at_most, n) for n in (first, later)
        )
        ends = now @ self.of_now.T + plans @ self.of_later.T
        ends[:, equal:] += random.uniform(0.05, 0.5, at_most)
        # Prices are a mixture of the equalities, plus a margin that is positive without a bound.
        bounded = random.random(later) < 0.5
        margins = random.uniform(0.1, 1, (rows, later)) - bounded * random.uniform(0, 2, later)
        prices = margins + random.normal(size=equal) @ self.of_later[:equal]
        self.xi, self.prices = np.c_[prices, ends], random.normal(size=first)
        budget = np.ones((1, first)), np.array([now.sum()])
        self.parts = {
            "now": between(first, 0, np.inf, False, None, budget)
            if first > 1 and random.random() < 0.4
            else between(first, 0, 2),
            "later": Part(
                np.zeros(later),
                np.where(bounded, random.uniform(2, 4, later), np.inf),
                self.adapts,
                equal=(self.own, self.own_ends) if own and self.as_polytope else None,
            ),
        }

    def costs(self, y, xi, ops):
        now = ops.total(ops.times(y["now"], ops.array(self.prices)))
        return now + ops.total(ops.times(y["later"], xi[:, : self.size]))

    def linking(self, y, xi, ops):
        ends = slice(self.size, self.size + len(self.of_now))
        ends = xi[:, ends] if self.adapts else ops.array(self.xi[0, ends])
        return y["now"] @ ops.array(self.of_now.T) + y["later"] @ ops.array(self.of_later.T) - ends

    def rules(self, y, xi, ops):
        values, identity = self.linking(y, xi, ops), np.eye(len(self.of_now))
        balances, limits = (
            [values @ ops.array(columns)] for columns in np.hsplit(identity, [self.equalities])
        )
        if len(self.own) and not self.as_polytope:
            balances.append(y["later"] @ ops.array(self.own.T) - ops.array(self.own_ends))
        return limits, balances

    def best_recourse(self, now):
        """Each row's least cost after that first stage, whatever its weight; and the plan."""
        y, costs, rules = self.in_cvxpy()
        near = [y["now"] <= now.numpy()[None] + 1e-8, y["now"] >= now.numpy()[None] - 1e-8]
        by_highs(costs.sum(), rules + near)
        return costs.value, self.values_of(y)

    def fault_in_rows(self, y, played, turnover):
        gains = played - self.best_recourse(y["now"])[0]
        if not gains.max() <= GAIN * turnover:
            return f"row {gains.argmax()} gains {gains.max():.1e} by itself"
        return ""

    def best_plan(self):
        return self.best_recourse(super().best_plan()["now"])[1]


class Infeasible(TwoStage):
    """One more limit contradicts a mixture of the others: in a row or two, or with no recourse."""

    expected, stream = "infeasible", 2

    def draw(self, random):
        self.adapts = random.random() < 0.5
        super().draw(random)
        rows, equal = len(self.xi), self.equalities
        self.guilty = set(random.choice(rows, min(random.integers(1, 3), rows - 1), False).tolist())
        self.mixture = random.uniform(0.3, 1, len(self.of_now))
        self.mixture[:equal] *= random.choice([-1, 1], equal)
        self.margin = 10 ** random.uniform(-3, 0)
        # The plan that the program was drawn around meets this limit in the other rows.
        self.xi = np.c_[self.xi, np.where(np.isin(range(rows), [*self.guilty]), self.margin, -2)]

    def rules(self, y, xi, ops):
        limits, balances = super().rules(y, xi, ops)
        mixed = self.linking(y, xi, ops) @ ops.array(self.mixture[:, None])
        return [*limits, (xi[:, -1:] if self.adapts else self.margin) - mixed], balances

    def fault(self, solution):
        named = rows_named(solution.message)
        if self.adapts and not (named and named <= self.guilty):
            return f"it names the rows {sorted(named)}, and {sorted(self.guilty)} are to blame"
        return ""

    def reference(self):
        assert by_highs(0, self.in_cvxpy()[2]).status == "infeasible"
        return SimpleNamespace(message=f"row {min(self.guilty)}")


class Unbounded(TwoStage):
    """A trade of three entries can be scaled up for ever, at a gain.

    It belongs to the first stage or to the recourse. There it may gain in one row only, if that row
    is sure to have weight.
    """

    expected, stream, far_bounds = "unbounded", 3, False

    def draw(self, random):
        self.adapts = random.random() < 0.5
        super().draw(random)
        rows, adapts = len(self.xi), self.adapts and random.random() < 0.6
        self.direction = random.uniform(0.5, 2, 3)
        along = self.direction / (self.direction @ self.direction)
        across = random.normal(size=(rows + 2, 3))
        across -= np.outer(across @ self.direction, along)
        self.tie, self.cap = across[:1].T, (across[1:2] - random.choice([0, 0.3]) * along).T
        prices = across[2:] - 10 ** random.uniform(-2, 0) * along
        self.gaining = np.ones(rows, bool)
        if adapts and (self.alpha == 1 or self.weight < 1) and random.random() < 0.5:
            self.gaining = np.arange(rows) == self.p.argmax()
            prices[~self.gaining] = random.uniform(0.1, 1, (rows - 1, 3))
        self.xi, self.parts["trade"] = np.c_[self.xi, prices], between(3, 0, np.inf, adapts)

    def costs(self, y, xi, ops):
        return super().costs(y, xi, ops) + ops.total(ops.times(y["trade"], xi[:, -3:]))

    def rules(self, y, xi, ops):
        limits, balances = super().rules(y, xi, ops)
        limits.append(y["trade"] @ ops.array(self.cap) - 1)
        return limits, [*balances, y["trade"] @ ops.array(self.tie)]

    def fault(self, solution):
        """All terms are affine, so their slopes along the ray are differences."""
        if solution.ray is None:
            return "there is no ray"
        ray, zeros, xi = self.plain(solution.ray["planner"]), self.zeros(), torch.tensor(self.xi)
        length = max(values.abs().max() for values in ray.values())
        ray = {name: values / length for name, values in ray.items()}
        (limits, balances), (limits_at_0, balances_at_0) = (
            self.rules(y, xi, TORCH) for y in (ray, zeros)
        )
        rises = [a - b for a, b in zip(limits, limits_at_0, strict=True)]
        rises += [(a - b).abs() for a, b in zip(balances, balances_at_0, strict=True)]
        for name, part in self.parts.items():
            rises += [-ray[name], ray[name] * torch.tensor(np.isfinite(part.high))]
            if part.equal is not None:
                rises.append((ray[name] @ torch.tensor(part.equal[0].T)).abs())
        if not (rise := np.max([float(values.max()) for values in rises])) <= EXCESS:
            return f"a limit rises by {rise:.1e} along the ray"
        slopes = self.costs(ray, xi, TORCH).numpy()
        by_row = self.parts["trade"].adapts  # then a row's own recourse has no optimum
        if not (slopes.min() if by_row else risk_of(slopes, self.p, self.alpha, self.weight)) < 0:
            return "the cost does not fall along the ray"
        return ""

    def reference(self):
        _, costs, rules = self.in_cvxpy()
        risk = mean_cvar(costs, self.p, self.alpha, self.weight)
        assert by_highs(0, [*rules, risk <= -1000]).status == "optimal"
        ray, gaining = self.zeros(), self.gaining[:, None] if self.parts["trade"].adapts else 1
        ray["trade"] = torch.tensor(gaining * self.direction) * self.unit["trade"]
        return SimpleNamespace(ray={"planner": ray})
