"""Models that others published, each as a game, as CVXPY's program, and with its known answer.

Each is stated as its users would state it: in its own units, and from a start of zeros. `data` is
a folder with `networks/` (pglib-opf), `storage_year/` (PyPSA) and `brazil/` (msppy).
"""

import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

import torchrisk as tr
from tests.random_games import tail_mean

POSITIVE, FREE = tr.Box(0, math.inf), tr.Box(-math.inf, math.inf)


def mean_cvar(costs, p, alpha, weight):
    """In CVXPY."""
    if alpha == 1 or weight == 0:
        return p @ costs
    return weight * tail_mean(costs, p, alpha) + (1 - weight) * p @ costs


# Nodal markets: the DC optimal power flows of pglib-opf.

#: Dollars an hour, by the number of buses. The first five digits are published.
NODAL_COSTS = {
    5: 17_479.90,
    14: 2_051.53,
    24: 61_001.24,
    30: 7_472.81,
    73: 183_003.7,
    118: 93_100.73,
    300: 517_851.1,
}
FIVE_BUS_PRICES = 16.9774, 26.3845, 30, 39.9427, 10


class Network(NamedTuple):
    """In MW, dollars an hour and radians."""

    load: np.ndarray  # [buses]
    reference: int  # the bus whose angle is 0
    sites: np.ndarray  # [generators]: the bus of each
    low: np.ndarray  # [generators]
    high: np.ndarray  # [generators]
    costs: np.ndarray  # [generators, 3]: the quadratic, linear and constant coefficients
    ends: np.ndarray  # [lines, 2]: from and to
    susceptance: np.ndarray  # [lines]
    rating: np.ndarray  # [lines]

    @property
    def incidence(self):
        """`[lines, buses]`: 1 where a line begins, and -1 where it ends."""
        buses = np.eye(len(self.load))
        return buses[self.ends[:, 0]] - buses[self.ends[:, 1]]

    @property
    def placement(self):
        """`[generators, buses]`: 1 where a generator stands."""
        return np.eye(len(self.load))[self.sites]

    def cost(self, output):
        """Of all generators together, for outputs `[..., generators]`."""
        return output**2 @ self.costs[:, 0] + output @ self.costs[:, 1] + self.costs[:, 2].sum()


def read_network(data, buses):
    """Taps and phase shifts are ignored, and a shunt's conductance counts as load."""
    (path,) = Path(data, "networks").glob(f"pglib_opf_case{buses}_*.m")
    text = re.sub(r"%.*", "", path.read_text())

    def table(name):
        rows = re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)[1].split(";")
        return np.array([row.split() for row in rows if row.strip()], float)

    bus, generators, costs, lines = map(table, ["bus", "gen", "gencost", "branch"])
    running, lines = generators[:, 7] > 0, lines[lines[:, 10] > 0]
    generators, costs = generators[running], costs[running]
    place = np.vectorize({number: k for k, number in enumerate(bus[:, 0])}.get)
    base, r, x = float(re.search(r"mpc\.baseMVA = ([\d.]+)", text)[1]), lines[:, 2], lines[:, 3]
    return Network(
        load=bus[:, 2] + bus[:, 4],
        reference=int(np.argmax(bus[:, 1] == 3)),
        sites=place(generators[:, 0]),
        low=generators[:, 9],
        high=generators[:, 8],
        costs=costs[:, 4:7],
        ends=place(lines[:, :2]),
        susceptance=base * x / (r**2 + x**2),
        rating=lines[:, 5],
    )


def lattice(height, width, rating=150.0, seed=0):
    """A made-up network with numbers like those of the cases, for tests without their files."""
    random, buses = np.random.default_rng(seed), np.arange(height * width).reshape(height, width)
    across = np.c_[buses[:, :-1].ravel(), buses[:, 1:].ravel()]
    ends = np.vstack([across, np.c_[buses[:-1].ravel(), buses[1:].ravel()]])
    sites = buses.ravel()[::2]
    curves = random.uniform(0, 0.05, len(sites)) * (random.random(len(sites)) < 0.5)
    return Network(
        load=random.uniform(20, 120, buses.size),
        reference=0,
        sites=sites,
        low=np.zeros(len(sites)),
        high=random.uniform(200, 400, len(sites)),
        costs=np.c_[curves, random.uniform(5, 80, len(sites)), np.zeros(len(sites))],
        ends=ends,
        susceptance=10 ** random.uniform(2.5, 4, len(ends)),
        rating=np.full(len(ends), rating),
    )


