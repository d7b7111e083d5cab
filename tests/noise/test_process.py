"""Noise that drifts or reacts to the actions, against closed forms and loops by hand."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import torchrisk as tr
from tests.helpers import UNIFORM, agent, cournot, flat, replay
from tests.learning.test_by_agent import LEARNERS

pytestmark = pytest.mark.usefixtures("no_pictures")

GRID = tr.Scenarios((np.arange(50) + 0.5) / 50)  # its tails have the means of the uniform's


def changing(reaction=0.0, drift=0.0, noise=UNIFORM):
    """The paper's game, whose unit cost rises with the total output and with time."""

    def transform(xi, t, actions):
        return xi + reaction * sum(actions.values()) + (drift and drift * math.sin(t / 20))

    return cournot(noises=[tr.Process(noise, transform)] * 2)


def stable_point(reaction=0.0, shift=0.0):
    return np.linalg.solve(np.eye(2) + 1 + reaction, 1.8 - np.array([0.8, 0.6]) - shift)


def moving(drift):
    return lambda t: dict(zip("ab", stable_point(0, drift * math.sin(t / 20)), strict=True))


@settings(max_examples=6)
@given(st.floats(-0.3, 0.9), st.integers(1, 200))
def test_solve_finds_the_stable_point(reaction, episode):
    game = changing(reaction, 0.1, GRID)
    solution = tr.solve(game, episode=episode)
    assert solution.certified
    wanted = stable_point(reaction, 0.1 * math.sin(episode / 20))
    assert np.abs(flat(solution.actions) - wanted).max() < 1e-8
    assert max(tr.nash_gap(game, solution.actions, episode=episode).values()) < 1e-10


@pytest.mark.parametrize("in_numpy", [False, True])
def test_it_is_found_where_solving_again_and_again_diverges(in_numpy):
    def transform(xi, t, actions):
        return (float(xi) if in_numpy else xi) - 5 * actions["0"]

    noise = tr.Process(tr.Scenarios([1.0, 2.0, 6.0]), transform)
    game = tr.Game([agent(lambda x, others, xi: (x - xi) ** 2, 0.0, tr.Box(-9, 9), noise, 1)])
    solution = tr.solve(game)
    assert solution.certified
    assert solution.actions["0"] == pytest.approx(0.5)  # and the map x -> 3 - 5 x expands


def test_the_gradient_of_the_stable_point_includes_the_reaction():
    reaction = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    tr.solve(changing(reaction, noise=GRID), differentiable=True).actions["a"].backward()
    slope = (stable_point(0.5 + 1e-6) - stable_point(0.5 - 1e-6))[0] / 2e-6
    assert reaction.grad == pytest.approx(slope, rel=1e-5)


def test_a_population_with_its_own_noises_reacts_to_its_mean():
    noise = tr.Process(Normal(0.0, 0.1), lambda xi, t, actions: xi + 0.5 * actions["all"].mean())
    member = agent(lambda x, others, xi: (x - xi) ** 2, 0.0, tr.Box(-9, 9), noise, 1)
    means = np.linspace(0, 2, 5)
    game = tr.Game({"all": tr.Population(member, 5, {"noise.noise.loc": means})})
    assert np.abs(flat(tr.solve(game, samples=256).actions) - (means + 1)).max() < 1e-3
    run = tr.learn(game, tr.FirstOrder(window=40), episodes=200)
    assert np.abs(flat(run.actions) - (means + 1)).max() < 0.06


def test_recourse_and_limits_see_the_transformed_rows():
    class Buyer(tr.Agent):
        def forward(self, x, others, xi):
            return x["early"] + 1.5 * x["late"]

        def subject_to(self, x, others, xi):
            return xi - x["early"] - x["late"]

    def demand(xi, t, actions):
        return xi + t + 0.5 * actions["0"]["early"]

    action = {"early": 0.0, "late": tr.Recourse(0.0)}
    noise = tr.Process(tr.Scenarios([1.0, 2.0, 3.0, 4.0]), demand)
    solution = tr.solve(tr.Game([Buyer(action, tr.Box(0, 99), noise)]), episode=3)
    assert solution.certified
    assert solution.actions["0"]["early"] == pytest.approx(
        2 * (2 + 3)
    )  # the second of four demands


def test_each_sample_is_made_from_the_actions_of_its_episode():
    draws = replay(40)
    noise = tr.Process(draws, lambda xi, t, actions: torch.stack([xi + actions["0"] / 2, xi * t]))
    game = tr.Game(
        [
            agent(
                lambda x, o, xi: (x - xi @ xi.new_tensor([1, 0.01])) ** 2,
                0.0,
                tr.Box(-9, 9),
                noise,
                1,
            )
        ]
    )
    x, seen, path = 0.0, [], []
    for t, xi in enumerate(draws.values.tolist(), 1):
        seen.append(xi + x / 2 + 0.01 * xi * t)
        path.append(x := x - 0.1 * 2 * (x - np.mean(seen[-7:])))
    run = tr.learn(game, tr.FirstOrder(0.1, window=7), episodes=40, trials=2)
    assert np.abs(run.trajectory["0"].numpy() - path).max() < 1e-13


