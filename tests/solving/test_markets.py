"""Markets, against a planner's program and best responses in HiGHS; and all that `solve` offers."""

import json
import math

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import agent, certified
from tests.planner import best_response, mean_cost, planner
from tests.random_markets import RandomMarket
from torchrisk.games.capacity import simulated_hours

DAYS = simulated_hours(12).values.view(12, 24, 3)[:, 2::5].clone()
PLANTS = {"plants": ["base", "peak", "wind"], "fixed": [120, 30, 35], "fuel": [10, 90, 0]}


def market(days=DAYS, **options):
    return tr.games.capacity(days, **PLANTS | options)


def capacities(solution):
    return torch.stack([x["capacity"] for name, x in solution.actions.items() if name != "power"])


def confirm(game, solution):
    prices = solution.actions["power"].numpy()
    for name in list(game)[:-1]:
        gain = solution.risk[name] - best_response(game[name], prices, 20_000)
        assert gain < 1e-6 * prices.sum(1).mean() * 20_000
    shed = game["power"].noise.values[..., 0] - sum(
        solution.actions[n]["output"] for n in list(game)[:-1]
    )
    assert shed[(prices > 1e-3) & (prices < 2999)].abs().max() < 0.01


def test_neutral_investors_build_what_a_planner_would():
    game = tr.games.capacity()
    program, built = planner(game)
    program.solve("HIGHS")
    np.testing.assert_allclose(capacities(certified(game)), built.value, atol=0.05)


def test_averse_investors_make_best_responses():
    game = market(alphas=[0.8, 0.95, 0.5])
    solution = certified(game)
    confirm(game, solution)
    assert all(abs(solution.risk[name]) < 10 for name in PLANTS["plants"])


@pytest.mark.slow
def test_a_year_of_hours(real_data):
    hours = tr.read_scenarios(real_data / "grid/hours.csv")
    game = tr.games.capacity(hours)
    assert mean_cost(game, certified(game)) == pytest.approx(4_546_372.72, rel=1e-6)
    game = tr.games.capacity(hours, alphas=[0.6, 0.95, 0.9, 0.4, 0.8])
    confirm(game, certified(game))


@pytest.mark.parametrize(
    "seed",
    [2, 8, *(pytest.param(s, marks=pytest.mark.slow) for s in (*range(4, 8), *range(9, 25)))],
)
def test_cvxpy_confirms_a_random_market(seed):
    made = RandomMarket(seed)
    assert not made.fault(certified(made.game))


def suppliers(price, domain, most=400.0, loads=(100.0, 300.0, 1000.0), adapt=True):
    """Two price takers, whose marginal costs are a tenth of their output."""
    noise = tr.Scenarios(loads)
    cost = lambda x, others, xi: x**2 / 20 - others["price"] * x + 0 * xi  # noqa: E731
    start = tr.Recourse(0.0) if adapt else 0.0
    firms = {name: agent(cost, start, tr.Box(0, most), noise, 1.0) for name in "ab"}
    clearing = tr.Market(lambda others, xi: xi - others.sum(), price, domain, noise)
    return tr.Game(firms | {"price": clearing}, common_noise=True)


def test_a_cap_sheds_load_and_a_floor_leaves_a_surplus():
    solution = certified(suppliers(tr.Recourse(0.0), tr.Box(8, 35)))
    np.testing.assert_allclose(solution.actions["price"], [8, 15, 35], rtol=1e-5)
    np.testing.assert_allclose(solution.actions["a"], [80, 150, 350], rtol=1e-5)


@pytest.mark.parametrize("adapt", [True, False])
def test_one_price_clears_the_mean_excess(adapt):
    solution = certified(suppliers(0.0, tr.Box(0, math.inf), adapt=adapt))
    assert float(solution.actions["price"]) == pytest.approx(1400 / 3 / 20, rel=1e-5)


@pytest.mark.slow
def test_a_market_without_recourse_can_be_learned():
    run = tr.learn(
        suppliers(20.0, tr.Box(0, 40), adapt=False), tr.Optimistic(), episodes=600, trials=1
    )
    assert float(run.actions["price"]) == pytest.approx(1400 / 3 / 20, rel=0.05)


@pytest.mark.slow
def test_a_market_that_cannot_clear_names_its_rows():
    game = suppliers(tr.Recourse(0.0), tr.Box(0, math.inf), loads=(100.0, 900.0, 300.0, 1000.0))
    with pytest.raises(tr.TorchriskError, match=r"'price' cannot clear in rows 1, 3.*still 200"):
        tr.solve(game)


def test_an_excess_of_the_wrong_shape():
    game = tr.Game(
        {"p": tr.Market(lambda others, xi: xi, tr.Recourse(np.zeros(4)), noise=tr.Scenarios(DAYS))}
    )
    with pytest.raises(tr.TorchriskError, match=r"must have the price's shape \[4\]"):
        tr.solve(game)


