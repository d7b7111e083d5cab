import numpy as np
import pytest
import torch
from torch.distributions import Gamma, Uniform

import torchrisk as tr
from tests.helpers import COURNOT, agent, certified, cournot, flat


@pytest.mark.parametrize(
    "units",
    [{}, {"money": 1e-6, "unit": 1e5}, {"money": 1e6, "unit": 1e-5}, {"start": 5e5, "high": 1e6}],
    ids=str,
)
def test_cournot_in_any_units(units):
    game, state = cournot(**units), torch.get_rng_state()
    np.testing.assert_allclose(
        flat(certified(game).actions) / units.get("unit", 1), COURNOT, atol=1e-5
    )
    assert torch.equal(state, torch.get_rng_state())


def test_float32():
    solution = certified(cournot(), dtype="float32", tol=1e-4)
    assert solution.actions["a"].dtype == torch.float32
    np.testing.assert_allclose(flat(solution.actions), COURNOT, atol=1e-3)


def test_real_funds(real_data):
    returns = tr.read_scenarios(real_data / "sp500_prices.csv", prices=True)
    expected = np.loadtxt(real_data / "funds_equilibrium.csv", delimiter=",", skiprows=1)[:, 1:]
    three = certified(tr.games.portfolio(returns), tol=1e-8)
    np.testing.assert_allclose(flat(three.actions), expected.ravel(), atol=1e-4)
    one = certified(tr.games.portfolio(returns, 0.05, 0))
    assert one.risk["fund1"] == pytest.approx(0.02253433, rel=1e-6)


@pytest.mark.parametrize("at", [0, 0.3])
def test_an_equilibrium_where_every_sample_ties(at):
    game = tr.Game([agent(lambda x, o, xi: 1 + (xi - 0.7) * (x - at), risk=0.2)])
    assert certified(game, samples=512).actions["0"] == pytest.approx(at, abs=1e-6)
    assert tr.nash_gap(game, {"0": at}, samples=512)["0"] < 1e-10


def test_a_zero_sum_game_where_gradient_play_circles():
    payoff = torch.tensor([[0, 1, -2], [-1, 0, 3], [2, -3, 0]], dtype=torch.float64)
    players = [
        agent(lambda x, o, xi: x @ payoff @ o.sum(), [1, 0, 0], tr.Simplex(), None) for _ in "ab"
    ]
    np.testing.assert_allclose(
        flat(certified(tr.Game(players)).actions), [1 / 2, 1 / 3, 1 / 6] * 2, atol=1e-5
    )


SALES = {
    "minimum": torch.minimum,
    "where": lambda x, d: torch.where(x < d, x, d),
    "clamp": lambda x, d: d.clamp(max=x),
    "abs": lambda x, d: (x + d - (x - d).abs()) / 2,
    "min over a stack": lambda x, d: torch.stack([x.expand_as(d), d]).min(0).values,
}


@pytest.mark.parametrize("sales", SALES)
@pytest.mark.slow
def test_competing_newsvendors(sales):
    def cost(x, others, demand):
        return x - 3 * SALES[sales](x, demand + 0.5 * (demand - others.sum()).relu())

    demand = tr.Scenarios([10, 20, 35, 50, 80])
    game = tr.Game([agent(cost, 10, tr.Box(0, 200), demand, alpha) for alpha in (0.5, 0.8)])
    # Each orders the 2 alpha / 3 quantile of its demand: 20, and 35 + (35 - 20) / 2.
    np.testing.assert_allclose(flat(certified(game).actions), [20, 42.5], atol=1e-3)