@pytest.mark.slow
def test_learners_reach_the_stable_point_on_independent_paths():
    run = tr.learn(changing(0.5), episodes=800, trials=4, equilibrium="solve", gap=True)
    assert run.settled
    assert np.abs(flat(run.equilibrium) - stable_point(0.5)).max() < 1e-3
    assert np.abs(flat(run.actions, 1) - stable_point(0.5)).max() < 0.02
    assert len(run.actions["a"].unique()) == 4
    assert max(run.gap.values()) < 1e-3


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "learner",
    [*LEARNERS, tr.FirstOrder(window=5), {"a": tr.Fixed(), "b": tr.Streaming(samples=16)}],
    ids=repr,
)
def test_resuming_is_exact(learner, tmp_path):
    game, options = changing(0.5, 0.1), {"trials": 2, "equilibrium": moving(0.1), "delay": 2}
    tr.learn(game, learner, episodes=11, logdir=tmp_path, **options)
    run = tr.resume(tmp_path, game, learner, episodes=20, equilibrium=moving(0.1))
    whole = tr.learn(game, learner, episodes=20, **options)
    torch.testing.assert_close(
        (run.trajectory, run.curves), (whole.trajectory, whole.curves), rtol=0, atol=0
    )


def test_a_failed_run_resumes_and_a_changed_process_is_refused(tmp_path):
    def game(fails_at=0, scale=1.0):
        noise = tr.Process(
            UNIFORM, lambda xi, t, x: scale * xi + x["a"] + (t == fails_at and math.nan)
        )
        return cournot(noises=[noise] * 2)

    with pytest.raises(tr.TorchriskError, match=r"'a': its sample is NaN.*episode 9"):
        tr.learn(game(9), episodes=20, logdir=tmp_path)
    with pytest.raises(tr.TorchriskError, match="cost or noise has changed"):
        tr.resume(tmp_path, game(scale=2.0))
    whole = tr.learn(game(), episodes=20)
    torch.testing.assert_close(
        tr.resume(tmp_path, game()).trajectory, whole.trajectory, rtol=0, atol=0
    )


def test_a_moving_equilibrium_is_followed_and_is_no_rest():
    learner = tr.FirstOrder(0.2, window=64, samples=32)
    run = tr.learn(changing(drift=0.3), learner, episodes=300, equilibrium=moving(0.3))
    errors = flat(run.trajectory, 2)[0] - [[*moving(0.3)(t).values()] for t in range(1, 301)]
    distances = np.linalg.norm(errors, axis=1)
    assert np.abs(run.curves["error/distance"][0].numpy() - distances).max() < 1e-14
    assert run.curves["error/time_averaged"][0, -1] == pytest.approx((distances**2).mean())
    assert distances[50:].mean() < 0.03
    assert "follow noise that drifts" in run.message
    assert flat(run.equilibrium) == pytest.approx([*moving(0.3)(300).values()])


def test_regret_is_taken_under_each_episodes_noise():
    noise = tr.Process(None, lambda xi, t, actions: xi + (t > 100))
    game = tr.Game([agent(lambda x, others, xi: (x - xi) ** 2, 0.0, noise=noise, risk=1)])
    run = tr.learn(game, tr.FirstOrder(0.5, window=1), episodes=200)
    assert tr.theory.regret(game, run)["0"] == pytest.approx(-49, rel=0.02)
    assert tr.theory.regret(game, run, dynamic=True)["0"] == pytest.approx(1, rel=0.02)


def test_a_sweep_over_episodes_gives_the_moving_equilibrium():
    rows = tr.sweep(changing(drift=0.2, noise=GRID), {"episode": [10, 90]}).rows
    assert [row["action/a"] for row in rows] == pytest.approx(
        [moving(0.2)(t)["a"] for t in (10, 90)]
    )


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        (lambda xi, t, actions: xi + t, "uses t"),
        (lambda xi, t, actions: xi + (t == 5), "uses t"),
        (lambda xi, t, actions: xi + torch.randn(()), "all randomness"),
        (lambda xi, t, actions: xi + actions["c"], "reads 'c'"),
        (lambda xi, t, actions: None, "result of its Process"),
    ],
)
def test_a_bad_transform_is_named(transform, cause):
    with pytest.raises(tr.TorchriskError, match=f"agent 'a'.*{cause}"):
        tr.solve(cournot(noises=[tr.Process(UNIFORM, transform)] * 2))


def test_an_episode_needs_a_process():
    with pytest.raises(tr.TorchriskError, match="is a Process"):
        tr.solve(cournot(), episode=3)


def test_resuming_refuses_another_past(tmp_path):
    def game(shock):
        return cournot(noises=[tr.Process(UNIFORM, lambda xi, t, x: xi + shock * (t > 5))] * 2)

    tr.learn(game(0.1), episodes=9, equilibrium=moving(0.1), logdir=tmp_path)
    with pytest.raises(tr.TorchriskError, match="Process has changed"):
        tr.resume(tmp_path, game(0.2), episodes=12, equilibrium=moving(0.1))
    with pytest.raises(tr.TorchriskError, match=r"equilibrium\(9\) is not"):
        tr.resume(tmp_path, game(0.1), episodes=12, equilibrium=moving(0.2))


def test_an_average_that_follows_a_slow_trend_has_not_settled():
    game = cournot(noises=[tr.Process(UNIFORM, lambda xi, t, x: xi - t / 2000)] * 2)
    assert "follow noise" in tr.learn(game, tr.Minibatch(), episodes=200).message