class Generator(tr.Agent):
    def forward(self, output, others, xi):
        return self.quadratic * output**2 + self.linear * output + self.constant


class Operator(tr.Agent):
    """It chooses the buses' angles, and has no cost of its own."""

    def __init__(self, network, angles, noise=None):
        most = np.where(np.arange(len(network.load)) == network.reference, 0, math.inf)
        super().__init__(angles, tr.Box(-most, most), noise)
        self.incidence = torch.tensor(network.incidence)
        self.susceptance = torch.tensor(network.susceptance)
        self.rating = torch.tensor(network.rating)

    def flows(self, angles):
        return self.susceptance * (angles @ self.incidence.T)

    def exports(self, angles):
        return self.flows(angles) @ self.incidence

    def forward(self, angles, others, xi):
        return 0 * angles.sum()

    def subject_to(self, angles, others, xi):
        flows = self.flows(angles)
        return {"forward": flows - self.rating, "backward": -flows - self.rating}


class SellingGenerator(Generator):
    def forward(self, output, others, factor):
        return super().forward(output, others, factor) - others["price"][:, self.bus] * output


class TradingOperator(Operator):
    """It buys what leaves a bus, and sells what arrives, at that bus's price."""

    def forward(self, angles, others, factor):
        return (others["price"] * self.exports(angles)).sum(1)


def _generators(network, make):
    """Each starts at zero, or at its least output if it must run."""
    generators = {}
    for k, (low, high) in enumerate(zip(network.low, network.high, strict=True)):
        made = generators[f"generator{k}"] = make(float(np.clip(0, low, high)), tr.Box(low, high))
        made.quadratic, made.linear, made.constant = network.costs[k].tolist()
        made.bus = int(network.sites[k])
    return generators


def dispatch_game(network):
    """A generator an agent, an operator, and each bus's balance as an equality."""
    generators = _generators(network, Generator)
    operator = Operator(network, np.zeros(len(network.load)))
    load, placement = torch.tensor(network.load), torch.tensor(network.placement)

    def balances(x):
        output = torch.stack([x[name] for name in generators])
        return load + operator.exports(x["operator"]) - output @ placement

    return tr.Game(generators | {"operator": operator}, equalities=balances)


def spot_game(network, factors):
    """Each scenario multiplies all loads. A `Market` sets a price for each bus and scenario."""
    noise = tr.Scenarios(factors)
    generators = _generators(
        network, lambda start, domain: SellingGenerator(tr.Recourse(start), domain, noise)
    )
    zeros = np.zeros(len(network.load))
    operator = TradingOperator(network, tr.Recourse(zeros), noise)
    load, placement = torch.tensor(network.load), torch.tensor(network.placement)

    def excess(others, factor):
        output = torch.stack([others[name] for name in generators], 1)
        return factor[:, None] * load + operator.exports(others["operator"]) - output @ placement

    price = tr.Market(excess, tr.Recourse(zeros), FREE, noise)
    return tr.Game(generators | {"operator": operator, "price": price}, common_noise=True)


def dispatch_program(network, factor=1.0):
    """The least cost of dispatch. The duals of its first constraint are the prices."""
    output = cp.Variable(len(network.sites), "output")
    angles = cp.Variable(len(network.load), "angles")
    incidence, placement = map(sparse.csr_array, (network.incidence, network.placement))
    flows = cp.multiply(network.susceptance, incidence @ angles)
    rules = [factor * network.load + incidence.T @ flows - placement.T @ output == 0]
    rules += [output >= network.low, output <= network.high, angles[network.reference] == 0]
    rules += [flows <= network.rating, flows >= -network.rating]
    return cp.Problem(cp.Minimize(network.cost(output)), rules)


def outputs(solution):
    """`[generators]`, or `[scenarios, generators]`."""
    found = [x for name, x in solution.actions.items() if name.startswith("generator")]
    return torch.stack(found, -1).numpy()