def test_a_kink_on_a_bound_gives_no_false_certificate():
    # At x = xi = 1 autograd's slope is -1, which says to stay; the true slope on the left is 1.
    def cost(x, others, xi):
        return -x + 3 * (x - xi).relu() - 2 * (xi - x).relu()

    game = tr.Game([agent(cost, noise=tr.Scenarios([1.0]))])
    assert tr.nash_gap(game, {"0": 1.0})["0"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("p", [1, 2])
def test_the_tip_of_a_norm(p):
    rows = tr.Scenarios([[0.5, -0.2], [0.1, 0.3]])
    game = tr.Game(
        [agent(lambda x, o, xi: (x - 0.2).norm(p=p) + xi @ x, [0.5, 0.1], tr.Ball(1), rows)]
    )
    np.testing.assert_allclose(flat(certified(game).actions), 0.2, atol=1e-5)


class TwoTails(tr.RiskMeasure):
    def forward(self, costs, probabilities=None):
        return (tr.cvar(costs, 0.1) + tr.cvar(costs, 0.5)) / 2


@pytest.mark.parametrize(
    ("risk", "value"),
    [(tr.CVaR(0.01), 0.995), (tr.MeanCVaR(0.2, 0.5), 0.7), (TwoTails(), 0.85)],
    ids=repr,
)
def test_risk_measures(risk, value):
    game = tr.Game([agent(lambda x, o, xi: x * (x / 2 + xi - 1.5), risk=r) for r in (risk, 1)])
    np.testing.assert_allclose(
        flat(certified(game, samples=2048).actions), [1.5 - value, 1], atol=1e-3
    )


def test_a_distribution_without_an_inverse_cdf_and_a_cost_that_cannot_be_mapped():
    def cost(x, others, xi):
        return (x - xi) ** 2 * (1 if x.item() > -1 else 2)

    game = tr.Game([agent(cost, noise=Gamma(2.0, 4.0), risk=1)])
    assert certified(game).actions["0"] == pytest.approx(0.5, abs=0.01)


def test_a_domain_of_the_users_own():
    class Disc(tr.Domain):
        def project(self, x):
            return x / x.norm(dim=-1, keepdim=True).clamp_min(1)

    def solve():
        return tr.solve(
            tr.Game([agent(lambda x, o, xi: 3 * x[0] - 4 * x[1], [0, 0], Disc(), None)])
        )

    assert (solve().converged, solve().certified) == (True, False)
    Disc.diameter, Disc.linear_minimizer = lambda self: 2, lambda self, g: -g / g.norm()
    assert solve().certified
    np.testing.assert_allclose(flat(solve().actions), [-0.6, 0.8], atol=1e-5)


def test_a_cost_without_a_minimum():
    game = tr.Game([agent(lambda x, o, xi: -x, 1, tr.Box(0, np.inf), None)])
    assert not tr.solve(game).converged
    assert tr.nash_gap(game, {"0": 1})["0"] == np.inf


def test_a_non_convex_cost_is_not_certified_and_its_maximum_is_left():
    solution = tr.solve(tr.Game([agent(lambda x, o, xi: (x * x - 1) ** 2, 0, tr.Box(-2, 3), None)]))
    assert not solution.certified
    assert "not convex" in solution.message
    assert solution.actions["0"].abs() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_dents_that_are_narrow_or_in_one_bad_scenario_are_seen():
    def narrow(x, others, xi):
        return (x - 0.2) ** 2 - torch.exp(-(((x - 0.81) / 0.005) ** 2))

    def rare(x, others, xi):
        return (x - 0.2) ** 2 + xi * (5 - 2 * x * x)

    rows = tr.Scenarios(np.arange(50_000) == 777)
    for player in (agent(narrow, noise=None), agent(rare, noise=rows, risk=0.001)):
        assert "not convex" in tr.solve(tr.Game([player])).message


def test_an_unreachable_tol_gives_the_best_point():
    solution = tr.solve(cournot(), tol=1e-20, samples=256)
    assert not (solution.converged or solution.certified)
    assert "larger tol" in solution.message
    np.testing.assert_allclose(flat(solution.actions), COURNOT, atol=2e-3)


def test_shared_limits():
    firms = dict(cournot())
    solution = certified(tr.Game(firms, lambda a: [a["a"] + a["b"] - 0.5, a["a"] - 0.9]))
    np.testing.assert_allclose(flat(solution.actions), [0.15, 0.35], atol=1e-5)
    np.testing.assert_allclose(solution.multipliers, [0.35, 0], atol=1e-5)
    impossible = tr.solve(tr.Game(firms, lambda a: [a["a"] + a["b"] - 0.5, 0.8 - a["a"]]))
    assert not impossible.converged
    assert impossible.message.startswith("Infeasible")
    with pytest.raises(tr.TorchriskError, match="total - cap"):
        tr.solve(tr.Game(firms, lambda a: a["a"] <= 1))
    with pytest.raises(tr.TorchriskError, match="exceed"):
        tr.nash_gap(tr.Game(firms, lambda a: a["a"] - 0.1), {"a": 0.5, "b": 0.5})


def test_the_gap_in_closed_form():
    gaps = tr.nash_gap(cournot(), {"a": 0.9, "b": 0.1})
    assert gaps == pytest.approx({"a": (0.9 - 0.45) ** 2, "b": (0.1 - 0.15) ** 2}, rel=0.005)
    with pytest.raises(tr.TorchriskError, match="agent 'b'.*outside"):
        tr.nash_gap(cournot(), {"a": 0.5, "b": 2})


def test_actions_a_hair_away_from_zero():
    np.testing.assert_allclose(flat(certified(cournot(start=1e-30)).actions), COURNOT, atol=1e-5)
    gaps = tr.nash_gap(cournot(), {"a": 1e-40, "b": 1e-13})
    assert gaps == pytest.approx({"a": 0.25, "b": 0.36}, rel=0.005)


@pytest.mark.slow
def test_sampling_error():
    rows = np.random.default_rng(0).normal(size=400)
    game = tr.Game(
        [agent(lambda x, o, xi: (x - xi) ** 2, 0.5, tr.Box(-5, 5), tr.Scenarios(rows), 1)]
    )
    solution = certified(game, bootstrap=60, holdout=tr.Scenarios(rows + 1))
    half = 1.96 * rows.std() / 20
    np.testing.assert_allclose(
        solution.intervals["0"], rows.mean() + np.array([-half, half]), atol=half / 3
    )
    assert solution.holdout_risk["0"] == pytest.approx(rows.var() + 1, rel=1e-4)
    assert solution.holdout_gap["0"] == pytest.approx(1, rel=0.01)
    split = certified(game, holdout=0.25)
    kept = split.actions["0"].item()
    assert split.holdout_gap["0"] == pytest.approx((4 * (rows.mean() - kept)) ** 2, rel=0.01)


def test_many_agents():
    class Trader(tr.Agent):
        def forward(self, x, others, xi):
            return (xi + x + others.mean() - 3) * x

    alphas, tops = np.random.default_rng(0).uniform(0.1, 1, (2, 60))
    pairs = zip(alphas, tops, strict=True)
    game = tr.Game([Trader(1, tr.Box(0, 2), Uniform(0.0, top), tr.CVaR(a)) for a, top in pairs])
    expected = np.linalg.solve(2 * np.eye(60) + (1 - np.eye(60)) / 59, 3 - tops * (1 - alphas / 2))
    np.testing.assert_allclose(flat(certified(game, samples=1024).actions), expected, atol=1e-3)
