"""Flows on networks, and DC power markets."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr
from tests import published
from tests.families.program import (
    BEYOND_GAP,
    EXCESS,
    GAIN,
    by_highs,
    measure,
    random_risk,
    risk_of,
)
from tests.random_games import FAR, Units, least


def random_links(random, nodes):
    """`[links, 2]`: a spanning tree and some more, which may be parallel."""
    tree = [(random.integers(node), node) for node in range(1, nodes)]
    more = [random.choice(nodes, 2, replace=False) for _ in range(random.integers(nodes))]
    return np.array(tree + more)


class Shipper(tr.Agent):
    def forward(self, x, others, times):
        flow = x / self.unit
        costs = times @ flow
        if self.crowding:
            total = flow + others.sum() / self.unit if self.has_rivals else flow
            costs = costs + self.crowding * flow @ total
        return self.money * costs


class BalancingShipper(Shipper):
    def subject_to(self, x, others, times):
        miss = self.rows @ x - self.supply
        return [miss, -miss]


class Flows:
    """Shippers route goods over arcs whose times are uncertain, and which they may crowd or fill.

    A shipper's balances at all nodes, one of which is redundant, are its Polytope or pairs of
    limits. The game has a potential, so the judge minimises that.
    """

    expected = "solved"

    def __init__(self, seed):
        random = np.random.default_rng([seed, 8])
        nodes, count, rows = random.integers(3, 13), random.integers(1, 5), random.integers(1, 31)
        links = random_links(random, nodes)
        arcs = np.vstack([links, links[:, ::-1]])
        self.incidence = (np.eye(nodes)[arcs[:, 0]] - np.eye(nodes)[arcs[:, 1]]).T
        self.times = random.uniform(0.3, 2, len(arcs)) * random.lognormal(0, 0.4, (rows, len(arcs)))
        if random.random() < 0.3:  # then many routes tie
            self.times = np.ceil(self.times)
        self.p, self.crowding = np.full(rows, 1 / rows), float(random.choice([0, 0, 0.1, 1]))
        some = random.uniform(0.2, 1, (count, len(arcs))) * (
            random.random((count, len(arcs))) < 0.3
        )
        some[np.arange(count), random.integers(len(arcs), size=count)] += 0.5
        self.supplies = some @ self.incidence.T
        is_shared = random.random() < 0.6
        self.capacity = some.sum(0) + random.uniform(0.05, 0.5, len(arcs)) if is_shared else None
        self.risks = {f"shipper{k}": random_risk(random) for k in range(count)}

        units, noise, shippers = Units(random, real=True), tr.Scenarios(self.times), {}
        self.unit, self.money = torch.tensor(units.entries(len(arcs))), units.money()
        high = FAR if units.far else np.inf
        for (name, risk), supply in zip(self.risks.items(), self.supplies, strict=True):
            factors = units.rows(nodes)
            balance, supply = (
                self.incidence / self.unit.numpy() * factors[:, None],
                supply * factors,
            )
            if random.random() < 0.6:
                kind, domain = Shipper, tr.Polytope(A_eq=balance, b_eq=supply, low=0, high=high)
            else:
                kind, domain = BalancingShipper, tr.Box(0, high)
            shipper = shippers[name] = kind(np.zeros(len(arcs)), domain, noise, measure(*risk))
            shipper.unit, shipper.money, shipper.crowding = self.unit, self.money, self.crowding
            shipper.rows, shipper.supply = torch.tensor(balance), torch.tensor(supply)
            shipper.has_rivals = count > 1
        self.factors = torch.tensor(units.rows(len(arcs)))
        self.game = tr.Game(shippers, self._overload if is_shared else None, common_noise=True)

    def _overload(self, x):
        total = sum(x[name] for name in self.risks) / self.unit
        return self.factors * (total - torch.tensor(self.capacity))

    def _least_potential(self):
        flows = cp.Variable((len(self.risks), self.times.shape[1]), nonneg=True)
        potential = self.crowding / 2 * (cp.sum_squares(flows) + cp.sum_squares(cp.sum(flows, 0)))
        for k, risk in enumerate(self.risks.values()):
            potential += published.mean_cvar(self.times @ flows[k], self.p, *risk)
        rules = [flows @ self.incidence[1:].T == self.supplies[:, 1:]]
        rules += [] if self.capacity is None else [cp.sum(flows, 0) <= self.capacity]
        return least(potential, rules), flows.value

    def fault(self, solution):
        flows = np.stack([(solution.actions[name] / self.unit).numpy() for name in self.risks])
        found = [-flows.min(), abs(flows @ self.incidence.T - self.supplies).max()]
        found += [] if self.capacity is None else [(flows.sum(0) - self.capacity).max()]
        if not (excess := np.max(found)) <= EXCESS:
            return f"a limit is missed by {excess:.1e}"
        potential = self.crowding / 2 * ((flows**2).sum() + (flows.sum(0) ** 2).sum())
        for flow, risk in zip(flows, self.risks.values(), strict=True):
            potential += risk_of(self.times @ flow, self.p, *risk)
        gain, size = potential - self._least_potential()[0], max(potential, 1)
        # The potential is at least half as curved as a shipper's own cost.
        gaps = 2 * sum(solution.gap.values()) / self.money
        if not gain <= min(gaps + BEYOND_GAP * size, GAIN * size):
            return f"the potential can fall by {gain:.1e}; the gaps allow {gaps:.1e}"
        return ""

    def reference(self):
        flows = torch.tensor(self._least_potential()[1]) * self.unit
        return SimpleNamespace(
            actions=dict(zip(self.risks, flows, strict=True)), gap=dict.fromkeys(self.risks, 0.0)
        )


def random_network(random):
    """With loads and costs near 1. It can serve any share of its loads from 0.6 to 1."""
    buses = random.integers(2, 21)
    count, ends = random.integers(2, min(buses + 3, 11)), random_links(random, buses)
    load = random.uniform(0.2, 1.5, buses) * (random.random(buses) < 0.7)
    load[random.integers(buses)] += 0.5
    output = random.dirichlet(np.full(count, 2.0)) * (random.random(count) < 0.9)  # or stands idle
    output[0] += 0.1
    output *= load.sum() / output.sum()
    curves = random.uniform(0, 0.5, count) * (random.random(count) < random.choice([0, 0.5, 1]))
    network = published.Network(
        load=load,
        reference=int(random.integers(buses)),
        sites=random.integers(buses, size=count),
        low=0.5 * output * (random.random(count) < 0.3),
        high=output * random.uniform(1.1, 3, count),
        costs=np.c_[curves, random.uniform(0.2, 3, count), random.choice([0, 1], count)],
        ends=ends,
        susceptance=10 ** random.uniform(0, 2.5, len(ends)),
        rating=None,
    )
    flows = network.susceptance[:, None] * network.incidence
    angles = np.linalg.pinv(network.incidence.T @ flows) @ (output @ network.placement - load)
    room = 10 ** random.uniform(-1.3, 0, len(ends)) if random.random() < 0.7 else load.sum()
    return network._replace(rating=abs(flows @ angles) + room)


class Dispatch:
    """A generator an agent, an operator, and each bus's balance as an equality.

    The judge asks for a feasible dispatch at which nobody gains, given the prices. The operator
    earns nothing where no line is full.
    """

    expected, stream = "solved", 9

    def __init__(self, seed):
        random = np.random.default_rng([seed, self.stream])
        self.network = plain = self.draw(random)
        self.mw, self.dollars = 10 ** random.uniform(-1, 5), 10 ** random.uniform(-2, 4)
        self.radians = 10 ** random.uniform(-2, 2)
        in_mw = {name: getattr(plain, name) * self.mw for name in ("load", "low", "high", "rating")}
        network = plain._replace(
            costs=plain.costs * self.dollars * [1 / self.mw, 1, self.mw],
            susceptance=plain.susceptance * self.mw / self.radians,
            **in_mw,
        )
        self.game = self.state(network, random)

    def draw(self, random):
        self.factors = np.ones(1)
        return random_network(random)

    def state(self, network, random):
        game = published.dispatch_game(network)
        self.rows = torch.tensor(Units(random, real=True).rows(len(network.load)))
        return tr.Game(dict(game), equalities=lambda x: self.rows * game.equalities(x))

    def prices(self, solution):
        return solution.prices * self.rows

    def fault(self, solution):
        found = (
            published.outputs(solution) / self.mw,
            solution.actions["operator"].numpy() / self.radians,
            self.prices(solution).numpy() / self.dollars,
        )
        rows = zip(self.factors, *map(np.atleast_2d, found), strict=True)
        return next(filter(None, (self._fault_in_row(*row) for row in rows)), "")

    def _fault_in_row(self, factor, output, angles, prices):
        network = self.network
        flows, load = network.susceptance * (network.incidence @ angles), factor * network.load
        unmet = load + flows @ network.incidence - output @ network.placement
        found = [network.low - output, output - network.high, abs(flows) - network.rating]
        if (
            not (excess := np.concatenate([*found, [abs(angles[network.reference])]]).max())
            <= EXCESS
        ):
            return f"a limit is missed by {excess:.1e}"
        if not abs(unmet).max() <= 10 * EXCESS * load.sum():
            return f"a bus's balance is missed by {abs(unmet).max():.1e}"
        curve, margin = network.costs[:, 0], prices[network.sites] - network.costs[:, 1]
        best = (margin / np.maximum(2 * curve, 1e-300)).clip(network.low, network.high)
        gains = margin * (best - output) - curve * (best**2 - output**2)
        others = cp.Variable(len(angles))
        lines, spreads = (
            cp.multiply(network.susceptance, network.incidence @ others),
            network.incidence @ prices,
        )
        # HiGHS ignores slopes below its tolerance, so they are magnified.
        rules = [others[network.reference] == 0, cp.abs(lines) <= network.rating]
        rent = spreads @ flows - by_highs(1e3 * spreads @ lines, rules).value / 1e3
        turnover = max(abs(prices) @ load + network.cost(output), 1)
        if not (gain := gains.sum() + rent) <= GAIN * turnover:
            return f"at these prices the agents gain {gain:.1e}, and the operator {rent:.1e} of it"
        return ""

    def _planned(self):
        """The outputs, the angles and the prices in each row, in real units."""
        found = []
        for factor in self.factors:
            program = published.dispatch_program(self.network, factor)
            least(program.objective.expr, program.constraints)
            output, angles = (program.var_dict[name].value for name in ("output", "angles"))
            prices = program.constraints[0].dual_value
            found.append([output * self.mw, angles * self.radians, prices * self.dollars])
        return (torch.tensor(np.array(values)) for values in zip(*found, strict=True))

    def reference(self):
        (output,), (angles,), (prices,) = self._planned()
        actions = {f"generator{k}": x for k, x in enumerate(output)} | {"operator": angles}
        return SimpleNamespace(actions=actions, prices=prices / self.rows)


class Spot(Dispatch):
    """The same on several loads, with a `Market` price for each bus and load."""

    stream = 10

    def draw(self, random):
        self.factors = random.uniform(0.6, 1, random.integers(2, 6))
        return random_network(random)

    def state(self, network, random):
        return published.spot_game(network, self.factors)

    def prices(self, solution):
        return solution.actions["price"]

    def reference(self):
        output, angles, prices = self._planned()
        actions = {f"generator{k}": x for k, x in enumerate(output.T)}
        return SimpleNamespace(actions=actions | {"operator": angles, "price": prices})


class Overloaded(Dispatch):
    """The loads are beyond the most that the generators and the lines can serve."""

    expected, stream = "infeasible", 11

    def draw(self, random):
        network, factor = super().draw(random), cp.Variable()
        most = -by_highs(-factor, published.dispatch_program(network, factor).constraints).value
        return network._replace(load=network.load * most * (1 + 10 ** random.uniform(-3, 0)))

    def fault(self, solution):
        return ""

    def reference(self):
        assert (
            by_highs(0, published.dispatch_program(self.network).constraints).status == "infeasible"
        )
        return SimpleNamespace()
