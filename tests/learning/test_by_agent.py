"""A learner for each agent, delays, agents that sleep, and metrics."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from tests.helpers import COURNOT, UNIFORM, Firm, agent, cournot, flat, private_costs, replay
from tests.learning.test_own_learner import Algorithm1, Given, Shaken
from torchrisk.runs.events import read_events

pytestmark = pytest.mark.usefixtures("no_pictures")

LEARNERS = [
    tr.FirstOrder(),
    tr.Optimistic(),
    tr.Streaming(),
    tr.Minibatch(samples=16),
    tr.Minibatch("Adam(lr=0.02)", samples=16),
    tr.ZerothOrderMomentum(),
    tr.TwoPoint(),
    Shaken(),
]


def by_hand(rows, rates, delays, moved=None):
    """The paper's game on these samples, with each firm's step and delay. `[T, 2]`."""
    played = [np.full(2, 0.5)]
    for t in range(1, len(rows[0]) + 1):
        x = played[-1].copy()
        for i, alpha in enumerate((0.4, 0.8)):
            weights = np.clip(alpha * t - np.arange(t), 0, 1) / (alpha * t)
            rival = played[max(t - 1 - delays[i], 0)][1 - i]
            slope = 2 * x[i] + rival - 1.8 + np.sort(rows[i][:t])[::-1] @ weights
            x[i] -= rates[i] * slope * (moved is None or moved[t - 1, i])
        played.append(x)
    return np.array(played[1:])


def on_replays(episodes):
    noises = replay(episodes), replay(episodes, seed=1)
    return cournot(noises=noises), [noise.values.numpy() for noise in noises]


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.tuples(st.integers(0, 9), st.integers(0, 9)), st.sampled_from([tr.FirstOrder, Algorithm1])
)
def test_each_agent_has_its_own_step_and_delay(delays, kind):
    game, rows = on_replays(30)
    learners, delay = (
        {"a": tr.FirstOrder(0.1), "b": kind(0.05)},
        dict(zip("ab", delays, strict=True)),
    )
    run = tr.learn(game, learners, episodes=30, delay=delay)
    assert np.abs(flat(run.trajectory, 2)[0] - by_hand(rows, (0.1, 0.05), delays)).max() < 1e-13


@pytest.mark.parametrize("learner", [tr.FirstOrder(0.01), Algorithm1(0.01)])
def test_an_agent_steps_with_its_probability_and_sees_all_samples(learner):
    game, rows = on_replays(100)
    run = tr.learn(game, learner, episodes=100, trials=8, awake={"a": 0.3}, delay=2)
    paths = flat(run.trajectory, 2)
    moved = np.diff(paths, axis=1, prepend=0.5) != 0
    assert abs(moved[..., 0].mean() - 0.3) < 0.05
    assert moved[..., 1].all()
    assert len({mask.tobytes() for mask in moved}) == 8
    assert np.abs(paths[3] - by_hand(rows, (0.01, 0.01), (2, 2), moved[3])).max() < 1e-13


def test_a_sleeper_keeps_its_whole_state():
    class Counter(tr.Learner):
        def init(self, me):
            return {"x": 0 * me.start, "steps": 0 * me.start}

        def step(self, me, state, t):
            return {"x": (state["steps"] + 1) / 1024, "steps": state["steps"] + 1}

    path = tr.learn(cournot(), Counter(), episodes=30, trials=4, awake=0.5).trajectory["a"]
    assert set((1024 * path.diff()).unique().tolist()) == {0, 1}


@pytest.mark.parametrize("options", [{"delay": 20}, {"awake": 0.3}])
def test_the_papers_game_converges(options):
    run = tr.learn(tr.games.cournot(), episodes=600, trials=4, **options)
    assert run.settled
    assert np.abs(flat(run.actions, 1) - COURNOT).max() < 0.03


@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
@pytest.mark.slow
def test_a_learner_moves_as_it_does_without_its_fixed_rival(learner, tmp_path):
    def cost(x, others, xi):
        return (x + 0.5 * others.sum() - xi) ** 2

    simulator = agent(lambda x, others, xi: float(x) * xi.numpy(), 0.25, tr.Box(0, torch.inf))
    game = tr.Game({"still": simulator, "a": agent(cost)})
    alone = tr.Game({"a": agent(lambda x, others, xi: (x + 0.125 - xi) ** 2)})
    learners, options = {"still": tr.Fixed(), "a": learner}, {"trials": 2, "awake": 0.8}
    tr.learn(game, learners, episodes=11, logdir=tmp_path, **options)
    run = tr.resume(tmp_path, game, learners, episodes=20)
    wanted = tr.learn(alone, learner, episodes=20, **options)
    torch.testing.assert_close(run.trajectory["a"], wanted.trajectory["a"], rtol=0, atol=1e-9)
    torch.testing.assert_close(run.curves["cvar/a"], wanted.curves["cvar/a"])
    assert (run.trajectory["still"] == 0.25).all()


@pytest.mark.slow
def test_the_best_response_to_a_fixed_rival_settles():
    run = tr.learn(cournot(), {"a": tr.Fixed(), "b": tr.Streaming()}, episodes=600, trials=2)
    assert run.settled
    assert (run.actions["b"] - (1.8 - 0.5 - 0.6) / 2).abs().max() < 0.02
    risk = 1 - (2 - 0.5 - 0.35) * 0.5 + 0.1 + 0.8 * 0.5
    assert (run.curves["cvar/a"][:, -1] - risk).abs().max() < 0.02


def test_a_fixed_network_is_not_stuck():
    game = private_costs(alpha=1)
    learners = dict(zip(game, (tr.Fixed(), tr.Minibatch(samples=64)), strict=True))
    assert "never moved" not in tr.learn(game, learners, episodes=40).message


def test_equal_learners_are_one():
    game = cournot()
    each = tr.learn(game, {"b": tr.Optimistic(), "a": tr.Optimistic()}, episodes=20)
    one = tr.learn(game, tr.Optimistic(), episodes=20)
    assert each.settings == one.settings
    torch.testing.assert_close(each.trajectory, one.trajectory, rtol=0, atol=0)


@pytest.mark.slow
def test_different_learners_share_the_prices_of_limits():
    game = tr.games.river_basin()
    learners = dict(zip(game, (tr.FirstOrder(), tr.Optimistic(), tr.Streaming()), strict=True))
    run = tr.learn(game, learners, episodes=500, delay=1)
    assert abs(run.multipliers[0, 0] - 0.574) < 0.01


@pytest.mark.slow
def test_own_limits_take_each_learners_samples_and_spare_a_fixed_agent():
    class Capped(tr.Agent):
        def forward(self, x, others, xi):
            return (x - 2 - xi) ** 2

        def subject_to(self, x, others, xi):
            return x - xi.mean()

    game = tr.Game({name: Capped(3.0, None, UNIFORM) for name in "abc"})
    learners = {"a": tr.FirstOrder(), "b": tr.Fixed(), "c": tr.Minibatch(samples=8)}
    run = tr.learn(game, learners, episodes=300)
    assert np.abs(flat(run.actions) - [0.5, 3, 0.5]).max() < 0.06
    assert run.own_multipliers["b"] == 0
    assert "exceeds a limit" in run.message


def test_a_populations_members_sleep_and_project_one_by_one():
    firm = Firm(0.1, tr.Box(0, 1), UNIFORM)
    firm.money = firm.unit = 1.0
    caps = np.linspace(0.11, 0.15, 5)
    game = tr.Game({"lone": cournot()["a"], "many": tr.Population(firm, 5, {"domain.high": caps})})
    upward = Given(lambda me, x, t: {"x": me.project(x + 1)})
    path = tr.learn(game, upward, episodes=31, trials=4, awake=0.5).trajectory["many"]
    assert (path[:, -1].numpy() == caps).all()
    assert (path[:, 0] == 0.1).double().std(1).max() > 0


def test_resuming_is_exact_and_builds_the_learners_itself(tmp_path):
    game, learners = cournot(), {"a": tr.Streaming(), "b": tr.TwoPoint()}
    options = {"trials": 2, "delay": {"a": 3}, "awake": {"b": 0.5}}
    tr.learn(game, learners, episodes=9, logdir=tmp_path, **options)
    run, whole = (
        tr.resume(tmp_path, game, episodes=25),
        tr.learn(game, learners, episodes=25, **options),
    )
    torch.testing.assert_close(run.trajectory, whole.trajectory, rtol=0, atol=0)
    with pytest.raises(tr.TorchriskError, match=r"is streaming .* for a; two-point"):
        tr.resume(tmp_path, game, {"b": tr.Streaming(), "a": tr.TwoPoint()})


def test_live_takes_a_learner_for_each_agent():
    game, rows = on_replays(20)
    live = tr.Live(game, learners := {"a": tr.FirstOrder(0.1), "b": tr.Fixed()})
    for t, (a, b) in enumerate(zip(*rows, strict=True)):
        live.observe({"a": a, "b": b})
        if t == 9:
            state, live = live.state_dict(), tr.Live(game, learners)
            live.load_state_dict(state)
    assert np.abs(flat(live.actions) - by_hand(rows, (0.1, 0), (0, 0))[-1]).max() < 1e-13


def test_metrics_become_curves(tmp_path):
    game = cournot()
    metrics = {"price": lambda x: 2 - sum(x.values()), "a/lead": lambda x: float(x["a"] > x["b"])}
    tr.learn(game, episodes=5, trials=3, metrics=metrics, logdir=tmp_path)
    with pytest.raises(tr.TorchriskError, match="same metrics"):
        tr.resume(tmp_path, game, episodes=9)
    tr.resume(tmp_path, game, episodes=9, metrics=metrics)
    run = tr.load_run(tmp_path)
    a, b = run.trajectory.values()
    torch.testing.assert_close(run.curves["price"], 2 - a - b)
    assert torch.equal(run.curves["a/lead"], (a > b).double())
    logged = [
        v.simple_value for e in read_events(tmp_path) for v in e.summary.value if v.tag == "price"
    ]
    assert logged == pytest.approx((2 - a - b).mean(0).tolist())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"learner": {"a": tr.Fixed()}}, "'b' has no learner"),
        ({"learner": {"a": tr.Fixed(), "b": tr.Fixed}}, "agent 'b': expected a learner"),
        ({"learner": dict.fromkeys("abc", tr.Fixed())}, "'c' in the learners"),
        ({"delay": {"A": 1}}, "'A' in delay"),
        ({"delay": 1.5}, "delay must be a whole number"),
        ({"delay": {"b": -1}}, "agent 'b': delay must"),
        ({"awake": 0}, "Fixed"),
        ({"awake": 30}, "probability"),
        ({"metrics": [len]}, "must map tags"),
        ({"metrics": {"cvar/a": len}}, "choose another"),
        ({"metrics": {"both": lambda x: torch.stack([*x.values()])}}, "'both' must return one"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(tr.TorchriskError, match=cause):
        tr.learn(cournot(), episodes=3, **options)


def test_a_frozen_action_warns_and_names_fixed():
    game = cournot()
    game["a"].action.requires_grad_(False)
    with pytest.warns(RuntimeWarning, match=r"agent 'a'.*Fixed\(\)"):
        tr.learn(game, episodes=2)
    assert tr.learn(game, {"a": tr.Fixed(), "b": tr.FirstOrder()}, episodes=2).actions["a"] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS[:4], ids=repr)
def test_the_default_step_is_stable_where_late_rivals_outweigh_ones_own_cost(learner):
    game = tr.games.cournot(alphas=[0.4, 0.5, 0.6, 0.7, 0.8])
    run = tr.learn(game, learner, episodes=1500, trials=4, delay=30)
    assert run.curves["error/distance"][:, -300:].max() < 0.06


@pytest.mark.parametrize(("option", "words"), [({"delay": 99}, "792"), ({"awake": 0.1}, "320")])
def test_a_run_that_is_short_beside_its_delay_or_sleep_has_not_settled(option, words):
    assert f"at least {words}" in tr.learn(cournot(), episodes=64, **option).message