def nodal_market(data, buses):
    return dispatch_game(read_network(data, buses))


def nodal_market_with_scenarios(data, buses, factors=(0.8, 0.9, 1.0)):
    return spot_game(read_network(data, buses), factors)


def nodal_program(data, buses, factor=1.0):
    return dispatch_program(read_network(data, buses), factor)


def dispatch_cost(data, buses, solution):
    """What generation costs in a solution; one number for each scenario, if it has any."""
    return read_network(data, buses).cost(outputs(solution))


# A year of storage: PyPSA's example of investment under CVaR.

#: Dollars for a MW and a year.
FIXED_COSTS = {"wind": 101_644.12, "solar": 51_346.83, "backup": 46_000.0, "battery": 63_361.75}
#: MW in that order, by the weight of the CVaR in `MeanCVaR(0.2, weight)`.
STORAGE_CAPACITIES = {
    0.0: (25_326.7, 16_359.1, 7_159.2, 5_075.2),
    0.5: (28_860.7, 7_125.8, 8_069.8, 1_190.8),
}
AVERSE_STORAGE_RISK = 6.748211e9
#: A volcano dims the sun with probability 0.2.
SUNSHINE, SUNSHINE_ODDS = np.array([1.0, 0.1]), np.array([0.8, 0.2])
STEP_HOURS, BATTERY_HOURS, EFFICIENCY, FUEL, LOST_LOAD = 3.0, 3.0, 0.96, 150.0, 2000.0
OPERATIONS = "backup", "shed", "charge", "discharge", "level"


def read_year(data, steps=None):
    """The load, and the shares of wind and sun, in the first `steps` of 2,920."""
    load, shares = (
        np.loadtxt(Path(data, "storage_year", name), delimiter=",", skiprows=1)[:steps]
        for name in ("loads-p_set.csv", "generators-p_max_pu.csv")
    )
    return load[:, 1], shares[:, 2], shares[:, 1]


class StoragePlanner(tr.Agent):
    """Wind and sun may be curtailed, so supply need only cover the load."""

    def forward(self, x, others, sunshine):
        running = (FUEL * x["backup"] + LOST_LOAD * x["shed"]).sum(1)
        return self.fixed @ x["capacity"] + STEP_HOURS * running

    def subject_to(self, x, others, sunshine):
        wind, solar, backup, battery = x["capacity"]
        supply = wind * self.wind + solar * sunshine[:, None] * self.sun + x["backup"] + x["shed"]
        gain = STEP_HOURS * (EFFICIENCY * x["charge"] - x["discharge"] / EFFICIENCY)
        miss = x["level"] - x["level"].roll(1, 1) - gain
        return {
            "load": self.load + x["charge"] - x["discharge"] - supply,
            "backup": x["backup"] - backup,
            "charge": x["charge"] - battery,
            "discharge": x["discharge"] - battery,
            "room": x["level"] - BATTERY_HOURS * battery,
            "level above": miss,
            "level below": -miss,
        }


def _fixed_costs(steps):
    """For that part of a year."""
    return np.array(list(FIXED_COSTS.values())) * steps / 2920


def storage_year(data, weight=0.0, steps=None):
    """Under `MeanCVaR(0.2, weight)`. With `steps`, the year's beginning stands for the whole."""
    load, wind, sun = read_year(data, steps)
    plan = {"capacity": np.zeros(4)} | {k: tr.Recourse(np.zeros(len(load))) for k in OPERATIONS}
    noise = tr.Scenarios(SUNSHINE, SUNSHINE_ODDS)
    risk = tr.MeanCVaR(0.2, weight) if weight else tr.CVaR(1.0)
    planner = StoragePlanner(plan, dict.fromkeys(plan, POSITIVE), noise, risk)
    planner.load, planner.wind, planner.sun = map(torch.tensor, (load, wind, sun))
    planner.fixed = torch.tensor(_fixed_costs(len(load)))
    return tr.Game({"planner": planner})


