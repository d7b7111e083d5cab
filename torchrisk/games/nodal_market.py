"""A power market with a price at each bus of a network, under the DC power flow."""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

import torchrisk as tr
from torchrisk.games import matpower
from torchrisk.games.arguments import (
    Numbers,
    as_table,
    by_label,
    number,
    numbers,
    on_rows_of,
    risks,
    values_of,
)
from torchrisk.games.matpower import Branch, Case, read_case

#: Cheap hydro power in the north cannot all reach the city at bus 4.
_FOUR_BUSES = Case(
    base=100.0,
    loads={1: 0.0, 2: 80.0, 3: 120.0, 4: 300.0},
    references={1},
    generators=[
        matpower.Generator(1, 1, 0.0, 400.0, [0.0, 8.0, 0.01], []),
        matpower.Generator(2, 2, 0.0, 200.0, [0.0, 25.0, 0.03], []),
        matpower.Generator(3, 4, 0.0, 300.0, [0.0, 45.0, 0.08], []),
    ],
    branches=[
        Branch(1, 2, 0.004, 0.04, 250.0),
        Branch(1, 3, 0.005, 0.05, 200.0),
        Branch(2, 3, 0.003, 0.03, 150.0),
        Branch(2, 4, 0.006, 0.06, 120.0),
        Branch(3, 4, 0.004, 0.04, 120.0),
    ],
)
_FLOWS = ("admittance", "reactance")
_LARGEST_FACTOR = 20  # scenarios that are all beyond it are loads in MW, given by mistake
_FREE = tr.Box(-math.inf, math.inf)


def forward_cost(x: dict[str, Tensor], others: tr.Others, shares: Tensor) -> Tensor:
    """What a forward sale costs in each scenario. It settles at the mean price under `shares`."""
    return (others["price"] @ shares - others["forward"]) * x["forward"]


class Generator(tr.Agent):
    """Without scenarios, it pays the prices of the balances outside its cost."""

    polynomial: Tensor
    #: `[lines, 2]`: the slope and the intercept of each; None for a cost without kinks.
    lines: Tensor | None
    #: `[buses]`: 1 at its own.
    site: Tensor
    shares: Tensor
    high: float
    investment: float

    def running_cost(self, output: Tensor) -> Tensor:
        cost = self.polynomial[0] + self.polynomial[1] * output
        for power in range(2, len(self.polynomial)):
            cost = cost + self.polynomial[power] * output**power
        if self.lines is None:
            return cost
        return cost + (output[..., None] * self.lines[:, 0] + self.lines[:, 1]).amax(-1)

    def forward(self, output: Tensor, others: tr.Others, loads: Tensor) -> Tensor:
        return self.running_cost(output)


class Seller(Generator):
    def forward(self, x: Any, others: tr.Others, loads: Tensor) -> Tensor:
        cost = self.running_cost(x["output"]) - (others["price"] @ self.site) * x["output"]
        cost = cost + self.investment * x["added"] if "added" in x else cost
        return cost + forward_cost(x, others, self.shares) if "forward" in x else cost

    def subject_to(self, x: Any, others: tr.Others, loads: Tensor) -> dict[str, Tensor]:
        return {"capacity": x["output"] - self.high - x["added"]} if "added" in x else {}


class Consumers(tr.Agent):
    shares: Tensor
    cap: float | None

    def forward(self, x: dict[str, Tensor], others: tr.Others, loads: Tensor) -> Tensor:
        bill = (others["price"] * loads).sum(1)
        if self.cap is not None:
            bill = bill + ((self.cap - others["price"]) * others["lost load"]["shed"]).sum(1)
        return bill + forward_cost(x, others, self.shares)


class LostLoad(tr.Agent):
    """It sheds a bus's load, and no more than that, where the price would pass the `cap`."""

    cap: float

    def forward(self, x: Any, others: tr.Others, loads: Tensor) -> Tensor:
        return ((self.cap - others["price"]) * x["shed"]).sum(1)

    def subject_to(self, x: Any, others: tr.Others, loads: Tensor) -> dict[str, Tensor]:
        return {"load": x["shed"] - loads.relu()}


class Operator(tr.Agent):
    """It chooses the buses' angles. With scenarios it buys and sells at the buses' prices."""

    #: `[2, lines]`: the places of their buses.
    ends: Tensor
    susceptance: Tensor
    shift: Tensor
    rating: Tensor

    def flows(self, angles: Tensor) -> Tensor:
        """`[..., lines]`, in MW."""
        start, end = self.ends.to(angles.device)
        difference = angles[..., start] - angles[..., end] - self.shift.to(angles)
        return self.susceptance.to(angles) * difference

    def exports(self, angles: Tensor) -> Tensor:
        """`[..., buses]`: what leaves each over its lines."""
        flows, (start, end) = self.flows(angles), self.ends.to(angles.device)
        return (0 * angles).index_add(-1, start, flows).index_add(-1, end, -flows)

    def forward(self, angles: Tensor, others: tr.Others, loads: Tensor) -> Tensor:
        if self.noise is None:
            return 0 * angles.sum()
        return (others["price"] * self.exports(angles)).sum(1)

    def subject_to(self, angles: Tensor, others: tr.Others, loads: Tensor) -> dict[str, Tensor]:
        flows = self.flows(angles)
        return {"from": flows - self.rating, "to": -flows - self.rating}


