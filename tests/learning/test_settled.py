"""`run.settled`: false where an answer cannot be trusted, and true elsewhere."""

import json
import re

import numpy as np
import pytest
from torch.distributions import Normal

import torchrisk as tr
from tests.helpers import agent, cournot


@pytest.mark.parametrize(
    "learner",
    [tr.FirstOrder(), tr.Streaming(), tr.ZerothOrderMomentum(), tr.FirstOrder(0.1, window=20)],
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


def test_the_command_warns(command, no_pictures):
    arguments = "learn", "matrix", "--set", "noise=0", "--episodes", 300, "--trials", 1, "--json"
    status, out, errors = command(*arguments)
    assert (status, json.loads(out)["settled"]) == (0, False)
    assert "warning" in errors
    assert "--learner optimistic" in errors
    _, out, errors = command(*arguments, "--learner", "optimistic")
    assert (json.loads(out)["settled"], errors) == (True, "")
