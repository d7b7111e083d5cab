"""Each game against a reference that shares no code with the library."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve

import torchrisk as tr
from tests.helpers import COURNOT, flat, funds_by_cvxpy


def solved(game, **options):
    solution = tr.solve(game, **options)
    assert solution.certified, solution.message
    return flat(solution.actions)


def test_the_papers_game():
    assert list(tr.games.cournot().equilibrium.values()) == pytest.approx(COURNOT, abs=1e-14)


@pytest.mark.parametrize("demand", [[2.0], [2.0, 1.4, 2.5]])
def test_cournot_with_markets_and_capacities(demand):
    alphas, caps, costs = np.array([0.01, 0.5, 1.0]), [1, 0.9, 0.3], np.array([0.9, 0.2, 0.1])
    game = tr.games.cournot(alphas, capacity=caps, demand=demand, unit_cost=costs)
    x = cp.Variable((3, len(demand)), nonneg=True)
    margins = np.array(demand) - (costs + 1 - alphas / 2)[:, None]
    potential = (cp.sum_squares(x) + cp.sum_squares(cp.sum(x, 0))) / 2 - cp.sum(
        cp.multiply(margins, x)
    )
    cp.Problem(cp.Minimize(potential), [cp.sum(x, 1) <= caps]).solve("CLARABEL")
    np.testing.assert_allclose(solved(game), x.value.ravel(), atol=1e-4)
    if len(demand) == 1:
        np.testing.assert_allclose(list(game.equilibrium.values()), x.value.ravel(), atol=1e-6)


def test_portfolio():
    game = tr.games.portfolio()
    expected = funds_by_cvxpy(game["fund1"].noise.values.numpy(), (0.05, 0.2, 0.5), 0.005)
    np.testing.assert_allclose(solved(game, tol=1e-8), expected, atol=1e-4)


def test_kelly():
    worth = 10 * np.array([0.6, 0.8, 1.0])  # the mean of the lowest alpha of U(0, 20)
    expected = fsolve(lambda b: worth * (b.sum() + 0.5 - b) - (b.sum() + 0.5) ** 2, [1, 2, 2])
    np.testing.assert_allclose(solved(tr.games.kelly()), expected, atol=1e-3)


def test_wind():
    alphas = np.array([0.1, 0.3, 1.0])

    def slopes(bids):
        short = np.minimum(1 - (1 - (bids / 100) ** 2) ** 3, alphas) / alphas
        return 0.1 * (bids + bids.sum()) - 60 + 80 * short + 20 * (1 - short)

    np.testing.assert_allclose(solved(tr.games.wind()), fsolve(slopes, [10, 20, 40]), atol=0.02)
    sure = tr.games.wind([[0.1, 0.2, 0.3]])
    np.testing.assert_allclose(solved(sure), [10, 20, 30], atol=1e-3)


def test_river_basin():
    solution = tr.solve(tr.games.river_basin())
    assert solution.certified
    np.testing.assert_allclose(flat(solution.actions), [21.14480, 16.02785, 2.72596], atol=1e-4)
    np.testing.assert_allclose(solution.multipliers, [0.57436, 0], atol=1e-5)


def test_different_starts_end_at_different_points_of_the_line():
    games = [tr.games.line_of_equilibria(start=start, b=2) for start in [(0.3, 0.9), (0.8, 0.5)]]
    ends = [
        flat(tr.learn(g, tr.FirstOrder(0.02), episodes=500, sampling="sobol").actions)
        for g in games
    ]
    np.testing.assert_allclose(np.sum(ends, 1), 1, atol=0.01)
    assert ends[1][0] - ends[0][0] > 0.2
    assert solved(games[0]).sum() == pytest.approx(1, abs=1e-3)


def test_portfolio_with_limits():
    groups = {"low": (["asset1", 1], 0.45), "high": ([4, 5], 0.15, 0.5)}
    game = tr.games.portfolio(alphas=0.1, crowding=0, cap=0.25, groups=groups, turnover=0.35)
    returns, w = game["fund1"].noise.values.numpy(), cp.Variable(6, nonneg=True)
    rules = [cp.sum(w) == 1, w <= 0.25, w[0] + w[1] <= 0.45, w[4] + w[5] >= 0.15]
    risk = cp.sum_largest(-returns @ w, 200)
    cp.Problem(cp.Minimize(risk), [*rules, cp.norm1(w - 1 / 6) <= 0.35]).solve("CLARABEL")
    np.testing.assert_allclose(solved(game), w.value, atol=1e-4)
    for bad, words in (({"cap": 0.1}, "empty"), ({"groups": [(["gold"], 0.1)]}, "'gold'")):
        with pytest.raises(tr.TorchriskError, match=words):
            tr.games.portfolio(**bad)


def test_power_market_is_a_least_cost_dispatch():
    wind, load = np.random.default_rng(0).random((15, 24)), 600 + 250 * np.sin(np.arange(24) / 3)
    solution = tr.solve(tr.games.power_market(wind, alphas=1, demand=load))
    output, bid = cp.Variable((3, 24), nonneg=True), cp.Variable((1, 24), nonneg=True)
    short = bid - 150 * wind
    cost = np.array([15, 35, 60]) @ output + np.array([0.01, 0.025, 0.05]) @ output**2
    cost += cp.mean(5 * short + 115 * cp.pos(short), axis=0)
    rules = [
        cp.sum(output, 0) + bid[0] == load,
        output <= np.array([[400], [300], [300]]),
        bid <= 150,
    ]
    rules.append(cp.abs(cp.diff(output, axis=1)) <= np.array([[30], [60], [200]]))
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cp.Problem(cp.Minimize(cp.sum(cost)), rules).solve("CLARABEL", **tight)
    assert solution.certified
    expected = np.r_[output.value.ravel(), bid.value[0]]
    np.testing.assert_allclose(flat(solution.actions), expected, atol=1e-4)
    np.testing.assert_allclose(solution.prices, -rules[0].dual_value, atol=1e-4)


def test_risk_aversion_raises_the_prices_of_power(command, tmp_path):
    np.savetxt(
        tmp_path / "wind.csv", np.random.default_rng(0).random(24 * 8), header="wind", comments=""
    )
    status, out, _ = command(
        "sweep", "power_market", "--data", "wind.csv", "--grid", "alpha=0.2,1", "--json"
    )
    cautious, neutral = (
        sum(row[f"price/{k}"] for k in range(24)) for row in json.loads(out)["rows"]
    )
    assert (status, cautious > neutral) == (0, True)


def test_charging():
    prices = np.random.default_rng(0).uniform(0.1, 0.3, (20, 24))
    alphas, needs = np.linspace(0.1, 1, 30), np.linspace(10, 60, 30)
    x, var = cp.Variable((30, 24), nonneg=True), cp.Variable((30, 1))
    potential = cp.sum(var) + cp.mean(cp.pos(x @ prices.T - var), axis=1) @ (1 / alphas)
    potential += 0.005 * (cp.sum_squares(x) + cp.sum_squares(cp.sum(x, 0)))
    cp.Problem(cp.Minimize(potential), [cp.sum(x, 1) == needs, x <= 7]).solve("CLARABEL")
    game = tr.games.charging(30, prices, alphas, energy=needs, congestion=0.3)
    np.testing.assert_allclose(solved(game, tol=1e-8), x.value.ravel(), atol=5e-3)


@pytest.mark.parametrize("name", tr.games.__all__)
def test_each_can_be_saved(name):
    game = getattr(tr.games, name)()
    assert list(pickle.loads(pickle.dumps(game))) == list(game)


@pytest.mark.parametrize(("make", "width"), [(tr.games.routing, 5), (tr.games.wind, 1)])
def test_results_by_scenario_keep_the_index_of_the_table(make, width):
    table = pd.DataFrame(np.linspace(0.5, 1, 3 * width).reshape(3, -1), ["mon", "tue", "wed"])
    frame = tr.solve(make(scenarios=table)).to_frame(by="scenario")
    assert list(frame.index) == ["mon", "tue", "wed"]
