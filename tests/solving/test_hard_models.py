"""Convex, feasible models that are degenerate, badly scaled or long. Each must be certified."""

import math
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from benchmarks.measure import apart

import torchrisk as tr
from tests import helpers, published, studies
from tests.helpers import agent, limited, solver_of
from tests.published import POSITIVE, mean_cvar
from tests.random_games import RandomGame
from torchrisk.solving.truncation import Ray, within_bounds


def certified(game, **options):
    return helpers.certified(game, time_limit=60, **options)


@pytest.mark.parametrize("rating", [100.0, 1e4], ids=["congested", "free"])
def test_a_meshed_network_with_a_balance_at_each_bus(rating):
    network = published.lattice(5, 6, rating)
    solution = certified(published.dispatch_game(network))
    program = published.dispatch_program(network)
    cost = network.cost(published.outputs(solution))
    assert cost == pytest.approx(program.solve("CLARABEL"), rel=3e-6)
    np.testing.assert_allclose(solution.prices, program.constraints[0].dual_value, atol=0.02)
    assert solution.iterations < 30


@pytest.mark.parametrize("cap, permit", [(5000.0, 0.0), (401.0, 0.0), (350.0, 100 / 3)])
def test_a_cap_on_mean_emissions_has_a_price_only_if_it_binds(cap, permit):
    """Without a price on them, coal meets all loads, and emits 400 in the mean."""
    loads = tr.Scenarios([300.0, 400.0, 500.0])

    def plant(fuel, tons):
        def cost(x, others, load):
            return (fuel + tons * others["permit"] - others["power"]) * x

        return agent(cost, tr.Recourse(0.0), tr.Box(0, 600), loads, 1.0)

    agents = {
        "coal": plant(20, 1.0),
        "gas": plant(40, 0.4),
        "power": tr.Market(lambda o, load: load - o.sum(), tr.Recourse(0.0), noise=loads),
        "permit": tr.Market(lambda o, _: o["coal"] + 0.4 * o["gas"] - cap, 0.0, noise=loads),
    }
    solution = certified(tr.Game(agents, common_noise=True))
    assert float(solution.actions["permit"]) == pytest.approx(permit, rel=1e-4, abs=0)
    np.testing.assert_allclose(solution.actions["power"], 20 + permit, rtol=1e-4)
    assert solution.iterations < 30


@pytest.mark.parametrize("alpha", [1.0, 0.5])
def test_a_recourse_whose_least_cost_is_zero(alpha):
    rows = tr.Scenarios([1.0, 2.0, 3.0, 4.0])
    player = agent(lambda x, _, xi: (x - xi) ** 2, tr.Recourse(0.0), tr.Box(0, 10), rows, alpha)
    solution = certified(tr.Game({"a": player}))
    np.testing.assert_allclose(solution.actions["a"], [1, 2, 3, 4], atol=1e-6)
    assert solution.iterations < 30


@pytest.mark.parametrize("chance", [0.0, 1e-9])
def test_the_limits_of_a_row_that_cannot_happen_still_bind(chance):
    player = limited(
        lambda x, _, d: 3 * x["buy"] - 5 * x["sell"],
        lambda x, _, d: [x["sell"] - x["buy"], d - x["sell"], x["sell"] - 1.25 * d],
        {"buy": 0.0, "sell": tr.Recourse(0.0)},
        {"buy": POSITIVE, "sell": POSITIVE},
        tr.Scenarios([4.0, 6.0, 7.0], [0.5, 0.5 - chance, chance]),
    )
    solution = certified(tr.Game({"a": player}))
    assert solution.risk["a"] == pytest.approx(-9, rel=1e-5)
    np.testing.assert_allclose(solution.actions["a"]["sell"], [5, 7, 7], atol=1e-3)


