"""`run.settled`: false where an answer cannot be trusted, and true elsewhere."""

import json
import re

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchrisk as tr
from tests.helpers import agent, cournot


@pytest.mark.parametrize(
    "learner",
    [tr.FirstOrder(), tr.Streaming(), tr.ZerothOrderMomentum(), tr.FirstOrder(0.1, window=300)],
    ids=repr,
)
@pytest.mark.slow
def test_many_healthy_trials_raise_no_alarm(learner):
    run = tr.learn(
        cournot() if learner.lr else cournot(1e6, 1e-4), learner, episodes=600, trials=60
    )
    assert run.settled is True, run.message


@pytest.mark.parametrize("start", [4 / 15, 0.0])
def test_a_start_at_the_answer_has_settled(start):
    one = agent(lambda x, _, xi: (x - start + (start == 0)) ** 2, start, noise=None)
    assert tr.learn(tr.Game([one]), episodes=200, dtype="float32").settled


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("game", "learner", "every", "words"),
    [
        (tr.games.matrix(noise=0), tr.FirstOrder(), None, "circle.*Optimistic"),
        (tr.games.matrix(), tr.FirstOrder(0.05), 4, "circle"),
        (cournot(), tr.FirstOrder(1.0), 2, "swing.*smaller lr"),
        (cournot(), tr.Streaming(5.0), None, "swing"),
        (cournot(), tr.FirstOrder(1e-5), None, "drift.*more episodes"),
        (cournot(), tr.Streaming(1e-5), None, "drift"),
        (tr.games.charging(3), tr.ZerothOrderMomentum(), None, "mostly noise.*FirstOrder"),
        (cournot(), tr.FirstOrder(), 100, "too few"),
    ],
)
def test_what_has_not_settled_says_so(game, learner, every, words):
    run = tr.learn(game, learner, episodes=400, trials=2, record_every=every)
    assert run.settled is False
    assert re.search(words, run.message)


@pytest.mark.slow
def test_a_wide_run_records_enough_to_tell():
    game = tr.games.cournot(markets=600, demand=[2.0] * 600)
    run = tr.learn(game, tr.FirstOrder(1e-6, window=16), episodes=130, trials=120)
    assert len(run.steps) < 64
    assert "drift" in run.message


def test_a_market_that_keeps_drifting():
    costs = tr.Replay(np.random.default_rng(3).random(1500) - np.arange(1500) / 1500)
    run = tr.learn(cournot(noises=(costs, costs)), tr.FirstOrder(window=200), episodes=1500)
    assert "drift" in run.message


def test_the_trials_that_end_elsewhere_are_named():
    def wells(x, others, xi):
        return (x * x - 1) ** 2 + xi * x

    game = tr.Game([agent(wells, 0.05, tr.Box(-2, 2), Normal(0.0, 0.4), risk=1)])
    run = tr.learn(game, tr.FirstOrder(0.1), episodes=300, trials=16)
    lost = (run.actions["0"] < 0).nonzero().flatten().tolist()
    assert 1 < len(lost) < 5
    assert f"In trials {', '.join(map(str, lost))}, the actions ended far" in run.message


@pytest.mark.slow
def test_the_command_warns(command, no_pictures):
    arguments = "learn", "matrix", "--set", "noise=0", "--episodes", 300, "--trials", 1, "--json"
    status, out, errors = command(*arguments)
    assert (status, json.loads(out)["settled"]) == (0, False)
    assert "warning" in errors
    assert "--learner optimistic" in errors
    _, out, errors = command(*arguments, "--learner", "optimistic")
    assert (json.loads(out)["settled"], errors) == (True, "")


class Far(tr.Agent):
    def forward(self, x, others, xi):
        return (x - 1000 - xi) ** 2


