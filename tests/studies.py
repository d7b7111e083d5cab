"""Market studies as games, each with its judge in CVXPY. The benchmarks run them at full size."""

import math

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

import torchrisk as tr
from tests.published import FREE, POSITIVE, mean_cvar
from torchrisk.games.capacity import simulated_hours

# Investors and consumers who may trade contracts.

#: The cost of a MW for a day, that of a MWh, and the column with its availability.
PLANTS = {
    "base": (600, 10, None),
    "mid": (250, 45, None),
    "peak": (150, 90, None),
    "wind": (170, 0, 1),
    "solar": (170, 0, 2),
}
LOST_LOAD, STRIKE = 3000.0, 80.0


def some_days(count, path=None):
    """`[count, 24, 3]`: evenly spaced days of a file of hours, or simulated ones."""
    table = simulated_hours(count) if path is None else tr.read_scenarios(path)
    days = table.values.numpy().reshape(-1, 24, 3)
    return days[np.linspace(0, len(days) - 1, count).astype(int)]


def payoffs(contracts, price, number, days):
    """`[n, contracts]`."""
    if contracts == "securities":
        return (number[:, None] == torch.arange(days)).to(price)
    forward, option = price.sum(1, True), (price - STRIKE).relu().sum(1, True)
    return {"forward": forward, "option": option, "both": torch.cat([forward, option], 1)}[
        contracts
    ]


class Trader(tr.Agent):
    def forward(self, x, others, day):
        pays = payoffs(self.contracts, others["power"], day[:, 0, 3], len(self.noise))
        return self.trade(x, others["power"], day) + (others["contracts"] - pays) @ x["position"]


class Plant(Trader):
    def trade(self, x, price, day):
        return self.fixed * x["capacity"] + ((self.fuel - price) * x["output"]).sum(1)

    def subject_to(self, x, others, day):
        return x["output"] - x["capacity"] * (day[..., self.weather] if self.weather else 1)


class Load(Trader):
    def trade(self, x, price, day):
        return (price * day[..., 0]).sum(1)


def risk_market(days, contracts, measures):
    """`contracts` are "securities", a "forward", an "option", or "both". `measures` has an alpha
    and a weight for each plant, and last for the consumers.
    """
    numbers = np.broadcast_to(np.arange(len(days))[:, None, None], (len(days), 24, 1))
    noise, agents = tr.Scenarios(np.concatenate([days, numbers], 2)), {}
    none, hourly = (
        np.zeros({"securities": len(days), "both": 2}.get(contracts, 1)),
        tr.Recourse(np.zeros(24)),
    )
    risks = [tr.MeanCVaR(*pair) for pair in measures]
    for (name, numbers), risk in zip(PLANTS.items(), risks, strict=False):
        plan = {"capacity": 0.0, "output": hourly, "position": none}
        agents[name] = plant = Plant(plan, {"capacity": POSITIVE, "output": POSITIVE}, noise, risk)
        plant.fixed, plant.fuel, plant.weather = numbers
    agents["consumers"] = Load({"position": none}, None, noise, risks[-1])
    for agent in agents.values():
        agent.contracts = contracts
    agents["power"] = tr.Market(
        lambda others, day: day[..., 0] - others.sum()["output"],
        hourly,
        tr.Box(0, LOST_LOAD),
        noise,
    )
    agents["contracts"] = tr.Market(lambda others, _: others.sum()["position"], none, FREE)
    return tr.Game(agents, common_noise=True)


def averse_planner(days, measures):
    """The least risk of the system's cost, under weights that lie in every agent's risk set."""
    built, shed = cp.Variable(len(PLANTS), nonneg=True), cp.Variable(days.shape[:2], nonneg=True)
    costs, supply, limits = LOST_LOAD * cp.sum(shed, 1), shed, []
    for k, (fixed, fuel, weather) in enumerate(PLANTS.values()):
        output = cp.Variable(days.shape[:2], nonneg=True)
        limits.append(output <= built[k] * (days[..., weather] if weather else 1))
        costs, supply = costs + fixed * built[k] + fuel * cp.sum(output, 1), supply + output
    shares, p = cp.Variable((len(measures), len(days))), np.full(len(days), 1 / len(days))
    risk = sum(mean_cvar(shares[k], p, *pair) for k, pair in enumerate(measures))
    limits += [supply >= days[..., 0], cp.sum(shares, 0) == costs]
    return cp.Problem(cp.Minimize(risk), limits).solve("HIGHS")


def worst_mispricing(game, solution):
    """The most that any trader's weights misprice a contract, as a share of the largest price."""
    contracts, prices = game["base"].contracts, solution.actions["contracts"]
    power = solution.actions["power"]
    pays = payoffs(contracts, power, torch.arange(len(power)), len(power))
    errors = [(weights @ pays - prices).abs().max() for weights in solution.weights.values()]
    return float(max(errors) / prices.max())


# Households with batteries.

SLOPE, WEAR = 0.2, 0.01  # of the price in the mean load, and of a battery's cost in its charge


class Household(tr.Agent):
    """It chooses its battery's level at the end of each hour, and ends a day as it began."""

    def charge(self, level):
        return level - level.roll(1, -1)

    def forward(self, level, others, day):
        charge = self.charge(level)
        load = self.use * day[..., 0] - self.panels * day[..., 2] + charge
        return (others["price"] * load + WEAR * charge**2).sum(1)

    def subject_to(self, level, others, day):
        return {"in": self.charge(level) - self.rate, "out": -self.charge(level) - self.rate}