def inflow_tree(stages):
    """The inflows, each path's probability, and its node before and after each inflow."""
    paths = np.arange(3**stages)
    nodes = np.stack([paths // 3 ** (stages - t) for t in range(stages + 1)], 1)
    outcomes = nodes[:, 1:] % 3
    odds = np.array([0.5, 0.3, 0.2])[outcomes].prod(1)
    return np.array([2.0, 3.0, 6.0])[outcomes], odds, nodes[:, :-1], nodes[:, 1:]


def on_nodes(labels):
    """CVXPY's `[paths, stages]`, with one variable for each node, none of them negative."""
    return cp.vstack([cp.Variable(nodes.max() + 1, nonneg=True)[nodes] for nodes in labels.T]).T


@pytest.mark.parametrize("alpha", [1.0, 0.2])
def test_a_level_that_is_a_decision_costs_few_more_steps_than_one_that_is_summed(alpha):
    inflows, odds, _, labels = inflow_tree(4)
    noise = tr.Scenarios(inflows, odds)

    def cost(x, others, inflow):
        return 20 * (9 - x["release"]).square().sum(1)

    def summed(x, others, inflow):
        level = 6 + (inflow - x["release"] - x["spill"]).cumsum(1)
        return [-level, level - 8]

    def balanced(x, others, inflow):
        before = torch.cat([torch.full_like(inflow[:, :1], 6), x["level"][:, :-1]], 1)
        miss = x["level"] - before - inflow + x["release"] + x["spill"]
        return [miss, -miss]

    def solution_with(limits, **domains):
        domains |= {"release": tr.Box(0, 9), "spill": POSITIVE}
        plan = {name: tr.Recourse(np.zeros(4), labels) for name in domains}
        return certified(tr.Game({"a": limited(cost, limits, plan, domains, noise, alpha)}))

    short, long = solution_with(summed), solution_with(balanced, level=tr.Box(0, 8))
    assert long.risk["a"] == pytest.approx(short.risk["a"], rel=3e-6)
    assert long.iterations <= 1.5 * short.iterations + 5


def test_a_battery_in_a_market_that_ends_each_day_as_it_began():
    loads = np.random.default_rng(0).uniform(0.8, 1.2, (5, 1)) * [300, 250, 500, 700, 900, 600]
    noise, hourly = tr.Scenarios(loads), lambda: tr.Recourse(np.zeros(6))

    def balance(x, others, load):
        miss = x["level"] - x["level"].roll(1, 1) + x["sold"]
        return [miss, -miss]

    agents = {
        "plant": agent(
            lambda x, o, _: (x**2 / 20 - o["price"] * x).sum(1), hourly(), POSITIVE, noise, 1.0
        ),
        "battery": limited(
            lambda x, o, _: -(o["price"] * x["sold"]).sum(1),
            balance,
            {"sold": hourly(), "level": hourly()},
            {"sold": tr.Box(-150, 150), "level": tr.Box(0, 300)},
            noise,
        ),
        "price": tr.Market(
            lambda o, load: load - o["plant"] - o["battery"]["sold"], hourly(), noise=noise
        ),
    }
    solution = certified(tr.Game(agents, common_noise=True))
    level = cp.Variable(loads.shape, nonneg=True)
    sold = level[:, np.roll(np.arange(6), 1)] - level
    limits = [level <= 300, cp.abs(sold) <= 150]
    cp.Problem(cp.Minimize(cp.sum_squares(loads - sold) / 1e4), limits).solve("CLARABEL")
    np.testing.assert_allclose(solution.actions["price"], (loads - sold.value) / 10, rtol=1e-3)
    assert solution.iterations < 30


def test_thermal_output_before_each_inflow_and_hydro_after_it():
    inflows, odds, before, after = inflow_tree(4)

    def cost(x, others, inflow):
        return (20 * x["thermal"] + 500 * (9 - x["thermal"] - x["hydro"]).relu()).sum(1)

    def limits(x, others, inflow):
        level = 6 + (inflow - x["hydro"] - x["spill"]).cumsum(1)
        return [-level, level - 8]

    known = {"thermal": before, "hydro": after, "spill": after}
    plan = {name: tr.Recourse(np.zeros(4), labels) for name, labels in known.items()}
    thermal, hydro, spill = map(on_nodes, known.values())
    costs = cp.sum(20 * thermal + 500 * cp.pos(9 - thermal - hydro), 1)
    level = 6 + cp.cumsum(inflows - hydro - spill, 1)
    program = cp.Problem(cp.Minimize(mean_cvar(costs, odds, 0.2, 1)), [level >= 0, level <= 8])
    assert program.solve("CLARABEL") == pytest.approx(432.5)
    noise = tr.Scenarios(inflows, odds)
    player = limited(cost, limits, plan, dict.fromkeys(plan, POSITIVE), noise, 0.2)
    assert certified(tr.Game({"a": player})).risk["a"] == pytest.approx(432.5, rel=2e-6)


def hourly_prices(periods):
    daily = 50 + 20 * np.sin(np.arange(periods) * math.pi / 12)
    return daily * np.random.default_rng(0).lognormal(0, 0.2, (8, periods))


def risk_of_a_long_store(periods):
    def limits(sold, others, price):
        level = 200 - sold.cumsum(1)
        return [-level, level - 400]

    plan, noise = tr.Recourse(np.zeros(periods)), tr.Scenarios(hourly_prices(periods))
    cost = lambda sold, _, price: (0.02 * sold**2 - price * sold).sum(1)  # noqa: E731
    owner = limited(cost, limits, plan, tr.Box(-100, 100), noise)
    return certified(tr.Game({"a": owner})).risk["a"]


def least_risk_of_a_long_store(periods):
    sold = cp.Variable((8, periods))  # in hundreds
    costs = 2 * cp.sum_squares(sold) - cp.sum(cp.multiply(hourly_prices(periods), sold))
    limits = [cp.abs(sold) <= 1, cp.abs(cp.cumsum(sold, 1)) <= 2]
    return 100 / 8 * cp.Problem(cp.Minimize(costs), limits).solve("CLARABEL")


@pytest.mark.parametrize("periods", [24, 480])
def test_a_store_with_limits_on_a_running_sum(periods):
    best = least_risk_of_a_long_store(periods)
    assert risk_of_a_long_store(periods) == pytest.approx(best, rel=2e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_running_sum_takes_memory_in_proportion_to_its_length():
    """Dense rows for these limits would take 2 GB by themselves."""
    (_, short), (risk, long) = (apart(risk_of_a_long_store, periods) for periods in (24, 4000))
    assert risk == pytest.approx(least_risk_of_a_long_store(4000), rel=2e-6)
    assert long - short < 0.5


LOADS = np.linspace(400, 1300, 10)


def hedging(payoffs, largest_position):
    """A plant and its consumers trade contracts that pay `payoffs(price, load)`."""
    loads = tr.Scenarios(LOADS)
    count = payoffs(loads.values, loads.values).shape[1]
    positions = tr.Box(-largest_position, largest_position)

    def contracts(x, others, load):
        return (others["contracts"] - payoffs(others["power"], load)) @ x["held"]

    def plant(x, others, load):
        running = (20 - others["power"]) * x["power"] + x["power"] ** 2 / 40
        return running + contracts(x, others, load)

    def consumers(x, others, load):  # they buy their load, less what they give up
        return others["power"] * (load - x["power"]) + x["power"] ** 2 + contracts(x, others, load)

    agents = {
        cost.__name__: agent(
            cost,
            {"power": tr.Recourse(0.0), "held": np.zeros(count)},
            {"power": POSITIVE, "held": positions},
            loads,
            risk,
        )
        for cost, risk in [(plant, tr.MeanCVaR(0.3, 0.5)), (consumers, tr.MeanCVaR(0.2, 0.7))]
    }
    markets = {
        "power": tr.Market(lambda o, load: load - o.sum()["power"], tr.Recourse(0.0), noise=loads),
        "contracts": tr.Market(lambda o, _: o.sum()["held"], np.zeros(count)),
    }
    return tr.Game(agents | markets, common_noise=True)


CONTRACTS = {
    "forward": (lambda price, load: price[:, None], 1e4),
    "options": (lambda price, load: (price[:, None] - torch.tensor([0, 55, 70])).relu(), 1e4),
    "securities": (lambda price, load: (load[:, None] == load.new_tensor(LOADS)).double(), 1e6),
}


@pytest.mark.slow
def test_a_price_that_an_artificial_bound_holds_back_proves_no_ray(monkeypatch):
    """The payoff is tiny at the start, and so is the guess of its price's size."""
    monkeypatch.setattr(
        studies,
        "payoffs",
        lambda _, p, *rest: torch.nn.functional.softplus(p - 80, 0.2).sum(1, True),
    )
    solver = solver_of(studies.risk_market(studies.some_days(6), "option", [(0.3, 0.5)] * 6))
    solver.best(None)
    assert not isinstance(within_bounds(solver.search, 1e-6), Ray)


@pytest.mark.parametrize("name", CONTRACTS)
def test_positions_need_no_bounds(name):
    payoffs, far = CONTRACTS[name]
    bounded, free = (certified(hedging(payoffs, most)) for most in (far, math.inf))
    assert bounded.actions["plant"]["held"].abs().max() < 0.9 * far
    for party in ("plant", "consumers"):
        assert free.risk[party] == pytest.approx(bounded.risk[party], rel=1e-4)
    # Options that start out of the money show their units only on the way, which takes a new start.
    assert free.iterations <= 1.5 * bounded.iterations + (15 if name == "options" else 5)


def test_a_steep_penalty_in_place_of_an_equality():
    def cost(x, others, xi):
        return x @ x.new_tensor([20, 50]) + 1e9 * (x.sum() - 130).abs()

    solution = certified(tr.Game({"a": agent(cost, np.zeros(2), tr.Box(0, 100), None)}))
    np.testing.assert_allclose(solution.actions["a"], [100, 30], atol=1e-3)


def test_an_exponential_that_is_1e78_at_the_start():
    player = agent(lambda x, _, xi: 5 * x + (0.4 * (450 - x)).exp(), 0.0, tr.Box(0, 700), None)
    found = float(certified(tr.Game({"a": player})).actions["a"])
    assert found == pytest.approx(450 - math.log(12.5) / 0.4, abs=0.05)


@pytest.mark.slow
def test_a_maximum_in_each_scenario_takes_the_steps_of_a_sum_of_hinges():
    demands = tr.Scenarios(np.random.default_rng(0).lognormal(4, 0.5, (8192, 2)))

    def maximum(x, others, demand):
        short = demand - x
        pieces = torch.stack([-short, 4 * short, 10 * short - 120])
        return x.sum() + pieces.amax(0).sum(1)

    def hinges(x, others, demand):
        short = demand - x
        return x.sum() + (5 * short.relu() + 6 * (short - 20).relu() - short).sum(1)

    first, second = (
        certified(tr.Game({"a": agent(cost, np.zeros(2), tr.Box(0, 1000), demands, 0.2)}))
        for cost in (maximum, hinges)
    )
    assert first.risk["a"] == pytest.approx(second.risk["a"], rel=3e-6)
    assert first.iterations <= 1.25 * second.iterations + 5


@pytest.mark.parametrize("seed", [256, 416, 1048])
def test_random_games_in_awkward_units(seed):
    made = RandomGame(seed, real=True)
    assert not made.fault(certified(made.game))


@pytest.mark.parametrize("size", [1e2, 1e4])
def test_single_precision_data_whose_large_terms_cancel(size):
    """A number times a float32 array is float32, so this cost is rounded at the revenue's size."""
    margins = np.random.default_rng(0).uniform(0.5, 1.5, 24)
    paid, earned = (
        torch.tensor(size + extra, dtype=torch.float32) for extra in (0 * margins, margins)
    )

    def cost(x, others, xi):
        return (paid * x).sum() - (earned * x).sum() + x**2

    solution = tr.solve(tr.Game({"a": agent(cost, 0.0, tr.Box(0, 100), None)}), time_limit=60)
    assert solution.certified, solution.message
    best = float((earned - paid).sum()) / 2
    rounding = torch.finfo(torch.float32).eps * 24 * size * best
    assert (float(solution.actions["a"]) - best) ** 2 <= 16 * rounding + 1e-6 * best**2


def test_a_start_of_zeros_on_a_simplex_is_projected():
    target = torch.tensor([0.7, 0.5, -0.2], dtype=torch.float64)
    player = agent(lambda x, _, xi: (x - target).square().sum(), np.zeros(3), tr.Simplex(), None)
    solution = certified(tr.Game({"a": player}))
    np.testing.assert_allclose(solution.actions["a"], [0.6, 0.4, 0], atol=1e-3)