@pytest.mark.parametrize("noise", [tr.Scenarios([0.0, 1.0]), None])
@pytest.mark.slow
def test_rest_from_a_step_that_died_out_is_not_settled(noise, tmp_path):
    game = tr.Game({"a": Far(0.0, noise=noise)})
    learner = tr.Minibatch("Adam(lr=0.01), StepLR(10)", samples=8)
    run = tr.learn(game, learner, episodes=200, logdir=tmp_path / "run")
    assert run.actions["a"] < 1 and "'a' could still lower its risk" in run.message
    assert tr.load_run(run.logdir).message == run.message and not run.settled
    assert tr.learn(game, episodes=600).settled


def test_a_far_start_does_not_hide_what_is_left_to_gain():
    class Barrier(tr.Agent):
        def forward(self, x, others, xi):
            return x * (1 + xi) - torch.log(x + 1e-9)

    game = tr.Game([Barrier(5000.0, tr.Box(0, 1e4), tr.Scenarios([0.0, 1.0]))])
    run = tr.learn(game, tr.FirstOrder(lambda t: 3200 * 0.5**t), episodes=200)
    assert 10 < run.actions["0"] < 2000 and not run.settled


@pytest.mark.parametrize(("amplitude", "settled"), [(0.6, False), (0, True)])
def test_actions_that_follow_a_cycle_in_the_noise_are_not_settled(amplitude, settled):
    game, days = tr.games.cournot(), np.arange(1000)
    for firm in game.values():
        firm.noise = tr.Replay(
            np.random.default_rng(0).random(1000) + amplitude * np.sin(days / 60)
        )
    run = tr.learn(game, tr.FirstOrder(window=50), episodes=1000)
    assert run.settled == settled and ("noise that drifts" in run.message) != settled


@pytest.mark.slow
def test_a_perfect_hedge_has_settled_although_its_costs_have_no_spread():
    game = tr.Game([agent(lambda x, others, xi: ((x - 3) * xi) ** 2, 0.0, tr.Box(0, 9))])
    run = tr.learn(game, tr.Streaming(), episodes=1000)
    assert abs(run.actions["0"] - 3) < 0.03 and run.settled


def test_one_agent_is_not_told_to_check_monotonicity():
    run = tr.learn(tr.Game([Far(0.0, tr.Box(0, 2000))]), tr.FirstOrder(1.5), episodes=100)
    assert "swing" in run.message and "monotone" not in run.message
    assert "Optimistic" not in run.message


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("cost", "start", "high", "answer"),
    [
        (lambda x, xi: x * (1 + xi) - torch.log(x + 1e-9), 5000.0, 1e4, 2 / 3),
        (lambda x, xi: x * (1 + xi) - torch.log(x + 1e-9), 0.0, 1e4, 2 / 3),
        (lambda x, xi: (x - 1000 - xi) ** 2, 0.0, 1e9, 1000.5),
        (lambda x, xi: (x - 1 - xi) ** 4, 5000.0, 1e9, 1.5),
    ],
)
def test_the_default_step_outlives_huge_gradients(cost, start, high, answer):
    game = tr.Game([agent(lambda x, others, xi: cost(x, xi), start, tr.Box(0, high), risk=1)])
    run = tr.learn(game, episodes=2000)
    assert run.settled
    assert abs(run.actions["0"] - answer) < 0.02


def test_a_learner_without_gradients_whose_step_dies_out_has_not_settled():
    game = tr.Game([agent(lambda x, o, xi: (float(x) - 9 - xi.numpy()) ** 2, 0.0, tr.Box(0, 99))])
    assert (
        "could still lower"
        in tr.learn(game, tr.TwoPoint(lambda t: 0.01 / 2**t), episodes=64).message
    )


def test_an_unfinished_run_has_not_settled(tmp_path):
    with pytest.raises(tr.TorchriskError, match="episode 90"):
        tr.learn(
            tr.games.cournot(), tr.FirstOrder(lambda t: -(t == 90)), episodes=99, logdir=tmp_path
        )
    assert "Resume it" in tr.load_run(tmp_path).message
