"""Own limits, equalities, price takers and common noise."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchrisk as tr
from tests.helpers import agent, certified, cournot, flat, limited

RETURNS = 0.002 * np.arange(6) / 6 + 0.01 * np.random.default_rng(0).standard_t(4, (200, 6))
R, EVEN = torch.tensor(RETURNS), np.full(6, 1 / 6)


def loss(w, others, xi):
    return -xi @ w


def funds(limit, domain, returns=RETURNS):
    """The same fund, with the limit as its own and as a shared one."""
    start, parts = (
        np.full(returns.shape[1], 1 / returns.shape[1]),
        (domain, tr.Scenarios(returns), 0.05),
    )
    yield tr.Game([limited(loss, lambda w, o, xi: limit(w), start, *parts)])
    yield tr.Game([agent(loss, start, *parts)], lambda actions: limit(actions["0"]))


LIMITS = {
    "turnover": (lambda d: d.abs().sum() - 0.01, lambda d: cp.norm1(d) - 0.01),
    "no turnover": (lambda d: d.abs().sum(), cp.norm1),
    "no leverage": (lambda d: (d + 1 / 6).norm(p=1) - 1, lambda d: cp.norm1(d + 1 / 6) - 1),
    "largest": (lambda d: d.abs().max() - 0.01, lambda d: cp.norm_inf(d) - 0.01),
    "top two": (lambda d: d.topk(2).values.sum() - 0.03, lambda d: cp.sum_largest(d, 2) - 0.03),
    "length": (lambda d: d.norm() - 0.02, lambda d: cp.norm(d) - 0.02),
    "shortfall": (
        lambda d: (-R @ d).relu().norm() - 0.005,
        lambda d: cp.norm(cp.pos(-RETURNS @ d)) - 0.005,
    ),
    "tracking": (
        lambda d: tr.cvar((R @ d).abs(), 0.1) - 0.001,
        lambda d: cp.sum_largest(cp.abs(RETURNS @ d), 20) / 20 - 0.001,
    ),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", LIMITS)
def test_limits_with_kinks_against_cvxpy(name):
    (ours, theirs), w = LIMITS[name], cp.Variable(6)
    risk = cp.sum_largest(-RETURNS @ w, 10) / 10
    least = (
        cp.Problem(cp.Minimize(100 * risk), [cp.sum(w) == 1, theirs(w - EVEN) <= 0]).solve() / 100
    )
    for game in funds(lambda w: ours(w - 1 / 6), tr.Simplex(1, -1, 1)):
        solution = certified(game)
        assert solution.risk["0"] == pytest.approx(least, rel=2e-6)
        assert ours(solution.actions["0"] - 1 / 6) < 1e-8


@pytest.mark.parametrize(
    ("limit", "domain", "least"),
    [
        (lambda w: (w - 0.05).abs().sum() - 0.01, tr.Simplex(), 0.03291364),
        (lambda w: w.abs().sum() - 1, tr.Simplex(1, -1, 1), 0.02453038),
    ],
)
def test_real_funds(real_data, limit, domain, least):
    returns = tr.read_scenarios(real_data / "sp500_prices.csv", prices=True).values[-1000:]
    for game in funds(limit, domain, returns):
        assert certified(game).risk["0"] == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_limit_on_cvar(weighted):
    p = np.random.default_rng(1).dirichlet(np.full(200, 5)) if weighted else np.full(200, 0.005)
    w, var = cp.Variable(6, nonneg=True), cp.Variable()
    rules = [var + p @ cp.pos(-RETURNS @ w - var) / 0.1 <= 0.011, cp.sum(w) == 1]
    cp.Problem(cp.Minimize(-1000 * p @ RETURNS @ w), rules).solve("CLARABEL")
    noise = tr.Scenarios(RETURNS, p if weighted else None)
    fund = limited(loss, lambda w, o, xi: tr.cvar(-xi @ w, 0.1) - 0.011, EVEN, tr.Simplex(), noise)
    solution = certified(tr.Game([fund]))
    np.testing.assert_allclose(solution.actions["0"], w.value, atol=1e-4)
    assert solution.own_multipliers["0"] == pytest.approx(rules[0].dual_value / 1000, rel=1e-3)
    assert rules[0].dual_value > 1


def test_a_limit_that_ignores_probabilities_is_refused():
    noise = tr.Scenarios([1.0, 2.0, 4.0], [0.8, 0.1, 0.1])
    with pytest.raises(tr.TorchriskError, match="agent '0'.*not equally likely"):
        tr.solve(
            tr.Game(
                [
                    limited(
                        lambda x, o, xi: -x * xi, lambda x, o, xi: (x * xi).mean() - 1, noise=noise
                    )
                ]
            )
        )
    game = tr.Game([limited(lambda x, o, xi: -x * xi, lambda x, o, xi: x * xi - 1, noise=noise)])
    assert certified(game).actions["0"] == pytest.approx(0.25, abs=1e-6)


def test_different_coupled_limits_in_closed_form():
    game = tr.Game(
        [
            limited(lambda x, o, xi: (x - 1) ** 2, lambda x, o, xi: x + o.sum() - 1),
            limited(lambda x, o, xi: (x - 2) ** 2, lambda x, o, xi: [x + o.sum() / 2 - 0.8, x - 5]),
        ]
    )
    solution = certified(game)
    np.testing.assert_allclose(flat(solution.actions), [0.4, 0.6], atol=1e-6)
    np.testing.assert_allclose(flat(solution.own_multipliers), [1.2, 2.8, 0], atol=1e-5)
    assert tr.nash_gap(game, {"0": 0.2, "1": 0.2}) == pytest.approx({"0": 0.6, "1": 1.55}, rel=0.01)
    with pytest.raises(tr.TorchriskError, match="exceed limit 0 of agent '1'"):
        tr.nash_gap(game, {"0": 0.1, "1": 0.9})


class Shipper(tr.Agent):
    def forward(self, x, others, xi):
        return xi @ x + x @ (x / 2 + others.mean() / 4) - 3 * x.sum()

    def subject_to(self, x, others, xi):
        return {"room": self.uses @ (x + others.mean() / 3) - 1, "size": x.norm() - 0.9}


@pytest.mark.parametrize("count", [3, 70])
def test_coupled_limits_against_best_responses(count):
    rng = np.random.default_rng(count)
    shippers = [
        Shipper([0, 0, 0], tr.Box(0, 2), tr.Scenarios(rng.normal(size=(20, 3))), tr.CVaR(0.25))
        for _ in range(count)
    ]
    for shipper in shippers:
        shipper.uses = torch.tensor(rng.random((2, 3)))
    solution = certified(tr.Game(shippers))
    x = flat(solution.actions).reshape(count, 3)
    for i, shipper in enumerate(shippers[:3]):
        y, mean = cp.Variable(3, nonneg=True), (x.sum(0) - x[i]) / (count - 1)
        risk = cp.sum_largest(shipper.noise.values.numpy() @ y, 5) / 5 + cp.sum_squares(y) / 2
        rules = [shipper.uses.numpy() @ (y + mean / 3) <= 1, cp.norm(y) <= 0.9]
        best = cp.Problem(cp.Minimize(risk + (mean / 4 - 3) @ y), rules).solve("CLARABEL")
        assert solution.risk[str(i)] == pytest.approx(best, abs=1e-5)
    assert flat(solution.own_multipliers).max() > 0.1


def market(demand=3.0):
    sellers = [agent(lambda x, o, xi, c=c: c * x * x / 2, 0, tr.Box(0, 5), None) for c in (1, 2)]
    return tr.Game(sellers, equalities=lambda x: demand - x["0"] - x["1"])


def test_a_market_that_clears():
    solution = certified(market())
    np.testing.assert_allclose([*flat(solution.actions), *solution.prices], [2, 1, 2], atol=1e-5)
    at = {"0": 1.0, "1": 2.0}
    assert tr.nash_gap(market(), at, prices=[2]) == pytest.approx({"0": 0.5, "1": 1}, rel=0.01)
    assert tr.nash_gap(market(), at) == pytest.approx({"0": 0.5, "1": 1}, rel=0.01)
    rows = tr.sweep(market, {"demand": [1.5, 6]}).rows
    assert [row["price/0"] for row in rows] == pytest.approx([1, 4], abs=1e-5)
    twice = tr.Game(market(), equalities=lambda x: [3 - x["0"] - x["1"]] * 2)
    assert certified(twice).prices.sum() == pytest.approx(2, abs=1e-5)
    assert tr.check(market(), points=2).convexity.passed


def test_infeasible_is_said_with_the_limits_that_conflict():
    def limits(x, others, xi):
        return {"floor": 0.5 - x[0], "harmless": x[1] - 9, "turnover": (x - 0.2).abs().sum() - 0.1}

    message = tr.solve(
        tr.Game({"fund": limited(lambda x, o, xi: x @ x, limits, [0.2, 0.2])})
    ).message
    assert message.startswith("Infeasible")
    assert all(name in message for name in ("'floor'", "'turnover'", "'fund'"))
    assert "harmless" not in message
    assert (
        "Infeasible: no actions in the agents' domains meet equality 0"
        in tr.solve(market(11)).message
    )
    tight = limited(
        loss,
        lambda w, o, xi: tr.cvar(-xi @ w, 0.1) - 0.005,
        EVEN,
        tr.Simplex(),
        tr.Scenarios(RETURNS),
    )
    assert tr.solve(tr.Game([tight])).message.startswith("Infeasible")


@pytest.mark.slow
def test_a_limit_that_is_not_convex():
    for limit in (
        lambda x: 1 - (x - 2) ** 2,
        lambda x: 1 - (x - 2).abs(),
        lambda x: x.floor() + x / 9 - 1,
    ):
        game = tr.Game([limited(lambda x, o, xi: (x - 2.4) ** 2, lambda x, o, xi, f=limit: f(x))])
        solution = tr.solve(game)
        assert not solution.certified
        assert "a limit of agent '0'" in solution.message
        assert not tr.check(game, points=2).convexity.passed


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (lambda x: x <= 1, "total - cap"),
        (lambda x: None, "subject_to must return"),
        (lambda x: x * torch.nan, "subject_to is NaN"),
    ],
)
def test_bad_limits(limit, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.solve(tr.Game([limited(lambda x, o, xi: x * x, lambda x, o, xi: limit(x))]))


@pytest.mark.parametrize(
    "curve", [torch.square, lambda x: (x - 0.9).abs(), lambda x: x + x.detach()]
)
def test_an_equality_that_is_not_affine(curve):
    with pytest.raises(tr.TorchriskError, match="not affine"):
        tr.solve(tr.Game(cournot(), equalities=lambda x: curve(x["a"]) - x["b"]))


def test_what_has_no_multipliers_refuses_own_limits():
    game = tr.Game([limited(lambda x, o, xi: x * x, lambda x, o, xi: 1 - x)])
    for call in (
        lambda: tr.learn(game, tr.ZerothOrderMomentum(), episodes=1),
        lambda: tr.TailLoss(game["0"]),
    ):
        with pytest.raises(tr.TorchriskError, match="limits of its own"):
            call()


class Taker(tr.Agent):
    def forward(self, x, others, xi):
        return x * x / 2 + (xi + others.total() - 4) * x


def test_price_takers():
    game = tr.Game([Taker(1, tr.Box(0, 4), Uniform(0.0, 1.0), tr.CVaR(a)) for a in (0.4, 0.8)])
    expected = np.linalg.solve([[2, 1], [1, 2]], [3.2, 3.4])
    np.testing.assert_allclose(flat(certified(game).actions), expected, atol=1e-4)
    np.testing.assert_allclose(
        flat(tr.learn(game, episodes=600, sampling="sobol").actions), expected, atol=0.01
    )
    assert tr.nash_gap(game, {"0": 1, "1": 1}) == pytest.approx({"0": 0.02, "1": 0.08}, rel=0.01)


@pytest.mark.parametrize("common", [True, False])
def test_common_noise(common):
    for noise in (Normal(0.0, 1.0), tr.Scenarios(np.arange(30) / 30)):
        players = [agent(lambda x, o, xi: (x - xi) ** 2, 0, tr.Box(-9, 9), noise, 1) for _ in "ab"]
        game = tr.Game(players, common_noise=common)
        assert torch.allclose(*tr.learn(game, episodes=9).actions.values()) == common
        ends = tr.solve(game, samples=16, bootstrap=3).intervals.values()
        assert torch.allclose(*ends, atol=1e-5) == common or (
            isinstance(noise, tr.Scenarios) and not common
        )


def test_a_run_notices_a_change_of_common_noise(tmp_path, no_pictures):
    tr.learn(cournot(), episodes=5, logdir=tmp_path)
    with pytest.raises(tr.TorchriskError, match="common_noise has changed"):
        tr.resume(tmp_path, tr.Game(cournot(), common_noise=True), episodes=9)


def test_a_limit_on_the_cvar_of_a_shortfall():
    rain, need = np.random.default_rng(0).gamma(2, 1.5, (40, 4)), torch.tensor([4.0, 7, 10, 9])

    def limits(x, others, xi):
        return [tr.cvar((need - x - xi).relu().sum(-1), 0.2) - 6, x.diff().abs().max() - 2]

    def cost(x, others, xi):
        return x.sum() + (need - x - xi).relu().sum(-1) / 2

    x = cp.Variable((1, 4), nonneg=True)
    short = cp.sum(cp.pos(need.numpy() - rain - x), 1)
    rules = [cp.sum_largest(short, 8) / 8 <= 6, cp.abs(cp.diff(x, axis=1)) <= 2]
    least = cp.Problem(cp.Minimize(cp.sum(x) + cp.sum_largest(short, 20) / 40), rules).solve()
    farm = limited(cost, limits, [0] * 4, tr.Box(0, np.inf), tr.Scenarios(rain), 0.5)
    assert certified(tr.Game([farm])).risk["0"] == pytest.approx(least, rel=1e-6)
