import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Beta

import torchrisk as tr
from tests.helpers import (
    COURNOT,
    agent,
    cournot,
    flat,
    funds_by_cvxpy,
    plain_loop,
    replay,
    times_limit,
)

LEARNERS = [tr.FirstOrder(), tr.UnbiasedFirstOrder(), tr.Streaming(), tr.ZerothOrderMomentum()]
LEARNERS.append(tr.Optimistic())


def algorithm_1(xi, lr, true_var=False):
    x, path = np.array([0.5, 0.5]), []
    for t in range(1, xi.shape[1] + 1):
        g = np.zeros(2)
        for i, alpha in enumerate([0.4, 0.8]):
            base = 1 - (2 - x.sum()) * x[i] + 0.2 * x[i]
            costs = base + xi[i, :t] * x[i]
            var = np.sort(costs)[max(math.ceil((1 - alpha) * t - 1e-9), 1) - 1]
            var = base + (1 - alpha) * x[i] if true_var else var
            g[i] = ((costs >= var) * (x.sum() + x[i] - 1.8 + xi[i, :t])).sum() / (alpha * t)
        x = np.clip(x - lr * g, 0, 1)
        path.append(x)
    return np.array(path)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("lr", [0.05, 0.9])
def test_algorithm_1_step_for_step(lr):
    noises = replay(200), replay(200, seed=1)
    game = cournot(noises=noises, estimator="mask")
    expected = algorithm_1(np.stack([noise.values for noise in noises]), lr)
    run = tr.learn(game, tr.FirstOrder(lr), episodes=200)
    steps = 200 if lr < 0.5 else 20  # a long step lands on ties at 0, and then is chaotic
    np.testing.assert_allclose(
        flat(run.trajectory, 2)[0, :steps], expected[:steps], atol=1e-10, rtol=0
    )
    np.testing.assert_allclose(plain_loop(game, steps, lr), expected[:steps], atol=1e-10, rtol=0)


def test_unbiased_step_for_step():
    game = tr.games.cournot()
    for seed, firm in enumerate(game.values()):
        firm.noise = replay(50, seed=seed)
    expected = algorithm_1(np.stack([firm.noise.values for firm in game.values()]), 0.1, True)
    run = tr.learn(game, tr.UnbiasedFirstOrder(0.1), episodes=50)
    np.testing.assert_allclose(flat(run.trajectory, 2)[0], expected, atol=1e-10)
    with pytest.raises(tr.TorchriskError, match="agent 'a'.*true_var"):
        tr.learn(cournot(), tr.UnbiasedFirstOrder(), episodes=5)


@pytest.mark.parametrize(
    "units",
    [{}, {"money": 1e3}, {"money": 1e-3, "unit": 1e-3}, {"unit": 1e3, "start": 0, "high": np.inf}],
    ids=str,
)
@pytest.mark.slow
def test_no_tuning_reaches_the_statistical_limit(units):
    run = tr.learn(cournot(**units), episodes=500, trials=200)
    assert times_limit(run, units.get("unit", 1)) < 1.3


@pytest.mark.parametrize(("money", "samples", "episodes"), [(1e3, 1, 2000), (1e-3, 8, 500)])
@pytest.mark.slow
def test_streaming_nears_the_limit(money, samples, episodes):
    run = tr.learn(cournot(money), tr.Streaming(samples=samples), episodes=episodes, trials=100)
    assert times_limit(run) * samples < 1.8


@pytest.mark.slow
def test_streaming_on_the_funds():
    game = tr.games.portfolio()
    run = tr.learn(game, tr.Streaming(samples=32), episodes=1000)
    assert np.abs(flat(run.actions) - flat(tr.solve(game).actions)).max() < 0.04


@pytest.mark.slow
def test_replaying_real_returns_finds_their_equilibrium(real_data):
    returns = tr.read_scenarios(real_data / "sp500_prices.csv", prices=True).values.numpy()
    rows = np.random.default_rng(5).permutation(returns)[:3000]
    run = tr.learn(tr.games.portfolio(tr.Replay(rows)), episodes=3000)
    assert np.abs(flat(run.actions) - funds_by_cvxpy(rows, (0.05, 0.2, 0.5), 0.005)).max() < 0.02


def test_sobol():
    assert times_limit(tr.learn(cournot(), episodes=1024, trials=10, sampling="sobol")) < 0.01
    with pytest.raises(tr.TorchriskError, match="agent 'a'.*Beta"):
        tr.learn(cournot(noises=[Beta(2.0, 2.0)] * 2), episodes=5, sampling="sobol")


@pytest.mark.slow
def test_a_window_and_a_schedule():
    game = cournot(noises=(replay(300), replay(300, seed=1)))
    run = tr.learn(game, tr.FirstOrder(lambda t: 0.1, window=70), episodes=300)
    np.testing.assert_allclose(
        flat(run.trajectory, 2)[0], plain_loop(game, 300, 0.1, 70), atol=1e-12
    )


