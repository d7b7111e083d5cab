"""Thin tails, games that are merely monotone, and equilibria on a bound."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.distributions import Uniform

import torchrisk as tr
from tests.helpers import agent, cournot, flat, times_limit


def squared_errors(run, truth):
    return ((flat(run.actions, 1) - truth) ** 2).sum(1)


@pytest.mark.parametrize(
    ("episodes", "trials"), [(3000, 30), pytest.param(20_000, 50, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_streaming_loses_no_trial_on_thin_tails(episodes, trials):
    alphas = (0.01, 0.05)
    run = tr.learn(tr.games.cournot(alphas), tr.Streaming(), episodes=episodes, trials=trials)
    errors = squared_errors(run, [0.261667, 0.281667])
    limit = 5 * sum(a / 3 - a * a / 4 for a in alphas) / (9 * episodes)
    assert errors.mean() < 2 * limit
    assert errors.max() < 15 * limit
    assert run.settled


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("noise", "risk", "worst"),
    [
        (Uniform(0.0, 1.0), tr.MeanCVaR(0.1, 0.5), 0.725),
        (tr.Scenarios([0.0, 1.0, 4.0], [0.6, 0.35, 0.05]), tr.CVaR(0.2), 1.75),
        (None, tr.CVaR(0.1), 0.0),
    ],
    ids=["mixed", "atoms", "no noise"],
)
def test_streaming_finds_the_risk_of_any_noise(noise, risk, worst):
    one = agent(lambda x, _, xi: x * x / 2 + (xi - 3) * x, 1.0, tr.Box(0, 5), noise, risk)
    run = tr.learn(tr.Game([one]), tr.Streaming(samples=4), episodes=800, trials=8)
    assert run.actions["0"].mean() == pytest.approx(3 - worst, abs=0.06)


def test_streaming_is_the_same_in_any_unit():
    plain, other = (
        tr.learn(game, tr.Streaming(), episodes=300) for game in (cournot(), cournot(2**-12, 256))
    )
    np.testing.assert_allclose(flat(other.actions) / 256, flat(plain.actions), rtol=1e-9)


@pytest.mark.parametrize("seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 1))])
@pytest.mark.slow
def test_optimistic_solves_a_matrix_game_as_a_linear_program_does(seed):
    losses = np.random.default_rng(seed).normal(size=(4, 5)) * 100.0**seed
    rows = np.c_[losses.T, -np.ones(5)]
    bounds = [(0, 1)] * 4 + [(None, None)]
    best = linprog([0, 0, 0, 0, 1], rows, np.zeros(5), [[1, 1, 1, 1, 0]], [1], bounds).x
    run = tr.learn(tr.games.matrix(losses, noise=0), tr.Optimistic(), episodes=1000)
    np.testing.assert_allclose(run.actions["row"][0], best[:4], atol=5e-3)


@pytest.mark.slow
def test_optimistic_in_a_noisy_risk_averse_matrix_game():
    game = tr.games.matrix()
    run = tr.learn(game, tr.Optimistic(), episodes=3000, trials=3)
    assert np.abs(flat(run.actions, 1) - flat(tr.solve(game).actions)).max() < 0.02
    assert run.settled


def test_optimistic_step_for_step():
    first = agent(lambda x, others, xi: x * others.sum(), 0.5, tr.Box(-1, 1), None)
    second = agent(lambda x, others, xi: -x * others.sum(), 0.25, tr.Box(-1, 1), None)
    run = tr.learn(tr.Game([first, second]), tr.Optimistic(0.3), episodes=20)
    turn = 0.3 * np.array([[0, 1], [-1, 0]])
    expected = np.linalg.matrix_power(np.eye(2) - turn + turn @ turn, 20) @ [0.5, 0.25]
    np.testing.assert_allclose(flat(run.actions), expected, atol=1e-12)


@pytest.mark.slow
def test_optimistic_loses_little_in_the_papers_game():
    assert times_limit(tr.learn(cournot(1e3), tr.Optimistic(), episodes=400, trials=100)) < 1.5


@pytest.mark.slow
def test_zeroth_order_keeps_nearing_a_bound():
    run = tr.learn(cournot(high=0.4, start=0.2), tr.ZerothOrderMomentum(), episodes=3000, trials=16)
    errors = ((flat(run.trajectory, 2) - [0.3, 0.4]) ** 2).sum(-1).mean(0)
    assert errors[2999] < errors[299] / 2


@pytest.mark.slow
def test_braess_with_incidents_is_learned():
    random = np.random.default_rng(1)
    lost = (random.random((200, 5)) < 0.2) * random.uniform(0, 0.6, (200, 5))
    game = tr.games.routing(alphas=0.3, scenarios=1 - lost)
    (truth,), run = tr.solve(game).actions.values(), tr.learn(game, episodes=1500, trials=2)
    (found,) = run.actions.values()
    assert torch.dist(found, truth) < 0.03 * truth.norm()
    assert torch.dist(*tr.solve(tr.games.routing()).actions.values(), truth) > 0.1 * truth.norm()