class Balances:
    """Demand less supply at each bus."""

    has_lost_load = False

    def __init__(self, operator: Operator, sites: dict[str, int], loads: dict[str, float]) -> None:
        self.operator, self.names, self.labels = operator, list(sites), list(loads)
        self.sites = torch.tensor(list(sites.values()), device="cpu")
        self.loads = torch.tensor(list(loads.values()), dtype=torch.float64, device="cpu")

    def _at(self, angles: Tensor, outputs: list[Tensor], loads: Tensor) -> Tensor:
        demand = loads + self.operator.exports(angles)
        return demand.index_add(-1, self.sites.to(demand.device), -torch.stack(outputs, -1))

    def equalities(self, x: dict[str, Tensor]) -> dict[str, Tensor]:
        angles = x["operator"]
        excess = self._at(angles, [x[name] for name in self.names], self.loads.to(angles))
        return dict(zip(self.labels, excess.unbind(), strict=True))

    def excess(self, others: tr.Others, loads: Tensor) -> Tensor:
        loads = loads - others["lost load"]["shed"] if self.has_lost_load else loads
        return self._at(others["operator"], [others[name]["output"] for name in self.names], loads)


def excess_forward_demand(others: tr.Others, xi: Tensor) -> Tensor:
    return -others.sum()["forward"]


def nodal_market(
    case: Any = None,
    scenarios: Any = None,
    *,
    alphas: Numbers = 1.0,
    flow: str = "admittance",
    investment: Numbers | None = None,
    forward: bool = False,
    consumer_alpha: float = 1.0,
    cap: float | None = None,
) -> tr.Game:
    """Generators sell at their buses' prices, and an operator keeps each line within its rating.

    `case` is a MATPOWER file. The generator in its row k is "gen<k>", and buses go by their
    numbers. A line's `flow` is the difference of the angles times `x / (r² + x²)` for "admittance",
    as in pglib-opf. For "reactance", as in MATPOWER, it is that less the shift, over `x * tap`.

    Without `scenarios`, each agent's risk is its running cost, and `dual("bus 7")` is a price.

    `scenarios` multiply the loads, with one column, or one for each bus. "price" is then a
    `Market`, and "lost load" is shed at any `cap`. Each generator has one of `alphas`. Given
    `investment`, the cost of a MW for an hour, those with a capacity may add to it. With `forward`,
    they may also sell forward to the "consumers", at the load-weighted price.
    """
    if flow not in _FLOWS:
        raise tr.TorchriskError(f"flow must be one of {list(_FLOWS)}, got {flow!r}")
    network, fixed = _islands(_FOUR_BUSES if case is None else read_case(case), flow)
    places = {bus: k for k, bus in enumerate(network.loads)}
    loads = {f"bus {bus}": load for bus, load in network.loads.items()}
    names = [f"gen{generator.number}" for generator in network.generators]
    sites = {name: places[g.bus] for name, g in zip(names, network.generators, strict=True)}
    measures, noise = risks(names, alphas), None if scenarios is None else _loads(scenarios, loads)
    max_angle = np.where(np.isin(list(places), fixed), 0, math.inf)
    angles = np.zeros(len(places)) if noise is None else tr.Recourse(np.zeros(len(places)))
    operator = _with_lines(
        Operator(angles, tr.Box(-max_angle, max_angle), noise), network, places, flow
    )
    balances, agents = Balances(operator, sites, loads), dict[str, tr.Agent]()
    if noise is None:
        if investment is not None or forward or cap is not None:
            raise tr.TorchriskError("investment, forward and cap need scenarios for the loads")
        for name, g, risk in zip(names, network.generators, measures, strict=True):
            generator = Generator(np.clip(0, g.low, g.high), tr.Box(g.low, g.high), None, risk)
            agents[name] = _with_cost(generator, g)
        return tr.Game(agents | {"operator": operator}, equalities=balances.equalities)

    shares = balances.loads.abs() / balances.loads.abs().sum()
    investment_costs = numbers("investment", 0.0 if investment is None else investment, names)
    for name, g, risk, cost in zip(
        names, network.generators, measures, investment_costs, strict=True
    ):
        plan: dict[str, Any] = {"output": tr.Recourse(np.clip(0, g.low, g.high))}
        domains = {"output": tr.Box(g.low, g.high)}
        if investment is not None and 0 < g.high < math.inf:
            plan["added"] = 0.0
            domains = {"output": tr.Box(g.low, math.inf), "added": tr.Box(0, math.inf)}
        if forward and g.high > 0:
            plan["forward"] = 0.0
        agents[name] = seller = _with_cost(Seller(plan, domains, noise, risk), g)
        seller.site = (torch.arange(len(places), device="cpu") == sites[name]).double()
        seller.shares, seller.high, seller.investment = shares, g.high, cost
    agents["operator"], by_bus = operator, tr.Recourse(np.zeros(len(places)))
    if cap is not None:
        domain = tr.Box(0, torch.where(values_of(noise).amax(0) > 0, math.inf, 0))
        agents["lost load"] = shedding = LostLoad({"shed": by_bus}, {"shed": domain}, noise)
        shedding.cap, balances.has_lost_load = number("cap", cap), True
    agents["price"] = tr.Market(balances.excess, by_bus, _FREE, noise)
    if forward:
        (risk,) = risks(["consumers"], consumer_alpha)
        agents["consumers"] = consumers = Consumers({"forward": 0.0}, None, noise, risk)
        consumers.shares, consumers.cap = shares, cap
        agents["forward"] = tr.Market(excess_forward_demand, 0.0, _FREE)
    return tr.Game(agents, common_noise=True)