def storage_program(data, weight=0.0, steps=None):
    """Its value is in millions of dollars, and its variable "capacity" in GW."""
    load, wind, sun = read_year(data, steps)
    capacity, costs, rules = cp.Variable(4, "capacity", nonneg=True), [], []
    for sunshine in SUNSHINE:
        backup, shed, charge, discharge, level = (
            cp.Variable(len(load), nonneg=True) for _ in OPERATIONS
        )
        supply = capacity[0] * wind + capacity[1] * sunshine * sun + backup + shed
        gain = STEP_HOURS * (EFFICIENCY * charge - discharge / EFFICIENCY)
        rules += [load / 1000 + charge - discharge <= supply, backup <= capacity[2]]
        rules += [charge <= capacity[3], discharge <= capacity[3]]
        rules += [level <= BATTERY_HOURS * capacity[3]]
        rules += [level == level[np.roll(np.arange(len(load)), 1)] + gain]
        costs.append(STEP_HOURS * cp.sum(FUEL * backup + LOST_LOAD * shed) / 1000)
    risk = mean_cvar(cp.hstack(costs), SUNSHINE_ODDS, 0.2, weight)
    return cp.Problem(cp.Minimize(_fixed_costs(len(load)) / 1000 @ capacity + risk), rules)


# Brazil: msppy's hydro-thermal system, from January to March.

#: The mean cost, by the number of years that the inflows are drawn from.
BRAZIL_COSTS = {10: 802_630.83, 82: 782_309.19}
#: On the first 10 years, under a nested `MeanCVaR(0.2, 0.5)`.
BRAZIL_NESTED = 899_277.33
#: The published cost on all 82 years is for these inflows in January.
BRAZIL_JANUARY = 39_717.564, 6_632.5141, 15_897.183, 2_525.2938
DISCOUNTS, SPILL = 0.9906 ** np.arange(3), 0.001


class Brazil(NamedTuple):
    """Four regions, and a fifth node for transit."""

    room: np.ndarray  # [4]
    first_store: np.ndarray  # [4]
    turbines: np.ndarray  # [4]
    inflows: list  # for each month, [outcomes, 4]
    demand: np.ndarray  # [3, 4]
    thermal: np.ndarray  # [plants, 3]: the two bounds, and the unit cost
    regions: np.ndarray  # [plants, 4]: 1 where a plant stands
    tiers: np.ndarray  # [4, 2]: the cost of unserved demand, and its share
    lines: np.ndarray  # [5, 5]: the most that flows from row to column
    tolls: np.ndarray  # [5, 5]


def read_brazil(data, years, january=None):
    def table(name, separator=","):
        lines = Path(data, "brazil", f"{name}.csv").read_text("utf-8-sig").splitlines()[1:]
        return np.genfromtxt(lines, delimiter=separator, ndmin=2)[:, 1:]

    hydro, thermal = table("hydro"), [table(f"thermal_{k}") for k in range(4)]
    history = np.stack([table(f"hist_{k}", ";") for k in range(4)], 2)
    history = history[np.isfinite(history).all((1, 2))][:years]
    first = hydro[4:8, 1] if january is None else np.array(january)
    return Brazil(
        room=hydro[:4, 0],
        first_store=hydro[:4, 1],
        turbines=hydro[8:, 0],
        inflows=[first[None], history[:, 1], history[:, 2]],
        demand=table("demand")[:3],
        thermal=np.vstack(thermal),
        regions=np.eye(4).repeat([len(plants) for plants in thermal], 0),
        tiers=table("deficit"),
        lines=table("exchange"),
        tolls=table("exchange_cost"),
    )


class HydroThermal(tr.Agent):
    """Its decisions and the inflows are `[paths, months, ...]`."""

    def forward(self, x, others, inflows):
        monthly = x["thermal"] @ self.fuel + (x["unserved"] @ self.penalty).sum(2)
        monthly = monthly + (x["flow"] * self.tolls).sum((2, 3)) + SPILL * x["spill"].sum(2)
        return monthly @ self.discounts

    def subject_to(self, x, others, inflows):
        before = torch.cat([self.first_store.expand(len(inflows), 1, 4), x["store"][:, :-1]], 1)
        water = x["store"] - before - inflows + x["hydro"] + x["spill"]
        imports = x["flow"].sum(2) - x["flow"].sum(3)
        supply = x["hydro"] + x["thermal"] @ self.regions + x["unserved"].sum(3)
        power, transit = self.demand - supply - imports[:, :, :4], imports[:, :, 4]
        return [water, -water, power, -power, transit, -transit]