class Supplier(tr.Market):
    def forward(self, price, others, day):
        return super().forward(price, others, day) + price.square().sum(1) / (2 * SLOPE)


def household_data(count, seed=0):
    random = np.random.default_rng(seed)
    return {
        "use": random.uniform(0.5, 2, count),
        "panels": random.uniform(0, 2, count),
        "rate": random.uniform(0.1, 0.6, count),
        "domain.high": random.uniform(0.5, 3, count),
        "risk.alpha": random.choice([0.2, 0.5, 1.0], count),
    }


def households(days, data, weight=0.5):
    """The price in each hour is `SLOPE` times the households' mean load, in kW."""
    noise = tr.Scenarios(days / [days[..., 0].mean(), 1, 1])
    hourly, count = tr.Recourse(np.zeros(24)), len(data["use"])
    home = Household(hourly, tr.Box(0, 1), noise, tr.MeanCVaR(0.5, weight))
    home.use = home.panels = home.rate = 1.0
    use, panels = data["use"].mean(), data["panels"].mean()

    def load(others, day):
        return use * day[..., 0] - panels * day[..., 2] + home.charge(others.mean())

    agents = {
        "homes": tr.Population(home, count, data),
        "price": Supplier(load, hourly, FREE, noise),
    }
    return tr.Game(agents, common_noise=True)


def household_response(game, data, prices, k, weight=0.5):
    """Member k's least risk at these prices."""
    day, level = game["price"].noise.values.numpy(), cp.Variable(prices.shape, nonneg=True)
    charge = level - level[:, np.roll(np.arange(24), 1)]
    load = data["use"][k] * day[..., 0] - data["panels"][k] * day[..., 2] + charge
    costs = cp.sum(cp.multiply(prices, load) + WEAR * cp.square(charge), 1)
    risk = mean_cvar(costs, np.full(len(day), 1 / len(day)), data["risk.alpha"][k], weight)
    limits = [level <= data["domain.high"][k], cp.abs(charge) <= data["rate"][k]]
    return cp.Problem(cp.Minimize(risk), limits).solve("CLARABEL")


# Generators on a network, who may add capacity. `network` is a `published.Network`.


def _running_costs(network, output, which=slice(None)):
    quadratic, linear, constant = network.costs[which].T
    costs = output @ linear + constant.sum()
    return costs + cp.square(output) @ quadratic if quadratic.any() else costs


def expansion_planner(network, factors, investment, cap):
    """The least mean cost of building and running, where load is lost at the `cap`."""
    rows, (buses, units) = len(factors), (len(network.load), len(network.sites))
    output, added = cp.Variable((rows, units)), cp.Variable(units, nonneg=True)
    angles, shed = cp.Variable((rows, buses)), cp.Variable((rows, buses), nonneg=True)
    incidence, placement = map(sparse.csr_array, (network.incidence, network.placement))
    flows = angles @ (incidence.T @ sparse.diags_array(network.susceptance))
    each = np.ones((rows, 1))
    limits = [np.outer(factors, network.load) + flows @ incidence == output @ placement + shed]
    limits += [flows <= each * network.rating, flows >= -each * network.rating]
    limits += [output >= each * network.low, angles[:, network.reference] == 0]
    limits += [output <= each * network.high + each @ cp.multiply(network.high > 0, added)[None]]
    limits += [shed <= np.outer(factors, network.load.clip(0))]
    running = cp.sum(_running_costs(network, output)) + cap * cp.sum(shed)
    return cp.Problem(cp.Minimize(investment * cp.sum(added) + running / rows), limits)


def expansion_cost(network, factors, investment, cap, solution):
    """The planner's objective at a solution."""
    plans = [x for name, x in solution.actions.items() if name.startswith("gen")]
    output = np.stack([x["output"].numpy() for x in plans], 1)
    shed = factors * network.load.sum() - output.sum(1)
    built = sum(float(x.get("added", 0)) for x in plans)
    return investment * built + (network.cost(output) + cap * shed).mean()


def largest_gain(network, alpha, investment, solution):
    """The most that HiGHS finds a generator to gain at the solution's prices, over its turnover."""
    names = [name for name in solution.actions if name.startswith("gen")]
    prices, gains = solution.actions["price"].numpy()[:, network.sites], []
    for k, name in ((k, name) for k, name in enumerate(names) if network.high[k] > 0):
        output, added = cp.Variable((len(prices), 1)), cp.Variable(nonneg=True)
        costs = _running_costs(network, output, [k]) - cp.multiply(prices[:, k], output[:, 0])
        risk = mean_cvar(
            costs + investment * added, np.full(len(prices), 1 / len(prices)), alpha, 1
        )
        most = 2 * (network.high[k] + float(solution.actions[name]["added"]))
        limits = [output >= network.low[k], output <= network.high[k] + added, added <= most]
        best = cp.Problem(cp.Minimize(risk), limits).solve("HIGHS")
        gains.append((solution.risk[name] - best) / (most * np.abs(prices[:, k]).mean()))
    return max(gains, default=math.nan)