def _susceptance(branch: Branch, flow: str) -> float:
    """Per unit."""
    if branch.x == 0 and (flow == "reactance" or branch.r == 0):
        raise tr.TorchriskError(f"{branch.where}: its reactance is 0; join its two buses into one")
    if flow == "reactance":
        return 1 / (branch.x * branch.tap)
    return branch.x / (branch.r**2 + branch.x**2)


def _islands(case: Case, flow: str) -> tuple[Case, list[int]]:
    """The case without islands that have no load and no generator, with its buses in order; and
    for each island, the bus whose angle is 0.
    """
    buses = np.array(sorted(case.loads))
    ends = [(b.start, b.end) for b in case.branches if _susceptance(b, flow)]
    rows, columns = np.searchsorted(buses, np.reshape(ends, (-1, 2))).T
    links = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (len(buses),) * 2)
    island = dict(zip(buses.tolist(), connected_components(links, directed=False)[1], strict=True))
    used = [g.bus for g in case.generators] + [bus for bus in island if case.loads[bus]]
    live = {island[bus] for bus in used}
    loads = {bus: case.loads[bus] for bus in island if island[bus] in live}
    fixed: dict[int, int] = {}
    for bus in sorted(loads, key=lambda bus: bus not in case.references):
        fixed.setdefault(island[bus], bus)
    branches = [b for b in case.branches if b.start in loads and b.end in loads]
    return case._replace(loads=loads, branches=branches), list(fixed.values())


def _with_lines(operator: Operator, case: Case, places: dict[int, int], flow: str) -> Operator:
    ends = [(places[b.start], places[b.end]) for b in case.branches]
    operator.ends = torch.from_numpy(np.array(ends, np.int64).reshape(-1, 2).T.copy())
    table = [
        (case.base * _susceptance(b, flow), b.shift if flow == "reactance" else 0.0, b.rating)
        for b in case.branches
    ]
    columns = torch.from_numpy(np.reshape(table, (-1, 3)).T.copy())
    operator.susceptance, operator.shift, operator.rating = columns
    return operator


def _with_cost(agent: Any, generator: matpower.Generator) -> Any:
    polynomial = np.trim_zeros(np.array(generator.polynomial, float), "b")
    agent.polynomial = torch.from_numpy(np.pad(polynomial, (0, max(3 - len(polynomial), 0))))
    agent.lines = torch.from_numpy(np.array(generator.lines)) if generator.lines else None
    return agent


def _loads(scenarios: Any, loads: dict[str, float]) -> tr.Scenarios:
    """`[rows, buses]`, in MW. A column of factors is named by its bus, as "7" or "bus 7"."""
    table, labels = as_table(scenarios), list(loads)
    factors = values_of(table).reshape(len(table), -1)
    # A table without a header calls its first column "0" or "1".
    names_a_bus = any(
        name in labels or f"bus {name}" in labels for name in {*(table.columns or ())} - {"0", "1"}
    )
    if factors.shape[1] > 1 or names_a_bus:
        columns = table.columns and [f"bus {name.removeprefix('bus ')}" for name in table.columns]
        if not columns or table.columns == list(map(str, range(len(columns)))):
            columns = None
        elif set(columns) != set(labels):
            raise tr.TorchriskError(
                f"the scenarios must have one column, or one for each bus; they have the columns "
                f"{(table.columns or [])[:4]}, and the {len(labels)} buses begin {labels[:4]}"
            )
        factors = by_label("scenarios", tr.Scenarios(factors, columns=columns), labels, 1)
    if factors.abs().min() > _LARGEST_FACTOR:
        raise tr.TorchriskError(
            f"the scenarios multiply the loads, and the least is {factors.abs().min():g}; divide "
            "loads in MW by those of the case"
        )
    return on_rows_of(table, factors * factors.new_tensor(list(loads.values())), labels)