@pytest.mark.slow
def test_zeroth_order_converges_without_autograd():
    def cost(x, others, xi):
        x, y = x.item(), others.sum().item()
        return 1 - (1.8 - x - y - xi.numpy()) * x

    game = tr.Game([agent(cost, risk=0.4), agent(cost, risk=0.8)])
    run = tr.learn(game, tr.ZerothOrderMomentum(0.005, 0.25), episodes=700)
    assert np.abs(flat(run.actions) - COURNOT).max() < 0.05


@pytest.mark.parametrize("domain", [tr.Simplex(), tr.Budget(1), tr.Ball(1), tr.Box(0, 1)], ids=repr)
def test_zeroth_order_plays_inside(domain):
    plays = []

    def cost(x, others, xi):
        plays.append(x.numpy().copy())
        return 0.1 * xi - x[0] + x[1]

    run = tr.learn(
        tr.Game([agent(cost, [1 / 3] * 3, domain)]), tr.ZerothOrderMomentum(), episodes=150
    )
    np.testing.assert_allclose(domain.project(np.array(plays)), plays, atol=1e-12)
    assert run.actions["0"][0, 0] - run.actions["0"][0, 1] > 0.3


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_a_trial_depends_on_its_seed_and_number_alone(learner):
    game, state = tr.games.cournot(), torch.get_rng_state()
    few, many = (tr.learn(game, learner, episodes=t, trials=r) for t, r in [(40, 1), (70, 3)])
    np.testing.assert_allclose(
        flat(few.trajectory, 2), flat(many.trajectory, 2)[:1, :40], atol=1e-12
    )
    assert many.actions["firm1"].unique().numel() == 3
    assert torch.equal(state, torch.get_rng_state())
    assert (game["firm1"].action.item(), game["firm1"].action.grad) == (0.5, None)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_dtype_and_device_reach_every_tensor(learner):
    game = tr.games.cournot(markets=2, demand=[2, 2.2])
    with torch.device("cpu"):
        run = tr.learn(game, learner, episodes=80, dtype="float32", device="cpu")
    assert {x.dtype for x in (*run.actions.values(), *run.curves.values())} == {torch.float32}
    with pytest.raises(tr.TorchriskError, match="device"):
        tr.learn(game, learner, episodes=5, device="meta")


def test_refusals():
    with pytest.raises(tr.TorchriskError, match="GB.*Streaming"):
        tr.learn(cournot(), episodes=10**9, trials=1000)
    with pytest.raises(tr.TorchriskError, match="shared constraints.*solve"):
        tr.learn(tr.games.river_basin(), tr.ZerothOrderMomentum(), episodes=5)


@pytest.mark.parametrize("learner", [tr.FirstOrder(), tr.Streaming()], ids=repr)
def test_live_equals_a_replay(learner):
    rows = replay(60)
    live = tr.Live(cournot(noises=(None, None)), learner)
    for t, xi in enumerate(rows.values):
        live.observe(xi if t % 2 else {"a": xi, "b": xi.item()})
        for bad in (math.nan, [1, 2]):
            with pytest.raises(tr.TorchriskError, match="agent 'a'"):
                live.observe(bad)
    run = tr.learn(cournot(noises=(rows, rows)), learner, episodes=60)
    assert live.episode == 60
    np.testing.assert_allclose(flat(live.actions), flat(run.actions), atol=1e-12)


def test_a_refused_observation_leaves_no_labels_behind():
    game = tr.Game([agent(lambda x, o, xi: (x - xi[:, 0]) ** 2, noise=None)])
    live = tr.Live(game, tr.FirstOrder(0.5))
    with pytest.raises(tr.TorchriskError, match="NaN"):
        live.observe(pd.Series({"b": math.nan, "a": 0.2}))
    assert live.observe(pd.Series({"a": 0.2, "b": 0.9}))["0"] == pytest.approx(0.2)
    live.load_state_dict(tr.Live(game, tr.FirstOrder(0.5)).state_dict())
    assert live.observe(pd.Series({"c": 0.7, "d": 0.1}))["0"] == pytest.approx(0.7)


@pytest.mark.slow
def test_a_window_follows_a_change_of_regime():
    xi = np.random.default_rng(0).random(1400) - 0.45 * (np.arange(1400) >= 1000)
    game = cournot(noises=[tr.Replay(xi)] * 2)
    recent, whole = (tr.learn(game, tr.FirstOrder(window=w), episodes=1400) for w in (200, None))
    assert np.abs(flat(recent.actions) - (COURNOT + 0.15)).max() < 0.03
    assert np.abs(flat(whole.actions) - (COURNOT + 0.15)).min() > 0.08
