"""A solution's costs, weights, multipliers by key, and table by scenario."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchrisk as tr
from tests import published, studies
from tests.helpers import agent, certified, cournot, limited
from torchrisk.cli.main import main
from torchrisk.solving.problem import problem

FREE = published.FREE
MEASURES = [(0.2, 0.5), (0.3, 0.8), (0.25, 1), (0.4, 0.6), (0.25, 0.5), (0.3, 0.7)]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("contracts", ["forward", "option", "securities"])
def test_each_traders_weights_price_every_contract(contracts):
    game = studies.risk_market(studies.some_days(8), contracts, MEASURES)
    assert studies.worst_mispricing(game, certified(game)) < 1e-7


@pytest.mark.parametrize("measures", [MEASURES, [(alpha, 1) for alpha, _ in MEASURES]])
def test_complete_markets_reach_the_planners_optimum(measures):
    days = studies.some_days(10)
    solution = certified(studies.risk_market(days, "securities", measures))
    total = sum(solution.risk[name] for name in solution.costs)
    assert total == pytest.approx(studies.averse_planner(days, measures), rel=1e-7)


@pytest.mark.parametrize("rows", [10, 30, 100, 5000])
def test_a_perfect_hedge_ties_all_rows_and_its_weights_still_price_it(rows):
    spot = np.random.default_rng(0).lognormal(4, 0.4, rows)
    cost = lambda sold, _, price: -10 * price + sold * (price - 50)  # noqa: E731
    solution = certified(tr.Game([agent(cost, 0.0, FREE, tr.Scenarios(spot), 0.2)]))
    torch.testing.assert_close(solution.costs["0"], torch.full((rows,), -500.0).double())
    weights = solution.weights["0"].numpy()
    assert weights @ spot == pytest.approx(50) and weights.max() <= 5 / rows * (1 + 1e-9)


def test_the_weights_of_a_tall_table_make_the_risk_stationary():
    returns = np.random.default_rng(0).standard_t(5, (20_000, 4)) * [1, 2, 3, 4] / 100
    fund = agent(lambda w, _, r: -r @ w, np.full(4, 0.25), tr.Simplex(), tr.Scenarios(returns), 0.1)
    solution = certified(tr.Game([fund]))
    weights = solution.weights["0"].numpy()
    assert (solution.actions["0"] > 0).all() and weights.max() <= 10 / 20_000 * (1 + 1e-9)
    np.testing.assert_allclose(-weights @ returns, solution.risk["0"], rtol=1e-8)


def store(table, **options):
    """It buys `now` at 1 or `later` at a price, and must meet each row's two demands."""
    buyer = limited(
        lambda x, _, xi: x["now"] + (xi[:, 2:] * x["later"] + x["later"] ** 2).sum(1),
        lambda x, _, xi: {"demand": tr.Equal(xi[:, :2], x["now"] + x["later"]), 7: [x["now"] - 1]},
        {"now": 0.0, "later": tr.Recourse(pd.Series(0.0, ["day", "night"]))},
        {"now": tr.Box(0, 9)},
        tr.Scenarios(table),
    )
    return tr.Game({"=buyer": buyer}, **options)


DAYS = pd.date_range("2024-03-29", periods=4, tz="Europe/Berlin", name="date")
TABLE = pd.DataFrame([[2, 3, 1], [4, 5, 2], [3, 3, 3], [6, 2, 1]], DAYS, dtype=float)


def test_multipliers_by_key_have_their_own_shape():
    solution = certified(store(TABLE))
    marginal = TABLE[[2]].to_numpy() + 2 * (TABLE[[0, 1]].to_numpy() - 1)
    np.testing.assert_allclose(solution.dual("demand", "=buyer"), marginal)
    assert solution.dual(7, agent="=buyer")[0] == pytest.approx(marginal.sum(1).mean() - 1)
    for arguments, words in [
        (["demand"], "pass agent='=buyer'"),
        (["supply", "=buyer"], r"the keys are \['demand', 7\]"),
        (["demand", "seller"], "no agent 'seller'"),
    ]:
        with pytest.raises(tr.TorchriskError, match=words):
            solution.dual(*arguments)


INDEXES = [
    DAYS,
    pd.Index(["a", "b", "=c", "d"]),
    pd.Index([9, 3, 4, 1], name="year"),
    pd.period_range("2020-01", periods=4, freq="M"),
    pd.MultiIndex.from_product([["wet", "dry"], [0.5, 1.5]], names=["rain", "load"]),
]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_the_table_by_scenario_has_the_users_index(index, tmp_path):
    tr.solve(store(TABLE.set_axis(index)), logdir=tmp_path)
    frame = tr.load_solution(tmp_path).to_frame(by="scenario")
    later = TABLE[[0, 1]].to_numpy() - 1
    costs = 1 + (TABLE[[2]].to_numpy() * later + later**2).sum(1)
    columns = ["probability", "cost/=buyer", "weight/=buyer"]
    columns += [f"action/=buyer/later/{time}" for time in ("day", "night")]
    expected = pd.DataFrame(np.c_[[0.25] * 4, costs, [0.25] * 4, later], index, columns)
    pd.testing.assert_frame_equal(frame, expected, check_freq=False)
    written = pd.read_csv(tmp_path / "by_scenario.csv", index_col=list(range(index.nlevels)))
    np.testing.assert_allclose(written, expected)
    text = (tmp_path / "by_scenario.csv").read_text() + (tmp_path / "duals.csv").read_text()
    assert not any(cell.startswith("=") for row in csv.reader(io.StringIO(text)) for cell in row)
    assert len(pd.read_csv(tmp_path / "duals.csv")) == 9


