"""The field's published models are certified, at their published answers."""

import math

import numpy as np
import pytest
import torch

from tests import published
from tests.helpers import certified


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def data(real_data):
    if not all((real_data / name).is_dir() for name in ("networks", "storage_year", "brazil")):
        pytest.skip("needs networks/, storage_year/ and brazil/ in $TORCHRISK_DATA")
    return real_data


@pytest.mark.parametrize("buses", [5, 14, 24, 30, slow(73), slow(118), slow(300)])
def test_a_nodal_market_clears_at_the_published_cost(data, buses):
    solution = certified(published.nodal_market(data, buses), time_limit=120)
    cost = published.dispatch_cost(data, buses, solution)
    assert cost == pytest.approx(published.NODAL_COSTS[buses], rel=3e-6)
    assert solution.iterations < 30


def test_the_prices_at_five_buses(data):
    solution = certified(published.nodal_market(data, 5), time_limit=60)
    np.testing.assert_allclose(solution.prices, published.FIVE_BUS_PRICES, atol=2e-4)


@pytest.mark.parametrize("buses", [5, 14, slow(24), slow(30)])
def test_a_nodal_market_with_a_price_in_each_scenario(data, buses):
    factors = 0.8, 0.9, 1.0
    solution = certified(published.nodal_market_with_scenarios(data, buses, factors), time_limit=60)
    costs = published.dispatch_cost(data, buses, solution)
    for factor, cost, prices in zip(factors, costs, solution.actions["price"], strict=True):
        program = published.nodal_program(data, buses, factor)
        assert cost == pytest.approx(program.solve("CLARABEL"), rel=3e-6)
        np.testing.assert_allclose(prices, program.constraints[0].dual_value, rtol=1e-3)


@pytest.mark.parametrize("weight", [0.0, 0.5])
def test_a_week_of_storage(data, weight):
    solution = certified(published.storage_year(data, weight, steps=56), time_limit=60)
    best = 1e6 * published.storage_program(data, weight, steps=56).solve("HIGHS")
    assert solution.risk["planner"] == pytest.approx(best, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weight", published.STORAGE_CAPACITIES)
def test_a_year_of_storage(data, weight):
    solution = certified(published.storage_year(data, weight), time_limit=300)
    capacities = solution.actions["planner"]["capacity"]
    np.testing.assert_allclose(capacities, published.STORAGE_CAPACITIES[weight], rtol=1e-3)
    if weight:
        assert solution.risk["planner"] == pytest.approx(published.AVERSE_STORAGE_RISK, rel=2e-6)


def test_brazil_on_two_years(data):
    solution = certified(published.brazil(data, 2), time_limit=60)
    best = published.brazil_program(data, 2).solve("CLARABEL")
    assert solution.risk["planner"] == pytest.approx(best, rel=2e-6)


@pytest.mark.slow
def test_brazil_on_ten_years(data):
    solution = certified(published.brazil(data, 10), time_limit=300)
    assert solution.risk["planner"] == pytest.approx(published.BRAZIL_COSTS[10], rel=2e-6)


@pytest.mark.parametrize(
    "first_store, trading, largest_position",
    [(15, False, 0), (10, False, 0), (10, True, 1000), (10, True, math.inf)],
)
def test_hydro_against_thermal(first_store, trading, largest_position):
    game = published.philpott(first_store, trading, largest_position)
    actions = certified(game, time_limit=60).actions
    found = float(actions["first price"]), float(actions["hydro"]["now"])
    assert found == pytest.approx(published.PHILPOTT[first_store, trading], abs=2e-4)
    if trading:
        np.testing.assert_allclose(actions["security prices"], published.SECURITY_PRICES, atol=1e-4)


def test_one_of_three_equilibria_is_found():
    prices = certified(published.three_equilibria(), time_limit=60).actions["price"]
    known = torch.tensor(list(published.THREE_EQUILIBRIA.values()))
    assert (known - prices).abs().amax(1).min() < 1e-4


# The programs are the judges above, and the peers in the benchmarks.


@pytest.mark.parametrize("buses", published.NODAL_COSTS)
def test_the_program_of_a_nodal_market(data, buses):
    cost = published.nodal_program(data, buses).solve("CLARABEL")
    assert cost == pytest.approx(published.NODAL_COSTS[buses], rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weight", published.STORAGE_CAPACITIES)
def test_the_program_of_the_year(data, weight):
    program = published.storage_program(data, weight)
    program.solve("CLARABEL")
    capacities = 1000 * program.var_dict["capacity"].value
    np.testing.assert_allclose(capacities, published.STORAGE_CAPACITIES[weight], atol=0.1)


@pytest.mark.slow
def test_the_program_of_brazil(data):
    cost = published.brazil_program(data, 10).solve("CLARABEL")
    assert cost == pytest.approx(published.BRAZIL_COSTS[10], rel=1e-6)


@pytest.mark.parametrize("market", [(15, False), (10, True)])
def test_a_planner_agrees_with_two_of_the_hydro_markets(market):
    program = published.philpott_program(market[0])
    program.solve("CLARABEL")
    found = program.constraints[0].dual_value[0], program.var_dict["release"].value[0]
    assert found == pytest.approx(published.PHILPOTT[market], abs=1e-4)


@pytest.mark.parametrize("weight", published.THREE_EQUILIBRIA)
def test_each_of_the_three_equilibria_is_a_planners_answer(weight):
    program = published.three_equilibria_program(weight)
    program.solve("CLARABEL")
    prices = program.constraints[0].dual_value / [weight, 1 - weight]
    np.testing.assert_allclose(prices, published.THREE_EQUILIBRIA[weight], atol=2e-6)