def brazil(data, years, january=None, at_nodes=None):
    """On `years ** 2` paths, for the mean or a nested risk. Plants start at their least output."""
    system = read_brazil(data, years, january)
    paths = np.arange(years**2)
    labels = np.stack([0 * paths, paths // years, paths], 1)
    inflows = np.stack([rows[labels[:, t] % years] for t, rows in enumerate(system.inflows)], 1)
    bounds = {
        "store": (0, system.room),
        "spill": (0, np.full(4, math.inf)),
        "hydro": (0, system.turbines),
        "thermal": (system.thermal[:, 0], system.thermal[:, 1]),
        "flow": (0, system.lines),
    }
    bounds = {name: (low, np.stack([high] * 3)) for name, (low, high) in bounds.items()}
    bounds["unserved"] = 0, system.demand[:, :, None] * system.tiers[:, 1]
    bounds = {name: (np.zeros(high.shape) + low, high) for name, (low, high) in bounds.items()}
    planner = HydroThermal(
        {name: tr.Recourse(low, labels) for name, (low, _) in bounds.items()},
        {name: tr.Box(*ends) for name, ends in bounds.items()},
        tr.Scenarios(inflows),
        tr.Nested(at_nodes, labels) if at_nodes else tr.Mean(),
    )
    planner.fuel, planner.penalty = map(torch.tensor, (system.thermal[:, 2], system.tiers[:, 0]))
    planner.discounts = torch.tensor(DISCOUNTS)
    for name in ("first_store", "demand", "regions", "tolls"):
        setattr(planner, name, torch.tensor(getattr(system, name)))
    return tr.Game({"planner": planner})


def brazil_program(data, years, january=None):
    """With one decision for each node of the tree."""
    system, cost, rules = read_brazil(data, years, january), 0, []
    before, (origins, ends) = system.first_store[None], system.lines.nonzero()
    arrivals = np.eye(5)[ends] - np.eye(5)[origins]

    def between(nodes, low, high):
        low, high = (np.tile(end, (nodes, 1)) for end in np.broadcast_arrays(low, high))
        return cp.Variable(high.shape, bounds=[low, high])

    for t, inflows in enumerate(system.inflows):
        nodes, spill = np.arange(years**t), cp.Variable((years**t, 4), nonneg=True)
        store, hydro, thermal, flow, unserved = (
            between(len(nodes), *bounds)
            for bounds in [
                (0, system.room),
                (0, system.turbines),
                (system.thermal[:, 0], system.thermal[:, 1]),
                (0, system.lines[origins, ends]),
                (0, np.outer(system.demand[t], system.tiers[:, 1]).ravel()),
            ]
        )
        supply = hydro + thermal @ system.regions + unserved @ np.eye(4).repeat(4, 0)
        rules += [store == before[nodes // years] + inflows[nodes % years] - hydro - spill]
        rules += [supply + flow @ arrivals[:, :4] == np.tile(system.demand[t], (len(nodes), 1))]
        rules += [flow @ arrivals[:, 4] == 0]
        monthly = thermal @ system.thermal[:, 2] + unserved @ np.tile(system.tiers[:, 0], 4)
        monthly = monthly + flow @ system.tolls[origins, ends] + SPILL * cp.sum(spill, 1)
        cost, before = cost + DISCOUNTS[t] * cp.sum(monthly) / len(nodes), store
    return cp.Problem(cp.Minimize(cost), rules)


# A valley under nested risk: SDDP.jl's hydro_valley.


def valley_gains():
    """By the measure at each node. A benchmark imports this file under a release without them."""
    return [
        (tr.Mean(), 855.0),
        (tr.MeanCVaR(0.66, 0.5), 828.157),
        (0.5 * tr.Mean() + 0.5 * tr.WorstCase(), 780.867),
    ]


#: The flows and the powers between which a turbine runs.
TURBINE = torch.tensor([[50.0, 60, 70], [55, 65, 70]], dtype=torch.float64)


class Valley(tr.Agent):
    """Its decisions are `[paths, stages, reservoirs, ...]`. A stage has 2 rains and a price."""

    def forward(self, x, others, weather):
        power = (x["dispatch"] @ TURBINE[1]).sum(2)
        return (1000 * x["spill"].sum(2) - weather[..., 2] * power).sum(1)

    def subject_to(self, x, others, weather):
        out = x["dispatch"] @ TURBINE[0] + x["spill"]
        from_above = torch.stack([0 * out[..., 0], out[..., 0]], 2)
        level = 200 + (x["rain"] + from_above - out).cumsum(1)
        return [x["dispatch"].sum(3) - 1, x["rain"] - weather[..., :2], -level, level - 200]


def valley(at_nodes):
    rains, rows, odds = [(0, 0), (20, 0), (50, 20)], [], []
    third = {2: {3: 0.6, 4: 0.4}, 1: {3: 0.3, 4: 0.7}}
    for second, price, last, final in itertools.product(rains, (2, 1), rains, (3, 4)):
        rows.append([(0, 0, 1), (*second, price), (*last, final)])
        odds.append({2: 0.6, 1: 0.4}[price] * third[price][final] / 9)
    labels = [[str(row[: t + 1]) for t in range(3)] for row in rows]
    shapes = {"dispatch": (3, 2, 3), "spill": (3, 2), "rain": (3, 2)}
    plan = {name: tr.Recourse(np.zeros(shape), labels) for name, shape in shapes.items()}
    return tr.Game([Valley(plan, POSITIVE, tr.Scenarios(rows, odds), tr.Nested(at_nodes, labels))])


# Hydro against thermal: Andy Philpott's markets, from the tests of ReSHOP.

#: The first price and the first release, by the first store and by whether risk is traded.
PHILPOTT = {
    (15, False): (0.81568, 6.70892),
    (10, True): (1.54512, 6.28971),
    (10, False): (1.31698, 6.42039),
}
SECURITY_PRICES = 0.28, *[0.08] * 9
FIRST_INFLOW, INFLOWS = 4.0, np.arange(1.0, 11)


def _power(release):
    return 1.5 * release - 0.015 * release**2


class PriceTaker(tr.Agent):
    """It decides `now` and `later`. `sales` is the power that a decision sells, at its `cost`."""

    def forward(self, x, others, inflow):
        now = self.cost(x["now"]) - others["first price"] * self.sales(x["now"])
        later = self.cost(x["later"]) - others["second price"] * self.sales(x["later"])
        if "securities" not in x:
            return now + later
        happens = (inflow[:, None] == torch.tensor(INFLOWS)).to(inflow.dtype)
        return now + later + (others["security prices"] - happens) @ x["securities"]


class Hydro(PriceTaker):
    """It releases water. What it neither releases nor stores is spilled."""

    sales, cost = staticmethod(_power), staticmethod(lambda release: 0.0)

    def forward(self, x, others, inflow):
        return super().forward(x, others, inflow) - 10 * ((x["left"] + 0.1) / 10).log()

    def subject_to(self, x, others, inflow):
        return {
            "now": x["kept"] + x["now"] - self.first_store - FIRST_INFLOW,
            "later": x["left"] + x["later"] - x["kept"] - inflow,
        }


class Thermal(PriceTaker):
    sales, cost = staticmethod(lambda output: output), staticmethod(lambda output: output**2)


class Consumer(PriceTaker):
    sales, cost = staticmethod(lambda load: -load), staticmethod(lambda d: 2 * d**2 - 40 * d)


def philpott(first_store, trading, largest_position=math.inf):
    """With `trading`, there is a security for each inflow, which pays 1 if that inflow comes."""
    noise, agents = tr.Scenarios(INFLOWS), {}
    for name, kind, most in [
        ("hydro", Hydro, 10),
        ("thermal", Thermal, 12),
        ("consumer", Consumer, math.inf),
    ]:
        plan = {"now": 0.0, "later": tr.Recourse(0.0)}
        domains = dict.fromkeys(plan, tr.Box(0, most))
        if kind is Hydro:
            plan |= {"kept": 0.0, "left": tr.Recourse(0.0)}
            domains |= dict.fromkeys(["kept", "left"], tr.Box(0, 50))
        if trading:
            plan["securities"] = np.zeros(len(INFLOWS))
            domains["securities"] = tr.Box(-largest_position, largest_position)
        agents[name] = kind(plan, domains, noise, tr.MeanCVaR(0.1, 0.2))
    agents["hydro"].first_store = float(first_store)

    def excess(period):
        return lambda others, _: -sum(a.sales(others[n][period]) for n, a in agents.items())

    markets = {
        "first price": tr.Market(excess("now"), 0.0),
        "second price": tr.Market(excess("later"), tr.Recourse(0.0), noise=noise),
    }
    if trading:
        markets["security prices"] = tr.Market(
            lambda others, _: others.sum()["securities"], np.zeros(len(INFLOWS))
        )
    return tr.Game(agents | markets, common_noise=True)


def philpott_program(first_store, weights=None):
    """A planner under the agents' risk measure, or one with fixed `weights` on the inflows.

    The first entry of its variable "release" is the first period's, and so is the first dual of
    its first constraint, which is the price.
    """
    release, store, output, load = (
        cp.Variable(11, name, nonneg=True) for name in ("release", "store", "output", "load")
    )
    rules = [load <= output + _power(release), release <= 10, store <= 50, output <= 12]
    rules += [store[0] + release[0] <= first_store + FIRST_INFLOW]
    rules += [store[1:] + release[1:] <= store[0] + INFLOWS]
    running = Thermal.cost(output) + Consumer.cost(load)
    costs = running[1:] - 10 * cp.log((store[1:] + 0.1) / 10)
    risk = mean_cvar(costs, np.full(10, 0.1), 0.1, 0.2) if weights is None else weights @ costs
    return cp.Problem(cp.Minimize(running[0] + risk), rules)


# A risk-averse market with three equilibria, after Gérard, Leclère and Philpott (2018).

#: The two scenarios' prices, by the producer's weight on the first. The middle one is unstable.
THREE_EQUILIBRIA = {
    0.25: (1.225578, 2.069841),
    0.488454: (1.235783, 2.109527),
    0.75: (1.247828, 2.156369),
}
#: For each scenario: the slope of the producer's marginal cost, the consumer's first marginal
#: value, and its slope.
TWO_STATES = np.array([[1.0, 4.0, 2.0], [3.5, 9.6, 10.0]])


class Producer(tr.Agent):
    def forward(self, x, others, state):
        cost = 5.75 * x["before"] ** 2 + state[:, 0] * x["after"] ** 2 / 2
        return cost - others["price"] * (x["before"] + x["after"])


class Buyer(tr.Agent):
    def forward(self, bought, others, state):
        return (others["price"] - state[:, 1]) * bought + state[:, 2] * bought**2 / 2


def three_equilibria():
    noise, plan = tr.Scenarios(TWO_STATES), {"before": 0.0, "after": tr.Recourse(0.0)}

    def excess(others, state):
        return others["consumer"] - others["producer"]["before"] - others["producer"]["after"]

    agents = {
        "producer": Producer(plan, dict.fromkeys(plan, POSITIVE), noise, tr.CVaR(2 / 3)),
        "consumer": Buyer(tr.Recourse(0.0), POSITIVE, noise, tr.CVaR(1.0)),
        "price": tr.Market(excess, tr.Recourse(0.0), noise=noise),
    }
    return tr.Game(agents, common_noise=True)


def three_equilibria_program(weight):
    """A planner with that weight on the first scenario.

    The duals of its constraint, divided by the two weights, are the prices.
    """
    before, after, bought = (cp.Variable(shape, nonneg=True) for shape in ((), 2, 2))
    cost, value, slope = TWO_STATES.T
    later = cp.multiply(cost, after**2) / 2 + cp.multiply(slope, bought**2) / 2
    later = later - cp.multiply(value, bought)
    total = 5.75 * before**2 + np.array([weight, 1 - weight]) @ later
    return cp.Problem(cp.Minimize(total), [bought - before - after == 0])