def test_held_out_rows_are_left_out_of_it():
    table = pd.Series(np.arange(10.0), list("abcdefghij"))
    game = tr.Game([agent(lambda x, _, xi: x**2 + xi, noise=tr.Scenarios(table))])
    costs = tr.solve(game, holdout=0.3).to_frame(by="scenario")["cost/0"]
    assert len(costs) == 7 and np.allclose(costs, table[costs.index])


def test_different_tables_stand_below_each_other():
    tables = {"a": tr.Scenarios([1.0, 2.0]), "b": tr.Scenarios([3.0, 4.0, 5.0]), "sure": None}
    game = tr.Game({n: agent(lambda x, _, xi: x**2 + xi + 1, noise=t) for n, t in tables.items()})
    frame, nan = tr.solve(game).to_frame(by="scenario"), np.nan
    expected = [[2, 3, nan, nan, nan], [nan, nan, 4, 5, 6], [1] * 5]
    np.testing.assert_allclose(frame[["cost/a", "cost/b", "cost/sure"]].T, expected, atol=1e-9)


def test_what_is_left_out_says_why(monkeypatch):
    game = studies.households(studies.some_days(3), studies.household_data(4))
    solution = certified(game)
    assert solution.costs["homes"].shape == solution.weights["homes"].shape == (4, 3)
    with pytest.raises(KeyError, match="is a Market"):
        solution.weights["price"]
    monkeypatch.setattr(problem, "MOST_BY_SCENARIO", 11)
    with pytest.raises(tr.TorchriskError, match="'homes' were left out"):
        tr.solve(game).costs["homes"]
    solution._scenarios = solution._shapes = None
    for read in (lambda: solution.costs["homes"], lambda: solution.dual("in", "homes")):
        with pytest.raises(tr.TorchriskError, match="an earlier release"):
            read()


def test_a_gradient_through_the_weights_is_refused():
    solution = tr.solve(cournot(), samples=64, differentiable=True)
    with pytest.raises(tr.TorchriskError, match="detach the weights"):
        (solution.weights["a"] @ solution.costs["a"]).backward()


def test_demand_that_is_shed_shows():
    loads = tr.Scenarios([1.0, 5.0])
    plant = agent(lambda x, o, _: (2 - o["price"]) * x, tr.Recourse(0.0), tr.Box(0, 3), loads, 1.0)
    price = tr.Market(lambda o, load: load - o["plant"], tr.Recourse(0.0), tr.Box(0, 9), loads)
    solution = certified(game := tr.Game({"plant": plant, "price": price}, common_noise=True))
    np.testing.assert_allclose(solution.to_frame(by="scenario")["excess/price"], [0, 2])
    assert "'price' sheds demand at its cap" in solution.message
    assert not tr.check(game, points=2).monotonicity.passed


def test_the_command_gives_them_too(capsys):
    assert main(["solve", "nodal_market", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["costs"]["gen1"] == [pytest.approx(4800)] and data["weights"]["gen1"] == [1]
    assert data["duals"][1] == {"agent": None, "key": ["bus 2"], "value": pytest.approx(26.4)}


def test_one_scenario_far_out_leaves_the_histogram_readable():
    costs = np.r_[np.random.default_rng(0).normal(size=40), 3000]
    solution = tr.solve(tr.Game([agent(lambda x, _, xi: x**2 + xi, noise=tr.Scenarios(costs))]))
    axes = solution.plot().axes[1]
    assert axes.get_xlim()[1] < 4 and "2.4 % reach to 3000" in axes.get_xlabel()


def test_most_of_the_mass_is_never_far_out():
    costs = tr.Scenarios([-560.0, -559, -558, -557, -540, *[-400] * 20])
    axes = tr.solve(tr.Game([agent(lambda x, _, xi: x**2 + xi, noise=costs)])).plot().axes[1]
    assert axes.get_xlabel() == "cost" and axes.get_xlim()[1] > -400


def hedged_market(investment=4.0):
    factors = np.linspace(0.7, 1.3, 6)
    return tr.games.nodal_market(None, factors, alphas=0.5, investment=investment, forward=True)


def test_a_picture_keeps_its_units_apart():
    panels = {axes.get_title(): axes for axes in certified(hedged_market()).plot().axes}
    bars = {title: len(panels[title].patches) for title in ("added", "forward", "Price: forward")}
    assert bars == {"added": 3, "forward": 4, "Price: forward": 1}


@pytest.mark.slow
def test_a_sweep_has_a_frame_and_a_picture_with_each_status():
    result = tr.sweep(hedged_market, {"investment": [-1.0, 1.0, 2.0]}, time_limit=60)
    assert result.to_frame()["status"].tolist() == ["unbounded", "solved", "solved"]
    panels = {axes.get_title(): axes for axes in result.plot().axes}
    lines = [{line.get_label(): line for line in panels[t].lines} for t in ("added", "Risk")]
    assert lines[0]["gen2"].get_color() == lines[1]["gen2"].get_color()
    assert np.isnan(lines[0]["gen1"].get_ydata()[0]) and "price" not in lines[1]
    assert [text.get_text() for text in panels["added"].texts] == ["unbounded"]
    late = tr.sweep(hedged_market, {"alpha": [0.3]}, time_limit=1e-9)
    assert late.rows[0]["status"] == "time_limit"
    assert type(result)(result.rows).plot().axes[0].get_xlabel() == "investment"