@pytest.mark.slow
def test_gradients_in_alpha_and_a_payment():
    def figures(alpha, payment, **options):
        game = market(alphas=[alpha, 0.95, 0.9], payment=[0, payment, 0], flexibility=2.0)
        solution = certified(game, tol=1e-8, **options)
        return torch.cat([capacities(solution), solution.actions["power"].mean()[None]])

    given = torch.tensor([0.87, 5.0], dtype=torch.float64, requires_grad=True)
    attached = figures(*given, differentiable=True)
    slopes = torch.stack([torch.autograd.grad(y, given, retain_graph=True)[0] for y in attached])
    for k, step in enumerate(torch.tensor([[1e-4, 0], [0, 1e-2]], dtype=torch.float64)):
        above, below = (figures(*(given.detach() + sign * step).tolist()) for sign in (1, -1))
        differences = (above - below) / (2 * step[k])
        assert differences.abs().max() > 1
        np.testing.assert_allclose(slopes[:, k], differences, atol=2e-3 * differences.abs().max())


def test_gradients_in_scenarios_and_bounds():
    loads, cap = (
        torch.tensor([100.0, 300, 1000]).double().requires_grad_(),
        torch.tensor(35.0).double().requires_grad_(),
    )
    solution = certified(
        suppliers(tr.Recourse(0.0), tr.Box(0, cap), loads=loads), differentiable=True
    )
    (solution.actions["price"].sum() + solution.risk["a"]).backward()
    # A firm's cost is -5 p², and an inner price is a twentieth of the load.
    np.testing.assert_allclose(loads.grad, [(1 - 50 / 3) / 20, (1 - 150 / 3) / 20, 0], atol=1e-3)
    assert float(cap.grad) == pytest.approx(1 - 350 / 3, rel=1e-4)


@pytest.mark.slow
def test_a_start_saves_steps():
    first = certified(market(alphas=0.9))
    cold, warm = (certified(market(alphas=0.9, payment=1.0), start=s) for s in (None, first))
    torch.testing.assert_close(capacities(warm), capacities(cold), atol=0, rtol=1e-6)
    assert warm.iterations < cold.iterations
    assert certified(market(DAYS[:8], alphas=0.9), start=first).actions["power"].shape == (8, 5)


@pytest.mark.slow
def test_holdout_keeps_the_first_stage():
    unseen = tr.Scenarios(DAYS[6:] * torch.tensor([0.8, 1, 1]))
    game = market(DAYS[:6], plants=["base"], fixed=120, fuel=10)
    solution = certified(game, holdout=unseen)
    built = float(capacities(solution))
    rents = 2990.0 * (unseen.values[..., 0] > built).sum(1).double().mean()
    assert solution.holdout_risk["base"] == pytest.approx(built * float(120 - rents), rel=1e-5)
    assert solution.holdout_gap["base"] > 0.9 * abs(solution.holdout_risk["base"])


@pytest.mark.slow
def test_bootstrap_intervals_hold_the_first_stage():
    solution = certified(market(flexibility=2.0), bootstrap=5)
    low, high = solution.intervals["base"]["capacity"]
    assert 0 < low < solution.actions["base"]["capacity"] < high < 3 * low
    assert "[" in str(solution)


@pytest.mark.slow
def test_results_show_the_first_stage_and_open_again(tmp_path):
    solution = certified(market(), logdir=tmp_path)
    assert "base/output" in str(solution) and len(str(solution).splitlines()) < 30
    frame = solution.to_frame()
    assert frame.loc["base", "capacity"] == float(solution.actions["base"]["capacity"])
    assert any("duration" in axes.get_title() for axes in solution.plot().axes)
    opened = tr.load_solution(tmp_path)
    assert str(opened) == str(solution)
    torch.testing.assert_close(opened.actions, solution.actions, rtol=0, atol=0)


@pytest.mark.slow
def test_a_sweep_over_a_payment(tmp_path):
    swept = tr.sweep(market, {"payment": [0.0, 10.0]}, logdir=tmp_path)
    built = [row["action/peak/capacity"] for row in swept.rows]
    assert built[1] == pytest.approx(float(capacities(certified(market(payment=10.0)))[1]), abs=0.1)
    assert built[1] > built[0]


def test_the_command(command, tmp_path):
    np.savetxt(
        "hours.csv", simulated_hours(4).values, delimiter=",", header="load,wind,solar", comments=""
    )
    status, output, _ = command("solve", "capacity", "--data", "hours.csv", "--json")
    assert status == 0
    assert np.shape(json.loads(output)["actions"]["power"]) == (4, 24)
    assert "make the action an nn.Module" in command("learn", "capacity")[2]
